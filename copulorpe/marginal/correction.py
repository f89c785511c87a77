"""How a marginal configures the correction: the cells and smoothers that suit one column."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from copulorpe.correction.fitting import fit_correction
from copulorpe.correction.local import (
    LocalSettings,
    fit_local_correction,
    normal_scores,
    score_edges,
    score_probabilities,
)
from copulorpe.correction.start import Corrected, Counts, Search
from copulorpe.distributions.curve import Curve
from copulorpe.marginal.summary import Summary
from copulorpe.numerics.arrays import Array, midpoints
from copulorpe.smoothing.binning import Histogram
from copulorpe.smoothing.filters import cell_centres, smooth_at
from copulorpe.smoothing.kernels import reach, spread
from copulorpe.smoothing.options import Smoothing
from copulorpe.smoothing.selection import FLOOR, bandwidth_ladder
from copulorpe.variables.support import Interval

# The cells on which smoothers are compared. After a start, the root of the rows is enough, within these limits.
_FEWEST_CELLS, _SCAN_CELLS = 64, 256
# A start leaves little for high degrees to do. Plain LOrPE has the whole shape to follow.
_DEGREES, _PLAIN_DEGREES = (0, 2, 4), (0, 1, 2, 3, 4, 6, 10)
# A rounded value fills a stretch whose shape must not be resolved, so a kernel's standard deviation is at least so
# many times its width. Plain LOrPE's high degrees see finer detail.
_ROUNDING_WIDTHS, _PLAIN_ROUNDING_WIDTHS = 0.6, 1.5
# Nats for each degree of freedom of a correction, without which noise often spoils a start that is right.
_PENALTY = 0.75
# The cells of normal scores on which local corrections are sought: more rows can show narrower bumps.
_FEWEST_SCORE_CELLS, _MOST_SCORE_CELLS, _SCORE_CELLS_A_ROOT = 128, 2048, 5
# Places that are closer than this, relative to their size, have lost most of the digits of their distance.
_RESOLUTION = 1e-12
# These bound the memory of an estimate with a tiny bandwidth.
_MAX_CELLS, _MAX_KNOTS = 1 << 21, 1 << 16


class Stretch(NamedTuple):
    """So many equal cells of a start's levels. Only a `plain` estimate may leave out some levels, or reach zero."""

    cells: int
    low: float = 0.0
    length: float = 1.0
    plain: bool = False


@dataclass(frozen=True, eq=False)
class CurveStart:
    """The `Start` of one column: a density, the data that it was fitted to, and its penalised log-likelihood.

    `trust` is the prior log-odds that its tails are right.
    """

    curve: Curve
    summary: Summary
    shapes: dict[str, float]
    score: float = 0.0
    trust: float = 0.0

    @cached_property
    def levels(self) -> Array:
        """The CDF at the edges of the summary's cells."""
        return self.summary.levels_under(self.curve)

    def counts(self, where: Stretch) -> Counts:
        return Counts(self.summary.rebinned((self.levels - where.low) / where.length, where.cells))

    def times(self, correction: Corrected[Curve]) -> Curve:
        curve, values, where = self.curve, correction.values, correction.cells
        if correction.scan.criterion == "average" and where.length == 1:
            nodes = np.concatenate([[0], cell_centres(len(values)), [1]])
            ends = np.maximum(1.5 * values[[0, -1]] - 0.5 * values[[1, -2]], values[[0, -1]] / 2)
            comparison = np.concatenate([ends[:1], values, ends[1:]])
        else:
            (bandwidth,), (degree,) = correction.scan.best
            nodes, comparison = _finely(self.summary, self.levels, correction.options, bandwidth, degree)
            comparison = comparison if where.plain else np.maximum(comparison, FLOOR / self.summary.size)
        knots = np.union1d(curve.knots, curve.quantile(nodes[1:-1]))
        heights, level = curve.density_and_level(knots)
        return Curve.through(knots, heights * np.interp(level, nodes, comparison), curve.support)


def correct(start: CurveStart, options: Smoothing) -> Corrected[Curve]:
    summary = start.summary
    cells = min(max(2 ** math.ceil(math.log2(summary.size) / 2), _FEWEST_CELLS), _SCAN_CELLS)
    finest = max(1 / cells, 2 / summary.size, _ROUNDING_WIDTHS * _widest(summary, start.levels))
    search = Search(bandwidth_ladder(options.kernel, finest, 1), _DEGREES, penalty=_PENALTY)
    return fit_correction(start, Stretch(cells), search, options)


