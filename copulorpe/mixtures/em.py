"""The one mixture fitter: EM from a k-means start, with each covariance shrunk toward the shape that all share.

Gaps are integrated out of each row's likelihood and then drawn. A value in an interval stands at a point of it, which
a Gibbs step moves each round. So EM is exact for rows of points, and stochastic for the others.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import gammaln

from copulorpe.mixtures.cells import Cells, overlap, touched
from copulorpe.mixtures.forms import FAST, FREE, distances, eliminate, packed, roots, times_tables, weigh
from copulorpe.mixtures.model import BLOCK_VALUES, Boxes, Mixture, alike_rows
from copulorpe.mixtures.paths import truncated_normal
from copulorpe.numerics.arrays import Array, compiled
from copulorpe.variables.axes import Categories, Circle

# A smaller share of a row is not counted, which makes the sums sparse.
_LEAST_SHARE = 0.01
# A component with fewer rows than this is dropped, lest it be a copy of them.
_LEAST_ROWS = 2.5
# Quadratic forms in doubles cannot hold a thinner ridge.
_LEAST_VARIANCE = 1e-12
# The strengths, in rows, among which a table's prior is chosen.
_PRIOR_ROWS = 4.0 ** np.arange(-4, 5)
# k-means sees each category as a random point in so many dimensions.
_EMBEDDING = 8


@dataclass(frozen=True, eq=False)
class Sample:
    """Rows to fit. `x` holds a point within each box, and the weights are on the scale of a count of rows."""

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
    data = (runs, boxes.kinds(real), x, boxes.low, boxes.high, *boxes.levels(real), sample.weights)
    for _ in range(steps):
        sums = _expect(*mixture.quadratic, mixture.df, sample.cells, mixture.heights, *data, int(rng.integers(2**31)))
        mixture = _maximise(mixture, *sums, shrinkage)
    return mixture


def _maximise(old: Mixture, rows: Array, moments: Array, counts: Array, shrinkage: float) -> Mixture:
    kept = rows >= min(_LEAST_ROWS, rows.max())
    rows, moments, weights = rows[kept], moments[kept], old.weights[kept]
    means = moments[:, -1, :-1] / moments[:, -1, -1:]
    scatter = moments[:, :-1, :-1] - moments[:, -1:, :-1] * means[:, :, None]
    targets = _shared_shape(np.moveaxis(old.quadratic[0][:-1, :-1, kept], -1, 0), weights) if old.real else 0
    covariances = (scatter + shrinkage * targets) / (rows + shrinkage)[:, None, None]
    covariances = (covariances + covariances.mT) / 2 + _LEAST_VARIANCE * np.eye(old.real)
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
        cell, component = np.nonzero(own > _LEAST_SHARE)
        prior = strengths[:, None] * margin[cell]
        evidence = np.sum(gammaln(own[cell, component] + prior) - gammaln(prior), axis=1)
        evidence -= np.sum(gammaln(totals + strengths[:, None]) - gammaln(strengths[:, None]), axis=1)
        strength = strengths[np.argmax(evidence)]
        heights[first:end] = (own + strength * margin[:, None]) / (totals + strength) / widths[first:end, None]
    return heights


@compiled(fastmath=FAST)
def _expect(
    forms: Array,
    log_heights: Array,
    df: int,
    cells: Cells,
    heights: Array,
    runs: Array,
    kinds: Array,
    x: Array,
    low: Array,
    high: Array,
    level_low: Array,
    level_high: Array,
    weights: Array,
    seed: int,
) -> tuple[Array, Array, Array]:
    """Each component's rows, their second moments with 1 as a last column, and their counts in the tables.

    The rows from one of `runs` to the next have the same gaps. Their points in `x` are moved within their boxes.
    """
    size, count = forms.shape[1:]
    rows, moments, counts = np.zeros(count), np.zeros((count, size, size)), np.zeros(heights.shape)
    shares, scratch, likely = np.empty(count), np.empty(count), np.empty(count, np.int64)
    block, state = max(BLOCK_VALUES // max(count, size * size), 64), np.array([seed], np.uint64)
    for run in range(len(runs) - 1):
        gaps = np.flatnonzero(kinds[runs[run]] == FREE)
        left, log_left, kept = eliminate(forms, log_heights, gaps)
        coefficients, points = packed(left, kept), len(kept) - 1
        root = roots(log_left, df, points)[0]
        for first in range(runs[run], runs[run + 1], block):
            distance = distances(x[first : min(first + block, runs[run + 1])], kept, coefficients)
            for i in range(first, first + len(distance)):
                point, own = x[i], distance[i - first]
                weigh(own, root, df, points, shares, scratch)
                least = _LEAST_SHARE * times_tables(cells, heights, level_low[i], level_high[i], shares, scratch)
                found, total = 0, 0.0
                for k in range(count):
                    if shares[k] > least:
                        likely[found], found, total = k, found + 1, total + shares[k]
                if not found:
                    likely[0], found, total = np.argmax(shares), 1, shares.max() + 1e-300
                pick, mover = _uniform(state) * total, likely[0]
                for k in likely[:found]:
                    share, tightness = weights[i] * shares[k] / total, (df + points) / (df + abs(own[k]))
                    for j in gaps[::-1]:
                        _redraw(left, k, j, tightness, point, low[i, j], high[i, j], _uniform(state))
                    rows[k] += share
                    sums = moments[k]
                    for a in range(size):
                        scaled = share * tightness * point[a]
                        for b in range(size):
                            sums[a, b] += scaled * point[b]
                    scratch[k] = share
                    mover, pick = k if pick > 0 else mover, pick - shares[k]
                _count(cells, heights, level_low[i], level_high[i], likely[:found], scratch, counts)
                for j in gaps:
                    point[j] = 0
                for j in kept[:-1]:
                    if kinds[i, j]:
                        tightness = (df + points) / (df + abs(own[mover]))
                        _redraw(left, mover, j, tightness, point, low[i, j], high[i, j], _uniform(state))
    return rows, moments, counts


@compiled(fastmath=FAST)
def _redraw(forms: Array, k: int, j: int, tightness: float, x: Array, low: float, high: float, level: float) -> None:
    x[j], mean = 0, 0.0
    for i in range(len(x)):
        mean -= forms[j, i, k] * x[i]
    mean, width = mean / forms[j, j, k], 1 / math.sqrt(tightness * forms[j, j, k])
    x[j] = mean + width * truncated_normal((low - mean) / width, (high - mean) / width, level)[0]


@compiled(fastmath=FAST)
def _count(cells: Cells, heights: Array, low: Array, high: Array, likely: Array, shares: Array, counts: Array) -> None:
    """Spread one row over the heights that account for it. A gap says nothing, and is not counted."""
    for axis in range(len(low)):
        if high[axis] - low[axis] >= 1:
            continue
        first, last = touched(cells, axis, low[axis], high[axis])
        for k in likely:
            if last == first + 1 and cells.following[first] == first:
                counts[first, k] += shares[k]
                continue
            total = 1e-300
            for adding in (False, True):
                for cell in range(first, last):
                    share, begin, end = overlap(cells, cell, low[axis], high[axis])
                    for node, part in ((cell, 1 - (begin + end) / 2), (cells.following[cell], (begin + end) / 2)):
                        if adding:
                            counts[node, k] += shares[k] * share * part * heights[node, k] / total
                        else:
                            total += share * part * heights[node, k]


@compiled
def _uniform(state: Array) -> float:
    """Knuth's linear congruential generator, which is enough to jitter values and costs no compiling."""
    state[0] = state[0] * np.uint64(6364136223846793005) + np.uint64(1442695040888963407)
    return ((state[0] >> np.uint64(12)) + 0.5) / 2.0**52
