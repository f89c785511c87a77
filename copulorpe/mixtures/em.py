"""Fitting a mixture by EM, with each covariance shrunk toward the shape that all components share."""

from dataclasses import replace

import numpy as np

from copulorpe.mixtures.cells import TableCells
from copulorpe.mixtures.expectation import Expectation, Sums
from copulorpe.mixtures.model import Mixture
from copulorpe.mixtures.sample import Sample
from copulorpe.mixtures.settings import SETTINGS
from copulorpe.mixtures.tables import fit_heights
from copulorpe.numerics.arrays import Array


def improve(mixture: Mixture, sample: Sample, shrinkage: float, steps: int, rng: np.random.Generator) -> Mixture:
    """Take steps of EM. `shrinkage` is the weight, in rows, of the shared shape in each covariance."""
    return improve_and_place(mixture, sample, shrinkage, steps, rng)[0]


def improve_and_place(
    mixture: Mixture, sample: Sample, shrinkage: float, steps: int, rng: np.random.Generator
) -> tuple[Mixture, Array | None]:
    """As `improve`, and if any value lies in an interval, the sample's `x` as the last step left it."""
    expectation = Expectation(sample, len(mixture.weights))
    for _ in range(steps):
        mixture = _maximise(mixture, expectation.sums(mixture, rng), shrinkage, sample.cells)
    return mixture, expectation.points()


def predictive(mixture: Mixture, size: float) -> Mixture:
    """The mixture for new rows, which lie farther from a component than the few of the `size` that it was fitted to."""
    parameters = mixture.real + 2
    widening = 1 + parameters / (size * mixture.weights + parameters)
    return replace(mixture, covariances=mixture.covariances * widening[:, None, None])


def _maximise(old: Mixture, sums: Sums, shrinkage: float, cells: TableCells) -> Mixture:
    """The M step. A covariance is (scatter + shrinkage * shared shape) / (rows + shrinkage)."""
    kept = sums.rows >= min(SETTINGS.least_rows, sums.rows.max())
    rows = sums.rows[kept]
    moments = sums.moments[kept]
    # The last coordinate of a row is 1, so the last column of the moments holds the plain sums.
    means = moments[:, :-1, -1] / moments[:, -1:, -1]
    covariances = moments[:, :-1, :-1] - moments[:, :-1, -1:] * means[:, None, :]
    if old.real:
        precisions = np.moveaxis(old.forms.matrices[:-1, :-1], -1, 0)[kept]
        covariances += shrinkage * _shared_shape(precisions, old.weights[kept])
        covariances /= (rows + shrinkage)[:, None, None]
    # With hardly more rows than columns the shared shape is itself unknown, and unit variances stand in for it.
    doubt = min(max((2 * (old.real + 1) / rows.sum()) ** 4, SETTINGS.least_variance), 1)
    covariances = (1 - doubt) * (covariances + covariances.mT) / 2 + doubt * np.eye(old.real)
    heights = fit_heights(sums.counts[:, kept], cells)
    return replace(old, weights=rows / rows.sum(), means=means, covariances=covariances, heights=heights)


def _shared_shape(precisions: Array, weights: Array) -> Array:
    """The harmonic mean of the covariances, which keeps thin directions thin, scaled to the size of each.

    The (components, d, d) `precisions` are the inverse covariances.
    """
    real = precisions.shape[1]
    flattened = precisions.reshape(len(precisions), -1)
    shares = weights / weights.sum()
    plain_mean = np.linalg.inv((shares @ flattened).reshape(real, real))
    sizes = real / (flattened @ plain_mean.ravel())
    shape = np.linalg.inv((shares * sizes @ flattened).reshape(real, real))
    return sizes[:, None, None] * shape
