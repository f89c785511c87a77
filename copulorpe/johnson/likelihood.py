"""Maximum likelihood.

Each value stands for a cell as wide as the gap to its nearest neighbour. For continuous data that is the
usual likelihood; for rounded data it is the exact one; and unlike a product of densities it stays bounded
when a curve's end or peak closes in on a value. The cells of a histogram are its bins.
"""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.special import ndtr

from copulorpe.errors import InputError
from copulorpe.johnson.distribution import FREE_PARAMETERS, Johnson
from copulorpe.johnson.sample import Sample
from copulorpe.johnson.shape import Shape, log_normal_mass, normal_density_over, weighted_moments
from copulorpe.numerics.arrays import Array
from copulorpe.variables.support import REAL_LINE, Interval

# Keeps a fit that is pressed against the lognormal line inside the family that was asked for.
_LEAST_TAIL = 1e-6
# The width of a faint prior, which only acts where the likelihood is flat: a truncated normal on exponential data.
_PRIOR_WIDTH = 4.0
# The probability of a narrower cell would be lost in rounding.
_NARROWEST_CELL = 1e-7
# A search starts with every value within so many scales, unless the curve has the long tails of S_U.
_FIRST_REACH = 20
_MAX_STEPS = 200


@dataclass(frozen=True, eq=False)
class _Cells:
    """`points` holds the lower ends of the cells and of the support, then their upper ends."""

    points: Array
    shares: Array
    size: float


def most_likely(sample: Sample, family: str, support: Interval) -> Johnson:
    """The likeliest curve of a family. Among families, the Bayesian information criterion decides."""
    cells = _cells_of(sample, support)
    best, least = Johnson(), math.inf
    for name in FREE_PARAMETERS if family == "auto" else [family]:
        theta, cost = _search(cells, name, _guesses(sample, cells, name))
        cost += len(theta) * math.log(max(sample.size, 8)) / 2
        if cost < least:
            best, least = curve_of(name, theta), cost
    if math.isinf(least):
        raise InputError(f"no curve of family {family!r} gives every value a density; try family='su'")
    if sample.bins is not None:
        return best
    # On a bound of the support, a curve may stop inside the outermost cell, just short of its value.
    stretch = max((sample.y[[0, -1]] - best.location) / best.scale / Shape(best.skew, best.tail).ends) + 1e-12
    return replace(best, scale=best.scale * max(stretch, 1.0))


def curve_of(family: str, theta: Array, support: Interval = REAL_LINE) -> Johnson:
    """`theta` is location, log scale, skew and the root of |tail|, as far as the family has them."""
    shape = _shape_of(family, theta)
    return Johnson(theta[0], math.exp(theta[1]), shape.skew, shape.tail, support)


def _shape_of(family: str, theta: Array) -> Shape:
    tail = (_LEAST_TAIL + theta[3] ** 2) * (1 if family == "su" else -1) if len(theta) > 3 else 0.0
    return Shape(float(theta[2]) if len(theta) > 2 else 0.0, float(tail))


def _cells_of(sample: Sample, support: Interval) -> _Cells:
    if sample.bins is not None:
        bins = np.clip((sample.bins - sample.centre) / sample.spread, *support)
        return _Cells(np.column_stack([bins, support]), sample.shares, sample.size)
    y, gaps = sample.y, np.diff(sample.y)
    half = np.minimum(np.r_[gaps[0], gaps], np.r_[gaps, gaps[-1]]) / 2
    half = np.maximum(half, _NARROWEST_CELL * (1 + np.abs(y)))
    low, high, shares = np.maximum(y - half, support[0]), np.minimum(y + half, support[1]), sample.shares
    # Each end cell is split at its value, so that a bounded curve must reach past every value.
    if y[0] - low[0] > _NARROWEST_CELL / 2:
        low, high = np.r_[low[0], y[0], low[1:]], np.r_[y[0], high]
        shares = np.r_[shares[0] / 2, shares[0] / 2, shares[1:]]
    if high[-1] - y[-1] > _NARROWEST_CELL / 2:
        low, high = np.r_[low, y[-1]], np.r_[high[:-1], y[-1], high[-1]]
        shares = np.r_[shares[:-1], shares[-1] / 2, shares[-1] / 2]
    return _Cells(np.array([np.r_[low, support[0]], np.r_[high, support[1]]]), shares, sample.size)


