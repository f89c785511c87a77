"""The continuous part of one column: each start is corrected by LOrPE, and the results are blended."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import softmax

from copulorpe.distributions.curve import Curve
from copulorpe.distributions.distribution import Distribution
from copulorpe.marginal.automatic import Hypothesis, automatic_starts
from copulorpe.marginal.correction import CurveStart, correct, on_unit_scale, plain_estimate
from copulorpe.marginal.starts import fitted_start, is_to_be_fitted, tabulate_start, uniform_start
from copulorpe.marginal.summary import Summary
from copulorpe.numerics.arrays import Array
from copulorpe.smoothing.options import Smoothing
from copulorpe.smoothing.report import Choice, pooled_shapes
from copulorpe.variables.support import Interval

# A part with a smaller share is not worth its knots.
_LEAST_SHARE = 1e-3


@dataclass(frozen=True, eq=False)
class Continuous:
    """`curve` is `start` times `comparison`. `support` is the declared one, narrowed to that of a given start,
    and `edges` are the sharp edges inside it."""

    curve: Curve
    start: Distribution
    comparison: Curve
    choice: Choice
    support: Interval
    edges: tuple[float, ...]


def fit_continuous(
    summary: Summary, support: Interval, atoms: Array, start: Any, options: Smoothing, name: str, units: str = ""
) -> Continuous:
    """Fit the density of the values that are not atoms.

    Parameters
    ----------
    summary : Summary
        The values.
    support : tuple of float
        The declared bounds.
    atoms : ndarray
        The sorted places of the column's point masses, which may mark where the other values end.
    start : str, distribution or None
        As in `fit_marginal`.
    options : Smoothing
        The smoothing options.
    name, units : str
        The column's labels.

    Returns
    -------
    Continuous
    """
    given, unit = None, 1.0
    if start is None:
        curve = uniform_start(summary, support, options)
        hypotheses = [Hypothesis([CurveStart(curve, summary, {"none (plain LOrPE)": 1.0})])]
        unit = float(1 / curve.heights.max())
    elif isinstance(start, str) and start == "auto":
        hypotheses = automatic_starts(summary, _beside_atoms(summary, atoms, support))
    else:
        given = fitted_start(start, summary, support)
        curve = tabulate_start(given, summary, support, name, fitted=is_to_be_fitted(start))
        hypotheses = [Hypothesis([CurveStart(curve, summary, {curve.description: 1.0})])]
        support = float(np.min(atoms, initial=curve.support[0])), float(np.max(atoms, initial=curve.support[1]))

    starts, curves, scans, shares = [], [], [], np.zeros(0)
    for hypothesis in hypotheses:
        scores = []
        for each in hypothesis.starts:
            curve, correction = (plain_estimate if start is None else correct)(each, on_unit_scale(options, unit))
            starts.append(each)
            curves.append(curve)
            scans.append(correction.scan)
            scores.append(max(each.score + correction.gain, -1e300))
        shares = np.append(shares, hypothesis.weight * softmax(scores))
    choice = Choice(pooled_shapes([each.shapes for each in starts], shares), scans[np.argmax(shares)], unit)
    curve = replace(_blend(curves, shares), description="the continuous part", name=name, units=units)
    first = replace(
        _blend([s.curve for s in starts], shares), description=choice.leading_starts, name=name, units=units
    )
    found = max(hypotheses, key=lambda hypothesis: hypothesis.weight).edges
    edges = tuple(sorted([*found, *(end for end, bound in zip(curve.support, support) if end != bound)]))
    shown = replace(given, name=name, units=units) if given is not None and isinstance(start, str) else first
    return Continuous(curve.widened(support), shown, _comparison(curve, first), choice, support, edges)


def _beside_atoms(summary: Summary, atoms: Array, support: Interval) -> Interval:
    """Zeros beside positive amounts mark where the amounts end, as do values piled up at a cap."""
    if not len(atoms):
        return support
    first, last = summary.inner_extent
    low = max(support[0], atoms[0]) if atoms[0] < first else support[0]
    return float(low), float(min(support[1], atoms[-1]) if atoms[-1] > last else support[1])


def _blend(curves: Sequence[Curve], shares: Array) -> Curve:
    parts = [(curve, share) for curve, share in zip(curves, shares) if share > _LEAST_SHARE]
    if len(parts) == 1:
        return parts[0][0]
    knots = np.unique(np.concatenate([curve.knots for curve, _ in parts]))
    heights = np.sum([share * np.interp(knots, curve.knots, curve.heights) for curve, share in parts], axis=0)
    return Curve.through(knots, heights, curves[0].support)


def _comparison(curve: Curve, start: Curve) -> Curve:
    heights, levels = start.density_and_level(curve.knots)
    levels, first = np.unique(levels.round(14), return_index=True)
    ratio = curve.heights[first] / np.maximum(heights[first], 1e-300)
    return replace(Curve.through(levels, ratio, (0.0, 1.0)), name="u", description="the comparison density")
