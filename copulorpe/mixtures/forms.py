"""The components of a mixture as quadratic forms, so that one matrix product gives all distances of many rows.

Throughout this folder, a row x of d real coordinates is followed by a 1. Its squared Mahalanobis distance from a
component is then x' Q x, for a matrix Q of size d + 1. The density of a Student component with `df` degrees of freedom
is proportional to (df + x' Q x) to the power -(df + d) / 2. We call df + x' Q x the row's *spread*, since it sets the
scale of any further coordinates given these.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from copulorpe.mixtures.boxes import FREE as FREE
from copulorpe.numerics.arrays import Array
from copulorpe.numerics.pointwise import clip, pointwise, where

# `student_kernel` goes no lower, since arithmetic on numbers near underflow is very slow.
LEAST_KERNEL = 1e-200


@dataclass(frozen=True, eq=False)
class QuadraticForms:
    """The real part of a mixture of Student components.

    Attributes
    ----------
    whitening : ndarray of shape (components, d, d + 1)
        For each component, the matrix A that maps a row to independent standard scores. So Q = A' A.
    log_heights : ndarray of shape (components,)
        The log of each component's weight, less half the log-determinant of its scale matrix.
    variances : ndarray of shape (d, components)
        The diagonals of the scale matrices.
    df : int
        The degrees of freedom.
    """

    whitening: Array
    log_heights: Array
    variances: Array
    df: int

    @classmethod
    def of(cls, weights: Array, means: Array, covariances: Array, df: int) -> "QuadraticForms":
        roots = cholesky(covariances)
        inverse_roots = np.linalg.inv(roots)
        whitening = np.concatenate([inverse_roots, -inverse_roots @ means[:, :, None]], axis=2)
        log_heights = np.log(weights) - np.log(roots.diagonal(0, 1, 2)).sum(axis=1)
        return cls(whitening, log_heights, covariances.diagonal(0, 1, 2).T, df)

    @cached_property
    def matrices(self) -> Array:
        """The matrices Q, as (d + 1, d + 1, components)."""
        return np.ascontiguousarray(np.moveaxis(self.whitening.mT @ self.whitening, 0, -1))

    def spreads(self, x: Array) -> Array:
        """df + x' Q x, as (rows, components), of the rows x of shape (rows, d + 1)."""
        count, real, size = self.whitening.shape
        # A row has d * components standard scores, and about d * d / 2 products. The fewer are the quicker.
        if 2 * count < real:
            scores = (x @ self.whitening.reshape(-1, size).T).reshape(len(x), count, real)
            return self.df + np.einsum("rkj,rkj->rk", scores, scores)
        return products(x).T @ self.coefficients

    @cached_property
    def coefficients(self) -> Array:
        """The coefficient in the spread of each of `products`, as (products, components)."""
        first, second = np.nonzero(np.tri(len(self.matrices), dtype=bool))
        coefficients = self.matrices[first, second] * np.where(first == second, 1, 2)[:, None]
        coefficients[-1] += self.df
        return coefficients


def products(x: Array) -> Array:
    """The products of each column with itself and with those before it, as (products, rows)."""
    columns = np.ascontiguousarray(x.T)
    result = np.empty((len(columns) * (len(columns) + 1) // 2, len(x)), x.dtype)
    done = 0
    for count, column in enumerate(columns, 1):
        np.multiply(columns[:count], column, out=result[done : done + count])
        done += count
    return result


def from_products(sums: Array, size: int) -> Array:
    """Each row of sums of `products` as a symmetric matrix of this size."""
    first, second = np.nonzero(np.tri(size, dtype=bool))
    matrices = np.empty((len(sums), size, size))
    matrices[:, first, second] = sums
    matrices[:, second, first] = sums
    return matrices


def cholesky(covariances: Array) -> Array:
    """Lower triangular roots, even where rounding has left a very thin ridge with a negative variance."""
    try:
        return np.linalg.cholesky(covariances)
    except np.linalg.LinAlgError:
        variances, directions = np.linalg.eigh(covariances)
        variances = np.maximum(variances, 1e-12 * variances[:, -1:])
        return np.linalg.cholesky(directions * variances[:, None] @ directions.mT)


def student_kernel(spreads: Array, least: float, exponent: int) -> Array:
    """(least / spreads) ** (exponent / 2), or `LEAST_KERNEL` if that is more. The exponent is at least 4."""
    greatest = least * LEAST_KERNEL ** (-2 / exponent)
    # The binary digits of the exponent's whole half, after the leading 1.
    digits = tuple(digit == "1" for digit in f"{exponent // 2:b}"[1:])
    values = _inverse_power(spreads.size, spreads.ravel(), float(least), greatest, digits, exponent % 2 == 1)
    return values.reshape(spreads.shape)


@pointwise(float, points_are_rows=False)
def _inverse_power(
    i: Any, spreads: Array, least: float, greatest: float, digits: tuple[bool, ...], is_odd: bool
) -> Any:
    """Repeated squaring, which is several times as fast as `**`."""
    base = least / clip(spreads[i], least, greatest)
    power = base
    for digit in digits:
        power = power * power
        # With an `if` in the place of `where`, the compiled loop would take one point at a time.
        power *= where(digit, base, 1.0)
    return power * np.sqrt(base) if is_odd else power
