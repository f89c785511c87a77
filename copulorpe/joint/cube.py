"""The one place where this folder reaches inside a public `Copula`."""

from copulorpe.copula.cube.density import CubeDensity
from copulorpe.copula.model import Copula


def cube_density(copula: Copula) -> CubeDensity:
    """The copula's density on the unit cube, which works on arrays."""
    return copula._density
