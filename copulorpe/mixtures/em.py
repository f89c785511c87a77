"""The one mixture fitter: EM from a k-means start, with each covariance shrunk toward the shape that all share."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import gammaln

from copulorpe.mixtures.cells import Cells
from copulorpe.mixtures.expectation import LEAST_SHARE, Data, expect
from copulorpe.mixtures.forms import BLOCK_VALUES, FREE
from copulorpe.mixtures.model import Boxes, Mixture, alike_rows
from copulorpe.mixtures.steps import maximise
from copulorpe.numerics.arrays import Array
from copulorpe.variables.axes import Categories, Circle

# A component with fewer rows than this is dropped, lest it be a copy of them.
_LEAST_ROWS = 2.5
# Quadratic forms in doubles cannot hold a thinner ridge.
_LEAST_VARIANCE = 1e-12
# The strengths, in rows, among which a table's prior is chosen.
_PRIOR_ROWS = 4.0 ** np.arange(-4, 5)
_JUDGES = 64
# k-means sees each category as a random point in so many dimensions.
_EMBEDDING = 8


@dataclass(frozen=True, eq=False)
class Sample:
    """Standardised rows to fit. `x` holds a point within each box, and the weights count rows."""

    boxes: Boxes
    x: Array
    weights: Array
    axes: tuple[Categories | Circle, ...] = ()

    def __len__(self) -> int:
        return len(self.x)

    def __getitem__(self, rows: Array) -> "Sample":
        return Sample(self.boxes[rows], self.x[rows], self.weights[rows], self.axes)

    @property
    def real(self) -> int:
        return self.x.shape[1] - len(self.axes)

    @cached_property
    def cells(self) -> Cells:
        return Cells.of(self.axes)


def k_means_start(sample: Sample, count: int, df: int, rng: np.random.Generator) -> Mixture:
    """Components at the centres of rough clusters, all with the clusters' mean covariance."""
    cells, z, levels = sample.cells, sample.x[:, : sample.real], sample.x[:, sample.real :].T
    found = [
        first + np.searchsorted(cells.starts[first + 1 : end], u, "right") for first, end, u in _by_axis(cells, levels)
    ]
    places = [z]
    for axis, u, cell in zip(sample.axes, levels, found):
        if isinstance(axis, Circle):
            places.append(np.column_stack([np.cos(2 * np.pi * u), np.sin(2 * np.pi * u)]))
        else:
            places.append(rng.normal(0, math.sqrt(2 / _EMBEDDING), (len(cells.starts), _EMBEDDING))[cell])
    points = np.hstack(places)
    centres = _spread_seeds(points[rng.permutation(len(points))[: 12 * count]], count, rng)
    for _ in range(2):
        blocks = np.array_split(points, 1 + len(points) * count // BLOCK_VALUES)
        halves = np.vecdot(centres, centres) / 2
        label = np.concatenate([np.argmax(block @ centres.T - halves, axis=1) for block in blocks])
        label = np.unique(label, return_inverse=True)[1]
        rows = np.bincount(label, sample.weights)
        centres = np.array([np.bincount(label, sample.weights * x) for x in points.T]).T / rows[:, None]
    means = centres[:, : sample.real]
    residuals = z - means[label]
    shared = (residuals.T * sample.weights) @ residuals / rows.sum() + 1e-4 / count * np.eye(sample.real)
    counts = np.zeros((len(cells.starts), len(rows)))
    for cell in found:
        np.add.at(counts, (cell, label), sample.weights)
    heights = _tables(counts, cells, _PRIOR_ROWS[_PRIOR_ROWS > 1])
    return Mixture(rows / rows.sum(), means, np.tile(shared, (len(rows), 1, 1)), df, sample.axes, heights)


def _spread_seeds(points: Array, count: int, rng: np.random.Generator) -> Array:
    """Half the seeds at random, and the rest where those left gaps, so that no tight cluster goes without."""
    seeds = points[: (count + 1) // 2]
    for wanted in np.diff(np.linspace(len(seeds), count, 4).astype(int)):
        gaps = np.min(np.vecdot(seeds, seeds) - 2 * points @ seeds.T, axis=1) + np.vecdot(points, points)
        seeds = np.vstack([seeds, points[np.argsort(-gaps / rng.exponential(size=len(points)))[:wanted]]])
    return seeds


def improve(mixture: Mixture, sample: Sample, shrinkage: float, steps: int, rng: np.random.Generator) -> Mixture:
    """Take steps of EM. `shrinkage` is the weight, in rows, of the shared shape in each covariance."""
    groups = alike_rows(sample.boxes.kinds(sample.real) == FREE)
    sample, runs = sample[np.concatenate(groups)], np.cumsum([0, *map(len, groups)])
    real, boxes = sample.real, sample.boxes
    x = np.column_stack([sample.x[:, :real], np.ones(len(sample))])
    data = Data(boxes.kinds(real), x, boxes.low, boxes.high, *boxes.levels(real), sample.weights)
    for seed in rng.integers(2**63, size=(steps, 1), dtype=np.uint64):
        sums = expect(*mixture.quadratic, mixture.df, sample.cells, mixture.heights, runs, data, seed)
        mixture = _maximise(mixture, *sums, shrinkage)
    return mixture


def predictive(mixture: Mixture, size: float) -> Mixture:
    """The mixture for new rows, which lie farther from a component than the few of the `size` that it was fitted to."""
    parameters = mixture.real + 2
    widening = 1 + parameters / (size * mixture.weights + parameters)
    return replace(mixture, covariances=mixture.covariances * widening[:, None, None])


def _maximise(old: Mixture, rows: Array, products: Array, counts: Array, shrinkage: float) -> Mixture:
    kept = rows >= min(_LEAST_ROWS, rows.max())
    weights, rows, means, covariances = old.weights[kept], rows[kept], old.means[kept], old.covariances[kept]
    if old.real:
        targets = _shared_shape(np.moveaxis(old.quadratic[0][:-1, :-1, kept], -1, 0), weights)
        maximise(rows, products[kept], targets, float(shrinkage), means, covariances)
    # With hardly more rows than columns the shared shape is itself unknown, and unit variances stand in for it.
    doubt = np.clip((2 * (old.real + 1) / rows.sum()) ** 4, _LEAST_VARIANCE, 1)
    covariances = (1 - doubt) * covariances + doubt * np.eye(old.real)
    heights = _tables(counts[:, kept], old.cells, _PRIOR_ROWS)
    return replace(old, weights=rows / rows.sum(), means=means, covariances=covariances, heights=heights)


def _shared_shape(precisions: Array, weights: Array) -> Array:
    """The harmonic mean of the covariances, which keeps thin directions thin, scaled to the size of each."""
    mean = np.linalg.inv(np.tensordot(weights, precisions, 1) / weights.sum())
    sizes = len(mean) / np.einsum("ij,kij->k", mean, precisions)
    return sizes[:, None, None] * np.linalg.inv(np.tensordot(weights * sizes, precisions, 1) / weights.sum())


def _by_axis(cells: Cells, values: Array) -> list[tuple[int, int, Array]]:
    return list(zip(cells.first, cells.first[1:], values))


def _tables(counts: Array, cells: Cells, strengths: Array) -> Array:
    """Heights from counts. Each axis has a prior toward its margin, of the strength with the most evidence."""
    heights, widths = np.empty(counts.shape), cells.ends - cells.starts
    for first, end in zip(cells.first, cells.first[1:]):
        own, totals = counts[first:end], counts[first:end].sum(axis=0)
        margin = (own.sum(axis=1) + widths[first:end]) / (totals.sum() + 1)
        # A few components tell the strength as well as all of them.
        cell, component = np.nonzero(own[:, :_JUDGES] > LEAST_SHARE)
        prior = strengths[:, None] * margin[cell]
        evidence = np.sum(gammaln(own[cell, component] + prior) - gammaln(prior), axis=1)
        evidence -= np.sum(gammaln(totals[:_JUDGES] + strengths[:, None]) - gammaln(strengths[:, None]), axis=1)
        strength = strengths[np.argmax(evidence)]
        heights[first:end] = (own + strength * margin[:, None]) / (totals + strength) / widths[first:end, None]
    return heights
