"""One standard order and direction for the axes of a histogram, so that a search which is not symmetric gives the same
answer whatever the order and direction of the columns."""

import itertools
from dataclasses import dataclass
from functools import reduce

import numpy as np

from copulorpe.copula.tensor.lattice import Lattice, low_moments
from copulorpe.numerics.arrays import Array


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
    # Any numbers with no symmetry would do.
    pattern = np.sin(np.arange(moments.size) ** 2)
    signs = np.array(list(itertools.product([1, -1], repeat=mass.ndim)))
    # Reversing an axis changes the sign of the moments that are of order 1 on it.
    parities = np.array([reduce(np.multiply.outer, [np.array([1, s, 1]) for s in row]) for row in signs]) * moments
    orders = list(itertools.permutations(range(mass.ndim)))
    match = [np.transpose(parities, (0, *np.add(order, 1))).reshape(len(signs), -1) @ pattern for order in orders]
    best_order, best_signs = np.unravel_index(np.argmax(match), np.shape(match))
    return Orientation(orders[best_order], tuple(np.flatnonzero(signs[best_signs] < 0).tolist()))
