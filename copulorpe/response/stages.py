"""Estimating the comparison density by LOrPE, from one pass over the rows.

The pass counts jets on a grid of predictors and start levels, beside what the start expects above each
jet's threshold. The ratio is then smoothed in stages: pooled, along each predictor, and over each pair.
Each stage corrects what the earlier ones left, at a bandwidth of its own, or leaves it alone.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from copulorpe.base.arrays import Array, midpoints
from copulorpe.base.rows import Block
from copulorpe.response.comparison import ResponseComparison, ResponseFactor
from copulorpe.response.jets import Reading
from copulorpe.response.start import ResponseStart
from copulorpe.smoothing.binning import Histogram, bin_rows
from copulorpe.smoothing.options import Smoothing
from copulorpe.smoothing.selection import bandwidth_ladder, select

_OPTIONS = Smoothing()
_LEAST_FACTOR = 0.02
# A stage must earn this many nats over leaving the fit alone.
_LEAST_GAIN = 1.0
# By the number of predictors in a stage: the most cells on the level's axis and on a predictor's,
_MOST_CELLS = ((256, 1), (128, 64), (32, 16))
# and the degrees tried on them.
_DEGREES = (((0, 0), (2, 0), (4, 0), (6, 0)), ((0, 0), (2, 0), (4, 0), (4, 1)), ((0, 0), (2, 0)))


@dataclass(frozen=True, eq=False)
class Grid:
    """Cells that hold about equal numbers of jets on each predictor, and equal cells of the level."""

    edges: tuple[Array, ...]
    nodes: tuple[Array, ...]
    levels: int

    @classmethod
    def of(cls, predictors: Sequence[Array], size: float) -> "Grid":
        detail = 2 ** int(np.clip(round(math.log2(size) / 3), 2, 6))
        counts = [min(detail, 16), *[min(detail, 64 if len(predictors) == 2 else 32)] * (len(predictors) - 1)]
        edges, nodes = zip(*map(_rank_cells, predictors, counts))
        return cls(edges, nodes, min(4 * detail, (256, 128, 64)[len(predictors) - 1]))


def _rank_cells(x: Array, count: int) -> tuple[Array, Array]:
    """Edges between distinct values, as near to even ranks as ties allow, and each cell's median."""
    x = np.sort(x)
    steps = np.flatnonzero(np.diff(x)) + 1
    wanted = len(x) * np.arange(1, count) / count
    # Leaning to the middle breaks a tie between two steps alike for x and -x.
    wanted += 1e-3 * np.sign(len(x) / 2 - wanted)
    cuts = np.unique(steps[np.searchsorted(midpoints(steps), wanted)])
    edges = np.r_[2 * x[0] - x[-1], x[cuts - 1] / 2 + x[cuts] / 2, 2 * x[-1] - x[0]]
    return edges, np.array([np.median(part) for part in np.split(x, cuts)])


def count_levels(reading: Reading, start: ResponseStart, grid: Grid, block: Block) -> list[Histogram]:
    """Where a block's jets lie in the start, and where they could have lain. Blocks' results add up."""
    jets = reading(block)
    curves = start.at(jets.predictors)
    low = ndtr(curves.score(jets.span[0]))
    high = low if jets.span[1] is jets.span[0] else ndtr(curves.score(jets.span[1]))
    spans, cells = [(x, x) for x in jets.predictors], [*grid.edges, grid.levels]
    return [
        bin_rows([*spans, (low, high)], cells, jets.weights),
        bin_rows([*spans, (ndtr(curves.score(jets.cut)), np.ones(len(jets)))], cells, np.abs(jets.weights)),
    ]


def fit_comparison(
    counts: Sequence[Histogram], grid: Grid, like: ResponseComparison | None = None
) -> ResponseComparison:
    """Smooth the counts. With `like`, keep to that estimate's stages, bandwidths and degrees."""
    observed, exposure = counts[0], counts[1].mass.copy()

    def tally(shape: Sequence[int]) -> list[Array]:
        scaling = observed.mass.sum(axis=-1, keepdims=True) / np.maximum(exposure.sum(axis=-1, keepdims=True), 1e-300)
        return [_coarsen(values, shape) for values in (observed.mass, observed.square, exposure * scaling)]

    def rank(shape: Sequence[int]) -> tuple[int, float]:
        """Simpler stages come first and then those with more to mend, so the columns' order does not matter."""
        mass, square, expected = tally(shape)
        return np.count_nonzero(np.array(shape) > 1), (square - (mass - expected) ** 2).sum()

    plan: list[tuple[Sequence[int], ResponseFactor | None]]
    if like is None:
        plan = [(shape, None) for shape in sorted(_stage_shapes(exposure.shape), key=rank)]
    else:
        plan = [(factor.values.shape, factor) for factor in like.factors]
    factors = []
    for shape, earlier in plan:
        mass, square, expected = tally(shape)
        if (factor := _smooth_ratio(mass, square, expected, earlier)) is not None:
            factors.append(factor)
            exposure *= factor.on(exposure.shape)
    return ResponseComparison(grid.nodes, grid.levels, tuple(factors))


def _stage_shapes(shape: Sequence[int]) -> Iterator[tuple[int, ...]]:
    def halved(cells: int, most: int) -> int:
        return halved(cells // 2, most) if cells > most and cells % 2 == 0 else cells

    for order, (levels, cells) in enumerate(_MOST_CELLS):
        for used in itertools.combinations(range(len(shape) - 1), order):
            sizes = [halved(n, cells) if j in used else 1 for j, n in enumerate(shape[:-1])]
            yield *sizes, halved(shape[-1], levels)


def _coarsen(values: Array, shape: Sequence[int]) -> Array:
    split = [n for have, want in zip(values.shape, shape) for n in (want, have // want)]
    return values.reshape(split).sum(axis=tuple(range(1, len(split), 2)))


def _smooth_ratio(
    observed: Array, square: Array, expected: Array, like: ResponseFactor | None
) -> ResponseFactor | None:
    """LOrPE of observed / expected, or None if the selector sees nothing in it."""
    # A cell that expects less than the average is topped up with jets that agree with the fit so far. The
    # ratio is then a density on the cube whose noise is even, and it tends to 1 where jets are lost or rare.
    exposure = np.maximum(expected, expected.mean())
    heights = 1 + (observed - expected) / exposure
    histogram = Histogram(heights.squeeze(), (square / exposure**2).squeeze()).normalised()
    *predictors, levels = histogram.mass.shape
    if like is None:
        level_degrees = _DEGREES[len(predictors)]
        degrees = [(*[across] * len(predictors), along) for along, across in level_degrees]
        finest = [*(0.7 / n for n in predictors), 1 / levels]
        ladders = [bandwidth_ladder(_OPTIONS.kernel, f, 1 if predictors else 2) for f in finest]
        estimate = select(histogram, _OPTIONS, list(itertools.product(*ladders)), degrees, positive=True)
        if estimate.scan.score.max() - estimate.scan.score[-1, 0] < _LEAST_GAIN:
            return None
    else:
        estimate = select(histogram, _OPTIONS, [like.bandwidth], [like.degree], positive=True)
    bandwidth, degree = (tuple(map(float, values)) for values in estimate.scan.best)
    return ResponseFactor(np.maximum(estimate.density, _LEAST_FACTOR).reshape(observed.shape), bandwidth, degree)
