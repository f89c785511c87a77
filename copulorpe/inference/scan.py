"""The scan statistic: the local significance of every window of a column or a pair, and that of the whole search."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import log_ndtr

from copulorpe.inference.rulers import Ruler
from copulorpe.inference.settings import SEARCH
from copulorpe.numerics.arrays import Array

_TINY = 1e-300
# Simulated searches run in batches of about this many windows, which stay in the cache.
_BATCH_WINDOWS = 1 << 16


@dataclass(frozen=True, eq=False)
class Tally:
    """The rows in each cell: the sums of their weights, of the squares, and of the sizes of the negative ones."""

    weight: Array
    square: Array
    negative: Array

    @property
    def gross(self) -> Array:
        """The sum of the weights' sizes."""
        return self.weight + 2 * self.negative

    @property
    def is_weighted(self) -> bool:
        return not np.array_equal(self.weight, self.square) or bool(self.negative.any())


@dataclass(frozen=True, eq=False)
class Comparison:
    """The rows and the model in the cells of one column or of a pair.

    Attributes
    ----------
    rulers
        One for each axis.
    tally
        The rows.
    shares
        The model's probability of each cell.
    rows
        The number of rows.
    draws
        The number of the model's draws that `shares` was counted from, or 0 if it is exact.
    is_conditional
        Whether the first axis is a predictor. A window is then compared with the rest of its strip of that predictor.
    """

    rulers: Sequence[Ruler]
    tally: Tally
    shares: Array
    rows: int
    draws: int = 0
    is_conditional: bool = False

    @cached_property
    def runs(self) -> list[Array]:
        """For each axis, the runs of cells that are searched. A window is a run on each axis."""
        if len(self.rulers) == 1:
            return [self.rulers[0].runs]
        chosen = []
        for ruler, margin in zip(self.rulers, (self.shares.sum(axis=1), self.shares.sum(axis=0))):
            is_narrow = _run_sums(margin, ruler.runs, 0) <= SEARCH.widest_side
            chosen.append(ruler.runs[is_narrow | (np.diff(ruler.runs)[:, 0] == 1)])
        return chosen

    def within(self, cells: Array) -> Array:
        """The sum over each window, of shape (..., runs) or (..., runs, runs), of an array (..., *cells)."""
        for axis, runs in enumerate(self.runs, -len(self.runs)):
            cells = _run_sums(cells, runs, axis)
        return cells

    def around(self, cells: Array) -> Array:
        """The sum over all that each window is compared with, itself included. It broadcasts against `within`."""
        if self.is_conditional:
            return _run_sums(cells.sum(axis=-1, keepdims=True), self.runs[0], -2)
        return cells.sum(axis=tuple(range(-len(self.runs), 0)), keepdims=True)

    @cached_property
    def window_shares(self) -> Array:
        return self.within(self.shares) / np.maximum(self.around(self.shares), _TINY)


@dataclass(frozen=True, eq=False)
class Counts:
    """For each window, the weight `observed` in it, out of a `total`, and the `share` that the model gives it.

    The observed weight is taken to vary as ``scale * Poisson - shift`` does. Without weights that is a plain count.
    """

    observed: Array
    total: Array
    share: Array
    scale: Array | float = 1.0
    shift: Array | float = 0.0


