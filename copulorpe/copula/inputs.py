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


def refuse_redundant(table: Table) -> None:
    """Refuse constant columns and monotone functions of others, unless their kind is "auto". They have no density."""
    is_constant = table.lowest == table.highest
    faults = [
        f"column {name!r} is constant ({table.codings[j].show(table.lowest[j])})"
        for j, name in enumerate(table.names)
        if is_constant[j] and (name not in table.automatic or is_constant.all())
    ]
    if is_constant.all():
        raise InputError(f"{' and '.join(faults)}, so there is no density; give a column that varies")
    places = [j for j, name in enumerate(table.names) if name not in table.automatic]
    names = [table.names[j] for j in places]
    faults += _monotone_faults(names, [table.pilot.columns[j] for j in places], [table.codings[j] for j in places])
    if faults:
        raise InputError(
            f"{' and '.join(faults)}, so there is no joint density; leave out what is redundant, or keep it as derived "
            'columns with fit(..., kinds="auto")'
        )


def refuse_monotone(names: Sequence[str], values: Sequence[Array], codings: Sequence[Coding]) -> None:
    """Refuse columns in memory that are monotone functions of others."""
    if faults := _monotone_faults(names, values, codings):
        raise InputError(f"{' and '.join(faults)}, so they have no joint density; leave one of each pair out")


def is_monotone_function(targets: Array, x: Array) -> Array:
    """Which rows of `targets` only rise or only fall with x, and are equal where x is. Gaps are passed over."""
    order = np.argsort(x)[: np.count_nonzero(~np.isnan(x))]
    steps = np.nan_to_num(np.diff(targets[:, order], axis=1))
    is_tied = np.diff(x[order]) == 0
    is_monotone = (steps >= 0).all(axis=1) | (steps <= 0).all(axis=1)
    return np.asarray(is_monotone & ~steps[:, is_tied].any(axis=1))


def _monotone_faults(names: Sequence[str], values: Sequence[Array], codings: Sequence[Coding]) -> list[str]:
    """A clause for each column that is a monotone function of another."""
    places = [j for j, coding in enumerate(codings) if not coding.has_labels]
    glance = np.array([values[j][:: 1 + len(values[j]) // _GLANCE_ROWS] for j in places])
    faults: dict[int, str] = {}
    for source, x in zip(places, glance):
        for target in np.array(places)[is_monotone_function(glance, x)].tolist():
            is_new = target != source and source not in faults and target not in faults
            if is_new and _is_function(values[target], values[source], codings[target]):
                faults[target] = f"column {names[target]!r} is a monotone function of {names[source]!r}"
    return list(faults.values())


def _is_function(y: Array, x: Array, coding: Coding) -> bool:
    has_both = ~(np.isnan(x) | np.isnan(y))
    x = x[has_both]
    y = y[has_both]
    distinct = len(np.unique(y))
    # A few integers that go together, as one-hot columns do, have sound probabilities.
    one_to_one = not coding.is_as_recorded and distinct == len(np.unique(x)) > 1 and len(x) >= 3 * _LEAST_DISTINCT
    return bool(is_monotone_function(y[None], x)[0]) and (distinct >= _LEAST_DISTINCT or one_to_one)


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
