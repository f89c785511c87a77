"""A column that came as an axis of a histogram. Its values are rounded ones whose intervals are known."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from copulorpe.correction.local import LocalSettings, fit_local_correction
from copulorpe.correction.start import Counts
from copulorpe.distributions.curve import Curve
from copulorpe.errors import InputError
from copulorpe.ingestion.histograms import BinnedAxis
from copulorpe.marginal.rounding import Rounding
from copulorpe.marginal.summary import Bins, Summary
from copulorpe.numerics.arrays import Array, midpoints
from copulorpe.smoothing.options import Smoothing
from copulorpe.variables.support import Interval, as_interval

# Bins so fine that there are more than this are corrected as rows are.
_MOST_COARSE_BINS = 1024
# Each round of `_with_masses` about halves its error.
_ROUNDS = 20


@dataclass(frozen=True, eq=False)
class KnownBins(Rounding):
    """Each value stands for the bin that holds it."""

    edges: Array = field(kw_only=True)

    def spans(self, x: Array) -> tuple[Array, Array]:
        place = np.searchsorted(self.edges[1:-1], x, "right")
        return self.edges[place], self.edges[place + 1]


def binned_options(axis: BinnedAxis, support: Any, atoms: Any, period: Any) -> tuple[Any, bool, Any]:
    """The support, atoms and period of a column that has these bins, given those that were asked for.

    A histogram says nothing of values beyond its edges, so the density is truncated to them.
    """
    if not isinstance(atoms, bool | None) and np.size(atoms):
        raise InputError(f"column {axis.name!r} is binned, so it shows no single values; give it no atoms")
    if axis.periodic or period is not None:
        return support, False, axis.span if period is None else period
    low, high = as_interval(support, axis.name)
    first, last = axis.span
    if high <= first or last <= low:
        raise InputError(f"the support of {axis.name!r} misses its bins, from {first:g} to {last:g}; leave it out")
    return (max(low, first), min(high, last)), False, None


def known_bins(axis: BinnedAxis, support: Interval) -> Bins:
    """The histogram's own bins as the cells of a summary, cut to the support."""
    assert axis.edges is not None
    edges = np.unique(np.clip(axis.edges, *support))
    widths = np.diff(edges)
    usual = float(np.median(widths))
    return Bins(edges, KnownBins(midpoints(edges), widths, usual, support, usual, edges=edges), support)


def has_coarse_bins(summary: Summary) -> bool:
    return isinstance(summary.rounding, KnownBins) and len(summary.histogram.mass) <= _MOST_COARSE_BINS


def corrected_by_bins(summary: Summary, curve: Curve, options: Smoothing) -> tuple[Curve, list[Interval]]:
    """The curve with any significant departures of the bins put in, and the intervals in which it changed.

    The cells of this local correction are the bins themselves. On finer ones, its factor would step from bin to bin.
    """
    edges = summary.edges
    expected = _masses(curve, edges)
    fit = fit_local_correction(Counts(summary.histogram, expected), LocalSettings(options=options))
    if not fit.windows:
        return curve, []
    windows = [(float(edges[first]), float(edges[last])) for first, last in fit.windows]
    return _with_masses(curve, edges, expected * fit.values), windows


def _with_masses(curve: Curve, edges: Array, wanted: Array) -> Curve:
    """The curve times a factor that gives the bins the `wanted` masses. Its log is linear between their centres."""
    centres = midpoints(edges)
    eighths = np.interp(np.arange(8 * len(centres) + 1) / 8, np.arange(len(edges)), edges)
    knots = np.union1d(curve.knots, eighths.clip(*curve.knots[[0, -1]]))
    heights = curve.density_and_level(knots)[0]
    log_wanted = np.log(wanted / wanted.sum() + 1e-300)
    log_factors = np.zeros(len(centres))
    for _ in range(_ROUNDS):
        log_factors += log_wanted - np.log(_masses(curve, edges) + 1e-300)
        curve = Curve.through(knots, heights * np.exp(np.interp(knots, centres, log_factors)), curve.support)
    return curve


def _masses(curve: Curve, edges: Array) -> Array:
    """The probability of each bin, taken from the nearer tail so that it keeps its digits."""
    below = curve.lower_tail(edges)
    return np.maximum(np.where(below[1:] < 0.5, np.diff(below), -np.diff(curve.upper_tail(edges))), 0)