def window_counts(comparison: Comparison) -> Counts:
    """The counts in every window, with the noise that the weights in and around it give them."""
    tally = comparison.tally
    observed = comparison.within(tally.weight)
    total = np.maximum(comparison.around(tally.weight), 0)
    share = comparison.window_shares
    if not tally.is_weighted:
        return Counts(observed, total, share)
    # The few rows of a window may by chance be light, or all positive, so its neighbourhood is asked too.
    local_scales, local_negative_shares = _local_ratios(tally)
    square = comparison.within(tally.square)
    own_scale = square / np.maximum(comparison.within(tally.gross), _TINY)
    shares = comparison.shares + 1e-100
    nearby_scale = comparison.within(shares * local_scales) / comparison.within(shares)
    scale = np.maximum(own_scale, nearby_scale)
    negative = np.maximum(comparison.within(tally.negative), comparison.within(tally.gross * local_negative_shares))
    # The variance of observed - p total is q^2 V(inside) + p^2 V(outside), with q = 1 - p. The shift is what makes
    # q scale (expected + shift) equal to that. It holds the noise of negative weights, and that of the total.
    rest = np.maximum(1 - share, 0.5)
    variance_outside = comparison.around(tally.square) - square
    shift = 2 * rest * negative
    shift += share**2 * np.maximum(variance_outside / (rest * scale) - total, 0)
    return Counts(observed, total, share, scale, shift)


def local_sigmas(counts: Counts, draws: int) -> Array:
    """The signed root of the likelihood ratio of each window, which is about standard normal under the model.

    It is the Poisson deviance over 1 - share, since the total is fixed. If the shares were counted from `draws`,
    it is that of two samples with a common share. A window with over half the probability gets 0: the rest tells.
    """
    seen = (counts.observed + counts.shift) / counts.scale
    if draws:
        drawn = counts.share * draws
        share = _common_share(counts, seen, drawn, draws)
        deviance = _deviance(drawn, share * draws)
    else:
        share = counts.share
        deviance = np.zeros(())
    deviance = deviance + _deviance(seen, (counts.total * share + counts.shift) / counts.scale)
    roots = np.sqrt(np.maximum(deviance, 0) / np.maximum(1 - share, 0.5))
    return np.copysign(roots, counts.observed - counts.total * counts.share) * (counts.share <= 0.5)


def _deviance(count: Array, mean: Array) -> Array:
    ratio = np.maximum(count, 1e-200) / np.maximum(mean, 1e-100)
    return 2 * (count * np.log(ratio) - count + mean)


def _common_share(counts: Counts, seen: Array, drawn: Array, draws: int) -> Array:
    """The share p that makes both the rows and the draws most likely.

    It solves ``seen / (p + offset) + drawn / p = exposure``, which is a quadratic.
    """
    exposure = counts.total / counts.scale + draws
    if not np.any(counts.shift):
        return (seen + drawn) / exposure
    offset = counts.shift / np.maximum(counts.total, _TINY)
    linear = seen + drawn - exposure * offset
    return (linear + np.sqrt(linear**2 + 4 * exposure * drawn * offset)) / (2 * exposure)


def _local_ratios(tally: Tally) -> tuple[Array, Array]:
    """For each cell, the squared weights and the negative weights, each over the sum of the weights' sizes.

    The sums are over the smallest box around the cell that holds enough effective rows, or else over all cells.
    """
    scales = np.full(tally.weight.shape, tally.square.sum() / tally.gross.sum())
    negative_shares = np.full(tally.weight.shape, tally.negative.sum() / tally.gross.sum())
    radius = 1 << int(np.log2(max(scales.shape)))
    while radius:
        gross = _box_sums(tally.gross, radius)
        square = _box_sums(tally.square, radius)
        is_enough = (gross**2 >= SEARCH.neighbours * square) & (square > 0)
        scales[is_enough] = square[is_enough] / gross[is_enough]
        negative_shares[is_enough] = _box_sums(tally.negative, radius)[is_enough] / gross[is_enough]
        radius //= 2
    return scales, negative_shares


def _box_sums(cells: Array, radius: int) -> Array:
    for axis, length in enumerate(cells.shape):
        runs = np.add.outer(np.arange(length), [-radius, radius + 1]).clip(0, length)
        cells = _run_sums(cells, runs, axis)
    return cells


