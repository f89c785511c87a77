"""Densities that are linear along each axis between nodes: exact margins, conditionals and boxes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np
from scipy import sparse

from copulorpe.numerics.arrays import Array, along, broadcast, common_shape, compiled, find_cells, flat, midpoints

_WORKING_CELLS = 1 << 21
# What scaling leaves of a margin's error is spread over the whole cube, where it would inflate conditional spreads.
_MARGIN_ERROR, _MAX_SWEEPS = 1e-7, 200


@dataclass(frozen=True, eq=False)
class Stencil:
    """For each point (a column), the flat indices of the nodes around it and their shares. `locate` makes one."""

    index: Array
    share: Array
    nodes: int

    @classmethod
    def on(cls, places: Array, nodes: int) -> "Stencil":
        """Of points that lie on nodes, given by their numbers."""
        return cls(places.astype(np.uint32)[None], np.ones((1, len(places))), nodes)

    def read(self, table: Array) -> Array:
        """The table, which has a value for each node, at the points."""
        return _weighted_sum(flat(table), self.index, self.share)

    def read_along(self, table: Array, position: Array) -> Array:
        """Read a table that has one more, last axis, at each point's own position on it."""
        return (table.reshape(-1)[self.index * np.int64(table.shape[-1]) + position] * self.share).sum(axis=0)

    def search(self, table: Array, target: Array) -> Array:
        """The step of a table, rising along that last axis, in which each target lies; else an end step."""
        return search_rows(flat(table).reshape(-1, table.shape[-1]), self.index, self.share, flat(target)).astype(int)

    def matrix(self) -> sparse.csr_array:
        """`read` as a matrix, whose transpose gathers sums over points onto the nodes."""
        corners, count = self.index.shape
        starts = corners * np.arange(count + 1)
        return sparse.csr_array((self.share.T.ravel(), self.index.T.ravel().astype(int), starts), (count, self.nodes))


def locate(axes: Sequence[Array], points: Sequence[Array], count: int) -> Stencil:
    """Find so many points among the rising nodes of each axis, beyond which a table is held constant.

    `points` holds the coordinates on each axis. A NaN gets NaN shares.
    """
    index, share = np.zeros((1, count), np.uint32), np.ones((1, count))
    for nodes, u in zip(axes, points):
        index, share = _double_corners(flat(nodes), index, share, flat(u))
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


@compiled
def _double_corners(nodes: Array, index: Array, weight: Array, u: Array) -> tuple[Array, Array]:
    cells, count = find_cells(nodes, u), len(index)
    new_index, new_weight = np.empty((2 * count, len(u)), np.uint32), np.empty((2 * count, len(u)))
    for i in range(len(u)):
        cell = cells[i]
        across = (u[i] - nodes[cell]) / (nodes[cell + 1] - nodes[cell])
        across = 0.0 if across < 0 else 1.0 if across > 1 else across
        for k in range(count):
            new_index[2 * k, i] = index[k, i] * len(nodes) + cell
            new_index[2 * k + 1, i] = index[k, i] * len(nodes) + cell + 1
            new_weight[2 * k, i], new_weight[2 * k + 1, i] = weight[k, i] * (1 - across), weight[k, i] * across
    return new_index, new_weight


@compiled
def _weighted_sum(values: Array, index: Array, weight: Array) -> Array:
    sums = np.zeros(index.shape[1])
    for k in range(len(index)):
        for i in range(len(sums)):
            sums[i] += weight[k, i] * values[index[k, i]]
    return sums


@compiled
def search_rows(rising: Array, index: Array, weight: Array, target: Array) -> Array:
    """All the searches advance in step, as in `find_cells`."""
    cells, remaining = np.zeros(len(target), np.uint32), rising.shape[1] - 1
    while remaining > 1:
        half = np.uint32(remaining // 2)
        for i in range(len(target)):
            reached = 0.0
            for k in range(len(index)):
                reached += weight[k, i] * rising[index[k, i], cells[i] + half]
            cells[i] += half * np.uint32(reached <= target[i])
        remaining -= remaining // 2
    return cells
