"""Starts that are normal, or mixtures of normals, in the normal scores of any number of columns."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr, ndtr

from copulorpe.copula.tensor.lattice import Lattice, low_moments
from copulorpe.numerics.arrays import Array
from copulorpe.numerics.interpolation import all_points

# Exponents are held above this, since arithmetic on numbers near underflow is very slow.
_LEAST_EXPONENT = -600
_COFACTOR_SIGNS = np.array([[1.0, -1.0], [-1.0, 1.0]])


@dataclass(frozen=True)
class NormalsSettings:
    """The tuning of `growing_mixtures`.

    Attributes
    ----------
    most_points, rows_a_point : int
        A pair's cells are merged into at most so many points, and at most one for so many rows. A cube gets more.
        Finer points fit no better.
    trial_steps, settling_steps : int
        The steps of EM that compare the ways of splitting a component, and those that then settle the best.
    most_moves, steps_a_move : int
        How often the points may be moved to the mixture's own quantiles, and the steps of EM after each move.
    least_move : float
        The moves end once their sum of squares over all rows is less than this, which is lost in the rows' noise.
    overshoot : float
        A move goes this many times as far as the quantiles, which saves moves. Beyond 2 it diverges.
    prior_rows : float
        Each covariance is drawn toward a common one with the weight of so many rows, so that none can collapse.
    split_distance : float
        The halves of a split begin this many standard deviations from the centre.
    cdf_places, cdf_reach
        A margin's CDF is tabulated at so many places, out to so many standard deviations: past any lattice's last cell.
    """

    most_points: int = 500
    rows_a_point: int = 4
    trial_steps: int = 4
    settling_steps: int = 3
    most_moves: int = 9
    least_move: float = 0.15
    steps_a_move: int = 3
    overshoot: float = 1.4
    prior_rows: float = 2.0
    split_distance: float = 0.7
    cdf_places: int = 120
    cdf_reach: float = 7.0


SETTINGS = NormalsSettings()


class Normals(NamedTuple):
    """A mixture of normals: (components,) weights, (components, d) means and (components, d, d) covariances.

    Several mixtures that are fitted side by side have one more, first axis.
    """

    weights: Array
    means: Array
    covariances: Array

    @property
    def parameters(self) -> int:
        return free_parameters(*self.means.shape)

    def natural_parameters(self) -> tuple[Array, Array, Array]:
        """P, b and c, for which a component's weighted density is proportional to exp(-x' P x / 2 + b' x + c)."""
        precisions, determinants = _inverses(self.covariances)
        linear = np.vecdot(precisions, self.means[..., None, :])
        constant = (np.log(self.weights**2 / determinants) - np.vecdot(linear, self.means)) / 2
        return precisions, linear, constant

    def quantiles(self, log_odds: Array) -> Array:
        """For each axis (a row of `log_odds`), the values of the mixture's margin whose levels have these odds."""
        means = self.means.T
        widths = np.sqrt(self.covariances.diagonal(0, 1, 2).T)
        low = (means - SETTINGS.cdf_reach * widths).min(axis=1, keepdims=True)
        high = (means + SETTINGS.cdf_reach * widths).max(axis=1, keepdims=True)
        places = low + (high - low) / (SETTINGS.cdf_places - 1) * np.arange(SETTINGS.cdf_places)
        scores = (places[:, None, :] - means[:, :, None]) / widths[:, :, None]
        tails = ndtr(-np.abs(scores))
        below = self.weights @ np.where(scores < 0, tails, 1 - tails)
        above = self.weights @ np.where(scores < 0, 1 - tails, tails)
        known = np.log((below + 1e-300) / (above + 1e-300))
        return np.array([np.interp(*axis) for axis in zip(log_odds, known, places)])

    def table(self, lattice: Lattice) -> Array:
        """The density on the lattice: of the mixture's copula, or of a single normal in the normal scores."""
        count, dimension = self.means.shape
        # The place of each cell on each axis, and the log-density of that axis's margin there.
        x = np.tile(lattice.scores, (dimension, 1))
        log_margins = -(x**2) / 2
        if count > 1:
            x = self.quantiles(_log_odds(x))
            widths = np.sqrt(self.covariances.diagonal(0, 1, 2))[..., None]
            heights = self.weights[:, None, None] / widths * np.exp(-(((x - self.means[..., None]) / widths) ** 2) / 2)
            log_margins = np.log(heights.sum(axis=0) + 1e-300)

        # Each component's logarithm is a quadratic in the last axis, whose coefficients vary with the others.
        others = np.array(all_points([*x[:-1], np.zeros(1)]))
        log_other_margins = sum(all_points(list(log_margins[:-1])))
        last = x[-1]
        total = np.zeros((others.shape[1], len(last)))
        for precision, linear, constant in zip(*self.natural_parameters()):
            pull = precision @ others
            offset = constant + linear @ others - np.sum(others * pull, axis=0) / 2 - log_other_margins
            coefficients = np.column_stack([offset, linear[-1] - pull[-1], np.ones(len(offset))])
            terms = np.array([np.ones(len(last)), last, -precision[-1, -1] * last**2 / 2 - log_margins[-1]])
            total += np.exp((coefficients @ terms).clip(_LEAST_EXPONENT, np.inf))
        return total.reshape((len(last),) * dimension)


