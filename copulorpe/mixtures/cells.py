"""Axes on which each component has a table of heights, and no bell: categories and circles."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from copulorpe.numerics.arrays import LEAF, Array, compiled, trapezoid_fraction
from copulorpe.variables.axes import Categories, Circle

CIRCLE_CELLS = 24


class Cells(NamedTuple):
    """The cells of all such axes, one axis after another. Axis t has the cells from `first[t]` to `first[t + 1]`.

    Across cell c a density runs straight from its own height to that of cell `following[c]`. That is c itself
    for a category, and the next cell on a circle, so that the density has no seam.
    """

    first: Array
    starts: Array
    ends: Array
    following: Array

    @classmethod
    def of(cls, axes: Sequence[Categories | Circle]) -> "Cells":
        edges = [axis.edges if isinstance(axis, Categories) else np.linspace(0, 1, CIRCLE_CELLS + 1) for axis in axes]
        first = np.cumsum([0, *(len(e) - 1 for e in edges)])
        following = np.arange(first[-1])
        for axis, begin, end in zip(axes, first, first[1:]):
            following[begin:end] = np.roll(following[begin:end], -isinstance(axis, Circle))
        starts, ends = (np.concatenate([np.zeros(0), *(e[part] for e in edges)]) for part in (np.s_[:-1], np.s_[1:]))
        return cls(first, starts, ends, following)

    def heights_at(self, heights: Array, axis: int, u: Array) -> Array:
        """The density at the points u of one axis, from heights whose last axis runs over the cells."""
        begin, end = self.first[axis : axis + 2]
        cell = begin + np.searchsorted(self.starts[begin + 1 : end], u, "right")
        across = (u - self.starts[cell]) / (self.ends[cell] - self.starts[cell])
        return heights[..., cell] * (1 - across) + heights[..., self.following[cell]] * across


@compiled(**LEAF)
def touched(cells: Cells, axis: int, low: float, high: float) -> tuple[int, int]:
    """The first cell that an interval overlaps, and one past the last. A sliver of rounding error is no overlap."""
    begin, end, sliver = cells.first[axis], cells.first[axis + 1], 1e-7 * (high - low)
    first = begin
    while first + 1 < end and cells.ends[first] <= low + sliver:
        first += 1
    last = first + 1
    while last < end and cells.starts[last] < high - sliver:
        last += 1
    return first, last


@compiled(**LEAF)
def overlap(cells: Cells, cell: int, low: float, high: float) -> tuple[float, float, float]:
    """The share of an interval that lies in a cell, and how far across the cell that part begins and ends."""
    start, end = cells.starts[cell], cells.ends[cell]
    low_inside, high_inside = max(low, start), min(high, end)
    share = (high_inside - low_inside) / (high - low) if high > low else 1.0
    return share, (low_inside - start) / (end - start), (high_inside - start) / (end - start)


@compiled(**LEAF)
def quantile_in_cells(
    cells: Cells, heights: Array, first: int, last: int, low: float, high: float, level: float
) -> float:
    """The quantile of one component's `heights` within an interval, which touches the cells from `first` to `last`."""
    total = 1.0
    if high - low < 1:
        total = 0.0
        for cell in range(first, last):
            share, begin, end = overlap(cells, cell, low, high)
            total += share * (heights[cell] + (heights[cells.following[cell]] - heights[cell]) * (begin + end) / 2)
    remaining = level * total
    for cell in range(first, last):
        share, begin, end = overlap(cells, cell, low, high)
        rise = heights[cells.following[cell]] - heights[cell]
        left, right = heights[cell] + rise * begin, heights[cell] + rise * end
        mass = share * (left + right) / 2
        if remaining < mass or cell == last - 1:
            across = begin + (end - begin) * trapezoid_fraction(left, right, min(remaining / mass, 1 - 1e-9))
            return cells.starts[cell] + across * (cells.ends[cell] - cells.starts[cell])
        remaining -= mass
    return low
