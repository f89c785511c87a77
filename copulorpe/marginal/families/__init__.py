"""The shapes of an automatic start. To add some, write a file with its own `FAMILIES`, and name it in `_FILES`."""

from importlib import import_module

from copulorpe.marginal.families.family import Family

_FILES = ("johnson", "classic")

FAMILIES: tuple[Family, ...] = sum((import_module(f"{__name__}.{file}").FAMILIES for file in _FILES), ())
