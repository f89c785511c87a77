"""Inverting a survival function where 1 - p has lost the digits of p."""

from collections.abc import Callable

import numpy as np

from copulorpe.numerics.arrays import Array

_MAGNITUDE = np.iinfo(np.int64).max


def invert_survival(sf: Callable[[Array], Array], p: Array, low: Array | float, high: Array | float) -> Array:
    """For each p, the least double x from `low` to `high` with sf(x) <= p. The bounds may be infinite.

    This is bisection on the ranks of the doubles, so it takes at most 64 calls of `sf` at any scale.

    >>> float(invert_survival(lambda x: np.exp(-x), np.array([1e-100]), 0, np.inf)[0].round(4))
    230.2585
    """
    below = _ranks(np.full(p.shape, low, float).view(np.int64))
    above = _ranks(np.full(p.shape, high, float).view(np.int64))
    while (is_open := below < above).any():
        # The mean, rounded down, with no overflow.
        middle = (below >> 1) + (above >> 1) + (below & above & 1)
        with np.errstate(over="ignore", invalid="ignore"):
            is_short = sf(_ranks(middle).view(float)) > p
        below = np.where(is_open & is_short, middle + 1, below)
        above = np.where(is_open & ~is_short, middle, above)
    return _ranks(above).view(float)


def _ranks(bits: Array) -> Array:
    """The bits of doubles as integers in the doubles' own order. The map is its own inverse."""
    return np.where(bits < 0, bits ^ _MAGNITUDE, bits)
