"""Starts that are normal, or mixtures of normals, in the normal scores of any number of columns."""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr

from copulorpe.copula.tensor.lattice import Lattice, low_moments
from copulorpe.mixtures.forms import quadratic_forms
from copulorpe.mixtures.steps import take_steps
from copulorpe.numerics.arrays import Array, compiled, find_cells
from copulorpe.numerics.interpolation import all_points

# EM fits Student components, which with so many degrees of freedom can stand for normal ones.
_DF = 254
# Cells of a pair are merged into at most this many points, and those of a cube into more. Finer ones fit no better.
_MAX_POINTS, _ROWS_A_POINT = 500, 4
# Steps of EM: to compare the ways of splitting, to settle the best, and after each of so many moves of the points.
_TRIAL_STEPS, _FINAL_STEPS, _STEPS_A_MOVE, _MOVES = 6, 12, 3, 7
# Each covariance is drawn toward a common one with the weight of so many rows, so that none can collapse.
_PRIOR_ROWS = 2.0
# The halves of a split begin this many standard deviations from the centre.
_SPLIT = 0.7
# Overshooting saves moves; beyond 2 it diverges.
_OVERSHOOT = 1.4
# A margin's CDF is tabulated at so many places, out to so many standard deviations: past any lattice's last cell.
_PLACES, _REACH = 120, 7.0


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
            x, widths = _quantiles(*self, _log_odds(x)), np.sqrt(self.covariances.diagonal(0, 1, 2))[..., None]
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
def _quantiles(weights: Array, means: Array, covariances: Array, log_odds: Array) -> Array:
    """For each axis (a row of `log_odds`), the values of the mixture whose levels have these odds."""
    values, known = np.empty(log_odds.shape), np.empty(_PLACES)
    for axis in range(len(values)):
        low, high = np.inf, -np.inf
        for k in range(len(weights)):
            reach = _REACH * math.sqrt(covariances[k, axis, axis])
            low, high = min(low, means[k, axis] - reach), max(high, means[k, axis] + reach)
        step = (high - low) / (_PLACES - 1)
        for i in range(_PLACES):
            below = above = 1e-300
            for k in range(len(weights)):
                z = (low + step * i - means[k, axis]) / math.sqrt(2 * covariances[k, axis, axis])
                tail = weights[k] * math.erfc(abs(z)) / 2
                below += tail if z < 0 else weights[k] - tail
                above += weights[k] - tail if z < 0 else tail
            known[i] = math.log(below / above)
        cells = find_cells(known, log_odds[axis])
        for i in range(len(cells)):
            across = (log_odds[axis, i] - known[cells[i]]) / max(known[cells[i] + 1] - known[cells[i]], 1e-300)
            values[axis, i] = low + step * (cells[i] + min(max(across, 0.0), 1.0))
    return values


def _weighted_scores(mass: Array, lattice: Lattice, limit: float) -> tuple[Array, Array]:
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
    scores, weights = _weighted_scores(mass, lattice, min(_MAX_POINTS, size / _ROWS_A_POINT) * (mass.ndim - 1) ** 2)
    mixture, log_odds, strength = one_normal(mass, size, lattice), _log_odds(scores), _PRIOR_ROWS / size
    x, prior = np.vstack([scores, np.ones_like(weights)]).T.copy(), mixture.covariances / 2

    def improve(normals: Normals, steps: int) -> float:
        return take_steps((*normals,), _DF, x, weights, prior, strength, steps)

    while True:
        mixture = max(_splits(mixture), key=lambda trial: improve(trial, _TRIAL_STEPS))
        improve(mixture, _FINAL_STEPS)
        for _ in range(_MOVES):
            _move(x, _quantiles(*mixture, log_odds), weights)
            improve(mixture, _STEPS_A_MOVE)
        yield mixture


@compiled
def _move(x: Array, wanted: Array, mass: Array) -> None:
    """Move the columns of x a little beyond the rows of `wanted`."""
    for axis in range(len(wanted)):
        shift = product = square = 0.0
        for i in range(len(x)):
            move = mass[i] * (wanted[axis, i] - x[i, axis])
            shift, product, square = shift + move, product + move * x[i, axis], square + mass[i] * x[i, axis] ** 2
        for i in range(len(x)):
            # Shifts and scalings change no copula, and would only let the prior's meaning drift.
            x[i, axis] += _OVERSHOOT * (wanted[axis, i] - x[i, axis] - shift - product / square * x[i, axis])


def _splits(mixture: Normals) -> Iterator[Normals]:
    """The mixture with each component in turn parted along its longest axis."""
    variances, directions = np.linalg.eigh(mixture.covariances)
    for k, shift in enumerate(_SPLIT * np.sqrt(variances[:, -1:]) * directions[:, :, -1]):
        weights, means, covariances = (np.concatenate([field, field[k : k + 1]]) for field in mixture)
        weights[[k, -1]] /= 2
        means[[k, -1]] += [shift, -shift]
        covariances[[k, -1]] -= np.outer(shift, shift)
        yield Normals(weights, means, covariances)
