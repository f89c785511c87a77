"""What a parametric family of pair copulas must give."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from copulorpe.numerics.arrays import Array


@dataclass(frozen=True)
class PairFamily:
    """A family with positive dependence. Its rotations are tried without its help.

    Parameters
    ----------
    name : str
        The name by which `start=` asks for the family.
    log_density : callable
        Takes ``(lattice, i, j, tau, *shape)`` and gives the log-density at ``u = lattice.centres[i]`` and
        ``v = lattice.centres[j]``, where the index arrays broadcast. ``lattice.scores`` are the centres' normal
        scores. `tau` lies in (0, 1) and should be within a few hundredths of Kendall's tau, since the search
        begins at the sample's. Each of `shape` may be any real number.
    shape : tuple of float, default ()
        Typical values of the further parameters. The search begins there, and a weak prior holds it near.
    has_tail : bool, default False
        Whether a rotation by 180 degrees changes the density. If so four rotations are tried, and otherwise two.
    """

    name: str
    log_density: Callable[..., Array]
    shape: tuple[float, ...] = ()
    has_tail: bool = False


def log_sum(a: Array, b: Array) -> Array:
    """`numpy.logaddexp`, several times as fast."""
    return np.maximum(a, b) + np.log(1 + np.exp(-np.abs(a - b)))
