"""Starts that are normal, or mixtures of normals, in the normal scores of any number of columns."""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr

from copulorpe.copula.lattice import Lattice, low_moments
from copulorpe.mixtures.forms import quadratic_forms
from copulorpe.mixtures.steps import take_steps
from copulorpe.numerics.arrays import Array, compiled, find_cells
from copulorpe.numerics.interpolation import all_points

# EM fits Student components, which with so many degrees of freedom can stand for normal ones.
_DF = 254
# Cells of a pair are merged into at most this many points, and those of a cube into more. Finer ones fit no better.
_MAX_POINTS, _ROWS_A_POINT = 500, 4
# Steps of EM: to compare the ways of splitting, to settle the best, and after each move of the points.
_TRIAL_STEPS, _FINAL_STEPS, _STEPS_A_MOVE = 6, 15, 3
_MAX_MOVES, _LEAST_MOVE = 14, 0.003
# Each covariance is drawn toward a common one with the weight of so many rows, so that none can collapse.
_PRIOR_ROWS = 2.0
# So many components are tried for a split, whose halves begin this many standard deviations from the centre.
_COMPONENTS_SPLIT, _SPLIT = 3, 0.7
# Two clusters are suspected where the rows that cross a level in only one column fall to this share of those nearby.
_DIP = 0.6
# Overshooting saves moves; beyond 2 it diverges.
_OVERSHOOT = 1.4
# The standard deviations to which a margin is tabulated: past the outermost cell of any lattice.
_REACH = 7.0
# The places at which a margin's CDF is tabulated, for moving the points and for the final table.
_COARSE_STEPS, _FINE_STEPS = 80, 300


class Normals(NamedTuple):
    """A mixture; each field has a leading axis over the components."""

    weights: Array
    means: Array
    covariances: Array

    @property
    def parameters(self) -> int:
        """How many are free, given that each margin has mean 0 and variance 1."""
        count, dimension = self.means.shape
        return count * (dimension + 1) * (dimension + 2) // 2 - 1 - 2 * dimension

    def table(self, lattice: Lattice) -> Array:
        """The density on the lattice: of the mixture's copula, or of a single normal in the normal scores."""
        count, dimension = self.means.shape
        x = np.tile(lattice.scores, (dimension, 1))
        logs = -(x**2) / 2
        if count > 1:
            x, widths = (
                _quantiles(*self, _log_odds(x), _FINE_STEPS),
                np.sqrt(self.covariances.diagonal(0, 1, 2))[..., None],
            )
            heights = self.weights[:, None, None] / widths * np.exp(-(((x - self.means[..., None]) / widths) ** 2) / 2)
            logs = np.log(heights.sum(axis=0) + 1e-300)
        # Each component's logarithm is a quadratic in the last axis, whose coefficients vary with the others.
        others, divisor = np.array(all_points([*x[:-1], np.zeros(1), np.ones(1)])), sum(all_points(list(logs[:-1])))
        forms, log_heights = quadratic_forms(*self)
        total, ones = 0.0, np.ones_like(x[-1])
        for form, log_height in zip(np.moveaxis(forms, -1, 0) / -2, log_heights):
            constant, slope = np.sum(others * (form @ others), axis=0) + log_height - divisor, 2 * form[-2] @ others
            coefficients = np.column_stack([constant, slope, others[-1]])
            total += np.exp(np.maximum(coefficients @ [ones, x[-1], form[-2, -2] * x[-1] ** 2 - logs[-1]], -600))
        return np.reshape(total, (len(x[0]),) * dimension)


def _log_odds(scores: Array) -> Array:
    return log_ndtr(scores) - log_ndtr(-scores)


@compiled
def _quantiles(weights: Array, means: Array, covariances: Array, log_odds: Array, steps: int) -> Array:
    """For each axis (a row of `log_odds`), the values of the mixture whose levels have these odds."""
    values, known = np.empty(log_odds.shape), np.empty(steps)
    for axis in range(len(values)):
        low, high = np.inf, -np.inf
        for k in range(len(weights)):
            reach = _REACH * math.sqrt(covariances[k, axis, axis])
            low, high = min(low, means[k, axis] - reach), max(high, means[k, axis] + reach)
        step = (high - low) / (steps - 1)
        for i in range(steps):
            below = above = 1e-300
            for k in range(len(weights)):
                z = (low + step * i - means[k, axis]) / math.sqrt(2 * covariances[k, axis, axis])
                tail = weights[k] * math.erfc(abs(z)) / 2
                below, above = (
                    below + (tail if z < 0 else weights[k] - tail),
                    above + (weights[k] - tail if z < 0 else tail),
                )
            known[i] = math.log(below / above)
        cells = find_cells(known, log_odds[axis])
        for i in range(len(cells)):
            across = (log_odds[axis, i] - known[cells[i]]) / max(known[cells[i] + 1] - known[cells[i]], 1e-300)
            values[axis, i] = low + step * (cells[i] + min(max(across, 0.0), 1.0))
    return values


