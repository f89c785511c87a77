"""Densities that are linear along each axis between nodes: exact margins, conditionals and boxes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from copulorpe.numerics.arrays import Array, broadcast, common_shape, find_cells, flat, midpoints
from copulorpe.numerics.pointwise import clip, pointwise

Corners = tuple[tuple[Array, Array], ...]


@dataclass(frozen=True, eq=False)
class Stencil:
    """For each point (a column), the flat indices of the nodes around it and their shares. `locate` makes one."""

    index: Array
    share: Array
    nodes: int

    @classmethod
    def on(cls, places: Array, nodes: int) -> "Stencil":
        """Of points that lie on nodes, given by their numbers."""
        return cls(places.astype(int)[None], np.ones((1, len(places))), nodes)

    @property
    def corners(self) -> Corners:
        """The index and the share of each corner, as formulas take them."""
        return tuple(zip(self.index, self.share))

    def read(self, table: Array) -> Array:
        """The table, which has a value for each node, at the points."""
        return _weighted_sum(self.index.shape[1], flat(table), self.corners)

    def read_along(self, table: Array, position: Array) -> Array:
        """Read a table that has one more, last axis, at each point's own position on it."""
        return (table.reshape(-1)[self.index * np.int64(table.shape[-1]) + position] * self.share).sum(axis=0)

    def search(self, table: Array, target: Array) -> Array:
        """The step of a table, rising along that last axis, in which each target lies; else an end step."""
        rising = flat(table).reshape(-1, table.shape[-1])
        target = flat(target)
        cells = np.zeros(len(target), int)
        remaining = rising.shape[1] - 1
        while remaining > 1:
            jump = remaining // 2
            remaining -= jump
            cells = _jump_if_reached(len(target), rising, self.corners, jump, cells, target)
        return cells

    def matrix(self) -> sparse.csr_array:
        """`read` as a matrix, whose transpose gathers sums over points onto the nodes."""
        corners, count = self.index.shape
        starts = corners * np.arange(count + 1)
        return sparse.csr_array((self.share.T.ravel(), self.index.T.ravel().astype(int), starts), (count, self.nodes))


def locate(axes: Sequence[Array], points: Sequence[Array], count: int) -> Stencil:
    """Find so many points among the rising nodes of each axis, beyond which a table is held constant.

    `points` holds the coordinates on each axis. A NaN gets NaN shares.
    """
    index = np.empty((2 ** len(axes), count), int)
    share = np.empty(index.shape)
    index[0] = 0
    share[0] = 1
    corners = 1
    stride = 1
    # Each axis doubles the corners: those so far take its lower node, and their copies the upper.
    for nodes, u in reversed(list(zip(axes, points))):
        cell, across = place_among(nodes, u)
        lower = slice(corners)
        upper = slice(corners, 2 * corners)
        index[lower] += cell * stride
        np.add(index[lower], stride, out=index[upper])
        np.multiply(share[lower], across, out=share[upper])
        share[lower] *= 1 - across
        corners *= 2
        stride *= len(nodes)
    return Stencil(index, share, math.prod(map(len, axes)))


def all_points(axes: Sequence[Array]) -> list[Array]:
    """Every combination of the axes' values, as flat columns in the order of a table's entries."""
    return [column.ravel() for column in np.meshgrid(*axes, indexing="ij")]


def interpolate(nodes: Array | Sequence[Array], table: Array, points: Sequence[Array]) -> Array:
    """Read a table by multilinear interpolation between the `nodes` of all axes, or of each.

    The coordinates on each axis broadcast. A grid, with each on its own axis, takes matrix products.
    """
    nodes = [nodes] * len(points) if isinstance(nodes, np.ndarray) else nodes
    shape = common_shape(points)
    is_grid = len(shape) == len(points) > 1 and all(u.ndim == len(shape) and u.size == max(u.shape) > 1 for u in points)
    if is_grid and len(set(axes := [int(np.argmax(u.shape)) for u in points])) == len(shape):
        # The shortest axes go first, so that no partial product outgrows both the table and the result.
        for k in np.argsort([u.size for u in points]):
            hats = mean_of_hats(nodes[k], points[k].ravel(), points[k].ravel())
            table = np.moveaxis(np.tensordot(hats, table, (1, k)), 0, k)
        return table.transpose(np.argsort(axes))
    points = broadcast(*points)
    if len(points) == 1:
        return _linear(points[0].size, flat(table), *place_among(nodes[0], points[0])).reshape(shape)
    if len(points) == 2:
        places = (*place_among(nodes[0], points[0]), *place_among(nodes[1], points[1]))
        return _bilinear(points[0].size, flat(table), len(nodes[1]), *places).reshape(shape)
    return locate(nodes, points, points[0].size).read(table).reshape(shape)


def node_weights(nodes: Array) -> Array:
    return np.diff(np.concatenate([nodes[:1], midpoints(nodes), nodes[-1:]]))


def mean_of_hats(nodes: Array, low: Array, high: Array) -> Array:
    """The mean over each interval of each node's hat function."""
    start, stop = (np.clip(end[:, None], nodes[:-1], nodes[1:]) for end in (low, high))
    share = stop - start
    point = np.flatnonzero(~(share.sum(axis=1) > 0))
    share[point, find_cells(nodes, flat(low[point]))] = 1
    share /= share.sum(axis=1, keepdims=True)
    upper = share * ((start + stop) / 2 - nodes[:-1]) / np.diff(nodes)
    return np.pad(share - upper, ((0, 0), (0, 1))) + np.pad(upper, ((0, 0), (1, 0)))


def place_among(nodes: Array, u: Array) -> tuple[Array, Array]:
    """The cell of each u among rising nodes, and how far across that cell it lies, from 0 to 1."""
    nodes = flat(nodes)
    u = flat(u)
    cells = find_cells(nodes, u)
    return cells, _across(len(u), nodes, cells, u)


@pointwise(float)
def _across(i: Any, nodes: Array, cells: Array, u: Array) -> Any:
    left = nodes[cells[i]]
    across = (u[i] - left) / (nodes[cells[i] + 1] - left)
    return clip(across, 0.0, 1.0)


@pointwise(float)
def _linear(i: Any, table: Array, cells: Array, across: Array) -> Any:
    return table[cells[i]] * (1 - across[i]) + table[cells[i] + 1] * across[i]


@pointwise(float)
def _bilinear(i: Any, table: Array, row_length: int, rows: Array, down: Array, columns: Array, across: Array) -> Any:
    upper = rows[i] * row_length + columns[i]
    lower = upper + row_length
    along_upper = table[upper] * (1 - across[i]) + table[upper + 1] * across[i]
    along_lower = table[lower] * (1 - across[i]) + table[lower + 1] * across[i]
    return along_upper * (1 - down[i]) + along_lower * down[i]


@pointwise(float)
def _weighted_sum(i: Any, values: Array, corners: Corners) -> Any:
    total = 0.0
    for index, share in corners:
        total = total + share[i] * values[index[i]]
    return total


def mixed_entry(i: Any, table: Array, corners: Corners, column: Any) -> Any:
    """For formulas: an entry of the row that a stencil's corners mix from the rows of a table."""
    total = 0.0
    for index, share in corners:
        total = total + share[i] * table[index[i], column]
    return total


@pointwise(int)
def _jump_if_reached(i: Any, rising: Array, corners: Corners, jump: int, cells: Array, target: Array) -> Any:
    return cells[i] + jump * (mixed_entry(i, rising, corners, cells[i] + jump) <= target[i])