def _inverses(covariances: Array) -> tuple[Array, Array]:
    """The inverses and the determinants. For a pair, the closed forms cost less than the calls of LAPACK."""
    if covariances.shape[-1] != 2:
        return np.linalg.inv(covariances), np.linalg.det(covariances)
    cofactors = covariances[..., ::-1, ::-1] * _COFACTOR_SIGNS
    determinants = np.vecdot(covariances[..., 0, :], cofactors[..., 0, :])
    return cofactors / determinants[..., None, None], determinants


def free_parameters(count: int, dimension: int) -> int:
    """Those of a mixture of `count` normals, given that each margin has mean 0 and variance 1."""
    return count * (dimension + 1) * (dimension + 2) // 2 - 1 - 2 * dimension


def _log_odds(scores: Array) -> Array:
    return log_ndtr(scores) - log_ndtr(-scores)


def one_normal(mass: Array, size: float, lattice: Lattice) -> Normals:
    """The Gaussian copula of the histogram, shrunk a little toward independence."""
    identity = np.eye(mass.ndim, dtype=int)
    # Entry (i, j) is the moment of order 1 on axes i and j, which is of order 2 on the diagonal.
    orders = identity[:, :, None] + identity[:, None]
    covariance = low_moments(mass, lattice.scores)[tuple(orders)] + (1e-4 + 1 / size) * identity
    widths = np.sqrt(covariance.diagonal())
    return Normals(np.ones(1), np.zeros((1, mass.ndim)), (covariance / np.outer(widths, widths))[None])


def growing_mixtures(mass: Array, size: float, lattice: Lattice) -> Iterator[Normals]:
    """Mixtures of 2, 3, ... normals. Each splits a component of the last, in the way that starts best.

    Ranking closes the gaps between clusters. Moving the points to the mixture's own quantiles between
    steps of EM opens those gaps again.
    """
    most_points = min(SETTINGS.most_points, size / SETTINGS.rows_a_point) * (mass.ndim - 1) ** 2
    x, shares = _weighted_scores(mass, lattice, most_points)
    log_odds = _log_odds(x)
    mixture = one_normal(mass, size, lattice)
    prior = Prior(mixture.covariances[0] / 2, SETTINGS.prior_rows / size)
    while True:
        trials, likelihoods = em_steps(_splits(mixture), x, shares, prior, SETTINGS.trial_steps)
        mixture = Normals(*(field[np.argmax(likelihoods)] for field in trials))
        mixture, _ = em_steps(mixture, x, shares, prior, SETTINGS.settling_steps)
        for _ in range(SETTINGS.most_moves):
            before = x
            x = _moved(x, mixture.quantiles(log_odds), shares)
            mixture, _ = em_steps(mixture, x, shares, prior, SETTINGS.steps_a_move)
            if size * np.sum((x - before) ** 2 @ shares) < SETTINGS.least_move:
                break
        yield mixture