def locally_corrected(summary: Summary, curve: Curve, options: Smoothing) -> tuple[Curve, list[Interval]]:
    """The curve with any significant bumps, dips and second tails put in, and the intervals in which it changed."""
    cells = 2 ** round(math.log2(_SCORE_CELLS_A_ROOT * math.sqrt(summary.size)))
    edges = score_edges(min(max(cells, _FEWEST_SCORE_CELLS), _MOST_SCORE_CELLS))
    fit = fit_local_correction(_counts_by_score(summary, curve, edges), LocalSettings(options=options))
    if not fit.windows:
        return curve, []
    inner = edges[1:-1]
    centres = np.concatenate([inner[:1], midpoints(inner), inner[-1:]])
    # The deepest scores all fall on the curve's ends. A factor there would apply to far more than its own cell.
    places = _at_scores(curve, centres)
    is_resolved = np.abs(places[:, None] - curve.knots[[0, -1]]).min(axis=1) > _RESOLUTION * np.abs(places)
    is_resolved[[0, -1]] = False
    values = np.where(is_resolved, fit.values, 1)
    knots = np.union1d(curve.knots, places[np.convolve(values != 1, np.ones(3), "same") > 0])
    factors = np.exp(np.interp(_scores_of(curve, knots), centres, np.log(values)))
    windows = [tuple(_at_scores(curve, edges[list(window)]).tolist()) for window in fit.windows]
    return Curve.through(knots, curve.density_and_level(knots)[0] * factors, curve.support), windows


def _counts_by_score(summary: Summary, curve: Curve, edges: Array) -> Counts:
    """The rows in symmetric cells of the curve's normal score. Each half is summed from its end, to keep its digits."""
    levels = ndtr(edges[1 : len(edges) // 2 + 1])
    lower = _sums_up_to(levels, summary, curve)
    upper = _sums_up_to(levels, summary.mirrored, curve.mirrored)
    mass, square = np.hstack([lower, upper[:, ::-1]])
    # Heaps on round values are noise here, and no detail of the density.
    dispersion = summary.rounding.dispersion if summary.rounding else 1
    return Counts(Histogram(mass, dispersion * square), score_probabilities(edges))


def _sums_up_to(levels: Array, summary: Summary, curve: Curve) -> Array:
    """(2, levels): the weights and their squares between each of the curve's `levels` and the one before."""
    at_edges = summary.levels_under(curve)
    sums = np.zeros((2, len(levels) + 1))
    mass = summary.histogram.mass
    square = summary.histogram.square if summary.signed is None else mass * summary.row_weights
    for row, cells in zip(sums, (mass, square)):
        row[1:] = np.interp(levels, at_edges, np.concatenate([[0], np.cumsum(cells)]))
    return np.maximum(np.diff(sums), 0)


def _scores_of(curve: Curve, x: Array) -> Array:
    return normal_scores(curve.lower_tail(x), curve.upper_tail(x))


def _at_scores(curve: Curve, scores: Array) -> Array:
    beyond = ndtr(-np.abs(scores))
    return np.where(scores < 0, curve.quantile(beyond), -curve.mirrored.quantile(beyond))


def plain_estimate(start: CurveStart, options: Smoothing) -> Corrected[Curve]:
    """The paper's estimate, clipped at zero. The start is uniform, and `options` are on its unit scale."""
    summary = start.summary
    # One bandwidth serves everywhere, so far rows must not make the scan too coarse to find it.
    low, high = start.curve.lower_tail(summary.bulk)
    low, length = (low, high - low) if high - low < 0.5 else (0.0, 1.0)
    widest = _widest(summary, np.clip((start.levels - low) / length, 0, 1))
    finest = max(1 / _SCAN_CELLS, 2 / summary.size, _PLAIN_ROUNDING_WIDTHS * widest)
    ladder = bandwidth_ladder(options.kernel, finest, 3)
    search = Search(ladder if length == 1 else ladder[:-1], _PLAIN_DEGREES, positive=False)
    fit = fit_correction(start, Stretch(_SCAN_CELLS, low, length, plain=True), search, on_unit_scale(options, length))
    return replace(fit, scan=replace(fit.scan, bandwidths=fit.scan.bandwidths * length))


def _widest(summary: Summary, levels: Array) -> float:
    return float(np.diff(levels)[summary.histogram.mass > 0].max())


def _finely(
    summary: Summary, levels: Array, options: Smoothing, bandwidth: float, degree: float
) -> tuple[Array, Array]:
    """One choice of bandwidth and degree, on cells so fine that binning hardly shows."""
    detail = min(spread(options.kernel) * bandwidth, 0.25) / (1 + degree / 4)
    cells = min(math.ceil(64 / detail), _MAX_CELLS)
    heights = summary.rebinned(levels, cells).mass * cells
    # Knots are needed only where a window reaches the data.
    steps = min(math.ceil(12 / detail), _MAX_CELLS)
    filled = np.flatnonzero(heights) / cells
    nodes = np.linspace(0, 1, steps + 1)
    margin = reach(options.kernel) * bandwidth + 2 / steps
    nodes = nodes[np.searchsorted(filled, nodes + margin) > np.searchsorted(filled, nodes - margin)]
    nodes = np.union1d(nodes[:: 1 + len(nodes) // _MAX_KNOTS], [0, 1])
    return nodes, smooth_at(heights, nodes, options, bandwidth, degree)


def on_unit_scale(options: Smoothing, length: float) -> Smoothing:
    return options if options.bandwidth is None else replace(options, bandwidth=(options.bandwidth[0] / length,))
