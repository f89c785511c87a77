"""A weighted sample made fit for a parametric fit: small, sorted, with no negative weight and no stray value."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy.optimize import isotonic_regression
from scipy.special import ndtr

from copulorpe.errors import InputError
from copulorpe.execution.rows import Block
from copulorpe.ingestion.table import Table
from copulorpe.numerics.arrays import Array, midpoints
from copulorpe.smoothing.binning import Histogram, bin_rows
from copulorpe.variables.known import Points

# More rows than this are reduced to cells, which are so many that the fit hardly changes.
UNBINNED_ROWS, _CELLS = 1 << 14, 4096
# Up to this share of the rows on a side are stray, if over e^3 = 20 times as far out as the next value in.
_STRAY_SHARE, _STRAY_GAP = 0.01, 3.0


@dataclass(frozen=True, eq=False)
class Sample:
    """Distinct rising values, with positive shares that add up to 1. `size` is the effective number of rows.

    `squares` holds the sum of the squared shares of each value's rows. If the values are the centres of a histogram's
    bins, `bins` holds their lower ends and then their upper ends.
    """

    x: Array
    shares: Array
    size: float
    strays: Array
    squares: Array
    bins: Array | None = None

    @cached_property
    def centre(self) -> float:
        return float(np.interp(0.5, self._levels, self.x))

    @cached_property
    def spread(self) -> float:
        return float(np.ptp(np.interp([0.25, 0.75], self._levels, self.x))) / 1.349

    @cached_property
    def y(self) -> Array:
        """The standardised values, to which curves are fitted."""
        return (self.x - self.centre) / self.spread

    def quantiles(self, levels: Array) -> Array:
        return np.interp(levels, self._levels, self.y)

    @property
    def _levels(self) -> Array:
        """The middles of the CDF's steps. Between those, ties leave no two quantiles equal."""
        return np.cumsum(self.shares) - self.shares / 2


def tidy_sample(x: Array, weights: Array | None, size: float, squares: Array | None = None) -> Sample:
    """`squares` replaces the squared weights, for values that stand for several rows."""
    x, index = np.unique(x, return_inverse=True)
    shares = np.bincount(index, weights)
    if squares is None and weights is not None:
        squares = weights**2
    squares = np.bincount(index, squares) / shares.sum() ** 2
    shares = shares / shares.sum()
    if shares.min() < 0:
        # A likelihood is unbounded under signed weights. The nearest rising CDF pays each debt locally.
        rising = np.clip(isotonic_regression(np.cumsum(shares)[:-1]).x, 0, 1)
        shares = np.diff(rising, prepend=0, append=1)
    kept = np.flatnonzero(shares > 1e-14)
    if len(kept) < 2:
        raise InputError("once weighted, the sample has a single value, so it has no density; give more rows")
    # Rows that have cancelled one another still add their noise, which passes to a neighbour.
    squares = np.add.reduceat(squares, np.append(0, kept[1:]))
    x, shares = x[kept], shares[kept]
    gaps = np.diff(np.arcsinh(Sample(x, shares, size, x[:0], squares).y)) > _STRAY_GAP
    below, most = np.cumsum(shares)[:-1], max(_STRAY_SHARE, min(1.5 / size, 0.2))
    first = np.flatnonzero(gaps & (below <= most)).max(initial=-1) + 1
    last = np.flatnonzero(gaps & (1 - below <= most)).min(initial=len(x) - 1) + 1
    total = shares[first:last].sum()
    strays = np.r_[x[:first], x[last:]]
    return Sample(x[first:last], shares[first:last] / total, size, strays, squares[first:last] / total**2)


def binned_sample(edges: Array, histogram: Histogram) -> Sample:
    """The sample of a histogram, whose values keep their bins."""
    sample = tidy_sample(midpoints(edges), histogram.mass, histogram.size, histogram.square)
    place = np.searchsorted(edges, sample.x) - 1
    return replace(sample, bins=np.array([edges[place], edges[place + 1]]))


def table_sample(table: Table) -> Sample:
    """The rows of a small table, else the mean and weight of the rows in each of many narrow cells."""
    x = table.pilot.columns[0]
    if table.pilot_is_whole:
        return tidy_sample(x, table.pilot.weights, table.size)
    inner = np.quantile(x, ndtr(np.linspace(-3.5, 3.5, _CELLS)))
    centre, low, high = inner[_CELLS // 2], table.lowest[0], table.highest[0]
    # Ever wider cells reach the rows that the pilot missed.
    spread = (inner[-1] - inner[0]) / 7 or (high - low) / 1e6
    first, last = np.arcsinh((np.array([low, high]) - centre) / spread)
    outer = centre + spread * np.sinh(np.linspace(first, last, _CELLS // 4))
    edges = np.unique(np.r_[low, inner, outer[1:-1], high].clip(low, high))
    mass, square, moment = table.rows.total(partial(_cell_sums, edges, centre))
    filled = mass != 0
    means = np.where(mass > 0, centre + moment / np.where(filled, mass, 1), midpoints(edges))
    return tidy_sample(np.clip(means, edges[:-1], edges[1:])[filled], mass[filled], table.size, square[filled])


def _cell_sums(edges: Array, centre: float, block: Block) -> list[Array]:
    x, weights = block.columns[0], block.weights_or_ones
    histogram = bin_rows([Points(x)], [edges], weights)
    return [histogram.mass, histogram.square, bin_rows([Points(x)], [edges], weights * (x - centre)).mass]
