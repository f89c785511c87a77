"""The parametric pair copulas. To add some, write a file with its own `FAMILIES`, and name it in `_FILES`."""

from importlib import import_module

from copulorpe.copula.tensor.families.family import PairFamily

_FILES = ("classic", "tawn")

FAMILIES: tuple[PairFamily, ...] = sum((import_module(f"{__name__}.{file}").FAMILIES for file in _FILES), ())
FAMILY_NAMES = ("independence", *(family.name for family in FAMILIES))
