"""The probability of cells in the plane of two columns, from which contours are drawn."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy.ndimage import gaussian_filter, gaussian_filter1d
from scipy.signal import fftconvolve
from scipy.special import ndtr

from copulorpe.copula.model import Copula
from copulorpe.numerics.arrays import Array, midpoints
from copulorpe.numerics.interpolation import with_uniform_margins

# Levels that are even in normal scores resolve a copula's corners as well as its middle.
_LEVELS = ndtr(np.r_[-np.inf, np.linspace(-4, 4, 129), np.inf])
_DRAWS = 250_000
# The widths of the kernels that smooth the draws, as shares of the draws' own spread, and the most cells they reach.
_BLURS, _REACH = (0.2, 0.09, 0.035, 0), 24


@dataclass(frozen=True, eq=False)
class Cells:
    """A partition of a column's levels: cells along its axis, and then a strip for each value drawn by itself.

    `strips` has the low and the high levels of those values. `bounds` are the cells' edges on what is left of [0, 1]
    once the strips are cut out. The first and the last cell are what lies beyond the axis.
    """

    bounds: Array
    strips: Array = field(default_factory=lambda: np.zeros((2, 0)))
    periodic: bool = False

    @property
    def first_strip(self) -> int:
        return len(self.bounds) + 1

    def __len__(self) -> int:
        return self.first_strip + self.strips.shape[1]

    @property
    def levels(self) -> Array:
        """Every level at which one cell or strip ends."""
        passed = np.searchsorted(self.strips[0] - self._cut[:-1], self.bounds)
        return np.append(self.bounds + self._cut[passed], self.strips)

    def find(self, u: Array) -> Array:
        passed = np.searchsorted(self.strips[1], u)
        in_strip = u >= np.append(self.strips[0], np.inf)[passed]
        return np.where(in_strip, self.first_strip + passed, np.searchsorted(self.bounds, u - self._cut[passed]))

    @property
    def _cut(self) -> Array:
        return np.append(0, np.cumsum(self.strips[1] - self.strips[0]))


@dataclass(frozen=True, eq=False)
class PairTables:
    """The pairs of some columns of a copula, each as the probabilities of the columns' `cells`.

    Only a tensor has all its pairs in closed form. The tables of other copulas come from one seeded sample.
    """

    copula: Copula
    cells: dict[int, Cells]

    def table(self, first: int, second: int) -> Array:
        x, y = self.cells[first], self.cells[second]
        if self.copula.structure != "tensor":
            return _smoothed(_counts(self._drawn[first], self._drawn[second], x, y).astype(float), x, y) / _DRAWS
        levels = np.unique(np.concatenate([_LEVELS, x.levels, y.levels]).clip(0, 1).round(12))
        u, widths = midpoints(levels), np.diff(levels)
        density = self.copula.subset([first, second]).density_at([u[:, None], u[None, :]])
        mass = with_uniform_margins(density, widths) * np.outer(widths, widths)
        return _counts(x.find(u)[:, None], y.find(u), x, y, mass.ravel())

    @cached_property
    def _drawn(self) -> dict[int, Array]:
        u = self.copula.draw(_DRAWS, np.random.default_rng(0))
        return {k: cells.find(u[k]) for k, cells in self.cells.items()}


def enclosing(mass: Array, shares: Array, total: float) -> Array:
    """The heights above which lie these shares of `total`. Where the cells hold too little, 0."""
    heights = np.sort(mass, axis=None)[::-1]
    return np.append(heights, 0)[np.searchsorted(np.cumsum(heights), shares * total)]


def _counts(first: Array, second: Array, x: Cells, y: Cells, weights: Array | None = None) -> Array:
    return np.bincount((first * len(y) + second).ravel(), weights, len(x) * len(y)).reshape(len(x), len(y))


def _smoothed(counts: Array, x: Cells, y: Cells) -> Array:
    """Counts with their noise taken out along the axes, and never across from one strip to another."""
    across, up = slice(1, x.first_strip - 1), slice(1, y.first_strip - 1)
    for strips, other in ((counts[x.first_strip :, up], y), (counts[across, y.first_strip :].T, x)):
        for strip in strips:
            if strip.sum() > 1:
                width = np.sqrt(np.cov(np.arange(len(strip)), aweights=strip, ddof=0)) * strip.sum() ** -0.2
                strip[:] = gaussian_filter1d(strip, max(width, 0.5), mode="wrap" if other.periodic else "reflect")
    if counts[across, up].sum() > 1:
        counts[across, up] = _denoised(counts[across, up], (x.periodic, y.periodic))
    return counts


def _denoised(counts: Array, periodic: tuple[bool, bool]) -> Array:
    """A wide blur, plus the detail that each narrower one adds, wherever that stands out from Poisson noise.

    So the contours of a smooth density are smooth, and a coastline or a small cluster stays sharp.
    """
    # Kernels shaped like the draws keep a narrow ridge narrow.
    shape = np.cov(np.indices(counts.shape).reshape(2, -1), aweights=counts.ravel(), ddof=0)
    offsets = np.mgrid[-_REACH : _REACH + 1, -_REACH : _REACH + 1]
    padded = counts
    for widths, wraps in zip(_REACH * np.eye(2, dtype=int), periodic):
        padded = np.pad(padded, np.column_stack([widths, widths]), "wrap" if wraps else "symmetric")
    kernels = []
    for blur in _BLURS:
        precision = np.linalg.inv(blur**2 * shape + 0.2 * np.eye(2))
        kernel = np.exp(-np.einsum("aij,ab,bij->ij", offsets, precision, offsets) / 2)
        kernels.append(kernel / kernel.sum())
    smooth = fftconvolve(padded, kernels[0], "valid")
    for blur, change in zip(_BLURS[1:], np.diff(kernels, axis=0)):
        detail, variance = (fftconvolve(padded, kernel, "valid") for kernel in (change, change**2))
        power, noise = (gaussian_filter(values, 1 + 30 * blur) for values in (detail**2, variance))
        smooth += detail * np.clip(1 - 3 * noise / np.maximum(power, 1e-12), 0, 1)
    smooth = smooth.clip(0)
    return np.asarray(smooth * counts.sum() / smooth.sum())
