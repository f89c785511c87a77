"""The one place where this folder reaches inside a public `Copula`."""

from typing import Any

from copulorpe.copula.model import Copula


def cube_density(copula: Copula) -> Any:
    """The copula's density on the unit cube, which works on arrays."""
    return copula
