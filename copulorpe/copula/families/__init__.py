"""The parametric pair copulas. To add one, write a file like tawn.py and name its `PairFamily` here."""

from copulorpe.copula.families import classic, tawn

FAMILIES = (*classic.FAMILIES, tawn.TAWN)
FAMILY_NAMES = ("independence", *(family.name for family in FAMILIES))
