"""The steps of EM on plain arrays, so that a small fit can take hundreds without leaving compiled code."""

import math

import numpy as np

from copulorpe.mixtures.forms import FAST, fill_products, half_power, packed, quadratic_forms
from copulorpe.numerics.arrays import Array, compiled


@compiled(fastmath=True)
def expect_few(
    forms: Array, log_heights: Array, df: int, products: Array, weights: Array, scored: bool
) -> tuple[Array, Array, float]:
    """`expectation.expect` for a few components and rows of points, where running along the rows is ten times as fast.

    `products` are those of `fill_products`. If `scored`, the last result is the rows' log-likelihood.
    """
    coefficients, roots, constant = packed(forms, log_heights, np.arange(len(forms)), df)
    twice, remoteness = df + len(forms) - 1, np.dot(coefficients.T, products.T)
    (count, size), floor = remoteness.shape, 1e-60 ** (2 / twice)
    rows, shares, least, total = np.zeros(count), np.empty((count, size)), np.full(size, 1e300), np.zeros(size)
    for k in range(count):
        for i in range(size):
            least[i] = min(least[i], abs(remoteness[k, i]))
    for k in range(count):
        for i in range(size):
            shares[k, i] = half_power(max(least[i] / abs(remoteness[k, i]), floor), twice)
            total[i] += shares[k, i]
    for k in range(count):
        counted, root = 0.0, roots[k]
        for i in range(size):
            share = shares[k, i] * weights[i] / total[i]
            counted, shares[k, i] = counted + share, share * twice / abs(remoteness[k, i] * root)
        rows[k] = counted
    likelihood = 0.0
    for i in range(size * scored):
        likelihood += weights[i] * (constant + math.log(total[i]) - twice / 2 * math.log(least[i]))
    return rows, np.dot(shares, products), likelihood


@compiled(fastmath=FAST)
def maximise(rows: Array, moments: Array, targets: Array, shrinkage: float, means: Array, covariances: Array) -> None:
    """Set the means, and the covariances drawn toward their `targets` with the weight of so many rows."""
    count, real = means.shape
    for k in range(count):
        pulls, place = moments[k, -1] + 1e-300, 0
        for a in range(real):
            means[k, a] = moments[k, a - real - 1] / pulls
            for b in range(a + 1):
                scatter = moments[k, place + b] - pulls * means[k, a] * means[k, b]
                covariance = (scatter + shrinkage * targets[k % len(targets), a, b]) / (rows[k] + shrinkage)
                covariances[k, a, b] = covariances[k, b, a] = covariance
            place += a + 1


@compiled
def take_steps(
    mixture: tuple[Array, Array, Array], df: int, x: Array, mass: Array, target: Array, shrinkage: float, steps: int
) -> float:
    """Improve a few weights, means and covariances in place, and return the log-likelihood before the last step.

    The rows of x end in 1, and their `mass` adds up to 1.
    """
    (weights, means, covariances), size = mixture, x.shape[1]
    products = np.empty((len(x), size * (size + 1) // 2))
    fill_products(x, np.arange(size), products)
    for step in range(1, steps + 1):
        forms, log_heights = quadratic_forms(weights, means, covariances)
        rows, moments, likelihood = expect_few(forms, log_heights, df, products, mass, step == steps)
        maximise(rows, moments, target, shrinkage, means, covariances)
        for k in range(len(rows)):
            weights[k] = rows[k] + 1e-12
    return likelihood
