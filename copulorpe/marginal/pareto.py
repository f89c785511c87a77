"""Tails that their own rows decide: a fit is averaged with generalised Pareto tails beyond several thresholds.

Beyond a threshold, the excess y has the survival function (1 + theta y)^(-1 / shape), where theta = shape / scale.
Given theta, log(1 + theta y) / theta is exponential with mean `scale`, so only theta needs a grid. Each tail, and the
fit as it stands, is weighted by its evidence on the same outermost rows, which is Bayesian model averaging.
The code is written for the lower tail, whose levels have all their digits. The upper tail is mirrored.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from copulorpe.distributions.curve import Curve
from copulorpe.marginal.ends import FAR_REACHES, fading, guard, horizons
from copulorpe.marginal.summary import Summary
from copulorpe.numerics.arrays import Array, log_or_minus_inf
from copulorpe.smoothing.selection import shares_of


@dataclass(frozen=True)
class ParetoSettings:
    """The tuning of Pareto tails. The priors lie in a broad optimum of the error on simulated tails of many kinds.

    Attributes
    ----------
    fewest_rows : float
        The rows beyond the outermost threshold.
    rows_a_root, most_rows, largest_part : float
        The innermost threshold has `rows_a_root` sqrt(n) rows beyond it, but at most `most_rows`, and at most the part
        `largest_part` of the rows that censoring does not hide.
    growth : float
        Rows are counted in cells whose ranks grow by this factor. Every second edge is a threshold.
    shape_mean, shape_spread : float
        The normal prior on the shape. It is centred on the innermost threshold's shape if that is larger.
    scale_spread : float
        The width of the prior on the log scale, which is centred where the density is continuous.
    probability_spread : float
        The relative width of the gamma prior on a tail's probability, which is centred on the fit's.
    depth_power : float
        A threshold's prior weight goes as its rows to this power, since more rows extrapolate better.
    sizes, trust : tuple
        The prior log-odds of a start's own tail, against the innermost threshold. `trust` has a row for starts with up
        to 3, with 4, and with more parameters, and a column for each of the `sizes`. A small sample has hardly a tail
        apart from its bulk. A flexible start has been bent to the tail's rows, so its likelihood flatters it.
    window_charge : float
        The nats charged for each local correction in the tail, which was fitted to the same rows.
    credit : float
        A model is credited with this share of each cell's rows, which bounds what an outlier can cost.
    least_share : float
        A tail with a smaller share is left out.
    ramp, takeover_rows : float
        A tail takes over from the fit gradually, while the level falls by the factor `ramp`. That begins at its
        threshold, or where `takeover_rows` sqrt(n) rows are left, since the fit has rows enough up to there.
    """

    fewest_rows: float = 6
    rows_a_root: float = 20
    most_rows: float = 6000
    largest_part: float = 0.2
    growth: float = 1.4
    shape_mean: float = 0.3
    shape_spread: float = 0.2
    scale_spread: float = 0.5
    probability_spread: float = 0.3
    depth_power: float = 1.5
    sizes: tuple[float, ...] = (100, 2000, 20_000)
    trust: tuple[tuple[float, ...], ...] = ((3.0, -0.5, -0.5), (2.0, -3.5, -7.5), (1.0, -4.0, -9.5))
    window_charge: float = 8.0
    credit: float = 1e-3
    least_share: float = 0.02
    ramp: float = 3.0
    takeover_rows: float = 1.5


SETTINGS = ParetoSettings()
# The shapes that the grid of theta spans, and its steps for each root of the rows.
_LEAST_SHAPE = -0.62
_MOST_SHAPE = 1.78
_FEWEST_STEPS = 16
_STEPS_A_ROOT = 1.2
# A bound that lies within so many times the data's reach ends the tail, which is then the start's affair.
_NEAR_BOUND = 4
# The knots of a tail, for each doubling of the excess.
_KNOTS_AN_OCTAVE = 10


@dataclass(frozen=True, eq=False)
class _OuterCells:
    """The outermost rows. Cell k reaches from `tops[k - 1]`, or from the end of the line, up to `tops[k]`.

    A cell holds so many effective `rows` and the share `mass` of the data. The fit gives it the probability `fitted`,
    and has the density `heights` at its top.
    """

    tops: Array
    rows: Array
    mass: Array
    fitted: Array
    heights: Array


@dataclass(frozen=True, eq=False)
class _Tails:
    """Pareto tails below some `thresholds`. `merits` are their log prior weights, plus their evidence over the fit."""

    thresholds: Array
    probabilities: Array
    shapes: Array
    scales: Array
    merits: Array

    def __getitem__(self, chosen: Array) -> "_Tails":
        return _Tails(*(field[chosen] for field in vars(self).values()))

    def densities(self, x: Array) -> Array:
        """(tails, places). Each is level above its threshold."""
        excess = np.maximum(self.thresholds[:, None] - x, 0)
        base = np.maximum(1 + (self.shapes / self.scales)[:, None] * excess, 0)
        powers = np.exp(-(1 / self.shapes[:, None] + 1) * log_or_minus_inf(base))
        return (self.probabilities / self.scales)[:, None] * powers


def trust_in(parameters: int, size: float, settings: ParetoSettings = SETTINGS) -> float:
    """The prior log-odds that a start with so many parameters, fitted to so many rows, has the right tails."""
    row = settings.trust[min(max(parameters - 3, 0), 2)]
    return float(np.interp(math.log(size), np.log(settings.sizes), row))


def with_lower_tail(summary: Summary, curve: Curve, trust: float, settings: ParetoSettings = SETTINGS) -> Curve:
    """The curve averaged with Pareto tails at its lower end. `trust` is the prior log-odds of its own tail."""
    median = summary.quantile(0.5)
    if median - curve.support[0] < _NEAR_BOUND * (median - summary.marks[0][0]):
        return curve
    cells = _outer_cells(summary, curve, settings)
    tails = None if cells is None else _fitted_tails(cells, settings)
    if tails is None:
        return curve
    shares = shares_of(np.append(tails.merits, trust))
    is_kept = shares[:-1] > settings.least_share
    if not is_kept.any():
        return curve
    shares = shares[np.append(is_kept, True)]
    return _averaged(summary, curve, tails[is_kept], shares / shares.sum(), settings)


def _outer_cells(summary: Summary, curve: Curve, settings: ParetoSettings) -> _OuterCells | None:
    """None if the rows are too few for a tail of their own."""
    places, levels = summary.marks
    ranks = summary.ranks
    first = min(int(np.searchsorted(places, summary.known[0])), len(places) - 1)
    hidden = ranks[first]
    wanted = max(min(settings.rows_a_root * math.sqrt(ranks[-1]), settings.most_rows), 4 * hidden)
    most = hidden + min(wanted, settings.largest_part * (ranks[-1] - hidden))
    if most - hidden < settings.fewest_rows:
        return None
    least = max(hidden, 0.5)
    count = max(math.ceil(math.log(most / least) / math.log(settings.growth)), 8)
    wanted_ranks = most * (least / most) ** (np.arange(count + 1) / count)
    # The nudge settles ties, lest rounding errors choose differently in other units.
    chosen = np.searchsorted(ranks, wanted_ranks * (1 + 1e-6 / np.pi)) - 1
    chosen = np.unique(np.maximum(chosen, first))
    chosen = chosen[_terms(levels[chosen]) > 0]
    if not len(chosen):
        return None
    heights, fitted = curve.density_and_level(places[chosen])
    return _OuterCells(places[chosen], _terms(ranks[chosen]), _terms(levels[chosen]), _terms(fitted), heights)


def _terms(sums: Array) -> Array:
    """The terms of running sums along the last axis."""
    terms = sums.copy()
    terms[..., 1:] -= sums[..., :-1]
    return terms


@lru_cache
def _rate_grid(steps: int) -> tuple[Array, Array]:
    """Values of theta times the median excess, which is 2^shape - 1, and the relative width of each one's cell."""
    shapes, step = np.linspace(_LEAST_SHAPE, _MOST_SHAPE, steps + 1, retstep=True)
    # The formulas divide by theta.
    shapes[np.abs(shapes) < 1e-4] = 1e-4
    rates = 2**shapes - 1
    return rates, step * math.log(2) * (rates + 1) / rates


