"""One standard order and direction for the axes of a histogram, so that a search which is not symmetric gives the same
answer whatever the order and direction of the columns."""

import itertools
from dataclasses import dataclass
from functools import cache, reduce

import numpy as np

from copulorpe.copula.tensor.lattice import Lattice, low_moments
from copulorpe.numerics.arrays import Array, read_only


@dataclass(frozen=True)
class Orientation:
    """The axes `flipped` are reversed, and then all are put in this `order`."""

    order: tuple[int, ...]
    flipped: tuple[int, ...]

    def apply(self, table: Array) -> Array:
        return np.ascontiguousarray(np.flip(table, self.flipped).transpose(self.order))

    def undo(self, table: Array) -> Array:
        return np.flip(table.transpose(np.argsort(self.order)), self.flipped)


def standard_orientation(mass: Array, lattice: Lattice) -> Orientation:
    """The orientation under which the low moments of the histogram best match an arbitrary fixed pattern."""
    moments = low_moments(mass, 2 * lattice.centres - 1)
    orientations, patterns = _patterns(mass.ndim)
    return orientations[np.argmax(patterns @ moments.ravel())]


@cache
def _patterns(dimension: int) -> tuple[list[Orientation], Array]:
    """Every orientation, and a row for each: the fixed pattern as it lies on the moments before they are oriented."""
    # Any numbers with no symmetry would do.
    pattern = np.sin(np.arange(3**dimension) ** 2).reshape([3] * dimension)
    signs = list(itertools.product([1, -1], repeat=dimension))
    # Reversing an axis changes the sign of the moments that are of order 1 on it.
    parities = np.array([reduce(np.multiply.outer, [np.array([1, s, 1]) for s in row]) for row in signs])
    flips = [tuple(axis for axis, sign in enumerate(row) if sign < 0) for row in signs]
    orders = list(itertools.permutations(range(dimension)))
    patterns = np.array([parities * pattern.transpose(np.argsort(order)) for order in orders])
    orientations = [Orientation(order, flipped) for order in orders for flipped in flips]
    return orientations, read_only(patterns.reshape(len(orientations), -1))
