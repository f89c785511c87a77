"""A quick measure of how much a pair's dependence is worth, monotone or not, from a coarse histogram."""

from dataclasses import dataclass

import numpy as np
from scipy.special import entr, ndtri

from copulorpe.numerics.arrays import Array
from copulorpe.smoothing.binning import Histogram
from copulorpe.smoothing.filters import cell_centres

CELLS = 32
# The highest order of a Legendre series, and the cells along an axis of the histograms.
_ORDER = 5
_HISTOGRAM_CELLS = (8, 16, 32)
# Chance gives a parameter half a nat on average, or a little more in sparse cells; and the best of the shapes
# gets about two standard deviations beyond that.
_CHANCE = 0.6
_LUCK = 1.5

_LEGENDRE = np.linalg.qr(np.polynomial.legendre.legvander(2 * cell_centres(CELLS) - 1, _ORDER))[0][:, 1:] * CELLS**0.5
_SCORES = ndtri(cell_centres(CELLS))


@dataclass(frozen=True)
class Screen:
    """`information` is the mutual information less its bias; `evidence` is in nats over all rows, and also
    pays for the search among shapes."""

    information: float
    evidence: float


def screen(histogram: Histogram) -> Screen:
    """The best of a Gaussian copula, Legendre series of growing order, and histograms of growing detail."""
    histogram = histogram.normalised()
    mass = histogram.mass
    size = histogram.size
    margins = [mass.sum(axis=1), mass.sum(axis=0)]
    excess = mass - np.outer(*margins)
    variances = [margin @ (_SCORES - margin @ _SCORES) ** 2 for margin in margins]
    squared_correlation = (_SCORES @ excess @ _SCORES) ** 2 / max(variances[0] * variances[1], 1e-12)
    # Entry (i, j) is the sum of the squared Legendre coefficients up to the orders i + 1 and j + 1.
    series = np.cumsum(np.cumsum((_LEGENDRE.T @ excess @ _LEGENDRE) ** 2, axis=0), axis=1)
    orders = np.arange(1, _ORDER + 1)
    # Each entry is a mutual information, and its number of parameters.
    found = [(-np.log1p(-min(squared_correlation, 0.9999)) / 2, 1)]
    found += zip(np.log1p(series).ravel() / 2, np.outer(orders, orders).ravel())
    found += [(_binned_information(mass, k), (k - 1) ** 2) for k in _HISTOGRAM_CELLS if k * k < 2 * size]
    information, parameters = np.array(found).T
    unbiased = float(np.max(information - _CHANCE * parameters / size))
    evidence = size * information - _CHANCE * (parameters - 1) - _LUCK * np.sqrt(parameters - 1)
    return Screen(unbiased, float(evidence.max()))


def _binned_information(mass: Array, cells: int) -> float:
    """The mutual information on so many cells an axis: the margins' entropies less the joint one."""
    mass = mass.reshape(cells, CELLS // cells, cells, -1).sum(axis=(1, 3))
    return float(entr(mass.sum(axis=0)).sum() + entr(mass.sum(axis=1)).sum() - entr(mass).sum())