def _run_sums(cells: Array, runs: Array, axis: int) -> Array:
    """The sum over each run (start, stop) along an axis."""
    zeros = np.zeros_like(np.take(cells, [0], axis))
    if cells.dtype.kind == "i":
        cumulative = np.concatenate([zeros, cells], axis).cumsum(axis).astype(float)
        return np.take(cumulative, runs[:, 1], axis) - np.take(cumulative, runs[:, 0], axis)
    # Differences of cumulative sums would lose a far tail, whose weights can be smaller by many powers of ten.
    sums = np.add.reduceat(np.concatenate([cells, zeros], axis), runs.ravel(), axis)
    return np.take(sums, np.arange(0, runs.size, 2), axis)


@dataclass(frozen=True, eq=False)
class Null:
    """What chance does in some comparisons of one dimension: the sorted largest |sigma| of simulated searches."""

    largest: Array
    comparisons: int
    dimension: int
    windows: float

    def chance(self, sigmas: Array) -> Array:
        """The chance that one comparison has a window with each of these |sigma|, or more.

        Past the simulations it is the local chance times a trials factor. That grows as a power of sigma, as for the
        peaks of any smooth random field, but never beyond the number of windows.
        """
        count = len(self.largest)
        simulated = (count - np.searchsorted(self.largest, sigmas - 1e-9)) / count
        anchor = max(np.quantile(self.largest, 1 - SEARCH.extrapolated_share), 1.0)
        log_local = np.log(2) + log_ndtr(-sigmas)
        log_trials = np.log(SEARCH.extrapolated_share / 2) - log_ndtr(-anchor)
        growth = (1 + self.dimension / 2) * np.log(np.maximum(sigmas / anchor, 1))
        log_trials = np.minimum(log_trials + growth, max(np.log(self.windows), log_trials))
        return np.where(sigmas > anchor + 1e-9, np.exp(log_local + log_trials), np.maximum(simulated, 1 / count))


def simulate_null(comparisons: Sequence[Comparison], rng: np.random.Generator) -> Null:
    """Repeat the search on counts drawn from the model. The comparisons share the simulations evenly."""
    dimension = len(comparisons[0].rulers)
    wanted = SEARCH.column_simulations if dimension == 1 else SEARCH.pair_simulations
    chosen = rng.permutation(len(comparisons))[:wanted]
    each = -(-wanted // len(chosen))
    largest = np.concatenate([_largest_by_chance(comparisons[k], each, rng) for k in chosen])
    windows = np.mean([comparisons[k].window_shares.size for k in chosen])
    return Null(np.sort(largest), len(comparisons), dimension, float(windows))


def _largest_by_chance(comparison: Comparison, count: int, rng: np.random.Generator) -> Array:
    batch = max(_BATCH_WINDOWS // comparison.window_shares.size, 1)
    largest = []
    for first in range(0, count, batch):
        size = min(batch, count - first)
        cells = _multinomial(comparison, comparison.rows, size, rng)
        share = comparison.window_shares
        if comparison.draws:
            share = comparison.within(_multinomial(comparison, comparison.draws, size, rng)) / comparison.draws
        counts = Counts(comparison.within(cells), comparison.around(cells), share)
        largest.append(np.abs(local_sigmas(counts, comparison.draws)).reshape(size, -1).max(axis=1))
    return np.concatenate(largest)


def _multinomial(comparison: Comparison, rows: int, size: int, rng: np.random.Generator) -> Array:
    """Tables of counts, as (size, *cells). Each strip of a predictor keeps its number of rows."""
    shares = comparison.shares / comparison.shares.sum()
    if comparison.is_conditional:
        strips = np.round(rows * shares.sum(axis=1)).astype(int)
        return rng.multinomial(strips, shares.sum(axis=0), (size, len(strips)))
    return rng.multinomial(rows, shares.ravel(), size).reshape(size, *shares.shape)


def global_p(sigmas: Array, nulls: Sequence[Null]) -> Array:
    """The chance of so large a |sigma| anywhere in the search. Comparisons count as independent (Sidak's rule)."""
    with np.errstate(divide="ignore"):
        log_none = sum(null.comparisons * np.log1p(-null.chance(np.abs(sigmas))) for null in nulls)
    return np.abs(np.expm1(log_none))
