"""The probability of cells in the plane of two columns, from which contours are drawn."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.signal import fftconvolve
from scipy.special import ndtr, ndtri

from copulorpe.copula.model import Copula
from copulorpe.numerics.arrays import Array, find_cells, flat, midpoints

# Cells even in normal scores resolve a copula's corners as well as its middle.
SCORES = np.linspace(-4, 4, 257)
LEVELS = np.concatenate([[0], ndtr(SCORES[1:-1]), [1]])
_DRAWS = 250_000
# The smoothing kernel, as a share of the draws' own spread. It widens the density by its square over 2, about 1%.
_BLUR = 0.13


@dataclass(frozen=True, eq=False)
class PairTables:
    """A copula's pairs, each as the probabilities of the cells between `LEVELS`.

    A vine has no closed form for most of its pairs, so its tables come from one seeded sample.
    """

    copula: Copula

    def table(self, first: int, second: int) -> Array:
        if self.copula.structure == "tensor" or self.copula.dimension == 2:
            u = midpoints(LEVELS)
            density = self.copula.subset([first, second]).pdf(np.stack(np.meshgrid(u, u, indexing="ij"), axis=-1))
            return _with_uniform_margins(density * np.outer(np.diff(LEVELS), np.diff(LEVELS)))
        return _with_uniform_margins(_smoothed_counts(self._cells[first], self._cells[second]))

    @cached_property
    def _cells(self) -> list[Array]:
        return [find_cells(SCORES, flat(ndtri(u))).astype(int) for u in self.copula.sample(_DRAWS, rng=0).T]


def regroup(table: Array, first: Array, second: Array) -> Array:
    """The probabilities of the cells between other sorted levels."""
    return (_overlaps(first) @ table @ _overlaps(second).T).clip(0)


def enclosing(density: Array, mass: Array, shares: Array, total: float) -> Array:
    """The heights above which lie these shares of `total`. Where the cells hold too little, 0."""
    order = np.argsort(density, axis=None)[::-1]
    reached = np.searchsorted(np.cumsum(mass.ravel()[order]), shares * total)
    return np.append(density.ravel()[order], 0)[reached]


def _overlaps(levels: Array) -> Array:
    """For each new cell, the share of each of the table's cells that goes to it.

    The CDF is interpolated by a spline: straight lines would leave steps in the contours.
    """
    return np.diff(CubicSpline(LEVELS, np.tri(len(LEVELS), len(LEVELS) - 1, -1))(levels), axis=0)


def _smoothed_counts(first: Array, second: Array) -> Array:
    size = len(SCORES) - 1
    counts = np.bincount(first * size + second, minlength=size**2).reshape(size, size)
    # A kernel shaped like the draws keeps a narrow ridge narrow.
    precision = np.linalg.inv(_BLUR**2 * np.cov(first, second) + 0.1 * np.eye(2))
    offsets = np.mgrid[-20:21, -20:21]
    kernel = np.exp(-np.einsum("aij,ab,bij->ij", offsets, precision, offsets) / 2)
    return fftconvolve(counts, kernel, "same").clip(0)


def _with_uniform_margins(table: Array) -> Array:
    table = table + 1e-12 * table.sum() * np.outer(np.diff(LEVELS), np.diff(LEVELS))
    for _ in range(10):
        table *= (np.diff(LEVELS) / table.sum(axis=1))[:, None]
        table *= np.diff(LEVELS) / table.sum(axis=0)
    return table
