"""Densities that are linear along each axis between nodes: exact margins, conditionals and boxes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
from scipy import sparse

from copulorpe.numerics.arrays import Array, along, broadcast, common_shape, find_cells, flat, midpoints
from copulorpe.numerics.pointwise import pointwise

_WORKING_CELLS = 1 << 21
# What scaling leaves of a margin's error is spread over the whole cube, where it would inflate conditional spreads.
_MARGIN_ERROR, _MAX_SWEEPS = 1e-7, 200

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
            hats = _mean_of_hats(nodes[k], points[k].ravel(), points[k].ravel())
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


def integrate_out(table: Array, weights: Array, kept: Sequence[int]) -> Array:
    """The table's margin over the `kept` axes, in that order."""
    table = table.transpose([*kept, *(axis for axis in range(table.ndim) if axis not in kept)])
    return reduce(np.matmul, [weights] * (table.ndim - len(kept)), table)


def mean_over_boxes(nodes: Array, table: Array, spans: Sequence[tuple[Array, Array]]) -> Array:
    """The exact mean of the density over each box. A box may have no width on some axes."""
    count = len(spans[0][0])
    means = np.empty(count)
    for rows in np.array_split(np.arange(count), 1 + count * table.size // len(nodes) // _WORKING_CELLS):
        first, *rest = (_mean_of_hats(nodes, low[rows], high[rows]) for low, high in spans)
        partial = first @ table.reshape(len(nodes), -1)
        for hats in rest:
            partial = (hats[:, None] @ partial.reshape(len(rows), len(nodes), partial.shape[1] // len(nodes)))[:, 0]
        means[rows] = partial[:, 0]
    return means


def _mean_of_hats(nodes: Array, low: Array, high: Array) -> Array:
    """The mean over each interval of each node's hat function."""
    start, stop = (np.clip(end[:, None], nodes[:-1], nodes[1:]) for end in (low, high))
    share = stop - start
    point = np.flatnonzero(~(share.sum(axis=1) > 0))
    share[point, find_cells(nodes, flat(low[point]))] = 1
    share /= share.sum(axis=1, keepdims=True)
    upper = share * ((start + stop) / 2 - nodes[:-1]) / np.diff(nodes)
    return np.pad(share - upper, ((0, 0), (0, 1))) + np.pad(upper, ((0, 0), (1, 0)))


def with_uniform_margins(table: Array, weights: Array) -> Array:
    """Scale the axes in turn (Sinkhorn), then make good the small remainder exactly.

    Strong dependence slows the scaling, so it is over-relaxed, by Hageman and Young's (1981) adaptive rule.
    """
    axes = range(table.ndim)
    factors, views = [weights.copy() for _ in axes], [np.moveaxis(table, axis, 0) for axis in axes]
    relaxation, errors = 1.0, []
    for sweep in range(1, _MAX_SWEEPS):
        for axis in axes:
            margin = reduce(np.matmul, [factors[k] for k in reversed(axes) if k != axis], views[axis])
            margin *= factors[axis] / weights
            factors[axis] /= np.where(margin > 1e-12, margin, 1) * np.minimum(np.maximum(margin, 0.5), 2) ** (
                relaxation - 1
            )
        errors.append(np.abs(margin - 1) @ weights)
        if errors[-1] < _MARGIN_ERROR:
            break
        if sweep % 6 == 0 and relaxation - 1 < (rate := (errors[-1] / errors[-4]) ** (1 / 3)) < 1:
            relaxation = min(2 / (1 + math.sqrt(1 - (rate + relaxation - 1) ** 2 / (rate * relaxation**2))), 1.9)
    table = table * reduce(np.multiply.outer, [factor / weights for factor in factors])
    # Once no margin exceeds 1, the product of the shortfalls fills every one of them.
    for axis in axes:
        table /= along(np.maximum(integrate_out(table, weights, [axis]), 1), axis, table.ndim)
    shortfalls = [np.maximum(1 - integrate_out(table, weights, [axis]), 0) for axis in axes]
    missing = shortfalls[0] @ weights
    if missing < 1e-14:
        return table
    return table + missing * reduce(np.multiply.outer, [short / (short @ weights) for short in shortfalls])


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
    return np.minimum(np.maximum(across, 0.0), 1.0)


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
