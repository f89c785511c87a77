"""Rows in which some real coordinates are hidden: the density of the known ones, and the law of the hidden ones.

Given a component and its Student scale, the hidden coordinates are normal. Taken in a fixed order, each has a linear
regression on the known coordinates and on the hidden ones before it. The regressions are rows of the Cholesky factor
of the component's quadratic form. They depend only on the row's *pattern*, which is the list of its hidden columns.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from copulorpe.execution.interrupts import stop_if_abandoned
from copulorpe.mixtures.boxes import INTERVAL, POINT, sorted_by_pattern
from copulorpe.mixtures.forms import LEAST_KERNEL, QuadraticForms, student_kernel
from copulorpe.numerics.arrays import Array

# The most values in a batch's array of (rows, components), which then stays in the processor's cache; and the most
# in its arrays that have an axis for the hidden columns too.
CACHED_VALUES = 1 << 16
_MOST_VALUES = 1 << 20
_FEWEST_ROWS = 32
# In a smaller sum of kernels, those that were held up at `LEAST_KERNEL` could matter.
_LEAST_TOTAL = 1e20 * LEAST_KERNEL


@dataclass(frozen=True, eq=False)
class Batch:
    """Rows that have equally many hidden columns, sorted by pattern.

    Attributes
    ----------
    rows : ndarray of shape (rows,)
        Their numbers in the table.
    pattern : ndarray of shape (rows,)
        The number of each row's pattern, counted from 0.
    columns : ndarray of shape (patterns, hidden)
        The hidden columns of each pattern, in the order in which they are drawn.
    intervals : int
        So many of the first hidden columns lie in intervals. The others are free.
    """

    rows: Array
    pattern: Array
    columns: Array
    intervals: int

    @property
    def hidden(self) -> int:
        return self.columns.shape[1]

    def by_row(self, values: Array) -> Array:
        """Values that have a first axis for the patterns, for each row. Those of a lone pattern broadcast."""
        return values if len(self.columns) == 1 else values[self.pattern]


def batches(
    kinds: Array, components: int, values: int = CACHED_VALUES, first_free: int | None = None
) -> Iterator[Batch]:
    """Divide rows into batches of about so many `values`, by the (rows, d) `kinds` of their real coordinates.

    The column `first_free` is drawn before any other free column.
    """
    real = kinds.shape[1]
    order, starts = sorted_by_pattern(kinds)
    pattern = np.cumsum(starts) - 1
    distinct = kinds[order[starts]]
    # Sorted by this rank, a pattern has its intervals, its first free column, its other free columns and its points.
    ranks = np.where(distinct == POINT, 3, np.where(distinct == INTERVAL, 0, 2))
    if first_free is not None and first_free < real:
        ranks[ranks[:, first_free] == 2, first_free] = 1
    columns = np.argsort(ranks, axis=1, kind="stable")
    hidden_counts = (ranks < 3).sum(axis=1)
    interval_counts = (ranks == 0).sum(axis=1)

    for hidden, intervals in sorted(set(zip(hidden_counts.tolist(), interval_counts.tolist()))):
        places = np.flatnonzero(((hidden_counts == hidden) & (interval_counts == intervals))[pattern])
        present, own = np.unique(pattern[places], return_inverse=True) if len(distinct) > 1 else (pattern[:1], pattern)
        most_rows = min(values // max(components, real + 1), _MOST_VALUES // (components * max(hidden, 1)))
        most_patterns = max(_MOST_VALUES // (components * max(hidden, 1) * (real + 1)), 1)
        first = 0
        while first < len(places):
            stop_if_abandoned()
            end = min(first + max(most_rows, _FEWEST_ROWS), int(own.searchsorted(own[first] + most_patterns)))
            used = present[own[first] : own[end - 1] + 1]
            yield Batch(order[places[first:end]], own[first:end] - own[first], columns[used, :hidden], intervals)
            first = end


@dataclass(frozen=True, eq=False)
class Conditioned:
    """Each component given the known coordinates of a batch of rows. `condition` makes one.

    Attributes
    ----------
    batch : Batch
    regressions : ndarray of shape (patterns, hidden, d + 1, components)
        The product of one of these with a whole row is that hidden value's standardised residual.
    offsets : ndarray of shape (hidden, rows, components)
        The part of that product which the known coordinates give.
    raw_spreads : ndarray of shape (rows, components)
        The mixture's degrees of freedom, plus the squared distance over the known coordinates.
    log_heights : ndarray of shape (rows or 1, components)
        A component's weight times its density is exp(log_heights) times its spread to the power -df / 2.
    least_spread : int
        The spread at the centre of a component, which is the mixture's degrees of freedom.
    df : int
        The degrees of freedom of the hidden coordinates: those of the mixture, plus the number of known ones.
    """

    batch: Batch
    regressions: Array
    offsets: Array
    raw_spreads: Array
    log_heights: Array
    least_spread: int
    df: int

    @cached_property
    def spreads(self) -> Array:
        """The raw spreads, mended where rounding has made a distance from a thin ridge negative."""
        return self.raw_spreads.clip(self.least_spread, np.inf, out=self.raw_spreads)

    def closeness(self, log_factors: Array | None) -> Array:
        """Each component's weighted density times its factor, to the power 2 / df and on any scale for each row.

        It ranks the components at the cost of one division. `log_factors` and the result are (rows, components).
        """
        log_heights = self._log_heights(log_factors)
        return np.exp((log_heights - log_heights.max(axis=1, keepdims=True)) * (2 / self.df)) / self.spreads

    def log_density(self, log_factors: Array | None) -> Array:
        """The log of the sum of the components' weighted densities, each times its factor."""
        kernels, heights, log_scales = self._terms(log_factors)
        totals = kernels @ heights[0] if len(heights) == 1 else np.einsum("rk,rk->r", kernels, heights)
        return self.shares(log_factors)[1] if totals.min() < _LEAST_TOTAL else log_scales + np.log(totals)

    def shares(self, log_factors: Array | None) -> tuple[Array, Array]:
        """Each component's (rows, components) share of that sum, and the sum's log."""
        densities, heights, log_scales = self._terms(log_factors)
        densities *= heights
        totals = densities @ np.ones(densities.shape[1])
        log_scales = np.full(len(totals), log_scales)
        # Rows that are far from every component need logarithms throughout, which are slower.
        far = np.flatnonzero(totals < _LEAST_TOTAL)
        if len(far):
            log_heights = np.broadcast_to(self._log_heights(log_factors), densities.shape)[far]
            logs = log_heights - self.df / 2 * np.log(self.spreads[far])
            log_scales[far] = logs.max(axis=1)
            densities[far] = np.exp(logs - log_scales[far, None])
            totals[far] = densities[far].sum(axis=1)
        densities *= 1 / totals[:, None]
        return densities, log_scales + np.log(totals)

    def _terms(self, log_factors: Array | None) -> tuple[Array, Array, Array]:
        """Kernels and heights, each at most 1, and the log of the scale that makes their product a weighted density."""
        log_heights = self._log_heights(log_factors)
        top = log_heights.max(axis=1)
        kernels = student_kernel(self.raw_spreads, self.least_spread, self.df)
        return kernels, np.exp(log_heights - top[:, None]), top - self.df / 2 * math.log(self.least_spread)

    def _log_heights(self, log_factors: Array | None) -> Array:
        return self.log_heights if log_factors is None else self.log_heights + log_factors

    @cached_property
    def slopes(self) -> Array:
        """The regressions' coefficients of the hidden columns, as (hidden, hidden, patterns, components)."""
        patterns = np.arange(len(self.batch.columns))
        by_column = self.regressions[patterns, :, self.batch.columns.T]
        return np.ascontiguousarray(by_column.transpose(2, 0, 1, 3))

    def next_normal(self, rows: Array, components: Array, drawn: Array) -> tuple[Array, Array]:
        """The mean and the width, at a Student scale of 1, of the hidden coordinate that follows those `drawn`.

        `rows` and `components` broadcast to some shape, and `drawn` has one more, first axis.
        """
        step = len(drawn)
        count = self.spreads.shape[1]
        places = components if len(self.batch.columns) == 1 else self.batch.pattern[rows] * count + components
        slopes = self.slopes[step, : step + 1].reshape(step + 1, -1).take(places, axis=1)
        offset = self.offsets[step].take(rows * count + components)
        if step:
            offset += np.einsum("s...,s...->...", slopes[:step], drawn)
        width = 1 / slopes[step]
        return -offset * width, width


