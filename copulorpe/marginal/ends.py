"""What tabulating any start needs beyond the data: where to put knots, and a reserve for the unforeseen."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.special import stdtr

from copulorpe.distributions.curve import Curve
from copulorpe.marginal.families.classic import student_pdf
from copulorpe.marginal.grouped import Cells
from copulorpe.marginal.summary import Summary
from copulorpe.numerics.arrays import Array, flat
from copulorpe.variables.support import Interval

# Rows' worth of probability for values that a start rules out, and the degrees of freedom of its Student curve.
_RESERVE_ROWS, _RESERVE_DF = 0.3, 4
# The rows' worth of probability beyond an end that was inferred, and the knots there in widths of the data.
_FOOT_ROWS = 1e-3
_FOOT_KNOTS = np.geomspace(0.1, 100, 24)
# In multiples of the data's reach, the bounds of a horizon. Between them it grows by one for so many rows.
_NEAREST_HORIZON = 3.0
_FARTHEST_HORIZON = 1000.0
_ROWS_A_REACH = 10
# The tails of an average's members are compared at this multiple.
FAR_REACHES = 10
# Heavy tails that hold less than this share of an average are only a guess. Those within this factor are alike.
_MINORITY = 0.3
_ALIKE = 3


def reserve(summary: Summary, end: int) -> float:
    """The probability set aside for values where a start sees none, by the weight of a row at this `end`, 0 or -1."""
    return _RESERVE_ROWS * min(summary.row_weights[end], 1 / max(summary.size, 10))


def horizons(summary: Summary, far_heights: Array, shares: Array) -> Array:
    """For each member of an average, the multiple of the data's reach up to which its tails are believed.

    `far_heights` are the members' densities well beyond the data. The heaviest members would rule the moments however
    small their shares, so they get the nearest horizon unless they hold a good part of the average.
    """
    as_heavy = (_ALIKE * far_heights >= far_heights[:, None]) @ shares
    believed = min(max(summary.size / _ROWS_A_REACH, _NEAREST_HORIZON), _FARTHEST_HORIZON)
    return np.where(as_heavy < _MINORITY * shares.sum(), _NEAREST_HORIZON, believed)


def fading(distances: Array, horizons: Array) -> Array:
    """(members, places): a factor that is near 1 up to each horizon, then falls enough to keep a variance finite."""
    ratio = np.minimum(distances / horizons[:, None], 1e50)
    cube = ratio * ratio * ratio
    return 1 / np.sqrt(1 + cube * cube)


def guard(summary: Summary, support: Interval) -> Callable[[Array], Array]:
    """The reserve, spread as a wide Student curve over the whole support.

    Each side has its own width, lest the short side of a skewed column get a tail that rules conditional spreads.
    """
    low, lower, median, upper, high = summary.quantile([0.02, 0.25, 0.5, 0.75, 0.98])
    left = 2 * max(median - lower, (median - low) / 3, (upper - lower) / 8)
    right = 2 * max(upper - median, (high - median) / 3, (upper - lower) / 8)
    spare = min(reserve(summary, 0), reserve(summary, -1))
    below = left * (0.5 - stdtr(_RESERVE_DF, (support[0] - median) / left))
    above = right * (stdtr(_RESERVE_DF, (support[1] - median) / right) - 0.5)
    height = spare / (below + above)
    return lambda x: height * student_pdf((x - median) / np.where(x < median, left, right), math.log(_RESERVE_DF))


def widened(curve: Curve, support: Interval, size: float) -> Curve:
    """The curve on a wider support. Its old ends were only inferred, so a faint foot reaches beyond each."""
    if support == curve.support:
        return curve
    width = float(np.diff(curve.quantile(np.array([0.05, 0.95])))[0])
    wide = curve.widened(support)
    knots, heights = wide.knots, wide.heights
    for end, side in ((0, -1), (-1, 1)):
        if support[end] != curve.support[end]:
            foot = np.clip(knots[end] + side * width * _FOOT_KNOTS, *support)
            foot = np.append(knots[end], np.setdiff1d(foot, knots[end])[::side])
            level = _FOOT_ROWS / size * 3 / width * (1 + np.abs(foot - knots[end]) / width) ** -4.0
            knots = np.append(knots[::side][:-1], foot)[::side]
            heights = np.append(heights[::side][:-1], level)[::side]
    return replace(wide, knots=flat(knots), heights=flat(heights / np.trapezoid(heights, knots)))


def inner_limits(summary: Summary, bounds: Interval) -> Interval:
    """Between these and the bounds a start is held level, lest it be infinite or zero on a bound."""
    places = summary.marks[0]
    step = np.diff(summary.quantile([0.25, 0.75]))[0] / summary.size
    limits = []
    for bound, side in zip(bounds, (1, -1)):
        if math.isfinite(bound):
            nearest = np.abs(places[places != bound] - bound).min(initial=step)
            bound += side * max(0.3 * nearest, 4 * np.spacing(abs(bound)), 1e-100 * step)
        limits.append(bound)
    return limits[0], limits[1]


def seed_knots(summary: Summary, cells: Cells, support: Interval) -> Array:
    """Knots from which dividing finds every feature: among the data, toward the bounds, and far out."""
    places, core = cells.edges[1:-1], (cells.edges[0], cells.edges[-1])
    lower, median, upper = summary.quantile([0.25, 0.5, 0.75])
    width, farthest = upper - lower, np.abs(summary.edges[[0, -1]] - median).max()
    outward = width * 2.0 ** np.arange(-2, min(math.log2(farthest / width) + 14, 300))
    # Off the cells' edges, which are data values and do not belong in a saved model.
    seeds = [median + 0.01 * width + side * outward for side in (-1, 1)]
    seeds += [places[:-1] + share * np.diff(places) for share in (0.25, 0.75)]
    # The tail of a far cluster would otherwise be drawn as a straight line across the gap.
    gaps = np.diff(places)
    for k in np.flatnonzero(gaps > 4 * width):
        steps = width * 2.0 ** np.arange(-6, math.log2(gaps[k] / width) - 1)
        seeds += [places[k] + steps, places[k + 1] - steps]
    for bound, limit in zip(core, inner_limits(summary, core)):
        if math.isfinite(bound):
            octaves = math.log2(width) - math.log2(abs(limit - bound))
            seeds += [np.array([bound]), bound + (limit - bound) * 2.0 ** np.arange(max(octaves, 1))]
    return np.clip(np.concatenate(seeds), *support)
