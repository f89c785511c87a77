"""Tabulated axes: labels and circles, on which each component has a table of heights in the place of a curve.

Given its component, a row's values on these axes are independent, as in latent class analysis.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
from scipy import sparse

from copulorpe.numerics.arrays import Array, find_cells, trapezoid_fraction
from copulorpe.variables.axes import Categories, Circle

CIRCLE_CELLS = 24
# An interval that overlaps a cell by less than this share of its length does so only by rounding.
_SLIVER = 1e-7


@dataclass(frozen=True, eq=False)
class TableCells:
    """The cells of all tabulated axes, one axis after another. Each axis runs from 0 to 1.

    Attributes
    ----------
    first : ndarray of shape (axes + 1,)
        Axis t has the cells from `first[t]` up to `first[t + 1]`.
    starts, ends : ndarray of shape (cells,)
        The levels at which each cell begins and ends.
    following : ndarray of shape (cells,)
        Across cell c a density runs straight from its own height to that of cell `following[c]`. That is c itself
        for a label, and the next cell on a circle, so that the density has no seam.
    """

    first: Array
    starts: Array
    ends: Array
    following: Array

    @classmethod
    def of(cls, axes: Sequence[Categories | Circle]) -> "TableCells":
        edges = [axis.edges if isinstance(axis, Categories) else np.linspace(0, 1, CIRCLE_CELLS + 1) for axis in axes]
        first = np.cumsum([0, *(len(own) - 1 for own in edges)])
        starts = np.concatenate([[], *(own[:-1] for own in edges)])
        ends = np.concatenate([[], *(own[1:] for own in edges)])
        following = np.arange(first[-1])
        for axis, begin, end in zip(axes, first, first[1:]):
            if isinstance(axis, Circle):
                following[begin:end] = np.roll(following[begin:end], -1)
        return cls(first, starts, ends, following)

    def __len__(self) -> int:
        return len(self.starts)

    @cached_property
    def widths(self) -> Array:
        return self.ends - self.starts

    @cached_property
    def axis_of(self) -> Array:
        """The number of each cell's axis."""
        return np.repeat(np.arange(len(self.first) - 1), np.diff(self.first))

    def cell_at(self, axis: int, u: Array, side: Literal["left", "right"] = "right") -> Array:
        """The cell of each level u on one axis. An edge belongs to the cell on its `side`."""
        begin, end = self.first[axis : axis + 2]
        return begin + self.starts[begin + 1 : end].searchsorted(u, side)

    def touched(self, axis: int, low: Array, high: Array) -> tuple[Array, Array]:
        """The first and the last cell that each interval of one axis overlaps."""
        sliver = _SLIVER * (high - low)
        first = self.cell_at(axis, low + sliver)
        return first, np.maximum(first, self.cell_at(axis, high - sliver, "left"))

    def heights_at(self, heights: Array, axis: int, u: Array) -> Array:
        """The density at the points u of one axis, from heights whose last axis runs over the cells."""
        cell = self.cell_at(axis, u)
        across = (u - self.starts[cell]) / self.widths[cell]
        return heights[..., cell] * (1 - across) + heights[..., self.following[cell]] * across


@dataclass(frozen=True, eq=False)
class TableValues:
    """The values of some rows on the tabulated axes, ready to be weighed by any components.

    Most values are *plain*: one label. A *blended* value is a point on a circle, or an interval over several cells,
    and its mean density is a weighted sum of heights. A gap is neither, and says nothing.

    Attributes
    ----------
    plain : sparse array of shape (rows, cells)
        1 at the cell of each plain value.
    blends : sparse array of shape (blended values, cells), or None
        The weight of each height in each blended value.
    owners : sparse array of shape (rows, blended values), or None
        1 at each row's own blended values.
    """

    plain: sparse.csr_array
    blends: sparse.csr_array | None
    owners: sparse.csr_array | None

    @classmethod
    def of(cls, cells: TableCells, low: Array, high: Array) -> "TableValues":
        """`low` and `high` are the (rows, axes) bounds of the values."""
        first = np.empty(low.shape, int)
        last = np.empty(low.shape, int)
        for axis in range(low.shape[1]):
            first[:, axis], last[:, axis] = cells.touched(axis, low[:, axis], high[:, axis])
        is_seen = high - low < 1
        is_plain = is_seen & (cells.following[first] == last) & (first == last)
        plain = _indicators(is_plain, first[is_plain], len(cells))
        is_blended = is_seen & ~is_plain
        count = int(is_blended.sum())
        if not count:
            return cls(plain, None, None)
        blends = _blends(cells, low[is_blended], high[is_blended], first[is_blended], last[is_blended])
        return cls(plain, blends, _indicators(is_blended, np.arange(count), count))

    def log_factors(self, heights: Array, log_heights: Array) -> Array:
        """The log of each component's mean density over each row's values, as (rows, components)."""
        logs = self.plain @ log_heights
        if self.blends is not None:
            logs += self.owners @ np.log(self.blends @ heights + 1e-300)
        return logs

    def counts(self, heights: Array, shares: Array) -> Array:
        """The (cells, components) sums of the (rows, components) shares of the rows in each cell.

        A blended value is divided among its heights as they account for it, which is the E step for its cell.
        """
        counts = self.plain.T @ shares
        if self.blends is not None and self.owners is not None:
            counts += heights * (self.blends.T @ (self.owners.T @ shares / (self.blends @ heights + 1e-300)))
        return counts


