"""Densities along one axis that are linear between nodes, and their mixtures: exact CDFs and quantiles."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from copulorpe.numerics.arrays import Array, find_cells, flat, trapezoid_fraction
from copulorpe.numerics.interpolation import Corners, Stencil, mixed_entry
from copulorpe.numerics.pointwise import clip, pointwise, where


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
        u = flat(u)
        cells = find_cells(self.nodes[0], u) if len(self.nodes) == 1 else stencil.search(self.nodes, u)
        return _forward(len(u), self.nodes, self.heights, self.below, stencil.corners, cells, u)

    def ppf(self, stencil: Stencil, level: Array) -> Array:
        level = flat(level)
        target = level * stencil.read(self.below[:, -1])
        cells = stencil.search(self.below, target)
        return _inverse(len(level), self.nodes, self.heights, self.below, stencil.corners, cells, target)


@pointwise(float, float)
def _forward(
    i: Any, nodes: Array, heights: Array, below: Array, corners: Corners, cells: Array, u: Array
) -> tuple[Any, Any]:
    cell = cells[i]
    left = mixed_entry(i, heights, corners, cell)
    right = mixed_entry(i, heights, corners, cell + 1)
    before = mixed_entry(i, below, corners, cell)
    total = mixed_entry(i, below, corners, below.shape[1] - 1)
    own = np.minimum(corners[0][0][i], len(nodes) - 1)
    start = nodes[own, cell]
    width = nodes[own, cell + 1] - start
    step = np.minimum(np.maximum(u[i] - start, 0.0), width)
    height = np.maximum(left + (right - left) * step / (width + 1e-300), 0.0)
    level = np.minimum((before + step * (left + height) / 2) / total, 1.0)
    # A slice with no mass stands for the uniform density.
    return where(total > 0, level, u[i]), where(total > 0, height / total, 1.0)


@pointwise(float)
def _inverse(i: Any, nodes: Array, heights: Array, below: Array, corners: Corners, cells: Array, target: Array) -> Any:
    cell = cells[i]
    left = mixed_entry(i, heights, corners, cell)
    right = mixed_entry(i, heights, corners, cell + 1)
    before = mixed_entry(i, below, corners, cell)
    own = np.minimum(corners[0][0][i], len(nodes) - 1)
    start = nodes[own, cell]
    width = nodes[own, cell + 1] - start
    part = (target[i] - before) / (width * (left + right) / 2 + 1e-300)
    across = trapezoid_fraction(left, right, clip(part, 0.0, 1.0))
    return np.minimum(start + width * across, 1.0)
