"""Polynomials orthonormal under a local weight, for many fit points at once."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache

import numpy as np

from copulorpe.numerics.arrays import Array


@dataclass(frozen=True, eq=False)
class Recurrence:
    """norm[k + 1] P[k + 1](t) = (t - centre[k]) P[k](t) - norm[k] P[k - 1](t), with P[0] = 1 / norm[0].

    Each entry is a column, with a row for each fit point.
    """

    centre: list[Array]
    norm: list[Array]

    def polynomials(self, t: Array) -> Iterator[Array]:
        """Yield P[0](t), P[1](t), ..., for t with a row for each fit point."""
        previous, current = np.zeros_like(t), np.ones_like(t) / self.norm[0]
        yield current
        for k, centre in enumerate(self.centre):
            previous, current = current, ((t - centre) * current - self.norm[k] * previous) / self.norm[k + 1]
            yield current

    def kernel_terms(self, t: Array, weight: Array) -> Iterator[Array]:
        """Yield each degree's share, P[k](0) P[k](t) weight(t), of the effective kernel."""
        for at_fit_point, at_t in zip(self.polynomials(np.zeros((len(t), 1))), self.polynomials(t)):
            yield at_fit_point * at_t * weight


def stieltjes(nodes: Array, weights: Array, degree: int) -> Recurrence:
    """Orthonormalise under each row's quadrature rule, which must be exact to about twice the degree."""

    def row_sum(a: Array, b: Array) -> Array:
        return np.einsum("pn,pn->p", a, b)[:, None]

    centre, norm = [], [np.sqrt(weights.sum(axis=1, keepdims=True))]
    # Carrying sqrt(weight) inside the vectors keeps them at unit length, whatever the degree.
    previous, current = np.zeros_like(weights), np.sqrt(weights) / norm[0]
    for _ in range(degree):
        following = nodes * current - norm[-1] * previous
        centre.append(row_sum(following, current))
        following -= centre[-1] * current
        norm.append(np.sqrt(row_sum(following, following)))
        previous, current = current, following / norm[-1]
    return Recurrence(centre, norm)


@cache
def _legendre_rule(count: int) -> tuple[Array, Array]:
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


def gauss_rule(edges: Array, count: int) -> tuple[Array, Array]:
    """Nodes and weights, `count` to each panel between a row's edges, as one row for each row."""
    nodes, weights = _legendre_rule(count)
    widths = np.diff(edges)[..., None]
    shape = (len(edges), (edges.shape[1] - 1) * count)
    return (edges[:, :-1, None] + widths * nodes).reshape(shape), (widths * weights).reshape(shape)


def nodes_needed(kernel: str, degree: int) -> int:
    """Gauss nodes across a window that integrate the kernel times two polynomials of this degree."""
    return degree + (72 if kernel == "gaussian" else 8)


def step_taper(degree: float) -> tuple[float, ...]:
    """The paper's taper: ones, then the root of the fraction, so that sum(t^2) - 1 is the degree."""
    whole = math.floor(degree)
    return (1.0,) * (whole + 1) + ((math.sqrt(degree - whole),) if degree > whole else ())