def _indicators(is_present: Array, columns: Array, width: int) -> sparse.csr_array:
    """A matrix with a 1 for each true entry of `is_present`: in that entry's row, and in the next of `columns`."""
    starts = np.concatenate([[0], np.cumsum(is_present.sum(axis=1))])
    return sparse.csr_array((np.ones(len(columns)), columns, starts), (len(is_present), width))


def _blends(cells: TableCells, low: Array, high: Array, first: Array, last: Array) -> sparse.csr_array:
    """The weights of the heights in the mean density over each interval, which touches the cells `first` to `last`."""
    counts = last - first + 1
    ends = np.cumsum(counts)
    # From here on there is an entry for each cell of each interval.
    interval = np.repeat(np.arange(len(low)), counts)
    cell = np.arange(ends[-1]) - (ends - last - 1)[interval]
    begin = np.maximum(low[interval], cells.starts[cell])
    end = np.minimum(high[interval], cells.ends[cell])
    length = (high - low)[interval]
    share = np.divide(end - begin, length, out=np.ones(len(cell)), where=length > 0)
    across = ((begin + end) / 2 - cells.starts[cell]) / cells.widths[cell]
    weights = np.column_stack([share * (1 - across), share * across])
    places = np.column_stack([cell, cells.following[cell]])
    return sparse.csr_array((weights.ravel(), places.ravel(), np.concatenate([[0], 2 * ends])), (len(low), len(cells)))


@dataclass(frozen=True, eq=False)
class AxisTable:
    """The densities of all components on one tabulated axis, for drawing from them.

    Attributes
    ----------
    edges : ndarray of shape (cells + 1,)
    left, right : ndarray of shape (components * cells,)
        The density at the two ends of each cell, for one component after another.
    below : ndarray of shape (components * cells + 1,)
        The probability before each cell, plus the number of its component. So it rises throughout, and one search
        serves all components.
    is_flat : bool
        Whether the density is constant within cells.
    """

    edges: Array
    left: Array
    right: Array
    below: Array
    is_flat: bool

    @classmethod
    def of(cls, cells: TableCells, heights: Array, axis: int) -> "AxisTable":
        own = np.arange(*cells.first[axis : axis + 2])
        left = heights[own].T
        right = heights[cells.following[own]].T
        running = np.cumsum((left + right) * cells.widths[own], axis=1)
        below = running / running[:, -1:] + np.arange(len(running))[:, None]
        edges = np.append(cells.starts[own], cells.ends[own[-1]])
        return cls(edges, left.ravel(), right.ravel(), np.append(0, below), bool(cells.following[own[0]] == own[0]))

    def cdf(self, components: Array, u: Array) -> Array:
        """The probability below u in each of the components. The arguments broadcast."""
        cell = self.edges[1:-1].searchsorted(u, "right")
        across = (u - self.edges[cell]) / (self.edges[cell + 1] - self.edges[cell])
        place = components * (len(self.edges) - 1) + cell
        if not self.is_flat:
            lean = self.left[place] / (self.left[place] + self.right[place])
            across = 2 * lean * across + (1 - 2 * lean) * across**2
        return self.below[place] + across * (self.below[place + 1] - self.below[place]) - components

    def ppf(self, components: Array, levels: Array) -> Array:
        """The inverse of `cdf`. A result is never on an edge, which would belong to either cell."""
        count = len(self.edges) - 1
        target = components + levels
        place = find_cells(self.below, target.ravel()).reshape(target.shape)
        cell = np.clip(place - components * count, 0, count - 1)
        place = components * count + cell
        before = self.below[place]
        across = np.clip((target - before) / (self.below[place + 1] - before + 1e-300), 1e-9, 1 - 1e-9)
        if not self.is_flat:
            with np.errstate(all="ignore"):
                across = trapezoid_fraction(self.left[place], self.right[place], across)
        return self.edges[cell] + across * np.diff(self.edges)[cell]
