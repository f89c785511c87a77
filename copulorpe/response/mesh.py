"""Tables over the predictors, read by multilinear interpolation and held constant beyond their nodes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from copulorpe.numerics.arrays import Array, find_cells, flat


@dataclass(frozen=True, eq=False)
class Stencil:
    """For each point (a column), the flat indices of the nodes round it and their shares."""

    index: Array
    share: Array
    nodes: int

    def read(self, table: Array) -> Array:
        return (table.reshape(-1)[self.index] * self.share).sum(axis=0)

    def read_along(self, table: Array, position: Array) -> Array:
        """Read a table that has one more, last axis, at each point's own position on it."""
        return (table.reshape(-1)[self.index * table.shape[-1] + position] * self.share).sum(axis=0)

    def search(self, table: Array, target: Array) -> Array:
        """The step of a table, rising along that last axis, in which each target lies; else an end step."""
        found, remaining = np.zeros(len(target), int), table.shape[-1] - 1
        while remaining > 1:
            half = remaining // 2
            found += half * (self.read_along(table, found + half) <= target)
            remaining -= half
        return found

    def matrix(self) -> sparse.csr_array:
        """`read` as a matrix, whose transpose gathers sums over points onto the nodes."""
        corners, count = self.index.shape
        starts = corners * np.arange(count + 1)
        return sparse.csr_array((self.share.T.ravel(), self.index.T.ravel(), starts), (count, self.nodes))


def locate(axes: Sequence[Array], columns: Sequence[Array], count: int) -> Stencil:
    """Find `count` points among rising nodes, two or more on each axis. A NaN gets NaN shares."""
    index, share = np.zeros((1, count), int), np.ones((1, count))
    for nodes, x in zip(axes, columns):
        cell = find_cells(flat(nodes), flat(x)).astype(int)
        across = (np.clip(x, nodes[0], nodes[-1]) - nodes[cell]) / np.diff(nodes)[cell]
        index = index * len(nodes) + cell
        index, share = np.vstack([index, index + 1]), np.vstack([share * (1 - across), share * across])
    return Stencil(index, share, math.prod(map(len, axes)))


def all_points(axes: Sequence[Array]) -> list[Array]:
    """Every combination of the axes' values, as flat columns in the order of a table's entries."""
    return [column.ravel() for column in np.meshgrid(*axes, indexing="ij")]
