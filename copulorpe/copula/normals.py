"""Starts that are normal, or mixtures of normals, in the normal scores of any number of columns."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from copulorpe.copula.lattice import Lattice
from copulorpe.numerics.arrays import Array, along, compiled

_MAX_POINTS = 1200
_TRIAL_STEPS, _FINAL_STEPS, _STEPS_A_MOVE = 6, 15, 3
_MAX_MOVES, _LEAST_MOVE = 14, 0.003
_PRIOR_ROWS = 2.0


@dataclass(frozen=True, eq=False)
class Normals:
    """A mixture; each field has a leading axis over the components."""

    weights: Array
    means: Array
    covariances: Array

    @property
    def parameters(self) -> int:
        """How many are free, given that each margin has mean 0 and variance 1."""
        count, dimension = self.means.shape
        return count * (dimension + 1) * (dimension + 2) // 2 - 1 - 2 * dimension

    def margins(self, scores: Array, steps: int = 400) -> tuple[Array, Array]:
        """For each axis, the values whose levels have these normal scores, and the log-density there."""
        widths, means = np.sqrt(np.diagonal(self.covariances, axis1=1, axis2=2))[..., None], self.means[..., None]
        low, high = (means - 6.5 * widths).min(axis=0), (means + 6.5 * widths).max(axis=0)
        places = low + (high - low) * (np.arange(steps) / (steps - 1))
        shares = (self.weights / self.weights.sum())[:, None, None]
        known = ndtri(np.sum(shares * ndtr((places - means) / widths), axis=0).clip(1e-15, 1 - 1e-15))
        x = np.array([np.interp(scores, *axis) for axis in zip(known, places)])
        return x, np.log(np.sum(shares / widths * np.exp(-(((x - means) / widths) ** 2) / 2), axis=0) + 1e-300)

    def table(self, lattice: Lattice) -> Array:
        """The density on the lattice: of the mixture's copula, or of a single normal in the normal scores."""
        count, dimension = self.means.shape
        x = np.tile(lattice.scores, (dimension, 1))
        x, logs = self.margins(lattice.scores) if count > 1 else (x, -(x**2) / 2)
        z = [along(x[axis], axis, dimension) for axis in range(dimension)]
        independent = -sum(along(logs[axis], axis, dimension) for axis in range(dimension))
        total = np.zeros((len(lattice.scores),) * dimension)
        whiteners = np.linalg.inv(np.linalg.cholesky(self.covariances))
        for weight, mean, whitener in zip(self.weights, self.means, whiteners):
            whitened = (sum(whitener[i, j] * (z[j] - mean[j]) for j in range(i + 1)) for i in range(dimension))
            total += weight * whitener.diagonal().prod() * np.exp(independent - sum(w * w for w in whitened) / 2)
        return total


