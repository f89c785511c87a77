"""The continuous part of one column: each start is corrected by LOrPE, and the results are blended."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from copulorpe.distributions.curve import Curve
from copulorpe.errors import warn
from copulorpe.marginal.automatic import Hypothesis, automatic_starts
from copulorpe.marginal.correction import CurveStart, correct, locally_corrected, on_unit_scale, plain_estimate
from copulorpe.marginal.ends import widened
from copulorpe.marginal.histograms import corrected_by_bins, has_coarse_bins
from copulorpe.marginal.model import Marginal
from copulorpe.marginal.pareto import trust_in
from copulorpe.marginal.peaks import joined, lost_detail, pieces, valleys
from copulorpe.marginal.starts import fitted_start, is_to_be_fitted, reported_start, tabulate_start, uniform_start
from copulorpe.marginal.summary import Summary
from copulorpe.marginal.tails import matched_beyond_limits, with_pareto_tails
from copulorpe.numerics.arrays import Array
from copulorpe.smoothing.options import Smoothing
from copulorpe.smoothing.report import Choice, pooled_shapes
from copulorpe.smoothing.selection import shares_of
from copulorpe.variables.support import Interval

# A part with a smaller share is not worth its knots.
_LEAST_SHARE = 1e-3
# Nats a row of missed detail: from which a column is cut at its valleys, and from which the user is told.
_LEAST_LOSS, _NOTABLE_LOSS = 0.005, 0.1
# Some valleys are chance, and each piece fits its own noise, so a cut must gain this much.
_NATS_A_CUT = 4.0
# This bounds the time of a fit, to a few seconds.
_MOST_PIECES = 300
# In fewer rows, a bump that is significant is large enough for a component of the automatic start.
_LEAST_LOCAL_ROWS = 400


@dataclass(frozen=True, eq=False)
class _Blend:
    """Corrected starts, averaged. `loss` is the detail that they miss, in nats a row.

    `trust` is the prior log-odds that their tails are right.
    """

    curve: Curve
    start: Curve
    choice: Choice
    edges: tuple[float, ...]
    loss: float = 0.0
    trust: float = 0.0


def fit_continuous(
    summary: Summary, support: Interval, atoms: Array, start: Any, options: Smoothing, name: str, units: str
) -> Marginal:
    """The marginal of the values other than the sorted `atoms`, which may mark where those values end.

    Its support is the declared one, narrowed to that of a given start."""
    given = None
    if start is None:
        uniform = CurveStart(uniform_start(summary, support, options), summary, {"none (plain LOrPE)": 1.0})
        unit = float(1 / uniform.curve.heights.max())
        plain = plain_estimate(uniform, on_unit_scale(options, unit))
        blend = _Blend(plain.density, uniform.curve, Choice(uniform.shapes, plain.scan, unit), ())
    elif isinstance(start, str) and start == "auto":
        blend = _resolved(summary, _beside_atoms(summary, atoms, support), options, _MOST_PIECES)
        blend = _finished(summary, blend, options, is_automatic=True)
    else:
        given = fitted_start(start, summary, support, name)
        curve = tabulate_start(given, summary, support, name, fitted=is_to_be_fitted(start))
        blend = _blended([Hypothesis([CurveStart(curve, summary, {curve.description: 1.0})])], options)
        blend = _finished(summary, blend, options, is_automatic=False)
        support = float(np.min(atoms, initial=curve.support[0])), float(np.max(atoms, initial=curve.support[1]))
    if blend.loss > _NOTABLE_LOSS and not options.is_manual:
        advice = "its peaks or steps may be atoms, rounding or categories" if given is None else "try start='auto'"
        warn(f"the fit of column {name!r} misses detail that is worth {blend.loss:.2f} nats a row or more; {advice}")

    curve = replace(blend.curve, description="the continuous part", name=name, units=units)
    first = replace(blend.start, description=blend.choice.leading_starts, name=name, units=units)
    edges = tuple(sorted([*blend.edges, *(end for end, bound in zip(curve.support, support) if end != bound)]))
    shown = reported_start(start, given, first)
    comparison = _comparison(curve, first)
    curve = widened(curve, support, summary.size)
    no_atoms = np.zeros(0)
    return Marginal(curve, shown, comparison, blend.choice, options, no_atoms, no_atoms, summary.size, support, edges)


def _resolved(summary: Summary, support: Interval, options: Smoothing, most_pieces: int) -> _Blend:
    """The automatic fit. If it misses detail, each peak is fitted as a column of its own, and together they start."""
    whole = _blended(automatic_starts(summary, support), options)
    price = _NATS_A_CUT / summary.size
    if whole.loss < _LEAST_LOSS or not len(cuts := valleys(summary, min(whole.loss / price, most_pieces - 1))):
        return whole
    parts, bounds, shares = zip(*pieces(summary, support, cuts))
    fits = [_resolved(part, ends, options, most_pieces // len(parts)) for part, ends in zip(parts, bounds)]
    curve = joined([fit.curve for fit in fits], shares, support)
    start = CurveStart(curve, summary, {f"{len(fits)} peaks": 1.0}, trust=trust_in(3 * len(fits), summary.size))
    edges = tuple(edge for fit in fits for edge in fit.edges)
    cut = _blended([Hypothesis([start], edges)], options)
    return cut if cut.loss + price * len(cuts) < whole.loss else whole


def _blended(hypotheses: Sequence[Hypothesis], options: Smoothing) -> _Blend:
    """Correct every start. Those of one hypothesis share its weight by their likelihood once corrected."""
    starts, fits, shares = [], [], np.zeros(0)
    for hypothesis in hypotheses:
        own = [correct(start, options) for start in hypothesis.starts]
        scores = [max(start.score + fit.gain, -1e300) for start, fit in zip(hypothesis.starts, own)]
        shares = np.append(shares, hypothesis.weight * shares_of(scores))
        starts += hypothesis.starts
        fits += own
    kept = np.flatnonzero(shares > _LEAST_SHARE)
    curve = _average([fits[k].density for k in kept], shares[kept])
    first = _average([starts[k].curve for k in kept], shares[kept])
    choice = Choice(pooled_shapes([start.shapes for start in starts], shares), fits[np.argmax(shares)].scan)
    edges = max(hypotheses, key=lambda hypothesis: hypothesis.weight).edges
    trust = float(shares @ [start.trust for start in starts])
    return _Blend(curve, first, choice, edges, lost_detail(starts[0].summary, curve), trust)


def _finished(summary: Summary, blend: _Blend, options: Smoothing, *, is_automatic: bool) -> _Blend:
    """The blend with its local corrections and, if its start was not the user's own, with Pareto tails."""
    # A smoothing or a criterion that was asked for is the only correction.
    windows: list[Interval]
    is_given = options.is_manual or options.select not in ("auto", "average")
    if is_given or (is_automatic and summary.ranks[-1] < _LEAST_LOCAL_ROWS):
        curve, windows = blend.curve, []
    elif has_coarse_bins(summary):
        curve, windows = corrected_by_bins(summary, blend.curve, options)
    else:
        curve, windows = locally_corrected(summary, blend.curve, options)
    if is_automatic:
        curve = with_pareto_tails(summary, curve, blend.trust, blend.edges, windows)
    curve = matched_beyond_limits(summary, curve)
    return replace(blend, curve=curve, loss=lost_detail(summary, curve) if windows else blend.loss)


def _beside_atoms(summary: Summary, atoms: Array, support: Interval) -> Interval:
    """Zeros beside positive amounts mark where the amounts end, as do values piled up at a cap."""
    if not len(atoms):
        return support
    first, last = summary.inner_extent
    low = max(support[0], atoms[0]) if atoms[0] < first else support[0]
    return float(low), float(min(support[1], atoms[-1]) if atoms[-1] > last else support[1])


def _average(curves: Sequence[Curve], shares: Array) -> Curve:
    if len(curves) == 1:
        return curves[0]
    knots = np.unique(np.concatenate([curve.knots for curve in curves]))
    heights = shares @ [np.interp(knots, curve.knots, curve.heights) for curve in curves]
    return Curve.through(knots, heights, curves[0].support)


def _comparison(curve: Curve, start: Curve) -> Curve:
    heights, levels = start.density_and_level(curve.knots)
    levels, first = np.unique(levels.round(14), return_index=True)
    ratio = curve.heights[first] / np.maximum(heights[first], 1e-300)
    return replace(Curve.through(levels, ratio, (0.0, 1.0)), name="u", description="the comparison density")
