"""The start times its LOrPE corrections, which act on the normal score of the start's own level."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial, reduce
from operator import add
from typing import Any

import numpy as np

from copulorpe.conditional.laws import Blend
from copulorpe.conditional.predictors import Predictor
from copulorpe.conditional.sample import Sample, Shuffled
from copulorpe.conditional.scales import FARTHEST, normal_score
from copulorpe.conditional.settings import SETTINGS
from copulorpe.conditional.start import BATCH_ROWS, Start
from copulorpe.correction.staged import Comparison, Corrections, Grid, Scores, fit_comparison
from copulorpe.execution.progress import track
from copulorpe.numerics.arrays import Array
from copulorpe.storage.records import stored
from copulorpe.variables.known import Intervals, between

# The start's own score is infinite at the ends of the scale.
_FARTHEST_IN_START = 30.0
_NEWTON_STEPS, _TOLERANCE = 80, 1e-10


@stored("conditional_correction")
@dataclass(frozen=True, eq=False)
class Correction:
    """A `comparison` density whose predictors are the start's centre and then those at the places `columns`."""

    columns: tuple[int, ...]
    comparison: Comparison

    def describe(self, predictors: Sequence[Predictor]) -> str:
        return self.comparison.describe(["the start's centre", *(predictors[j].name for j in self.columns)])


def fit_corrections(
    start: Start, predictors: Sequence[Predictor], leading: Sequence[int], sample: Sample, all_rows: Shuffled | None
) -> Correction | None:
    """Count the rows by their scores in the members that left them out, and smooth the misfit.

    `all_rows` are those of a table that is larger than the `sample`.
    """
    columns = tuple([j for j in leading if predictors[j].varies][: SETTINGS.corrected_predictors])
    size = sample.weights.sum() ** 2 / (sample.weights @ sample.weights)
    scored = partial(_left_out_scores, start, predictors, columns, _narrowing(start, predictors, sample[:BATCH_ROWS]))
    some = scored(sample)
    if all_rows is None:
        grid = Grid.of(some, max(size, 2))
        tally = grid.count(some)
    else:
        grid = Grid.of(some, size * all_rows.count / len(sample))
        buckets = track(all_rows, "counting rows")
        tally = reduce(add, (grid.count(scored(rows)) for rows in buckets))
    comparison = fit_comparison(tally, grid, least_gain=SETTINGS.stage_gain)
    return Correction(columns, comparison) if comparison.factors else None


def _narrowing(start: Start, predictors: Sequence[Predictor], sample: Sample) -> float:
    """The size of the rows' scores in the whole start, over that in its single members.

    The average of the members is wider than each, and lies nearer the truth. It is that average which is corrected.
    """
    ends = np.column_stack([sample.scores.low, sample.scores.high])

    def size(fold: int | None) -> float:
        below, above = start.at(predictors, sample.x, fold).tails(ends)
        return float(np.abs(normal_score(below.mean(axis=1), above.mean(axis=1))).mean())

    return min(size(None) / float(np.mean([size(fold) for fold in range(start.folds)])), 1.0)


def _left_out_scores(
    start: Start, predictors: Sequence[Predictor], columns: Sequence[int], narrowing: float, sample: Sample
) -> Scores:
    ends = np.column_stack([sample.scores.low, sample.scores.high, sample.window.low, sample.window.high])
    # Ends that are alike, or that bound nothing, need no work.
    needed = np.flatnonzero([True, bool(np.any(ends[:, 1] > ends[:, 0])), sample.is_truncated, sample.is_truncated])
    in_start = np.tile([0.0, -np.inf, -np.inf, np.inf], (len(sample), 1))
    centres = np.empty(len(sample))
    for rows, law in start.left_out(predictors, sample):
        in_start[np.ix_(rows, needed)] = _score_in(law, ends[np.ix_(rows, needed)])
        centres[rows] = law.rough_moments()[0]
    low, high, left, right = narrowing * in_start.T
    axes = [centres, *(predictors[j].score(sample.x[j]) for j in columns)]
    return Scores(axes, between(low, np.maximum(low, high)), Intervals(left, right), sample.weights)


def _score_in(law: Blend, scores: Array) -> Array:
    return normal_score(*law.tails(scores), _FARTHEST_IN_START)