def weighted_scores(mass: Array, lattice: Lattice, limit: float = np.inf) -> tuple[Array, Array]:
    """The filled cells as points, one column each, with their weights. Neighbours merge until `limit` remain."""
    cells = np.array(np.nonzero(mass))
    points, weights, side = lattice.scores[cells], mass[tuple(cells)], 1
    groups = np.arange(len(weights))
    while groups.max() >= limit:
        side += 1
        groups = np.unique(np.ravel_multi_index(tuple(cells // side), mass.shape), return_inverse=True)[1]
    totals = np.bincount(groups, weights)
    return np.array([np.bincount(groups, weights * z) for z in points]) / totals, totals


def one_normal(mass: Array, size: float, lattice: Lattice, widen: float = 1.0) -> Normals:
    """The Gaussian copula of the histogram, shrunk a little toward independence, its widths times `widen`."""
    points, weights = weighted_scores(mass, lattice)
    covariance = (points * weights) @ points.T + (1e-4 + 1 / size) * np.eye(mass.ndim)
    spread = np.sqrt(covariance.diagonal()) / widen
    return Normals(np.ones(1), np.zeros((1, mass.ndim)), (covariance / np.outer(spread, spread))[None])


def growing_mixtures(mass: Array, size: float, lattice: Lattice) -> Iterator[Normals]:
    """Mixtures of 2, 3, ... normals. Each splits a component of the last, in the way that starts best.

    Ranking closes the gaps between clusters. Moving the points to the mixture's own quantiles between
    steps of EM opens those gaps again.
    """
    scores, weights = weighted_scores(mass, lattice, _MAX_POINTS * (mass.ndim - 1) ** 2)
    points, mixture = scores, one_normal(mass, size, lattice)
    # Each component is drawn toward this, with the weight of a few rows, so that none can collapse.
    prior = mixture.covariances[0] / 2

    def improved(start: Normals, steps: int) -> tuple[float, Normals]:
        copy = Normals(np.array(start.weights), np.array(start.means), np.array(start.covariances))
        return _expect_maximise(points, weights, copy, prior, size, steps), copy

    def quantiles(of: Normals) -> Array:
        return np.array([np.interp(z, lattice.scores, x) for z, x in zip(scores, of.margins(lattice.scores, 100)[0])])

    if apart := _parted(scores, weights, size, mixture.covariances[0]):
        points = quantiles(apart)
    while True:
        starts = [apart] if apart and len(mixture.weights) == 1 else _splits(mixture)
        trials = [improved(start, _TRIAL_STEPS) for start in starts]
        mixture = improved(max(trials, key=lambda trial: trial[0])[1], _FINAL_STEPS)[1]
        for _ in range(_MAX_MOVES):
            move = quantiles(mixture) - points
            # Shifts and scalings change no copula, and would only let the prior's meaning drift.
            move -= (move @ weights)[:, None] + ((move * points) @ weights / (points**2 @ weights))[:, None] * points
            if np.max(move**2 @ weights) < _LEAST_MOVE**2:
                break
            points = points + 1.4 * move  # Overshooting saves moves; beyond 2 it diverges.
            mixture = improved(mixture, _STEPS_A_MOVE)[1]
        yield mixture


def _parted(scores: Array, weights: Array, size: float, correlation: Array) -> Normals | None:
    """Two normals well apart, if there is a level that two columns nearly always cross together.

    EM would not find such clusters from a split, since in normal scores they touch.
    """
    a, b = np.unravel_index(np.argmax(np.abs(np.triu(correlation, 1))), correlation.shape)
    levels = np.linspace(0.06, 0.94, 89)
    first, second = (_levels(z, weights) < levels[:, None] for z in (scores[a], np.sign(correlation[a, b]) * scores[b]))
    discord = ((first != second) @ weights + 2 / size) / np.sqrt(levels * (1 - levels))
    dips = discord[10:-10] / np.minimum(discord[:-20], discord[20:])
    if dips.min() > 0.6:
        return None
    shares = np.array([first[10 + np.argmin(dips)], ~first[10 + np.argmin(dips)]]) * weights
    totals = shares.sum(axis=1)
    means = shares @ scores.T / totals[:, None]
    covariances = np.array([np.cov(scores, aweights=share, ddof=0) + 0.01 * np.eye(len(scores)) for share in shares])
    means[:, [a, b]] *= 2
    spread = np.sqrt(totals @ (means**2 + np.diagonal(covariances, axis1=1, axis2=2)))
    return Normals(totals, means / spread, covariances / np.outer(spread, spread))


def _levels(values: Array, weights: Array) -> Array:
    order = np.argsort(values)
    return (np.cumsum(weights[order]) - weights[order] / 2)[np.argsort(order)]


def _splits(mixture: Normals) -> Iterator[Normals]:
    """Part a large component along its longest or shortest axis, or into two that cross."""
    spread = mixture.weights * np.linalg.det(mixture.covariances) ** 0.25
    for rank, k in enumerate(np.argsort(-spread)[:3]):
        covariance = mixture.covariances[k]
        variances, directions = np.linalg.eigh(covariance)
        axes = directions * np.sqrt(variances) * np.sign(np.cos(np.arange(len(variances))) @ directions)
        long, short = axes[:, -1], axes[:, 0]
        ways = [(0.7 * axis, np.array([-0.49, -0.49])[:, None, None] * np.outer(axis, axis)) for axis in (long, short)]
        twists = [np.outer(long, short) + np.outer(short, long), np.outer(long, long) - np.outer(short, short)]
        ways += [(0.05 * long, np.array([twist, -twist]) * 0.6) for twist in twists]
        for shift, change in ways[: 4 if rank == 0 else 1]:
            yield Normals(
                np.append(np.delete(mixture.weights, k), [mixture.weights[k] / 2] * 2),
                np.vstack([np.delete(mixture.means, k, axis=0), mixture.means[k] + shift, mixture.means[k] - shift]),
                np.vstack([np.delete(mixture.covariances, k, axis=0), covariance + change]),
            )


def _expect_maximise(points: Array, mass: Array, mixture: Normals, prior: Array, size: float, steps: int) -> float:
    """EM, in place. Returns the mean log-likelihood, up to a constant."""
    dimension, fields = len(points), (mixture.weights, mixture.means, mixture.covariances)
    lifted = np.vstack([np.ones(len(mass)), points])
    features = (lifted[:, None] * lifted).reshape(-1, len(mass))
    previous = likelihood = -np.inf
    for _ in range(steps):
        shares = np.exp(_quadratic_forms(*fields) @ features)
        total = shares.sum(axis=0) + 1e-12
        previous, likelihood = likelihood, mass @ np.log(total)
        moments = (shares * (mass / total)) @ features.T
        _update(moments.reshape(-1, dimension + 1, dimension + 1), *fields, prior, _PRIOR_ROWS / size)
        if likelihood - previous < 0.03 / size:
            break
    return float(likelihood)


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
    return forms.reshape(count, -1)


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