def weighted_scores(mass: Array, lattice: Lattice, limit: float) -> tuple[Array, Array]:
    """The filled cells as points, one column each, with their weights. Neighbours merge until `limit` remain."""
    cells = np.nonzero(mass > 0)
    weights = mass[cells]
    for side in itertools.count(1):
        groups = np.ravel_multi_index([axis // side for axis in cells], [1 + len(mass) // side] * mass.ndim)
        if np.count_nonzero(totals := np.bincount(groups, weights)) <= limit:
            break
    sums = np.array([np.bincount(groups, weights * lattice.scores[axis]) for axis in cells])
    return np.ascontiguousarray(sums[:, totals > 0] / totals[totals > 0]), totals[totals > 0]


def one_normal(mass: Array, size: float, lattice: Lattice) -> Normals:
    """The Gaussian copula of the histogram, shrunk a little toward independence."""
    moments, orders = low_moments(mass, lattice.scores), np.eye(mass.ndim, dtype=int)
    covariance = moments[tuple(orders[:, :, None] + orders[:, None])] + (1e-4 + 1 / size) * orders
    spread = np.sqrt(covariance.diagonal())
    return Normals(np.ones(1), np.zeros((1, mass.ndim)), (covariance / np.outer(spread, spread))[None])


def growing_mixtures(mass: Array, size: float, lattice: Lattice) -> Iterator[Normals]:
    """Mixtures of 2, 3, ... normals. Each splits a component of the last, in the way that starts best.

    Ranking closes the gaps between clusters. Moving the points to the mixture's own quantiles between
    steps of EM opens those gaps again.
    """
    scores, weights = weighted_scores(mass, lattice, min(_MAX_POINTS, size / _ROWS_A_POINT) * (mass.ndim - 1) ** 2)
    mixture, log_odds, strength = one_normal(mass, size, lattice), _log_odds(scores), _PRIOR_ROWS / size
    apart, prior = _parted(scores, weights, size, mixture.covariances[0]), mixture.covariances / 2
    x = np.vstack([_quantiles(*apart, log_odds, _COARSE_STEPS) if apart else scores, np.ones_like(weights)]).T.copy()
    while True:
        trials = [apart] if apart and len(mixture.weights) == 1 else _splits(mixture)
        mixture = max(trials, key=lambda trial: take_steps((*trial,), _DF, x, weights, prior, strength, _TRIAL_STEPS))
        for moves in range(_MAX_MOVES + 1):
            take_steps((*mixture,), _DF, x, weights, prior, strength, _STEPS_A_MOVE if moves else _FINAL_STEPS)
            if _move(x, _quantiles(*mixture, log_odds, _COARSE_STEPS), weights) < _LEAST_MOVE:
                break
        yield mixture


@compiled
def _move(x: Array, wanted: Array, mass: Array) -> float:
    """Move the columns of x a little beyond the rows of `wanted`. Returns the longest root mean square move."""
    longest = 0.0
    for axis in range(len(wanted)):
        shift = product = square = length = 0.0
        for i in range(len(x)):
            move = mass[i] * (wanted[axis, i] - x[i, axis])
            shift, product, square = shift + move, product + move * x[i, axis], square + mass[i] * x[i, axis] ** 2
        for i in range(len(x)):
            # Shifts and scalings change no copula, and would only let the prior's meaning drift.
            move = wanted[axis, i] - x[i, axis] - shift - product / square * x[i, axis]
            x[i, axis], length = x[i, axis] + _OVERSHOOT * move, length + mass[i] * move**2
        longest = max(longest, length)
    return math.sqrt(longest)


def _parted(scores: Array, weights: Array, size: float, correlation: Array) -> Normals | None:
    """Two normals well apart, if there is a level that two columns nearly always cross together.

    EM would not find such clusters from a split, since in normal scores they touch.
    """
    a, b = np.unravel_index(np.argmax(np.abs(np.triu(correlation, 1))), correlation.shape)
    levels = np.linspace(0.06, 0.94, 89)
    first, second = (_levels(z, weights) < levels[:, None] for z in (scores[a], np.sign(correlation[a, b]) * scores[b]))
    discord = ((first != second) @ weights + 2 / size) / np.sqrt(levels * (1 - levels))
    dips = discord[10:-10] / np.minimum(discord[:-20], discord[20:])
    if dips.min() > _DIP:
        return None
    shares = np.array([first[10 + np.argmin(dips)], ~first[10 + np.argmin(dips)]]) * weights
    totals = shares.sum(axis=1)
    means = shares @ scores.T / totals[:, None]
    covariances = np.array([np.cov(scores, aweights=share, ddof=0) + 0.01 * np.eye(len(scores)) for share in shares])
    means[:, [a, b]] *= 2
    spread = np.sqrt(totals @ (means**2 + np.diagonal(covariances, axis1=1, axis2=2)))
    return Normals(totals, np.ascontiguousarray(means / spread), covariances / np.outer(spread, spread))


def _levels(values: Array, weights: Array) -> Array:
    order = np.argsort(values)
    return (np.cumsum(weights[order]) - weights[order] / 2)[np.argsort(order)]


def _splits(mixture: Normals) -> Iterator[Normals]:
    """Part each of the largest components along its longest axis, and the very largest along its shortest too."""
    variances, directions = np.linalg.eigh(mixture.covariances)
    # An eigenvector's sign is arbitrary, so a fixed pattern settles it.
    axes = directions * (np.sqrt(variances) * np.sign(np.cos(np.arange(variances.shape[1])) @ directions))[:, None]
    largest = np.argsort(-mixture.weights * variances.prod(axis=1) ** 0.25)[:_COMPONENTS_SPLIT].tolist()
    for k, axis in [(largest[0], 0), *((k, -1) for k in largest)]:
        weights, means, covariances = (np.concatenate([field, field[k : k + 1]]) for field in mixture)
        shift, halves = _SPLIT * axes[k, :, axis], [k, -1]
        weights[halves] /= 2
        means[halves] += [shift, -shift]
        covariances[halves] -= np.outer(shift, shift)
        yield Normals(weights, means, covariances)


