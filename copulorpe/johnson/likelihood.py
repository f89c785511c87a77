"""Maximum likelihood within one family.

Each value stands for a cell as wide as the gap to its nearest neighbour. For continuous data that is the
usual likelihood; for rounded data it is the exact one; and unlike a product of densities it stays bounded
when a curve's end or peak closes in on a value.
"""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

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
_MAX_STEPS = 200


def _shape_of(family: str, theta: Array) -> Shape:
    """`theta` is location, log scale, skew and the root of |tail|, as far as the family has them."""
    tail = (_LEAST_TAIL + theta[3] ** 2) * (1 if family == "su" else -1) if len(theta) > 3 else 0.0
    return Shape(float(theta[2]) if len(theta) > 2 else 0.0, float(tail))


@dataclass(frozen=True, eq=False)
class Cells:
    """`points` holds the lower ends of the cells and of the support, then their upper ends."""

    points: Array
    shares: Array
    size: float


def cells_of(sample: Sample, support: Interval, size: float) -> Cells:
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
    return Cells(np.array([np.r_[low, support[0]], np.r_[high, support[1]]]), shares, size)


def curve_of(family: str, theta: Array, support: Interval = REAL_LINE) -> Johnson:
    shape = _shape_of(family, theta)
    return Johnson(theta[0], math.exp(theta[1]), shape.skew, shape.tail, support)


def maximise(cells: Cells, family: str, guess: Array) -> tuple[Array, float]:
    """The best parameters from a four-parameter guess, and their log-likelihood.

    This is BFGS from the empirical information. Unlike SciPy's, its line search backs away from an infinite cost.
    """

    def inverse_information(scores: Array) -> Array:
        return np.linalg.pinv(cells.size * (scores * cells.shares) @ scores.T + np.eye(len(theta)), hermitian=True)

    cost_of = partial(_cost, cells, family)
    theta = min([guess[: FREE_PARAMETERS[family]], *_tight_guesses(cells, family)], key=lambda trial: cost_of(trial)[0])
    cost, slope, scores = cost_of(theta)
    if math.isinf(cost):
        return theta, -cost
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
    return theta, -cost


def _tight_guesses(cells: Cells, family: str) -> list[Array]:
    """Curves that end where the data do. Near a pole, a search from the normal would crawl to these."""
    low, high = cells.points[0, :-1].min(), cells.points[1, :-1].max()
    y, guesses = cells.points[:, :-1].mean(axis=0), []
    for bounded_below, bounded_above in {"sl": [(1, 0), (0, 1)], "sb": [(1, 1)]}.get(family, []):
        u = bounded_below * np.log(y - low) - bounded_above * np.log(high - y)
        mean, rate = weighted_moments(u, cells.shares)[:2]
        if family == "sl":
            side = bounded_below - bounded_above
            median = (low if bounded_below else high) + side * math.exp(side * mean)
            guesses.append(np.array([median, math.log(rate) + side * mean, side * rate]))
        else:
            share, span = 1 / (1 + math.exp(-mean)), high - low
            bend = share * (1 - share) * rate
            guesses.append(
                np.array(
                    [low + span * share, math.log(span * bend), rate * (1 - 2 * share), math.sqrt(2 * bend * rate)]
                )
            )
    return guesses


def _cost(cells: Cells, family: str, theta: Array) -> tuple[float, Array, Array]:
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
