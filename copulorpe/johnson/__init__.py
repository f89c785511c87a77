"""Johnson's system of curves: the transforms of a normal variable that serve as starts."""

from copulorpe.johnson.distribution import Johnson
from copulorpe.johnson.fitting import fit_johnson

__all__ = ["Johnson", "fit_johnson"]
