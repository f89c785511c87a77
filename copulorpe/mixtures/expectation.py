"""The E step of EM: each row's responsibilities, and each component's sums over its rows.

The step is exact for rows of points, and stochastic for the others. A gap is integrated out of the responsibilities,
and then drawn from each responsible component. A value in an interval stands at a point of it, which one step of
Gibbs sampling moves each time.

The sums run over the shares that are large enough to count. Rows of points have two quicker ways: over all shares
where the components overlap, and over a shortlist that serves for several steps where the components are many.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from copulorpe.execution.interrupts import stop_if_abandoned
from copulorpe.mixtures.boxes import FREE, INTERVAL, POINT
from copulorpe.mixtures.cells import TableValues
from copulorpe.mixtures.forms import from_products, products
from copulorpe.mixtures.hidden import CACHED_VALUES, Conditioned, batches, condition
from copulorpe.mixtures.model import Mixture, known_points
from copulorpe.mixtures.sample import Sample
from copulorpe.mixtures.settings import SETTINGS
from copulorpe.mixtures.shortlist import Shortlist, by_component
from copulorpe.mixtures.truncated import truncated_normal
from copulorpe.numerics.arrays import Array

# Lower odds are raised to these, since arithmetic on numbers near underflow is very slow.
_LEAST_LOG_ODDS = -40.0


@dataclass(frozen=True, eq=False)
class Sums:
    """The sufficient statistics of each component.

    Attributes
    ----------
    rows : ndarray of shape (components,)
        The sum of its shares of the rows.
    moments : ndarray of shape (components, d + 1, d + 1)
        The sum of x x', each weighted by the share and by the row's expected precision.
    counts : ndarray of shape (cells, components)
        The sum of its shares of the rows in each cell of the tables.
    """

    rows: Array
    moments: Array
    counts: Array


@dataclass(frozen=True, eq=False)
class _Shares:
    """The shares of rows in components that are large enough to count. Each array has an entry for each share.

    A Student row is a normal one with a random precision. Its expectation, in `precisions`, is less for a far row.
    """

    rows: Array
    components: Array
    shares: Array
    precisions: Array


class _Intervals(NamedTuple):
    """The rows whose value in one column lies in an interval, and the ends of those intervals."""

    column: int
    rows: Array
    low: Array
    high: Array


class Expectation:
    """The E step on one sample, which remembers where the values in intervals stand."""

    def __init__(self, sample: Sample, components: int) -> None:
        kinds = sample.boxes.kinds(sample.real)
        only_gaps = np.where(kinds == FREE, FREE, POINT)
        batched = list(batches(only_gaps, components, 2 * CACHED_VALUES))
        # The rows are stored batch after batch.
        order = np.concatenate([batch.rows for batch in batched])
        ends = np.cumsum([len(batch.rows) for batch in batched]).tolist()
        self._batches = [(batch, slice(first, end)) for batch, first, end in zip(batched, [0, *ends], ends)]
        self._x = known_points(sample.x[order], only_gaps[order])
        self._weights = sample.weights[order]
        self._sample = sample
        self._order = order
        self._is_gap = kinds[order] == FREE
        boxes = sample.boxes[order]
        self._intervals = []
        for column, own in enumerate(kinds[order].T):
            if len(rows := np.flatnonzero(own == INTERVAL)):
                self._intervals.append(_Intervals(column, rows, boxes.low[rows, column], boxes.high[rows, column]))
        self._has_only_points = bool(np.all(kinds == POINT))
        self._is_dense = False
        is_large = len(sample) * components >= SETTINGS.least_shortlisted_shares
        self._is_shortlisted = self._has_only_points and not sample.axes and is_large
        self._shortlist: Shortlist | None = None
        self._steps_taken = 0
        self._shortlist_expiry = 0
        self._tables = [
            TableValues.of(sample.cells, *boxes[place].levels(sample.real)) if sample.axes else None
            for _, place in self._batches
        ]

    def points(self) -> Array | None:
        """The sample's `x`, with the values in intervals where they now stand. None if there are no such values."""
        if not self._intervals:
            return None
        x = self._sample.x.copy()
        for column, rows, _, _ in self._intervals:
            x[self._order[rows], column] = self._x[rows, column]
        return x

    def sums(self, mixture: Mixture, rng: np.random.Generator) -> Sums:
        self._steps_taken += 1
        if self._is_shortlisted and self._steps_taken == 1:
            self._is_dense = self._overlap(mixture) > SETTINGS.dense_share(mixture.real)
        if self._is_dense:
            return self._dense_sums(mixture)
        if self._is_shortlisted:
            return self._shortlisted_sums(mixture)
        return self._sparse_sums(mixture, rng)

    def _overlap(self, mixture: Mixture) -> float:
        """The share of the components in which a row counts, on average over the first batch."""
        batch, rows = self._batches[0]
        conditioned = condition(mixture.forms, batch, self._x[rows])
        closeness = conditioned.closeness(None)
        places, _ = _likely(closeness, conditioned.df, SETTINGS.least_responsibility)
        return len(places) / closeness.size

    def _shortlisted_sums(self, mixture: Mixture) -> Sums:
        """The sums over a shortlist. It is renewed when a component has been dropped, or when it has grown old."""
        stop_if_abandoned()
        count = len(mixture.weights)
        if self._shortlist is None or len(self._shortlist.runs) != count or self._steps_taken > self._shortlist_expiry:
            found = []
            for batch, rows in self._batches:
                conditioned = condition(mixture.forms, batch, self._x[rows])
                places, _ = _likely(conditioned.closeness(None), conditioned.df, SETTINGS.least_shortlisted_odds)
                found.append(places + count * rows.start)
            rows_of_pairs, components = np.divmod(np.concatenate(found), count)
            self._shortlist = Shortlist.of(self._x, rows_of_pairs, components, count)
            # The components move less and less, so that each shortlist lasts longer than the one before.
            self._shortlist_expiry = self._steps_taken + min(1 + self._steps_taken // 2, SETTINGS.most_shortlist_reuses)
        totals, moments = self._shortlist.sums(mixture.forms, self._weights)
        return Sums(totals, moments, np.zeros(mixture.heights.shape))

    def _dense_sums(self, mixture: Mixture) -> Sums:
        """The sums over the shares of rows of points in all components, by matrix products."""
        coefficients = mixture.forms.coefficients.T
        is_large = len(self._x) >= SETTINGS.single_precision_rows
        is_broad = np.abs(coefficients).max() < SETTINGS.single_precision_coefficient
        precision = np.float32 if is_large and is_broad else np.float64
        df = mixture.df + mixture.real
        totals = np.zeros(len(coefficients))
        moments = np.zeros(coefficients.shape)
        counts = np.zeros(mixture.heights.shape)
        for (_, rows), tables in zip(self._batches, self._tables):
            stop_if_abandoned()
            row_products = products(self._x[rows].astype(precision))
            weights = self._weights[rows].astype(precision)
            # The spreads and the shares are (components, rows).
            spreads = coefficients.astype(precision) @ row_products
            spreads.clip(mixture.df, np.inf, out=spreads)
            logs = np.log(spreads)
            logs *= -df / 2
            logs += mixture.forms.log_heights[:, None].astype(precision)
            if tables:
                logs += tables.log_factors(mixture.heights, mixture.log_heights).T
            shares = _divided_among_components(weights, logs)
            totals += shares.sum(axis=1)
            if tables:
                counts += tables.counts(mixture.heights, shares.T)
            # A row's expected precision is df over its spread.
            shares /= spreads
            moments += df * (shares @ row_products.T)
        return Sums(totals, from_products(moments, mixture.real + 1), counts)

    def _sparse_sums(self, mixture: Mixture, rng: np.random.Generator) -> Sums:
        """The sums over the shares that are large enough to count. If those are many, the later steps are dense."""
        counts = np.zeros(mixture.heights.shape)
        found = []
        points = []
        for (batch, rows), tables in zip(self._batches, self._tables):
            stop_if_abandoned()
            x = self._x[rows]
            conditioned = condition(mixture.forms, batch, x)
            log_factors = tables.log_factors(mixture.heights, mixture.log_heights) if tables else None
            own = _responsibilities(conditioned, log_factors, self._weights[rows])
            if tables:
                dense = np.zeros(conditioned.spreads.shape)
                dense[own.rows, own.components] = own.shares
                counts += tables.counts(mixture.heights, dense)
            points.append(_completed(conditioned, x, own, rng))
            found.append((own.rows + rows.start, own.components, own.shares, own.precisions))

        shares = _Shares(*map(np.concatenate, zip(*found)))
        completed = np.concatenate(points)
        if self._intervals:
            self._move_within_intervals(mixture, shares, completed, rng)
        count = len(mixture.weights)
        filled_share = len(shares.rows) / (len(self._x) * count)
        self._is_dense = self._has_only_points and filled_share > SETTINGS.dense_share(mixture.real)
        return Sums(np.bincount(shares.components, shares.shares, count), _moments(shares, completed, count), counts)

    def _move_within_intervals(
        self, mixture: Mixture, shares: _Shares, completed: Array, rng: np.random.Generator
    ) -> None:
        """Draw a component for each row, and then each value in an interval given all the row's other values."""
        starts = np.flatnonzero(np.diff(shares.rows, prepend=-1))
        ends = np.append(starts[1:], len(shares.rows))
        # Each row's shares add up to 1 here, so the running sum reaches r at the start of row r.
        running = np.cumsum(shares.shares / self._weights[shares.rows])
        picks = running.searchsorted(np.arange(len(starts)) + rng.random(len(starts))).clip(starts, ends - 1)
        x = completed.take(picks, axis=0)
        components = shares.components[picks]
        precisions = shares.precisions[picks]
        for column, rows, low, high in self._intervals:
            slopes = mixture.forms.matrices[column].T.take(components[rows], axis=0)
            own = x.take(rows, axis=0)
            mean = own[:, column] - np.einsum("rj,rj->r", slopes, own) / slopes[:, column]
            width = 1 / np.sqrt(precisions[rows] * slopes[:, column])
            scores, _ = truncated_normal((low - mean) / width, (high - mean) / width, rng.random(len(rows)))
            x[rows, column] = mean + width * scores
        x[:, :-1][self._is_gap] = 0
        self._x = x


def _divided_among_components(weights: Array, logs: Array) -> Array:
    """Each row's weight, divided in proportion to exp(logs). The result overwrites the (components, rows) logs."""
    logs -= logs.max(axis=0)
    shares = np.exp(logs.clip(_LEAST_LOG_ODDS, 0, out=logs), out=logs)
    shares *= weights / shares.sum(axis=0)
    return shares


def _likely(closeness: Array, df: int, least_odds: float) -> tuple[Array, Array]:
    """The flat places of the components with these odds against their row's likeliest, and that one's closeness."""
    # Along rows, `argmax` is twice as fast as `max`.
    closest = closeness[np.arange(len(closeness)), closeness.argmax(axis=1)]
    return np.flatnonzero(closeness >= closest[:, None] * least_odds ** (2 / df)), closest


def _responsibilities(conditioned: Conditioned, log_factors: Array | None, weights: Array) -> _Shares:
    """Divide each row's weight among its likely components. The shares are listed row by row."""
    closeness = conditioned.closeness(log_factors)
    likely, closest = _likely(closeness, conditioned.df, SETTINGS.least_responsibility)
    rows = likely // closeness.shape[1]
    components = likely - rows * closeness.shape[1]
    odds = np.exp(conditioned.df / 2 * np.log(closeness.take(likely) / closest[rows]))
    shares = odds * (weights / np.bincount(rows, odds, len(weights)))[rows]
    return _Shares(rows, components, shares, conditioned.df / conditioned.spreads.take(likely))


def _completed(conditioned: Conditioned, x: Array, shares: _Shares, rng: np.random.Generator) -> Array:
    """The row of each share, as (shares, d + 1), with its gaps drawn from the share's component."""
    batch = conditioned.batch
    points = x.take(shares.rows, axis=0)
    if batch.hidden:
        values = rng.standard_normal((batch.hidden, len(points))) / np.sqrt(shares.precisions)
        for step in range(batch.hidden):
            mean, width = conditioned.next_normal(shares.rows, shares.components, values[:step])
            values[step] = mean + width * values[step]
        np.put_along_axis(points, batch.columns[batch.pattern[shares.rows]], values.T, axis=1)
    return points


def _moments(shares: _Shares, points: Array, count: int) -> Array:
    """Each component's weighted sum of x x', by one matrix product over its own rows."""
    order, runs = by_component(shares.components, count)
    scaled = points.take(order, axis=0)
    scaled *= np.sqrt(shares.shares * shares.precisions)[order, None]
    moments = np.empty((count, points.shape[1], points.shape[1]))
    for own, run in zip(moments, runs):
        rows = scaled[run]
        np.dot(rows.T, rows, out=own)
    return moments