class Prior(NamedTuple):
    """The covariance toward which each is drawn, and its weight as a share of all rows."""

    covariance: Array
    share: float


def em_steps(mixture: Normals, x: Array, shares: Array, prior: Prior, steps: int) -> tuple[Normals, Array]:
    """Steps of EM on (d, points) values that hold these shares of the rows, and the likelihood before the last step.

    That is the mean log-likelihood, less a constant. This is not the EM of `copulorpe.mixtures`: a vine takes
    thousands of these steps, each on a few components and a few hundred whole points, and they cost a seventh as much.
    """
    dimension, count = x.shape
    products = (x[:, None] * x).reshape(-1, count)
    terms = np.concatenate([products, x, np.ones((1, count))])
    moment_terms = (terms * shares).T
    terms[: dimension**2] /= -2
    prior_scatter = prior.share * prior.covariance
    for _ in range(steps):
        precisions, linear, constant = mixture.natural_parameters()
        coefficients = np.concatenate([precisions.reshape(*constant.shape, -1), linear, constant[..., None]], axis=-1)
        densities = np.exp(np.maximum(coefficients @ terms, _LEAST_EXPONENT))
        total = densities.sum(axis=-2, keepdims=True)
        sums = (densities / total) @ moment_terms
        weights = sums[..., -1] + 1e-12
        first_moments = sums[..., dimension**2 : -1]
        means = first_moments / weights[..., None]
        scatter = sums[..., : dimension**2].reshape(precisions.shape) - first_moments[..., None] * means[..., None, :]
        mixture = Normals(weights, means, (scatter + prior_scatter) / (weights + prior.share)[..., None, None])
    return mixture, np.log(total[..., 0, :]) @ shares


def _weighted_scores(mass: Array, lattice: Lattice, limit: float) -> tuple[Array, Array]:
    """The filled cells as (d, points) normal scores, with their shares. Neighbours merge until `limit` remain."""
    cells = np.nonzero(mass > 0)
    shares = mass[cells]
    for side in itertools.count(1):
        groups = np.ravel_multi_index([axis // side for axis in cells], [1 + len(mass) // side] * mass.ndim)
        totals = np.bincount(groups, shares)
        if np.count_nonzero(totals) <= limit:
            break
    filled = np.flatnonzero(totals)
    sums = np.array([np.bincount(groups, shares * lattice.scores[axis])[filled] for axis in cells])
    return sums / totals[filled], totals[filled]


def _moved(x: Array, wanted: Array, shares: Array) -> Array:
    """The (d, points) values, moved a little beyond those `wanted`."""
    move = wanted - x
    # Shifts and scalings change no copula, and would only let the prior's meaning drift.
    shift = move @ shares
    scaling = (move * x) @ shares / ((x * x) @ shares)
    return x + SETTINGS.overshoot * (move - shift[:, None] - scaling[:, None] * x)


def _splits(mixture: Normals) -> Normals:
    """Side by side, the mixtures in which each component in turn is parted along its longest axis."""
    count = len(mixture.weights)
    variances, directions = np.linalg.eigh(mixture.covariances)
    shifts = SETTINGS.split_distance * np.sqrt(variances[:, -1:]) * directions[:, :, -1]
    # Trial k has all the components, and then a copy of component k.
    trial = np.arange(count)
    sources = np.column_stack([np.tile(trial, (count, 1)), trial])
    weights, means, covariances = (field[sources] for field in mixture)
    for half, side in ((trial, 1), (count, -1)):
        weights[trial, half] /= 2
        means[trial, half] += side * shifts
        covariances[trial, half] -= shifts[:, :, None] * shifts[:, None, :]
    return Normals(weights, means, covariances)
