"""The cells of the unit cube on which a copula is binned and tabulated."""

from dataclasses import dataclass
from functools import cache, reduce

import numpy as np
from scipy.special import ndtr, ndtri

from copulorpe.numerics.arrays import Array, midpoints, read_only

MAX_TENSOR_COLUMNS = 5
_PAIR_CELLS = np.array([48, 64, 96, 128, 192, 256, 384])
# The cells of a weak pair with so many rows, at which binning errs less than sampling does.
_ROWS, _WEAK_PAIR_CELLS = (1000, 5000, 1e5, 4e6), (42, 98, 128, 180)
# A pair's normal scores are stretched by this, which takes its outermost cells to levels of about 1e-8.
_PAIR_STRETCH = 2.2
# Columns: (cells along an axis, stretch).
_CUBES = {3: (40, 1.8), 4: (18, 1.5), 5: (12, 1.3)}


@dataclass(frozen=True, eq=False)
class Lattice:
    """One axis. Edges lie half-way between centres, so a sum over cells is the integral of the interpolant."""

    centres: Array
    scores: Array
    edges: Array
    widths: Array

    @property
    def nodes(self) -> Array:
        return np.concatenate([[0], self.centres, [1]])

    def volumes(self, dimension: int) -> Array:
        """The volume of each cell of a cube."""
        return _volumes(self, dimension)


@cache
def _volumes(lattice: Lattice, dimension: int) -> Array:
    return read_only(reduce(np.multiply.outer, [lattice.widths] * dimension))


@cache
def stretched_lattice(cells: int, stretch: float) -> Lattice:
    """Equal cells, their normal scores then multiplied by `stretch`: fine toward the corner peaks."""
    scores = stretch * ndtri((np.arange(cells) + 0.5) / cells)
    edges = np.concatenate([[0], midpoints(ndtr(scores)), [1]])
    return Lattice(ndtr(scores), scores, edges, np.diff(edges))


def lattice_for(dimension: int, size: float, information: float, *, plain: bool) -> Lattice:
    """A pair gets more cells for more rows, and for a thinner ridge: exp(-information) is its width."""
    if dimension > 2:
        cells, stretch = _CUBES[dimension]
        return stretched_lattice(cells, 1.0 if plain else stretch)
    if plain:
        return stretched_lattice(128, 1.0)
    wanted = np.interp(np.log(size), np.log(_ROWS), _WEAK_PAIR_CELLS) * np.exp(information)
    return stretched_lattice(int(_PAIR_CELLS[np.argmin(np.abs(np.log(_PAIR_CELLS / wanted)))]), _PAIR_STRETCH)


def low_moments(mass: Array, values: Array) -> Array:
    """The moments of orders 0, 1 and 2 on each axis, of a histogram whose cells have these values."""
    powers = values[:, None] ** np.arange(3)
    return reduce(lambda table, _: table.reshape(len(values), -1).T @ powers, mass.shape, mass).reshape([3] * mass.ndim)
