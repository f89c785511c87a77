"""Tables that are linear along each axis between its nodes: their margins, conditionals and means over boxes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np

from copulorpe.numerics.arrays import Array, along, broadcast
from copulorpe.numerics.interpolation import locate, mean_of_hats
from copulorpe.numerics.slices import Slices

_WORKING_CELLS = 1 << 21
# What scaling leaves of a margin's error is spread over the whole cube, where it would inflate conditional spreads.
_MARGIN_ERROR = 1e-7
_MOST_SWEEPS = 200
# The over-relaxation is revised after every so many sweeps, and stays below this limit.
_SWEEPS_A_REVISION = 6
_MOST_RELAXATION = 1.9


@dataclass(frozen=True, eq=False)
class ConditionalTable:
    """The distribution along the last axis of a table, given values on the other axes. All arguments broadcast."""

    given_nodes: Sequence[Array]
    slices: Slices

    @classmethod
    def of(cls, nodes: Sequence[Array], table: Array) -> "ConditionalTable":
        return cls(nodes[:-1], Slices.of(nodes[-1], table))

    def cdf(self, given: Sequence[Array], u: Array) -> tuple[Array, Array]:
        """The conditional CDF and density."""
        u, *given = broadcast(u, *given)
        level, density = self.slices.cdf(locate(self.given_nodes, given, u.size), u)
        return level.reshape(u.shape), density.reshape(u.shape)

    def ppf(self, given: Sequence[Array], level: Array) -> Array:
        level, *given = broadcast(level, *given)
        return self.slices.ppf(locate(self.given_nodes, given, level.size), level).reshape(level.shape)


def integrate_out(table: Array, weights: Sequence[Array], kept: Sequence[int]) -> Array:
    """The table's margin over the `kept` axes, in that order. `weights` has each axis's weights of quadrature."""
    others = [axis for axis in range(table.ndim) if axis not in kept]
    margin = table.transpose([*kept, *others])
    for axis in reversed(others):
        margin = margin @ weights[axis]
    return margin


def mean_over_boxes(nodes: Sequence[Array], table: Array, low: Array, high: Array) -> Array:
    """The exact mean of the table over boxes whose ends are (boxes, axes). A box may have no width on some axes."""
    # Discrete columns make the same box many times.
    boxes, inverse = np.unique(np.hstack([low, high]), axis=0, return_inverse=True)
    means = np.empty(len(boxes))
    batch_count = 1 + len(boxes) * max(table.size // len(table), len(table)) // _WORKING_CELLS
    for rows in np.array_split(np.arange(len(boxes)), batch_count):
        hats = [mean_of_hats(own, boxes[rows, k], boxes[rows, table.ndim + k]) for k, own in enumerate(nodes)]
        remaining = hats[0] @ table.reshape(len(table), -1)
        for own in hats[1:]:
            shape = (len(rows), own.shape[1], remaining.shape[1] // own.shape[1])
            remaining = (own[:, None] @ remaining.reshape(shape))[:, 0]
        means[rows] = remaining[:, 0]
    return means[inverse.ravel()]


def with_uniform_margins(table: Array, weights: Sequence[Array]) -> Array:
    """The table scaled along each axis so that every margin is 1. `weights` has each axis's weights of quadrature."""
    table = table * reduce(np.multiply.outer, _sinkhorn_scales(table, weights))
    axes = range(table.ndim)
    # The small remainder is made good exactly. Once no margin exceeds 1, the product of the shortfalls fills them all.
    for axis in axes:
        table /= along(np.maximum(integrate_out(table, weights, [axis]), 1), axis, table.ndim)
    shortfalls = [np.maximum(1 - integrate_out(table, weights, [axis]), 0) for axis in axes]
    missing = shortfalls[0] @ weights[0]
    if missing < 1e-14:
        return table
    shapes = [shortfall / (shortfall @ own) for shortfall, own in zip(shortfalls, weights)]
    return table + missing * reduce(np.multiply.outer, shapes)


def _sinkhorn_scales(table: Array, weights: Sequence[Array]) -> list[Array]:
    """Sinkhorn's iteration. Strong dependence slows it, so it is over-relaxed by Hageman and Young's (1981) rule."""
    axes = range(table.ndim)
    weighted_scales = [own.copy() for own in weights]
    views = [np.moveaxis(table, axis, 0) for axis in axes]
    relaxation = 1.0
    errors = []
    for sweep in range(1, _MOST_SWEEPS):
        for axis in axes:
            others = [weighted_scales[k] for k in reversed(axes) if k != axis]
            margin = reduce(np.matmul, others, views[axis]) * (weighted_scales[axis] / weights[axis])
            overshoot = np.minimum(np.maximum(margin, 0.5), 2) ** (relaxation - 1)
            weighted_scales[axis] /= np.where(margin > 1e-12, margin, 1) * overshoot
        errors.append(np.abs(margin - 1) @ weights[-1])
        if errors[-1] < _MARGIN_ERROR:
            break
        if sweep % _SWEEPS_A_REVISION == 0:
            rate = (errors[-1] / errors[-4]) ** (1 / 3)
            if relaxation - 1 < rate < 1:
                plain_rate = (rate + relaxation - 1) ** 2 / (rate * relaxation**2)
                relaxation = min(2 / (1 + math.sqrt(1 - plain_rate)), _MOST_RELAXATION)
    return [scales / own for scales, own in zip(weighted_scales, weights)]
