"""Densities along one axis that are linear between nodes, and their mixtures: exact CDFs and quantiles."""

from dataclasses import dataclass

import numpy as np

from copulorpe.numerics.arrays import Array, broadcast, compiled, find_cells, flat, trapezoid_fraction
from copulorpe.numerics.interpolation import Stencil, locate, search_rows


@dataclass(frozen=True, eq=False)
class Slices:
    """A row of `heights` for each slice, and their running integral. `nodes` has one row for all, or one for each.

    For each argument, a stencil says which slices are mixed. Only those with the same nodes can be.
    """

    nodes: Array
    heights: Array
    below: Array

    @classmethod
    def of(cls, nodes: Array, table: Array) -> "Slices":
        """The slices along a table's last axis."""
        nodes, heights = (flat(values).reshape(-1, table.shape[-1]) for values in (nodes, table))
        below = np.zeros(heights.shape)
        np.cumsum((heights[:, 1:] + heights[:, :-1]) * (np.diff(nodes) / 2), axis=1, out=below[:, 1:])
        return cls(nodes, heights, below)

    def cdf(self, stencil: Stencil, u: Array) -> tuple[Array, Array]:
        """The CDF and the density."""
        return _forward(self.nodes, self.heights, self.below, stencil.index, stencil.share, flat(u))

    def ppf(self, stencil: Stencil, level: Array) -> Array:
        return _inverse(self.nodes, self.heights, self.below, stencil.index, stencil.share, flat(level))

    def forward(self, given: list[Array], u: Array) -> tuple[Array, Array]:
        """`cdf` of a table that has the same nodes on every axis, given values on the others. All these broadcast."""
        u, *given = broadcast(u, *given)
        level, density = self.cdf(locate([self.nodes[0]] * len(given), given, u.size), u)
        return level.reshape(u.shape), density.reshape(u.shape)

    def inverse(self, given: list[Array], level: Array) -> Array:
        level, *given = broadcast(level, *given)
        return self.ppf(locate([self.nodes[0]] * len(given), given, level.size), level).reshape(level.shape)


@compiled
def _forward(nodes: Array, heights: Array, below: Array, index: Array, weight: Array, u: Array) -> tuple[Array, Array]:
    cells = find_cells(nodes[0], u) if len(nodes) == 1 else search_rows(nodes, index, weight, u)
    level, density = np.empty(len(u)), np.empty(len(u))
    for i, cell in enumerate(cells):
        left = right = before = total = 0.0
        for k in range(len(index)):
            row, share = index[k, i], weight[k, i]
            left += share * heights[row, cell]
            right += share * heights[row, cell + 1]
            before += share * below[row, cell]
            total += share * below[row, -1]
        own = min(index[0, i], len(nodes) - 1)
        width = nodes[own, cell + 1] - nodes[own, cell]
        step = min(max(u[i] - nodes[own, cell], 0.0), width)
        height = max(left + (right - left) * step / (width + 1e-300), 0.0)
        if total > 0:
            level[i], density[i] = min((before + step * (left + height) / 2) / total, 1.0), height / total
        else:
            level[i], density[i] = u[i], 1.0
    return level, density


@compiled
def _inverse(nodes: Array, heights: Array, below: Array, index: Array, weight: Array, level: Array) -> Array:
    target, u = np.zeros(len(level)), np.empty(len(level))
    for k in range(len(index)):
        for i in range(len(level)):
            target[i] += level[i] * weight[k, i] * below[index[k, i], -1]
    for i, cell in enumerate(search_rows(below, index, weight, target)):
        left = right = before = 0.0
        for k in range(len(index)):
            row, share = index[k, i], weight[k, i]
            left += share * heights[row, cell]
            right += share * heights[row, cell + 1]
            before += share * below[row, cell]
        own = min(index[0, i], len(nodes) - 1)
        width = nodes[own, cell + 1] - nodes[own, cell]
        share = min(max((target[i] - before) / (width * (left + right) / 2 + 1e-300), 0.0), 1.0)
        u[i] = min(nodes[own, cell] + width * trapezoid_fraction(left, right, share), 1.0)
    return u
