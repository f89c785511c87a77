"""The last steps of a marginal's fit, which let the rows far out speak, and the check of a moment against them."""

from collections.abc import Sequence

import numpy as np

from copulorpe.distributions.curve import Curve
from copulorpe.errors import warn
from copulorpe.marginal.pareto import SETTINGS, with_lower_tail
from copulorpe.marginal.summary import Summary
from copulorpe.numerics.arrays import Array
from copulorpe.variables.support import REAL_LINE, Interval

# A sharp edge or a local correction belongs to a tail if it lies beyond this share of the data.
_TAIL_SHARE = 0.03
# The fit's probability beyond a censoring limit counts as so many rows beside those that are censored there.
_PRIOR_ROWS = 5
# A moment rests on extrapolation if this much of it comes from beyond the data: a share of the mean absolute
# deviation for the mean, and of itself for the standard deviation. Any small sample has a few rows' worth more.
_EXTRAPOLATED_MEAN = 0.1
_EXTRAPOLATED_SPREAD = 0.2
_SMALL_SAMPLE_ROWS = 4


def with_pareto_tails(
    summary: Summary, curve: Curve, trust: float, edges: Sequence[float], windows: Sequence[Interval]
) -> Curve:
    """The curve with each open tail decided by its own rows. `trust` is the prior log-odds of the curve's own tails.

    `edges` are the sharp edges that were found, and `windows` the intervals of its local corrections.
    """
    low, high = summary.quantile([_TAIL_SHARE, 1 - _TAIL_SHARE])
    if not any(edge <= low for edge in edges):
        charge = SETTINGS.window_charge * sum(first < low for first, _ in windows)
        curve = with_lower_tail(summary, curve, trust - charge)
    if not any(edge >= high for edge in edges):
        charge = SETTINGS.window_charge * sum(last > high for _, last in windows)
        mirrored = with_lower_tail(summary.mirrored, curve.mirrored, trust - charge)
        curve = curve if mirrored is curve.mirrored else mirrored.mirrored
    return curve


def matched_beyond_limits(summary: Summary, curve: Curve) -> Curve:
    """The curve with the probability beyond each censoring limit scaled to the share of the rows that lie there."""
    if summary.known == REAL_LINE:
        return curve
    limits = np.clip(summary.known, *curve.knots[[0, -1]])
    seen = np.diff(np.interp(limits, summary.edges, summary.levels), prepend=0, append=1)
    fitted = np.diff(curve.lower_tail(limits), prepend=0, append=1)
    prior = _PRIOR_ROWS * summary.row_weights[[0, 0, -1]]
    factors = np.where(np.isinf([summary.known[0], 0, summary.known[1]]), np.nan, (seen + prior) / (fitted + prior))
    return curve.scaled(limits, np.nan_to_num(factors, nan=factors[1]))


def warn_of_extrapolation(x: Array, weights: Array, extent: Interval, size: float, name: str, *, spread: bool) -> None:
    """Warn if the mean or the spread of this quadrature would be much changed by clipping it to the data's `extent`."""
    clipped = np.clip(x, *extent)
    deviations = clipped - weights @ clipped
    allowance = _SMALL_SAMPLE_ROWS / size
    if spread:
        inside = np.sqrt(weights @ deviations**2)
        whole = np.sqrt(weights @ (x - weights @ x) ** 2)
        is_extrapolated = whole > (1 + _EXTRAPOLATED_SPREAD + allowance) * inside
    else:
        is_extrapolated = weights @ np.abs(x - clipped) > (_EXTRAPOLATED_MEAN + allowance) * weights @ np.abs(
            deviations
        )
    if is_extrapolated:
        warn(
            f"the {'standard deviation' if spread else 'mean'} of {name!r} rests on extrapolation: much of it comes "
            "from a tail beyond the data, and a heavy tail may leave it infinite; use quantiles, or give a support"
        )
