"""Known distributions for the tests, written without copulorpe."""

import numpy as np
from scipy import stats
from scipy.special import ndtr, ndtri


def integrated_error(pdf, truth, points=4000):
    """The integrated absolute error of a density of one variable."""
    x = truth.ppf((np.arange(points) + 0.5) / points)
    return 2 * np.maximum(1 - pdf(x) / truth.pdf(x), 0).mean()


def error_on_draws(estimate, truth):
    """The integrated absolute error, from both densities at draws of the truth."""
    return 2 * np.maximum(1 - estimate / truth, 0).mean()


def ranks(x):
    return stats.rankdata(x, axis=0) / (len(x) + 1)


def chain_correlation(dimension, rho):
    return rho ** np.abs(np.subtract.outer(range(dimension), range(dimension)))


def gaussian_draws(correlation, n, seed=0):
    return ndtr(np.random.default_rng(seed).multivariate_normal(np.zeros(len(correlation)), correlation, n))


def gaussian_density(correlation, u):
    z = ndtri(u)
    return stats.multivariate_normal(cov=correlation).pdf(z) / stats.norm.pdf(z).prod(axis=-1)


def clayton_draws(theta, n, seed=0):
    rng = np.random.default_rng(seed)
    return (1 + rng.exponential(size=(n, 2)) / rng.gamma(1 / theta, size=(n, 1))) ** (-1 / theta)


def clayton_density(theta, u):
    return (1 + theta) * u.prod(axis=1) ** (-1 - theta) * ((u**-theta).sum(axis=1) - 1) ** (-2 - 1 / theta)


def by_rejection(density, ceiling, dimension, n, seed=0):
    rng = np.random.default_rng(seed)
    u = rng.random((int(1.2 * ceiling * n) + 200, dimension))
    return u[rng.random(len(u)) * ceiling < density(u)][:n]


def interaction(u):
    """A copula density whose smaller margins are all independent."""
    return 1 + 0.9 * np.cos(np.pi * u).prod(axis=1)


class NormalMixture:
    def __init__(self, weights, means, covariances):
        self.weights, self.means, self.covariances = (np.array(a, float) for a in (weights, means, covariances))

    def draw(self, n, seed=0):
        rng = np.random.default_rng(seed)
        k = rng.choice(len(self.weights), n, p=self.weights)
        noise = rng.normal(size=(n, self.means.shape[1], 1))
        return self.means[k] + (np.linalg.cholesky(self.covariances)[k] @ noise)[..., 0]

    def pdf(self, x):
        parts = zip(self.weights, self.means, self.covariances)
        return sum(w * stats.multivariate_normal(m, c).pdf(x) for w, m, c in parts)

    def cdf(self, x):
        return ndtr((np.asarray(x)[..., None] - self.means[:, 0]) / self.covariances[:, 0, 0] ** 0.5) @ self.weights

    def mean(self):
        return self.weights @ self.means

    def given(self, values, wanted):
        """The mixture of the `wanted` columns given `{column: value}`."""
        known, x = list(values), np.array(list(values.values()))
        parts = []
        for w, m, c in zip(self.weights, self.means, self.covariances):
            inner, cross = c[np.ix_(known, known)], c[np.ix_(wanted, known)]
            slope = cross @ np.linalg.inv(inner)
            weight = w * stats.multivariate_normal(m[known], inner).pdf(x)
            parts.append((weight, m[wanted] + slope @ (x - m[known]), c[np.ix_(wanted, wanted)] - slope @ cross.T))
        weights, means, covariances = map(np.array, zip(*parts))
        return NormalMixture(weights / weights.sum(), means, covariances)


CLUSTERS = NormalMixture(
    [0.6, 0.4],
    [[0, 0, 0], [1.5, 2, -1]],
    [chain_correlation(3, 0.6), [[1, -0.4, 0.2], [-0.4, 0.8, -0.3], [0.2, -0.3, 1.2]]],
)
