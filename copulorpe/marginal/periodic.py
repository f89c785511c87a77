"""Periodic columns. The circle is cut open in two opposite places, and each cut is fitted as an interval.

The blend of the two fits gives neither any weight at its own cut, so it is smooth all the way round.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from copulorpe.distributions.curve import Curve
from copulorpe.errors import InputError
from copulorpe.execution.rows import Block
from copulorpe.ingestion.table import Table
from copulorpe.numerics.arrays import Array, midpoints
from copulorpe.variables.support import Interval

# Enough knots to follow the blend's weights, where the fits themselves have few.
_BLEND_KNOTS = 257


def wrap(x: Array, period: Interval) -> Array:
    """The same places on the circle, from the period's low end up to but not including its high end."""
    low, high = period
    with np.errstate(invalid="ignore"):
        moved = low + (x - low) % (high - low)
    return np.where(((low <= x) & (x < high)) | np.isinf(x), x, np.where(moved >= high, low, moved))


def arcs(low: Any, high: Any, period: Interval) -> list[tuple[Any, Any]]:
    """The two intervals of the period that make up the arc from `low` onward to `high`. The second may be empty."""
    first, last = period
    low, high = (x if hasattr(x, "dtype") else np.asarray(x, float) for x in (low, high))
    low, high = (np.where(np.isinf(x), end, x) for x, end in zip((low, high), period))
    whole, start, stop = high - low >= last - first, wrap(low, period), wrap(high, period)
    crosses = ~whole & (stop < start)
    return [
        (np.where(whole, first, start), np.where(whole | crosses, last, stop)),
        (np.where(crosses, first, np.inf), np.where(crosses, stop, -np.inf)),
    ]


def wrapped_table(table: Table, periods: Sequence[Interval | None]) -> Table:
    """The table with each periodic column inside its period."""
    if not any(periods):
        return table
    pilot, lowest, highest = _wrapped_block(periods, table.pilot), table.lowest.copy(), table.highest.copy()
    for j, period in enumerate(periods):
        if period:
            values = np.append(pilot.columns[j], wrap(np.array([lowest[j], highest[j]]), period))
            lowest[j], highest[j] = np.nanmin(values), np.nanmax(values)
            if lowest[j] == highest[j]:
                raise InputError(f"column {table.names[j]!r} is constant on its circle; leave it out")
    rows = table.rows.map(partial(_wrapped_block, periods))
    return replace(table, rows=rows, pilot=pilot, lowest=lowest, highest=highest)


def _wrapped_block(periods: Sequence[Interval | None], block: Block) -> Block:
    return replace(block, columns=[wrap(x, period) if period else x for x, period in zip(block.columns, periods)])


def cuts(values: Array, counts: Array, length: float) -> tuple[Interval, Interval]:
    """The circle opened where the distinct `values` are sparsest, and opposite, both half-way between two of them."""
    around = np.append(values, values[0] + length)
    middles = midpoints(around)
    first = np.argmax((np.diff(around) / length).round(12) / (counts + np.roll(counts, -1)))
    second = np.argmin(np.abs((middles - middles[first]) % length / length - 0.5 + 1e-9) + (middles == middles[first]))
    return (middles[first], middles[first] + length), (middles[second], middles[second] + length)


def closed(first: Curve, second: Curve, period: Interval) -> Curve:
    """The blend of the fits to the two `cuts`, on the `period`. The second serves only near the first's cut."""
    length = period[1] - period[0]

    def from_cut(x: Array) -> Array:
        return np.abs((x - first.support[0] + length / 2) % length - length / 2)

    knots = np.union1d(wrap(np.append(first.knots, second.knots), period), np.linspace(*period, _BLEND_KNOTS))
    near = np.cos(np.pi * np.minimum(from_cut(knots) / from_cut(np.array(second.support[0])), 0.5)) ** 2
    own, other = (np.interp(wrap(knots, c.support), c.knots, c.heights) for c in (first, second))
    blend = Curve.through(knots, own + near * (other - own), period)
    return replace(blend, name=first.name, units=first.units, description=first.description)
