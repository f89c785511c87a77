"""Rows counted on a grid of their levels in the start, and of the predictors along which it fits worst."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr, ndtri

from copulorpe.correction.staged.misfit import Misfit, worst_window
from copulorpe.correction.staged.rates import halved_edges, in_equal_cells
from copulorpe.correction.staged.tails import Tails, TailTally, fit_tail, mirrored
from copulorpe.numerics.arrays import Array, midpoints
from copulorpe.smoothing.binning import Histogram, bin_rows
from copulorpe.variables.known import Intervals, Known, Points

# The grid has the first predictor and at most so many others.
_MOST_OTHERS = 2
# Where there are more, each must show this excess chi-square.
_LEAST_EXCESS = 12.0


@dataclass(frozen=True, eq=False)
class Scores:
    """Where some rows lie in the start, as normal scores: z = ndtri(the start's CDF, before any truncation).

    Attributes
    ----------
    predictors : sequence of ndarray, each (n,)
        Finite numbers. The correction always varies with the first.
    scores : Points or Intervals
        Rounded and censored rows are intervals, whose ends may be infinite.
    limits : Intervals
        A row could have been seen only between these scores. They are infinite where nothing is truncated.
    weights : ndarray (n,)
        They may be negative.
    """

    predictors: Sequence[Array]
    scores: Known
    limits: Intervals
    weights: Array

    def tail_tallies(self) -> tuple[TailTally, TailTally]:
        """Those of the lower tail and of the upper."""
        lower = TailTally.of(mirrored(self.scores), Intervals(-self.limits.high, -self.limits.low), self.weights)
        return lower, TailTally.of(self.scores, self.limits, self.weights)

    def corrected(self, tails: Tails) -> "Scores":
        return replace(self, scores=self.scores.map(tails.corrected), limits=self.limits.map(tails.corrected))


@dataclass(frozen=True, eq=False)
class Tally:
    """Where rows were `observed`, and their `exposure`: where the start says that they could have been.

    Both have an axis for each of a grid's predictors, and the level last, with its end cells halved.
    The `lower` and `upper` tails are
    also counted in finer cells, for all rows together. The tallies of parts of a table add up.
    """

    observed: Histogram
    exposure: Array
    lower: TailTally
    upper: TailTally

    def __add__(self, other: "Tally") -> "Tally":
        observed = self.observed + other.observed
        return Tally(observed, self.exposure + other.exposure, self.lower + other.lower, self.upper + other.upper)


@dataclass(frozen=True, eq=False)
class Grid:
    """Cells that hold about equal numbers of rows on each of some predictors, and equal cells of the level.

    The level is that of the start with a first correction of its `tails`, which a sample of the rows gave.
    """

    columns: tuple[int, ...]
    edges: tuple[Array, ...]
    nodes: tuple[Array, ...]
    levels: int
    tails: Tails

    @classmethod
    def of(cls, rows: Scores, size: float) -> "Grid":
        """The grid for an effective number of rows, of which these are a sample."""
        tails = Tails(*map(fit_tail, rows.tail_tallies()))
        others = list(range(1, len(rows.predictors)))
        if len(others) > _MOST_OTHERS:
            corrected = rows.corrected(tails)
            excess = {j: cls._on(rows, [j], size, tails)._worst_excess(corrected) for j in others}
            worst = sorted(others, key=lambda j: -excess[j])[:_MOST_OTHERS]
            others = sorted(j for j in worst if excess[j] > _LEAST_EXCESS)
        return cls._on(rows, [0, *others], size, tails)

    @classmethod
    def _on(cls, rows: Scores, columns: Sequence[int], size: float, tails: Tails) -> "Grid":
        detail = 2 ** int(np.clip(round(math.log2(size) / 3 + 1), 2, 6))
        counts = [min(detail, 16), *[min(detail, 64 if len(columns) == 2 else 32)] * (len(columns) - 1)]
        edges, nodes = zip(*map(_rank_cells, (rows.predictors[j] for j in columns), counts))
        return cls(tuple(columns), edges, nodes, min(8 * detail, (256, 256, 64)[len(columns) - 1]), tails)

    @property
    def scores(self) -> Array:
        """The start's own normal scores at the edges of the cells of the level."""
        return self.tails.original(ndtri(halved_edges(self.levels)))

    def count(self, rows: Scores) -> Tally:
        return Tally(*self._cells(rows.corrected(self.tails)), *rows.tail_tallies())

    def _worst_excess(self, rows: Scores) -> float:
        observed, exposure = self._cells(rows)
        return worst_window(Misfit.of(with_whole_ends(observed), in_equal_cells(exposure)))[0]

    def _cells(self, rows: Scores) -> tuple[Histogram, Array]:
        """What is observed in each cell, and the exposure, for rows whose scores are corrected already."""
        levels = halved_edges(self.levels)
        if not len(rows.weights):
            nothing = np.zeros((*map(len, self.nodes), len(levels) - 1))
            return Histogram(nothing, nothing), nothing
        places = [Points(rows.predictors[j]) for j in self.columns]
        cells = [*self.edges, levels]
        observed = bin_rows([*places, rows.scores.map(ndtr)], cells, rows.weights)
        exposure = bin_rows([*places, rows.limits.map(ndtr)], cells, np.abs(rows.weights))
        return observed, exposure.mass


def with_whole_ends(observed: Histogram) -> Histogram:
    return Histogram(in_equal_cells(observed.mass), in_equal_cells(observed.square))


def _rank_cells(x: Array, count: int) -> tuple[Array, Array]:
    """Edges between distinct values, as near to even ranks as ties allow, and each cell's median."""
    x = np.sort(x)
    steps = np.flatnonzero(np.diff(x)) + 1
    if not len(steps):
        return np.array([x[0] - 1, x[0] + 1]), x[:1]
    wanted = len(x) * np.arange(1, count) / count
    # Leaning to the middle breaks a tie between two steps alike for x and -x.
    wanted += 1e-3 * np.sign(len(x) / 2 - wanted)
    cuts = np.unique(steps[np.searchsorted(midpoints(steps), wanted)])
    edges = np.r_[2 * x[0] - x[-1], x[cuts - 1] / 2 + x[cuts] / 2, 2 * x[-1] - x[0]]
    return edges, np.array([np.median(part) for part in np.split(x, cuts)])
