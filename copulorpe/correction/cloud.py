"""Weighted points of the unit cube, counted in the cells of a few columns at a time."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from copulorpe.correction.partition import Partition
from copulorpe.numerics.arrays import Array, find_cells, flat

# Some columns of the cube, by their places, each with its cells.
Grid = Mapping[int, Partition]


@dataclass(frozen=True, eq=False)
class Cloud:
    """`u` has an array for each column. The points' cells are found once for each partition, whatever the weights."""

    u: Sequence[Array]
    weights: Array
    _cells: dict[tuple[int, Partition], Array] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.weights)

    def weighted(self, weights: Array) -> "Cloud":
        """The same points with other weights."""
        return Cloud(self.u, weights, self._cells)

    def head(self, count: int) -> "Cloud":
        """The first points."""
        return self if count >= len(self) else Cloud([column[:count] for column in self.u], self.weights[:count])

    def cells(self, column: int, partition: Partition) -> Array:
        if (column, partition) not in self._cells:
            cells = find_cells(flat(partition.edges), flat(self.u[column]))
            self._cells[column, partition] = cells.astype(np.min_scalar_type(len(partition)))
        return self._cells[column, partition]

    def shares(self, grid: Grid) -> Array:
        """The share of the weight in each cell, with an axis for each column of the grid."""
        shape = [len(partition) for partition in grid.values()]
        index = np.zeros(len(self), np.min_scalar_type(math.prod(shape)))
        for column, partition in grid.items():
            index *= len(partition)
            index += self.cells(column, partition)
        sums = np.bincount(index, self.weights, math.prod(shape))
        return sums.reshape(shape) / sums.sum()