def _fitted_tails(cells: _OuterCells, settings: ParetoSettings) -> _Tails | None:
    """The posterior mean of a Pareto tail below each threshold. Arrays run over (thresholds, grid, cells)."""
    ranks = np.cumsum(cells.rows)
    levels = np.cumsum(cells.fitted)
    # The last cell of each tail. Two parameters need at least three cells beside the open one.
    last = np.arange(len(ranks) - 1, 2, -2)[::-1]
    last = last[(ranks[last] - ranks[0] >= settings.fewest_rows) & (cells.heights[last] > 0) & (levels[last] > 0)]
    if not len(last):
        return None
    rows = ranks[last]
    thresholds = cells.tops[last]
    inside = 1.0 * (np.arange(len(ranks)) <= last[:, None])

    halfway = np.minimum(np.searchsorted(ranks, rows / 2 * (1 + 1e-6 / np.pi)), last - 1)
    # Where censoring hides over half of a tail, the median excess is extrapolated as that of an exponential.
    medians = (thresholds - cells.tops[halfway]) * math.log(2) / np.log(rows / ranks[halfway])
    rates, widths = _rate_grid(max(_FEWEST_STEPS, round(_STEPS_A_ROOT * math.sqrt(rows[-1] - ranks[0]))))
    theta = rates / medians[:, None]
    excess = np.maximum(thresholds[:, None] - cells.tops, 0)
    exponential = np.log(np.maximum(1 + theta[:, :, None] * excess[:, None], 1e-30)) / theta[:, :, None]

    continuous_scale = levels[last] / cells.heights[last]
    log_scale, log_prior = _log_scales(exponential, cells.mass * inside, rows - ranks[0], continuous_scale, settings)
    scale = np.exp(log_scale)
    shape = theta * scale
    # At a fixed scale, a cell of the grid spans shapes in proportion to its relative width.
    log_prior += np.log(shape * widths / (settings.shape_spread * math.sqrt(2 * math.pi)))

    prior_rows = settings.probability_spread**-2
    due = rows * levels[last] / (inside @ cells.mass)
    factor = (rows + prior_rows) / (due + prior_rows)
    probability = levels[last] * factor
    log_prior += (prior_rows * (np.log(factor) - factor + 1) - np.log1p(rows / prior_rows) / 2)[:, None]

    # The Poisson log-likelihood of the cells, less that of the fit.
    found = probability[:, None, None] * _terms(np.exp(-exponential / scale[:, :, None]))
    credit = settings.credit * cells.mass
    gains = np.log((found + credit) / (cells.fitted + credit)) - (found - cells.fitted) / cells.mass
    merit = (gains @ (cells.rows * inside)[:, :, None])[:, :, 0] + log_prior

    innermost = _posterior(merit[-1:], shape[-1:], settings.shape_mean, settings)[0][0] @ shape[-1]
    posterior, evidence = _posterior(merit, shape, max(innermost, settings.shape_mean), settings)
    shapes = np.maximum((posterior * shape).sum(axis=1), _LEAST_SHAPE)
    scales = np.exp((posterior * log_scale).sum(axis=1))
    return _Tails(thresholds, probability, shapes, scales, evidence + settings.depth_power * np.log(rows / rows[-1]))