def condition(forms: QuadraticForms, batch: Batch, x: Array) -> Conditioned:
    """`x` holds the batch's rows, as (rows, d + 1), with 0 for each hidden value."""
    known = x.shape[1] - 1 - batch.hidden
    df = forms.df + known
    log_constant = math.lgamma(df / 2) - math.lgamma(forms.df / 2)
    log_constant += forms.df / 2 * math.log(forms.df) - known / 2 * math.log(math.pi)

    regressions, log_determinants = _regressions(forms, batch.columns)
    spreads = forms.spreads(x)
    offsets = np.empty((batch.hidden, *spreads.shape))
    if batch.hidden:
        ends = np.cumsum(np.bincount(batch.pattern)).tolist()
        for own, first, end in zip(regressions, [0, *ends], ends):
            np.matmul(x[first:end], own, out=offsets[:, first:end])
        # The least distance over all hidden values is the distance over the known ones.
        spreads -= np.einsum("hrk,hrk->rk", offsets, offsets)
    log_heights = batch.by_row(forms.log_heights + log_constant - log_determinants)
    return Conditioned(batch, regressions, offsets, spreads, log_heights, forms.df, df)


def _regressions(forms: QuadraticForms, columns: Array) -> tuple[Array, Array]:
    """Cholesky's method on the hidden columns, the last first, for all patterns and components at once.

    The second result, of shape (patterns, components), is the log-determinant of the factor.
    """
    count, _, size = forms.whitening.shape
    patterns = np.arange(len(columns))
    regressions = np.empty((*columns.shape, size, count))
    log_determinants = np.zeros((len(columns), count))
    for step in reversed(range(columns.shape[1])):
        column = columns[:, step]
        later = regressions[:, step + 1 :]
        remainder = forms.matrices[column]
        if later.size:
            remainder -= np.einsum("psk,psjk->pjk", later[patterns, :, column], later)
        # Only rounding could make a conditional variance exceed the plain one.
        precision = np.maximum(remainder[patterns, column], 1 / forms.variances[column])
        remainder[patterns, column] = precision
        np.multiply(remainder, 1 / np.sqrt(precision)[:, None], out=regressions[:, step])
        log_determinants += np.log(precision) / 2
    return regressions, log_determinants
