"""Starts that are normal, or mixtures of normals, in the normal scores of any number of columns."""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr

from copulorpe.copula.lattice import Lattice, low_moments
from copulorpe.numerics.arrays import Array, compiled, find_cells
from copulorpe.numerics.interpolation import all_points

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
        others = np.array([np.ones(len(x[0]) ** (dimension - 1)), *all_points(list(x[:-1]))])
        forms = _quadratic_forms(*self)
        constant = np.sum(others * (forms[:, :-1, :-1] @ others), axis=1) - np.sum(all_points(list(logs[:-1])), axis=0)
        coefficients = np.stack([constant, 2 * forms[:, -1, :-1] @ others, np.ones_like(constant)], axis=-1)
        total = 0.0
        for form, own in zip(forms, coefficients):
            total += np.exp(np.maximum(own @ [np.ones_like(x[-1]), x[-1], form[-1, -1] * x[-1] ** 2 - logs[-1]], -600))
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
    points, mixture = scores.copy(), one_normal(mass, size, lattice)
    prior = mixture.covariances[0] / 2

    log_odds, strength = _log_odds(scores), _PRIOR_ROWS / size

    def tried(trial: Normals) -> float:
        return _expect_maximise(
            points, weights, trial.weights, trial.means, trial.covariances, prior, strength, _TRIAL_STEPS
        )

    if apart := _parted(scores, weights, size, mixture.covariances[0]):
        points = _quantiles(*apart, log_odds, _COARSE_STEPS)
    while True:
        trials = [apart] if apart and len(mixture.weights) == 1 else _splits(mixture)
        mixture = max(trials, key=tried)
        _settle(points, weights, *mixture, prior, strength, log_odds, _COARSE_STEPS)
        yield mixture


@compiled
def _settle(
    points: Array,
    mass: Array,
    weights: Array,
    means: Array,
    covariances: Array,
    prior: Array,
    strength: float,
    log_odds: Array,
    places: int,
) -> None:
    """Take steps of EM and move the points to the mixture's quantiles, by turns and in place."""
    for moves in range(_MAX_MOVES + 1):
        _expect_maximise(
            points, mass, weights, means, covariances, prior, strength, _STEPS_A_MOVE if moves else _FINAL_STEPS
        )
        wanted, longest = _quantiles(weights, means, covariances, log_odds, places), 0.0
        for axis in range(len(points)):
            x, shift, product, square, length = points[axis], 0.0, 0.0, 0.0, 0.0
            for i in range(len(x)):
                move = mass[i] * (wanted[axis, i] - x[i])
                shift, product, square = shift + move, product + move * x[i], square + mass[i] * x[i] ** 2
            for i in range(len(x)):
                # Shifts and scalings change no copula, and would only let the prior's meaning drift.
                move = wanted[axis, i] - x[i] - shift - product / square * x[i]
                x[i], length = x[i] + _OVERSHOOT * move, length + mass[i] * move**2
            longest = max(longest, length)
        if longest < _LEAST_MOVE**2:
            break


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


@compiled(fastmath=True)
def _expect_maximise(
    points: Array,
    mass: Array,
    weights: Array,
    means: Array,
    covariances: Array,
    prior: Array,
    strength: float,
    steps: int,
) -> float:
    """EM, in place. Returns the mean log-likelihood before the last step, up to a constant."""
    count, side = len(weights), len(prior) + 1
    shares, total, moments = np.empty((count, len(mass))), np.empty(len(mass)), np.empty((count, side, side))
    scaled, features = np.empty(len(mass)), np.empty((side, side, len(mass)))
    for a in range(side):
        for b in range(a + 1):
            for i in range(len(mass)):
                features[a, b, i] = (points[a - 1, i] if a else 1.0) * (points[b - 1, i] if b else 1.0)
    for _ in range(steps):
        forms = _quadratic_forms(weights, means, covariances)
        for i in range(len(mass)):
            total[i] = 1e-12
        for k in range(count):
            share = shares[k]
            for i in range(len(mass)):
                share[i] = 0.0
            for a in range(side):
                for b in range(a + 1):
                    form, feature = forms[k, a, b] * (1 if a == b else 2), features[a, b]
                    for i in range(len(mass)):
                        share[i] += form * feature[i]
            for i in range(len(mass)):
                share[i] = _exp(share[i])
                total[i] += share[i]
        for i in range(len(mass)):
            scaled[i] = mass[i] / total[i]
        for k in range(count):
            share = shares[k]
            for i in range(len(mass)):
                share[i] *= scaled[i]
            for a in range(side):
                for b in range(a + 1):
                    moment, feature = 0.0, features[a, b]
                    for i in range(len(mass)):
                        moment += share[i] * feature[i]
                    moments[k, a, b] = moments[k, b, a] = moment
        _update(moments, weights, means, covariances, prior, strength)
    likelihood = 0.0
    for i in range(len(mass)):
        likelihood += mass[i] * np.log(total[i])
    return likelihood


@compiled(fastmath=True)
def _exp(x: float) -> float:
    """By Taylor's series and squaring, which the compiler can run on several values at once."""
    x = max(x, -100.0) / 256
    value = 1 + x * (1 + x * (1 / 2 + x * (1 / 6 + x * (1 / 24 + x / 120))))
    for _ in range(8):
        value *= value
    return value


@compiled
def _quadratic_forms(weights: Array, means: Array, covariances: Array) -> Array:
    """Each component's log-density as coefficients of the products of (1, z1, z2, ...) with itself."""
    count, dimension = means.shape
    forms = np.zeros((count, dimension + 1, dimension + 1))
    residuals = np.empty((dimension, dimension + 1))
    for k in range(count):
        # Eliminating one variable at a time gives each one's residual from those before it.
        left = covariances[k].copy()
        residuals[:] = 0
        for i in range(dimension):
            residuals[i, 0], residuals[i, i + 1] = -means[k, i], 1
        forms[k, 0, 0] = np.log(weights[k])
        for i in range(dimension):
            forms[k, 0, 0] -= np.log(left[i, i]) / 2
            for a in range(dimension + 1):
                for b in range(dimension + 1):
                    forms[k, a, b] -= residuals[i, a] * residuals[i, b] / (2 * left[i, i])
            for j in range(i + 1, dimension):
                slope = left[j, i] / left[i, i]
                for a in range(dimension + 1):
                    residuals[j, a] -= slope * residuals[i, a]
                for a in range(dimension):
                    left[j, a] -= slope * left[i, a]
    return forms


@compiled
def _update(moments: Array, weights: Array, means: Array, covariances: Array, prior: Array, strength: float) -> None:
    for k in range(len(weights)):
        weights[k] = moments[k, 0, 0] + 1e-12
        for i in range(len(prior)):
            means[k, i] = moments[k, 0, i + 1] / weights[k]
        for i in range(len(prior)):
            for j in range(len(prior)):
                scatter = moments[k, i + 1, j + 1] - weights[k] * means[k, i] * means[k, j]
                covariances[k, i, j] = (scatter + strength * prior[i, j]) / (weights[k] + strength) + 1e-4 * (i == j)
