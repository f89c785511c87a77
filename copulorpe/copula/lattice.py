"""The cells of the unit cube on which a copula is binned and tabulated."""

from dataclasses import dataclass
from functools import cache, reduce

import numpy as np
from scipy.special import ndtr, ndtri

from copulorpe.numerics.arrays import Array, midpoints, read_only

MAX_TENSOR_COLUMNS = 5
_PAIR_CELLS = np.array([32, 48, 64, 96, 128, 192, 256, 384])
# Below so many nats a pair is nearly flat, and a large vine has hundreds of such pairs.
_FAINT = 0.01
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
    wanted = (
        66
        * (min(size, 2e4 + size / 20, 2e5) / 500) ** 0.17
        * np.exp(information)
        * (0.5 if information < _FAINT else 1)
    )
    return stretched_lattice(int(_PAIR_CELLS[np.argmin(np.abs(np.log(_PAIR_CELLS / wanted)))]), 2.2)


def low_moments(mass: Array, values: Array) -> Array:
    """The moments of orders 0, 1 and 2 on each axis, of a histogram whose cells have these values."""
    powers = values[:, None] ** np.arange(3)
    return reduce(lambda table, _: table.reshape(len(values), -1).T @ powers, mass.shape, mass).reshape([3] * mass.ndim)
