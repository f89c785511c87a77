"""The shapes of an automatic start. To add one, write a file like johnson.py and name its `Family` here."""

from copulorpe.marginal.families import classic, johnson

FAMILIES = (*johnson.FAMILIES, *classic.FAMILIES)
