"""All that a fit needs of a column's continuous part: a fine histogram, and the choice of its cells."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from copulorpe.correction.local import row_weights
from copulorpe.distributions.curve import Curve
from copulorpe.marginal.likelihood import Seen
from copulorpe.marginal.rounding import Rounding, find_rounding, without_splinters
from copulorpe.numerics.arrays import Array
from copulorpe.smoothing.binning import Histogram, bin_rows
from copulorpe.variables.known import Intervals, Points
from copulorpe.variables.support import REAL_LINE, Interval

# Up to this many distinct values each get a cell to themselves.
_CELLS = 4096
# However many there are, so many at each end keep their own cells, for the sake of edges and tails.
_EXTREMES = 32


@dataclass(frozen=True, eq=False)
class Summary:
    """The continuous part of a column, as a normalised histogram. A cell one double wide is a point.

    Beyond the ends of `known`, censoring has left only the total weight. The cells there are stand-ins.
    If some cells were negative, `signed` is the histogram before they were cancelled. If rows were censored or
    truncated, `seen` has their true likelihood.
    """

    edges: Array
    histogram: Histogram
    rounding: Rounding | None = None
    known: Interval = REAL_LINE
    signed: Histogram | None = None
    seen: Seen | None = None

    @cached_property
    def size(self) -> float:
        return max(self.histogram.size, 1.0)

    @cached_property
    def levels(self) -> Array:
        """The share of the data below each edge."""
        return np.minimum(np.concatenate([[0], np.cumsum(self.histogram.mass)]), 1)

    @cached_property
    def marks(self) -> tuple[Array, Array]:
        """Places where the empirical CDF is known, and its values there: half-way up the step of a point."""
        places, before, after = self._marked_edges
        return places, (self.levels[before] + self.levels[after]) / 2

    @cached_property
    def row_weights(self) -> Array:
        """The share of the data that a typical row holds, in each cell. Without weights it is 1 / size."""
        if self.signed is not None:
            return row_weights(self.signed)
        mass, square = self.histogram.mass, self.histogram.square
        if np.abs(square * self.size - mass).max() < 1e-7 * mass.max():
            return np.full(len(mass), 1 / self.size)
        return row_weights(self.histogram)

    @cached_property
    def ranks(self) -> Array:
        """The effective number of rows below each of the `marks`. Light rows count as much as heavy ones."""
        _, before, after = self._marked_edges
        rows = np.concatenate([[0], np.cumsum(self.histogram.mass / self.row_weights)])
        return (rows[before] + rows[after]) / 2

    @cached_property
    def _marked_edges(self) -> tuple[Array, Array, Array]:
        """The place of each mark, and the indices of the edges before and after it. They differ only at a point."""
        filled = self.histogram.mass > 0
        is_point = np.nextafter(self.edges[:-1], np.inf) >= self.edges[1:]
        is_wide = filled & ~is_point
        begins_point = np.append(filled & is_point, False)
        bounds_wide = np.append(is_wide, False) | np.append(False, is_wide)
        before = np.flatnonzero(begins_point | bounds_wide)
        return self.edges[before], before, before + begins_point[before]

    @cached_property
    def bulk(self) -> Array:
        """An interval that holds, with room to spare, all but outliers and the far end of a heavy tail."""
        low, high = self.quantile([0.1, 0.9])
        return np.array([low - 4 * (high - low), high + 4 * (high - low)])

    @cached_property
    def inner_extent(self) -> Interval:
        """The top of the first filled cell and the bottom of the last: the data surely reach both."""
        filled = self.histogram.mass > 0
        return self.edges[1:][filled][0], self.edges[:-1][filled][-1]

    def quantile(self, q: Any) -> Any:
        places, levels = self.marks
        return np.interp(q, levels, places)

    @cached_property
    def mirrored(self) -> "Summary":
        known = (-self.known[1], -self.known[0])
        signed = self.signed and _reversed(self.signed)
        return Summary(-self.edges[::-1], _reversed(self.histogram), known=known, signed=signed)

    def levels_under(self, curve: Curve) -> Array:
        """The curve's CDF at the edges. Stand-in cells get the levels at which their rows agree with its shape."""
        levels = curve.lower_tail(self.edges)
        if self.known == REAL_LINE:
            return levels
        limits = np.array(self.known)
        shares = np.interp(limits, self.edges, self.levels)
        agreeing = np.interp(self.levels, [0, *shares, 1], [0, *curve.lower_tail(limits), 1])
        return np.where((self.edges < limits[0]) | (self.edges > limits[1]), agreeing, levels)

    def rebinned(self, levels: Array, cells: int) -> Histogram:
        """The histogram on equal cells of [0, 1], given the level to which each edge is mapped.

        Cells that are mapped wholly beyond it are left out."""
        is_filled = (self.histogram.mass != 0) | (self.histogram.square != 0)
        kept = np.flatnonzero(is_filled & (levels[1:] >= 0) & (levels[:-1] <= 1))
        mass, square = self.histogram.mass[kept], self.histogram.square[kept]
        total = mass.sum()
        return bin_rows([Intervals(levels[kept], levels[kept + 1])], [cells], mass / total, square / total**2)