def _guesses(sample: Sample, cells: _Cells, family: str) -> list[Array]:
    """A curve near the normal, and those that end where the data do, to which a search would crawl near a pole."""
    lower, upper = sample.quantiles(ndtr(np.array([-1.0, 1.0])))
    # Exact for a lognormal, whose median is 0 here.
    skew = math.log((upper + 1e-3) / (1e-3 - lower))
    scale = 1.0 if family == "su" else max(1.0, np.abs(sample.y).max() / _FIRST_REACH)
    guesses = [[0.0, math.log(scale), skew, 0.5]]
    low, high = cells.points[0, :-1].min(), cells.points[1, :-1].max()
    for ends in {"sl": [(low, math.inf), (-math.inf, high)], "sb": [(low, high)]}.get(family, []):
        guesses.append(_ending_at(cells, *ends))
    return [np.array(guess[: FREE_PARAMETERS[family]]) for guess in guesses]


def _ending_at(cells: _Cells, low: float, high: float) -> list[float]:
    """The S_L or S_B curve with these ends that gives the normal scores a mean of 0 and a variance of 1."""
    y = cells.points[:, :-1].mean(axis=0)
    mean, rate = weighted_moments(np.log1p(-y / low) - np.log1p(-y / high), cells.shares)[:2]
    median = math.expm1(mean) / (math.exp(mean) / high - 1 / low)
    left, right = 1 / (median - low), 1 / (high - median)
    scale = rate / (left + right)
    return [median, math.log(scale), scale * (left - right), scale * math.sqrt(2 * left * right)]


def _search(cells: _Cells, family: str, guesses: list[Array]) -> tuple[Array, float]:
    """The parameters of least cost, and that cost, by BFGS from the empirical information.

    Unlike SciPy's, this line search backs away from an infinite cost.
    """

    def inverse_information(scores: Array) -> Array:
        return np.linalg.pinv(cells.size * (scores * cells.shares) @ scores.T + np.eye(len(theta)), hermitian=True)

    cost_of = partial(_cost, cells, family)
    theta = min(guesses, key=lambda guess: cost_of(guess)[0])
    cost, slope, scores = cost_of(theta)
    if math.isinf(cost):
        return theta, cost
    inverse = inverse_information(scores)
    for _ in range(_MAX_STEPS):
        step = -inverse @ slope
        if -(step @ slope) < 1e-11 * cells.size:
            break
        step /= max(1.0, np.abs(step / (1 + np.abs(theta))).max())
        for _ in range(25):
            trial, trial_slope, scores = cost_of(theta + step)
            if trial <= cost + 1e-4 * (step @ slope):
                break
            step *= 0.4
        else:
            break
        change = trial_slope - slope
        theta, cost, slope = theta + step, trial, trial_slope
        if (curvature := step @ change) > 0:
            update = np.eye(len(theta)) - np.outer(step, change) / curvature
            inverse = update @ inverse @ update.T + np.outer(step, step) / curvature
        else:
            inverse = inverse_information(scores)
    return theta, cost


def _cost(cells: _Cells, family: str, theta: Array) -> tuple[float, Array, Array]:
    """Minus the log-posterior, its gradient, and each cell's score."""
    scale = math.exp(theta[1])
    with np.errstate(all="ignore"):
        z, gradient = _shape_of(family, theta).score_and_gradient((cells.points - theta[0]) / scale)
        log_mass = log_normal_mass(z[0], z[1])
        flow = gradient[: len(theta)] * normal_density_over(z, log_mass)
        scores = flow[:, 1] - flow[:, 0]
        scores = scores[:, :-1] - scores[:, -1:]
        scores[0] /= scale
        scores[3:] *= theta[3:, None] * (2 if family == "su" else -2)
        cost = np.log1p((theta / _PRIOR_WIDTH) ** 2).sum() / 2
        cost -= cells.size * (cells.shares @ log_mass[:-1] - log_mass[-1])
        slope = theta / (_PRIOR_WIDTH**2 + theta**2) - cells.size * (scores @ cells.shares)
    return float(cost) if np.isfinite(cost) and np.isfinite(slope).all() else math.inf, slope, scores