def _log_scales(
    exponential: Array, mass: Array, rows: Array, continuous: Array, settings: ParetoSettings
) -> tuple[Array, Array]:
    """(thresholds, grid): the likeliest log scale given theta, and the log prior with that scale integrated out.

    `exponential` has the transformed excess at the top of each cell, and `mass` is (thresholds, cells).
    """
    # A cell's rows lie midway between its edges, and those of the open cell are censored at its top.
    at_tops = mass / 2
    at_tops[:, :-1] += mass[:, 1:] / 2
    at_tops[:, 0] += mass[:, 0] / 2
    mean = (exponential @ at_tops[:, :, None])[:, :, 0] / mass[:, 1:].sum(axis=1, keepdims=True)
    # Laplace's method: the log-likelihood of the log scale has the curvature `rows`.
    precision = settings.scale_spread**-2
    centre = np.log(continuous)[:, None]
    departure = (np.log(mean) - centre) * (rows / (rows + precision))[:, None]
    return centre + departure, -precision * departure**2 / 2 - np.log1p(rows / precision)[:, None] / 2


def _posterior(merit: Array, shape: Array, centre: float, settings: ParetoSettings) -> tuple[Array, Array]:
    """With a prior on the shape at this centre: the weights over each threshold's grid, and the log of their sum."""
    merit = merit - ((shape - centre) / settings.shape_spread) ** 2 / 2
    best = merit.max(axis=1)
    weights = np.exp(merit - best[:, None])
    total = weights.sum(axis=1)
    return weights / total[:, None], best + np.log(total)


def _averaged(summary: Summary, curve: Curve, tails: _Tails, shares: Array, settings: ParetoSettings) -> Curve:
    """The average of the tails and the curve, whose share is the last."""
    median = summary.quantile(0.5)
    reach = median - summary.edges[0]
    innermost = tails.thresholds[-1]
    nearest = tails.scales.min() / 2
    octaves = math.log2(max((innermost - curve.knots[0]) / nearest, 1))
    further = innermost - nearest * 2 ** np.arange(0, octaves - 0.01, 1 / _KNOTS_AN_OCTAVE)
    knots = np.union1d(curve.knots, further[further > curve.knots[0]])
    heights, levels = curve.density_and_level(knots)

    outer = slice(np.searchsorted(knots, innermost))
    x = knots[outer]
    densities = np.vstack([tails.densities(x), heights[outer]])
    far = np.searchsorted(x[:-1], median - FAR_REACHES * reach)
    believed = reach * horizons(summary, densities[:, far], shares)
    pareto = densities[:-1] * fading(median - x, believed[:-1]) + guard(summary, curve.support)(x)
    takeover = np.interp(settings.takeover_rows * math.sqrt(summary.ranks[-1]), summary.ranks, summary.marks[0])
    # It is complete at a censoring limit.
    begins = np.interp([takeover, summary.known[0]], knots, levels) * [1, settings.ramp]
    begins = np.minimum(np.interp(tails.thresholds, knots, levels), begins.max())
    depth = np.log(begins + 1e-300)[:, None] - np.log(levels[outer] + 1e-300)
    taken = np.clip(depth / math.log(settings.ramp), 0, 1)
    parts = shares[:-1, None] * taken * taken * (3 - 2 * taken)
    heights[outer] = (parts * pareto).sum(axis=0) + np.maximum(1 - parts.sum(axis=0), 0) * heights[outer]
    return Curve.through(knots, heights, curve.support)
