"""The probability of cells in the plane of two columns, from which contours are drawn."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import combinations

import numpy as np
from scipy.ndimage import gaussian_filter, gaussian_filter1d
from scipy.signal import fftconvolve
from scipy.special import ndtr

from copulorpe import Copula
from copulorpe.copula.tensor.tables import with_uniform_margins
from copulorpe.numerics.arrays import Array, midpoints

# Levels that are even in normal scores resolve a copula's corners as well as its middle.
_LEVELS = ndtr(np.r_[-np.inf, np.linspace(-4, 4, 129), np.inf])
_DRAWS = 250_000
# The widths of the kernels that smooth the draws, as shares of the draws' own spread, and the most cells they reach.
_BLURS, _REACH = (0.2, 0.09, 0.035, 0), 24


@dataclass(frozen=True, eq=False)
class Cells:
    """A partition of a column's levels: cells along its axis, and then a strip for each value drawn by itself.

    `bounds` are the levels of the cells' edges; the first and the last cell are what lies beyond the axis. `strips` has
    the low and the high levels of the strips, which are cut out of the cells that they lie in.
    """

    bounds: Array
    strips: Array = field(default_factory=lambda: np.zeros((2, 0)))
    periodic: bool = False

    @property
    def first_strip(self) -> int:
        return len(self.bounds) + 1

    def __len__(self) -> int:
        return self.first_strip + self.strips.shape[1]

    def find(self, u: Array) -> Array:
        passed = np.searchsorted(self.strips[1], u)
        in_strip = u >= np.append(self.strips[0], np.inf)[passed]
        return np.where(in_strip, self.first_strip + passed, np.searchsorted(self.bounds, u))


def pair_tables(copula: Copula, cells: Mapping[int, Cells]) -> dict[tuple[int, ...], Array]:
    """For each pair of some columns of a copula, in the order of `cells`, the probabilities of their cells.

    Only a tensor has all its pairs in closed form. The tables of other copulas come from one seeded sample.
    """
    pairs = list(combinations(cells, 2))
    if copula.structure == "tensor":
        return {(i, j): _exact(copula.subset([i, j]), cells[i], cells[j]) for i, j in pairs}
    u = copula.sample(_DRAWS, rng=0).T
    found = {k: own.find(u[k]) for k, own in cells.items()}
    return {(i, j): _smoothed(found[i], found[j], cells[i], cells[j]) / _DRAWS for i, j in pairs}


def enclosing(mass: Array, shares: Array, total: float) -> Array:
    """The heights above which lie these shares of `total`. Where the cells hold too little, 0."""
    heights = np.sort(mass, axis=None)[::-1]
    return np.append(heights, 0)[np.searchsorted(np.cumsum(heights), shares * total)]


def _counts(first: Array, second: Array, x: Cells, y: Cells, weights: Array | None = None) -> Array:
    return np.bincount((first * len(y) + second).ravel(), weights, len(x) * len(y)).reshape(len(x), len(y))


def _exact(pair: Copula, x: Cells, y: Cells) -> Array:
    levels = np.unique(np.concatenate([_LEVELS, x.bounds, y.bounds, *x.strips, *y.strips]).clip(0, 1).round(12))
    u, widths = midpoints(levels), np.diff(levels)
    density = np.exp(pair._inner.log_density([u[:, None], u[None, :]]))
    mass = with_uniform_margins(density, [widths, widths]) * np.outer(widths, widths)
    return _counts(x.find(u)[:, None], y.find(u), x, y, mass.ravel())


def _smoothed(first: Array, second: Array, x: Cells, y: Cells) -> Array:
    """The counts of draws, with their noise taken out along the axes, and never across from one strip to another."""
    counts = _counts(first, second, x, y).astype(float)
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