@dataclass(frozen=True, eq=False)
class Corrected:
    """The distribution of the target's score under some conditions. `axes` are the correction's predictors there.

    Methods take and return arrays of shape (conditions, any number), unless they say otherwise.
    """

    start: Blend
    correction: Correction | None
    axes: Sequence[Array]

    @classmethod
    def at(cls, start: Start, correction: Correction | None, predictors: Sequence[Predictor], x: Array) -> "Corrected":
        """Under the conditions `x`, of shape (predictors, conditions)."""
        law = start.at(predictors, x)
        if correction is None:
            return cls(law, None, [])
        return cls(law, correction, [law.rough_moments()[0], *(predictors[j].score(x[j]) for j in correction.columns)])

    def __getitem__(self, conditions: Any) -> "Corrected":
        return Corrected(self.start[conditions], self.correction, [axis[conditions] for axis in self.axes])

    def tails(self, scores: Array) -> tuple[Array, Array]:
        if self.correction is None:
            return self.start.tails(scores)
        corrections = self._corrections(scores.shape[1])
        in_start = _score_in(self.start, scores).ravel()
        below, above = np.exp([corrections.log_cdf(in_start), corrections.log_sf(in_start)])
        return below.reshape(scores.shape), above.reshape(scores.shape)

    def log_ratio(self, scores: Array) -> Array:
        log_ratio = self.start.log_ratio(scores)
        if self.correction is None:
            return log_ratio
        in_start = _score_in(self.start, scores).ravel()
        return log_ratio + self._corrections(scores.shape[1]).log_ratio(in_start).reshape(scores.shape)

    def score_at(self, below: Array, above: Array) -> Array:
        """For each condition, the score that has these positive chances of a lower and of a higher one."""
        if self.correction is None:
            return self._start_inverse(normal_score(below, above, _FARTHEST_IN_START))
        corrections = self._corrections(1)
        from_below = corrections.score_at_cdf(np.log(below))
        from_above = corrections.score_at_sf(np.log(above))
        return self._start_inverse(np.where(below < above, from_below, from_above))

    @cached_property
    def centres_and_spreads(self) -> tuple[Array, Array]:
        """Roughly where each condition's scores lie."""
        mean, square = self.start.rough_moments()
        return mean, np.sqrt(np.maximum(square - mean**2, 1e-12))

    def _corrections(self, repeats: int) -> Corrections:
        assert self.correction is not None
        return self.correction.comparison.at([np.repeat(axis, repeats) for axis in self.axes])

    def _start_inverse(self, wanted: Array) -> Array:
        """Newton's method on the score in the start, which is nearly straight. It bisects where a step would fail."""
        centres, spreads = self.centres_and_spreads
        result = np.clip(centres + spreads * wanted, -FARTHEST, FARTHEST)
        law = self.start
        unsolved = np.arange(len(wanted))
        low, high = np.full(len(wanted), -FARTHEST), np.full(len(wanted), FARTHEST)
        last_step = high - low
        for _ in range(_NEWTON_STEPS):
            scores = result[unsolved]
            reached = _score_in(law, scores[:, None])[:, 0]
            miss = reached - wanted[unsolved]
            low, high = np.where(miss < 0, scores, low), np.where(miss < 0, high, scores)
            log_slope = law.log_ratio(scores[:, None])[:, 0] + (reached**2 - scores**2) / 2
            step = -miss * np.exp(-np.clip(log_slope, -50, 50))
            is_sound = (low <= scores + step) & (scores + step <= high) & (np.abs(step) <= 0.7 * last_step)
            step = np.where(is_sound, step, (low + high) / 2 - scores)
            result[unsolved] = scores + step
            # A Newton step from so near leaves an error of about the square of the miss.
            is_open = ~(is_sound & (miss**2 < _TOLERANCE)) & (high - low > _TOLERANCE**1.3)
            if not is_open.any():
                break
            last_step = np.abs(step)
            if not is_open.all():
                law = law[is_open]
                unsolved, low, high, last_step = (values[is_open] for values in (unsolved, low, high, last_step))
        return result


def cell_chances(law: Corrected, edges: Array) -> Array:
    """The chance of each cell between sorted `edges` of the score, of shape (conditions, cells)."""
    below, above = law.tails(edges)
    return np.maximum(np.where(below[:, 1:] < 0.5, np.diff(below), -np.diff(above)), 0)