def _reversed(histogram: Histogram) -> Histogram:
    return Histogram(histogram.mass[::-1], histogram.square[::-1])


@dataclass(frozen=True, eq=False)
class Bins:
    """The cells of a summary that is still to be gathered, and the interval that they lie on."""

    edges: Array
    rounding: Rounding | None
    support: Interval

    def count(self, x: Array, weights: Array | None, squares: Array | None) -> Histogram:
        rows = Points(x) if self.rounding is None else Intervals(*self.rounding.spans(x))
        return bin_rows([rows], [self.edges], weights, squares)

    def summary(self, counted: Histogram) -> Summary:
        total = counted.mass.sum()
        signed = Histogram(counted.mass / total, counted.square / total**2) if counted.mass.min() < 0 else None
        return Summary(self.edges, counted.normalised(), self.rounding, signed=signed)


def bins_for(values: Array, counts: Array, support: Interval, is_whole: bool, as_recorded: bool) -> Bins:
    """Cells that suit the pilot's distinct `values`. `is_whole` says that the rows hold no others."""
    rounding, few = find_rounding(values, counts, support, as_recorded=as_recorded), len(values) <= _CELLS
    chosen = values if few else _thinned(values, counts)
    if rounding is not None:
        edges = np.concatenate(rounding.spans(chosen))
        edges = np.append(without_splinters(edges, rounding, counts), [edges.min(), edges.max()])
    else:
        alone = chosen if few else np.concatenate([chosen[:_EXTREMES], chosen[-_EXTREMES:]])
        edges = np.concatenate([chosen, np.nextafter(alone if is_whole else chosen[[0, -1]], np.inf)])
    if not is_whole and (rounding is None or not few):
        edges = np.concatenate([edges, _tail_edges(values), -_tail_edges(-values[::-1])])
    return Bins(np.unique(edges), rounding, support)


def _thinned(values: Array, counts: Array) -> Array:
    """Values at even ranks, more toward the ends, and both sides of the widest gaps, which may part peaks."""
    ranks = np.cumsum(counts)
    even = np.searchsorted(ranks, np.linspace(0, ranks[-1], _CELLS // 2))
    tail = np.concatenate([np.arange(_EXTREMES), np.geomspace(_EXTREMES, len(values) // 8, 2 * _EXTREMES).astype(int)])
    gaps = np.argpartition(np.diff(values), -4 * _EXTREMES)[-4 * _EXTREMES :]
    return values[np.unique(np.concatenate([even, tail, len(values) - 1 - tail, gaps, gaps + 1]))]


def _tail_edges(values: Array) -> Array:
    """Ever wider cells from the pilot's last values to the largest of all, for rows that the pilot missed."""
    inner = values[-min(len(values), _EXTREMES)]
    return inner + np.geomspace(values[-2] - inner or values[-1] - inner, values[-1] - inner, 2 * _EXTREMES + 1)[:-1]
