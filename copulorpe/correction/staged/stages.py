"""Estimating the comparison density as a product of LOrPE estimates of observed over expected rows.

The far tails are corrected before these stages for all rows together (`tails.py`), and after them along each
predictor (`rates.py`).

Each stage corrects what the earlier ones left, at a bandwidth of its own. A stage is pooled, or varies
with one predictor or with a pair. The first stages work in the windows where the fit is worst, so that a
sharp feature in one corner gets a small bandwidth without making the rest noisy. The last span the cube.
"""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from copulorpe.correction.fitting import LEAST_FACTOR, fit_correction
from copulorpe.correction.greedy import add_factors, in_turn
from copulorpe.correction.local import score_probabilities
from copulorpe.correction.staged.comparison import Comparison, Stage
from copulorpe.correction.staged.counting import Grid, Tally, with_whole_ends
from copulorpe.correction.staged.misfit import Misfit, Window, fade, worst_window
from copulorpe.correction.staged.rates import fit_rates, halved_edges, in_equal_cells, in_halved_cells
from copulorpe.correction.staged.tails import Tails, fit_tail
from copulorpe.correction.start import Corrected, Counts, Search
from copulorpe.numerics.arrays import Array
from copulorpe.smoothing.binning import Histogram
from copulorpe.smoothing.options import Smoothing
from copulorpe.smoothing.selection import bandwidth_ladder

Cells = tuple[int, ...]
# The number of cells on each axis, and a window among them.
Place = tuple[Cells, Window]

_OPTIONS = Smoothing()
# The nats by which a stage must beat no correction. A window must earn more, since it was picked from many.
_LEAST_GAIN = 0.01
_LEAST_WINDOW_GAIN = 8.0
_MOST_WINDOWS = 12
# A stage is made coarser until its window has no more cells than this.
_MOST_CELLS = 1 << 13
# The degrees tried along the level. Across the predictors, a local average does as well as a polynomial.
_DEGREES = (0, 2, 4)


@dataclass(frozen=True, eq=False)
class _Staged:
    """The `Start` of a stage: the rows `observed`, their `exposure`, and the `product` of the `factors` so far.

    Its cells are a count for each axis, and a window among them.
    """

    observed: Histogram
    exposure: Array
    product: Array
    factors: tuple[Stage, ...] = ()

    @cached_property
    def misfit(self) -> Misfit:
        return Misfit.of(self.observed, self.exposure * self.product)

    def counts(self, where: Place) -> Counts:
        part, window = self.misfit.merged(where[0]), tuple(slice(*ends) for ends in where[1])
        observed, square, expected = (sums[window].squeeze() for sums in (part.observed, part.square, part.expected))
        return Counts(Histogram(observed, square), expected)

    def times(self, correction: Corrected["_Staged"]) -> "_Staged":
        (cells, window), (bandwidth, degree) = correction.cells, (tuple(own.tolist()) for own in correction.scan.best)
        faded = fade(window, cells)
        values = np.maximum(1 + faded * (correction.values.reshape(faded.shape) - 1), LEAST_FACTOR)
        factor = Stage(cells, window, values, bandwidth, degree)
        return replace(self, product=self.product * factor.on(self.product.shape), factors=(*self.factors, factor))


def fit_comparison(
    tally: Tally, grid: Grid, like: Comparison | None = None, least_gain: float = _LEAST_GAIN
) -> Comparison:
    """Smooth what `Grid.count` gave. With `like`, keep to that estimate's stages, bandwidths and degrees.

    A stage that spans the cube must gain `least_gain` nats on left-out rows.
    """
    tails = Tails(fit_tail(tally.lower), fit_tail(tally.upper))
    # The rows were counted under the grid's first correction of the tails, which is nearly this one.
    edges = tails.corrected(grid.scores)
    exposure = tally.exposure * score_probabilities(edges) / np.diff(halved_edges(grid.levels))
    observed = with_whole_ends(tally.observed)
    start = _Staged(observed, in_equal_cells(exposure), np.ones(observed.mass.shape))
    staged = _searched(start, least_gain) if like is None else _repeated(start, like.factors)
    rates = fit_rates(tally.observed, exposure * in_halved_cells(staged.product), None if like is None else like.rates)
    return Comparison(grid.nodes, grid.levels, staged.factors, grid.columns, tails, edges[1:-1], rates)


