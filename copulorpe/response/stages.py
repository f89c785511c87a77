"""Estimating the comparison density as a product of LOrPE estimates of observed over expected jets.

Each stage corrects what the earlier ones left, at a bandwidth of its own. A stage is pooled, or varies
with one predictor or with a pair. The first stages work in the windows where the fit is worst, so that a
sharp feature in one corner gets a small bandwidth without making the rest noisy. The last span the cube.
"""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from copulorpe.correction.fitting import LEAST_FACTOR, Search, fit_correction
from copulorpe.response.comparison import ResponseComparison, ResponseFactor
from copulorpe.response.counting import Grid
from copulorpe.response.misfit import Counts, Window, fade, worst_window
from copulorpe.smoothing.binning import Histogram
from copulorpe.smoothing.options import Smoothing
from copulorpe.smoothing.selection import bandwidth_ladder

Cells = tuple[int, ...]

_OPTIONS = Smoothing()
# The nats by which a stage must beat no correction. A window must earn more, since it was picked from many.
_LEAST_GAIN = 0.01
_LEAST_WINDOW_GAIN = 8.0
_MOST_WINDOWS = 12
# A stage is made coarser until its window has no more cells than this.
_MOST_CELLS = 1 << 13
# By the number of predictors in a stage: the degrees tried along the level and across the predictors.
_DEGREES = (((0, 0), (2, 0), (4, 0), (6, 0)), ((0, 0), (2, 0), (4, 0), (4, 1)), ((0, 0), (2, 0)))


def fit_comparison(
    histograms: Sequence[Histogram], grid: Grid, like: ResponseComparison | None = None
) -> ResponseComparison:
    """Smooth what `Grid.count` gave. With `like`, keep to that estimate's stages, bandwidths and degrees."""
    product = np.ones(histograms[0].mass.shape)
    factors: list[ResponseFactor] = []

    def counts() -> Counts:
        return Counts.of(histograms, product)

    def add(factor: ResponseFactor | None) -> bool:
        if factor is not None:
            factors.append(factor)
            product[...] *= factor.on(product.shape)
        return factor is not None

    if like is not None:
        for factor in like.factors:
            add(_smooth(counts(), factor.cells, factor.window, -np.inf, factor))
        return replace(like, factors=tuple(factors))

    kinds = list(_kinds(product.shape))
    hopeful = list(kinds)
    while hopeful and len(factors) < _MOST_WINDOWS:
        now = counts()
        (excess, window), cells = max((worst_window(now.merged(cells)), cells) for cells in hopeful)
        if excess < 2 * _LEAST_WINDOW_GAIN:
            break
        if not add(_smooth(now, *_affordable(cells, window), _LEAST_WINDOW_GAIN)):
            hopeful.remove(cells)
    # Simpler stages come first and then those with more to mend, so the columns' order does not matter.
    now = counts()
    for cells in sorted(kinds, key=lambda c: (-c.count(1), -now.merged(c).excess().mean())):
        add(_smooth(counts(), *_affordable(cells, tuple((0, n) for n in cells)), _LEAST_GAIN))
    return ResponseComparison(grid.nodes, grid.levels, tuple(factors), grid.columns)


def _kinds(shape: Cells) -> Iterator[Cells]:
    """The cells of the pooled stage, of those along one predictor, and of those over a pair."""
    for order in range(len(_DEGREES)):
        for used in itertools.combinations(range(len(shape) - 1), order):
            yield *(n if j in used else 1 for j, n in enumerate(shape[:-1])), shape[-1]


def _affordable(cells: Cells, window: Window) -> tuple[Cells, Window]:
    """Halve the longest sides of a window, the level's counting for a quarter, until it is small enough."""
    while True:
        sides = np.array([last - first for first, last in window], float)
        lengths = np.r_[sides[:-1], sides[-1] / 4] * (np.array(cells) % 2 == 0)
        if sides.prod() <= _MOST_CELLS or lengths.max() <= 4:
            return cells, window
        steps = (1 + (lengths == lengths.max())).tolist()
        cells = tuple(n // step for n, step in zip(cells, steps))
        window = tuple((first // step, -(-last // step)) for (first, last), step in zip(window, steps))


def _smooth(
    counts: Counts, cells: Cells, window: Window, least_gain: float, like: ResponseFactor | None = None
) -> ResponseFactor | None:
    """LOrPE of observed over expected in a window, or None if it does not earn enough."""
    part = counts.merged(cells).within(window)
    if not (part.observed.sum() > 0 and part.expected.any()):
        return None
    observed = Histogram(part.observed.squeeze(), part.square.squeeze())
    *predictors, levels = observed.mass.shape
    if like is None:
        degrees = [(*[across] * len(predictors), along) for along, across in _DEGREES[len(predictors)]]
        finest = [*(0.3 / n for n in predictors), 1 / levels]
        ladders = [bandwidth_ladder(_OPTIONS.kernel, f, 1 if predictors else 2) for f in finest]
        search = Search(list(itertools.product(*ladders)), degrees)
    else:
        search = Search([like.bandwidth], [like.degree])
    estimate = fit_correction(observed, _OPTIONS, search, part.expected.squeeze())
    # The last bandwidth at the first degree is the constant.
    if estimate.scan.score.max() - estimate.scan.score[-1, 0] < least_gain:
        return None
    values = 1 + fade(window, cells) * (estimate.values.reshape(part.observed.shape) - 1)
    bandwidth, degree = (tuple(map(float, chosen)) for chosen in estimate.scan.best)
    return ResponseFactor(cells, window, np.maximum(values, LEAST_FACTOR), bandwidth, degree)
