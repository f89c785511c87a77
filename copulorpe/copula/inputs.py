"""Checks on the columns of a copula, and the intervals that tied values on the unit cube stand for."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from copulorpe.errors import InputError, warn
from copulorpe.execution.rows import Block
from copulorpe.ingestion.coding import Coding
from copulorpe.ingestion.table import Table
from copulorpe.numerics.arrays import Array
from copulorpe.variables.known import Intervals, Known, Points

_GLANCE_ROWS = 128
# With fewer distinct values than this, two columns can be in the same order by chance.
_LEAST_DISTINCT = 10


def refuse_functions(table: Table) -> None:
    """Refuse a column that is a monotone function of another: the two have no joint density."""
    refuse_monotone(table.names, table.pilot.columns, table.codings)


def refuse_monotone(names: Sequence[str], values: Sequence[Array], codings: Sequence[Coding]) -> None:
    """As `refuse_functions`, for columns in memory."""
    places = [j for j, coding in enumerate(codings) if not coding.has_labels]
    columns = [values[j] for j in places]
    glance = np.array([x[:: 1 + len(x) // _GLANCE_ROWS] for x in columns])
    for source, x in enumerate(glance):
        for target in np.flatnonzero(_is_monotone_function(glance, x)).tolist():
            if target != source and _is_function(columns[target], columns[source], codings[places[target]]):
                raise InputError(
                    f"column {names[places[target]]!r} is a monotone function of "
                    f"{names[places[source]]!r}, so the two have no joint density; leave one of them out"
                )


def _is_function(y: Array, x: Array, coding: Coding) -> bool:
    both = ~(np.isnan(x) | np.isnan(y))
    x, y = x[both], y[both]
    distinct = len(np.unique(y))
    # A few integers that go together, as one-hot columns do, have sound probabilities.
    one_to_one = not coding.is_as_recorded and distinct == len(np.unique(x)) > 1 and len(x) >= 3 * _LEAST_DISTINCT
    return bool(_is_monotone_function(y[None], x)[0]) and (distinct >= _LEAST_DISTINCT or one_to_one)


def _is_monotone_function(targets: Array, x: Array) -> Array:
    """Steps to and from gaps count for nothing."""
    order = np.argsort(x)[: np.count_nonzero(~np.isnan(x))]
    steps, tied = np.nan_to_num(np.diff(targets[:, order], axis=1)), np.diff(x[order]) == 0
    return np.asarray(((steps >= 0).all(axis=1) | (steps <= 0).all(axis=1)) & ~steps[:, tied].any(axis=1))


def unit_spans(table: Table) -> Callable[[Block], Block]:
    """Check that the table lies on the unit cube. A column with ties is ranked anew, so that each tied
    value fills its own stretch of [0, 1], however the caller ranked it."""
    table.check_support([(0.0, 1.0)] * len(table.names))
    weights = table.pilot.weights_or_ones
    rankings = []
    for name, u in zip(table.names, table.pilot.columns):
        values, place, counts = np.unique(u, return_inverse=True, return_counts=True)
        levels = np.concatenate([[0], np.cumsum(np.bincount(place, weights))]) / weights.sum()
        levels = np.maximum.accumulate(levels.clip(0, 1))
        tied = counts.max() > max(3, len(u) / 1000) or len(values) < 0.8 * len(u)
        rankings.append((values, levels) if tied else None)
        distance = np.maximum(levels[:-1] - values, values - levels[1:]).max()
        if distance > 0.05 + 2.5 / np.sqrt(min(table.size, len(u))):
            warn(f"column {name!r} is far from uniform; give ranks or CDF values, or use fit for raw data")
    return partial(_spans, rankings)


def _spans(rankings: Sequence[tuple[Array, Array] | None], block: Block) -> Block:
    def span(u: Array, ranking: tuple[Array, Array] | None) -> Known:
        if ranking is None:
            return Points(u)
        values, levels = ranking
        return Intervals(levels[np.searchsorted(values, u, "left")], levels[np.searchsorted(values, u, "right")])

    return Block(list(map(span, block.columns, rankings)), block.weights)