def _repeated(start: _Staged, stages: Sequence[Stage]) -> _Staged:
    def attempt(staged: _Staged, stage: Stage) -> _Staged | None:
        return _corrected(staged, (stage.cells, stage.window), -np.inf, stage)

    return add_factors(start, in_turn(stages), attempt)


def _searched(start: _Staged, least_gain: float) -> _Staged:
    """Stages in the worst windows, and then those that span the cube."""

    def attempt(gain: float, staged: _Staged, place: Place) -> _Staged | None:
        return _corrected(staged, _affordable(*place), gain)

    staged = add_factors(start, _worst_place, partial(attempt, _LEAST_WINDOW_GAIN), most=_MOST_WINDOWS)

    # Simpler stages come first and then those with more to mend, so the columns' order does not matter.
    def priority(cells: Cells) -> tuple[int, float]:
        return -cells.count(1), -staged.misfit.merged(cells).excess().mean()

    wholes = [(cells, tuple((0, n) for n in cells)) for cells in sorted(_kinds(start.product.shape), key=priority)]
    return add_factors(staged, in_turn(wholes), partial(attempt, least_gain))


def _worst_place(staged: _Staged, accepted: Sequence[Place], refused: Sequence[Place]) -> Place | None:
    """The window that fits worst, among the kinds of stage that have not been refused."""
    given_up = {cells for cells, _ in refused}
    hopeful = [cells for cells in _kinds(staged.product.shape) if cells not in given_up]
    if not hopeful:
        return None
    (excess, window), cells = max((worst_window(staged.misfit.merged(cells)), cells) for cells in hopeful)
    return (cells, window) if excess >= 2 * _LEAST_WINDOW_GAIN else None


def _kinds(shape: Cells) -> Iterator[Cells]:
    """The cells of the pooled stage, of those along one predictor, and of those over a pair."""
    for order in range(3):
        for used in itertools.combinations(range(len(shape) - 1), order):
            yield *(n if j in used else 1 for j, n in enumerate(shape[:-1])), shape[-1]


def _affordable(cells: Cells, window: Window) -> Place:
    """Halve the longest sides of a window, the level's counting for a quarter, until it is small enough."""
    while True:
        sides = np.array([last - first for first, last in window], float)
        lengths = np.r_[sides[:-1], sides[-1] / 4] * (np.array(cells) % 2 == 0)
        if sides.prod() <= _MOST_CELLS or lengths.max() <= 4:
            return cells, window
        steps = (1 + (lengths == lengths.max())).tolist()
        cells = tuple(n // step for n, step in zip(cells, steps))
        window = tuple((first // step, -(-last // step)) for (first, last), step in zip(window, steps))


def _corrected(start: _Staged, where: Place, least_gain: float, like: Stage | None = None) -> _Staged | None:
    """The start with one more stage, or None if that does not earn enough."""
    counts = start.counts(where)
    if not (counts.observed.mass.sum() > 0 and np.any(counts.expected)):
        return None
    search = Search([like.bandwidth], [like.degree]) if like else _search(*counts.observed.mass.shape)
    fit = fit_correction(start, where, search, _OPTIONS)
    # The last bandwidth at the first degree is the constant.
    return None if fit.scan.score.max() - fit.scan.score[-1, 0] < least_gain else fit.density


def _search(*cells: int) -> Search:
    *predictors, levels = cells
    finest = [*(0.3 / n for n in predictors), 1 / levels]
    ladders = [bandwidth_ladder(_OPTIONS.kernel, f, 1 if predictors else 2) for f in finest]
    return Search(list(itertools.product(*ladders)), [(*[0] * len(predictors), along) for along in _DEGREES])
