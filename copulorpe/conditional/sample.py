"""Rows as the conditional fit sees them, and a shuffle of more of them than memory holds."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from tempfile import SpooledTemporaryFile
from typing import IO, Any

import numpy as np
from scipy.special import ndtr, ndtri

from copulorpe.conditional.scales import FARTHEST, normal_score, scores_between
from copulorpe.execution.progress import track
from copulorpe.execution.rows import Block, Rows
from copulorpe.marginal.model import Marginal
from copulorpe.marginal.rounding import Rounding
from copulorpe.numerics.arrays import Array
from copulorpe.numerics.random import hashed_uniforms
from copulorpe.variables.known import Intervals

# The numbers that are shuffled in memory at once.
_BUCKET_VALUES = 1 << 22


@dataclass(frozen=True, eq=False)
class Sample:
    """Some rows.

    Attributes
    ----------
    x : ndarray (predictors, rows)
        The codes of the predictors.
    scores, window : Intervals
        What is known of each target's score, and the scores between which its row could have been seen.
    weights : ndarray
        They may be negative.
    lots : ndarray
        A uniform number for each row, which assigns it to a fold.
    """

    x: Array
    scores: Intervals
    window: Intervals
    weights: Array
    lots: Array

    def __len__(self) -> int:
        return len(self.weights)

    def __getitem__(self, rows: Any) -> "Sample":
        return Sample(self.x[:, rows], self.scores[rows], self.window[rows], self.weights[rows], self.lots[rows])

    @property
    def safe_weights(self) -> Array:
        """A likelihood has no maximum under negative weights. So starts ignore them, and the corrections count them."""
        return np.maximum(self.weights, 0)

    @property
    def is_truncated(self) -> bool:
        return bool(np.any(self.window.high - self.window.low < 2 * FARTHEST))

    def folds(self, count: int) -> Array:
        return (self.lots * count).astype(int)

    def drawn_scores(self, rng: np.random.Generator) -> Array:
        """A score for each row, drawn from the marginal within what is known of it."""
        bottom = ndtr(self.scores.low)
        levels = bottom + rng.random(len(self)) * (ndtr(self.scores.high) - bottom)
        return np.clip(ndtri(levels), self.scores.low, self.scores.high)

    def packed(self) -> Array:
        """A row of numbers for each row."""
        ends = (self.scores.low, self.scores.high, self.window.low, self.window.high)
        return np.column_stack([*ends, self.weights, self.lots, *self.x])

    @classmethod
    def unpacked(cls, rows: Array) -> "Sample":
        low, high, left, right, weights, lots = rows.T[:6]
        return cls(np.ascontiguousarray(rows.T[6:]), Intervals(low, high), Intervals(left, right), weights, lots)


@dataclass(frozen=True, eq=False)
class Reader:
    """Makes samples of blocks whose first column is the target. The predictors are the columns in `order`."""

    marginal: Marginal
    rounding: Rounding | None
    order: Sequence[int]

    def __call__(self, block: Block) -> Sample:
        block = block.take(~np.isnan(block.columns[0]))
        x = np.array([block.columns[j] for j in self.order]).reshape(len(self.order), len(block))
        scores = self._scores(block)
        window = self._window(block, scores)
        seen = scores.map(lambda end: np.clip(end, window.low, window.high))
        return Sample(x, seen, window, block.weights_or_ones, _lots([block.columns[0], *x]))

    def _window(self, block: Block, scores: Intervals) -> Intervals:
        left, right = block.window(0)
        if np.isinf(left).all() and np.isinf(right).all():
            return Intervals(np.full(len(block), -FARTHEST), np.full(len(block), FARTHEST))
        window = self._strictly_between(left, right)
        # An exact value that sits on its limit shows that the limit itself can be seen.
        y = np.where(block.censoring.get(0, 0) == 0, block.columns[0], np.nan)
        is_discrete = self.marginal.steps is not None or np.isin(y, self.marginal.atom_places)
        low = np.where((y == left) & is_discrete, scores.low, window.low)
        high = np.where((y == right) & is_discrete, scores.high, window.high)
        return Intervals(low, high)

    def _scores(self, block: Block) -> Intervals:
        marginal = self.marginal
        y = block.columns[0] if marginal.steps is None else marginal.steps.snap(block.columns[0])
        low = high = y
        if self.rounding is not None and marginal.steps is None and not marginal.coding.is_as_recorded:
            low, high = (np.where(np.isin(y, marginal.atom_places), y, end) for end in self.rounding.spans(y))
        exact = scores_between(marginal, low, high)
        if 0 not in block.censoring:
            return exact
        bottom, top = block.bounds(0)
        censored = self._strictly_between(bottom, top)
        # An interval holds its top.
        has_top = (block.censoring[0] > 0) & np.isfinite(top)
        highest = np.where(has_top, scores_between(marginal, top, top).high, censored.high)
        is_exact = bottom == top
        return Intervals(np.where(is_exact, exact.low, censored.low), np.where(is_exact, exact.high, highest))

    def _strictly_between(self, low: Array, high: Array) -> Intervals:
        first = normal_score(self.marginal.lower_tail(low), self.marginal.upper_tail(low))
        last = np.where(np.isfinite(high), scores_between(self.marginal, high, high).low, FARTHEST)
        return Intervals(first, np.maximum(first, last))


def _lots(columns: Sequence[Array]) -> Array:
    """A uniform number for each row, from its values alone.

    True copies of a row share their lot, so that no start is judged on a row that it saw. Rows that are equal by
    chance, as they are when all their values are common, draw their own. Otherwise a whole cell of a table would be
    left out at once.
    """
    shared = hashed_uniforms(0, columns, repeats_differ=False)
    distinct, firsts, which = np.unique(shared, return_index=True, return_inverse=True)
    if len(distinct) == len(shared):
        return shared
    frequencies = np.array([_frequencies(column)[firsts] for column in columns])
    expected_twins = len(distinct) * frequencies.prod(axis=0)
    is_copy = (frequencies.min(axis=0) < 0.02) & (expected_twins < 0.05)
    return np.where(is_copy[which], shared, hashed_uniforms(0, columns))


def _frequencies(values: Array) -> Array:
    _, which, counts = np.unique(values, return_inverse=True, return_counts=True)
    return np.asarray(counts[which] / len(values))


def with_blanked_copies(sample: Sample, rng: np.random.Generator) -> Sample:
    """The rows, and copies of a quarter of them with a gap each, so that networks learn gaps that the rows lack.

    Columns that have enough gaps of their own are left alone, since those may say something of the target.
    """
    wanting = np.flatnonzero(np.isnan(sample.x).mean(axis=1) < 0.01)
    if not len(wanting):
        return sample
    copies = rng.choice(len(sample), len(sample) // 4, replace=False)
    both = sample[np.append(np.arange(len(sample)), copies)]
    x = both.x.copy()
    x[rng.choice(wanting, len(copies)), len(sample) + np.arange(len(copies))] = np.nan
    return replace(both, x=x)


class Shuffled:
    """All the rows of a table, dealt at random into buckets that each fit in memory. Iterate for the buckets."""

    def __init__(self, file: IO[bytes], buckets: int, width: int) -> None:
        self._file = file
        self._width = width
        self._pieces: list[list[tuple[int, int]]] = [[] for _ in range(buckets)]
        self._rng = np.random.default_rng(0)
        self.count = 0

    def add(self, sample: Sample) -> None:
        buckets = (self._rng.random(len(sample)) * len(self._pieces)).astype(int)
        order = np.argsort(buckets, kind="stable")
        ends = np.cumsum(np.bincount(buckets, minlength=len(self._pieces)))
        for pieces, rows in zip(self._pieces, np.split(sample.packed()[order], ends[:-1])):
            pieces.append((self._file.tell(), rows.nbytes))
            self._file.write(rows.tobytes())
        self.count += len(sample)

    def __iter__(self) -> Iterator[Sample]:
        for pieces in self._pieces:
            rows = np.frombuffer(b"".join(self._read(*piece) for piece in pieces))
            if len(rows):
                yield Sample.unpacked(rows.reshape(-1, self._width))

    def _read(self, offset: int, size: int) -> bytes:
        self._file.seek(offset)
        return self._file.read(size)


@contextmanager
def shuffled(rows: Rows, count: int, read: Reader) -> Iterator[Shuffled]:
    """Read about `count` rows once, into a temporary file if they are many. A sorted table would mislead training."""
    width = 6 + len(read.order)
    with SpooledTemporaryFile(2 * 8 * _BUCKET_VALUES) as file:
        store = Shuffled(file, math.ceil(count * width / _BUCKET_VALUES), width)
        for part in track(rows.parts, "shuffling rows"):
            for block in (part.compute() if rows.lazy else part).split():
                for step in rows.steps:
                    block = step(block)
                store.add(read(block))
        yield store
