"""Telling apart the intervals of one column on the cube: repeated values, and values that are only partly known."""

from dataclasses import dataclass

import numpy as np

from copulorpe.copula.cube.corrected import NARROW
from copulorpe.execution.rows import Block
from copulorpe.numerics.arrays import Array
from copulorpe.variables.known import Intervals

# A repeated value that fills less of its axis than this is smaller than a correction's cells.
LEAST_TIE = 0.01
# An interval is no tie if the finer values within it weigh more than this share of its own rows.
_MOST_INSIDE = 0.02
# An atom holds at least so many rows, and its stretch is so many times as wide as those of its neighbours.
LEAST_ATOM_ROWS = 5
_ATOM_CONTRAST = 4.0
_MOST_ATOMS = 3
# Two ends of intervals are the same place if they differ by no more than this.
_ROUNDING = 1e-9


def incomplete_columns(values: Block) -> list[bool]:
    """Whether each column has gaps or censored values, in rows that are still in their own units."""
    return [place in values.censoring or bool(np.isnan(x).any()) for place, x in enumerate(values.columns)]


def find_ties(low: Array, high: Array, weights: Array) -> Array:
    """The stretches that repeated values fill, in rising order, as (ties, 2).

    A tie holds about its own share of the rows. The interval of a censored value holds other values, and is not one.
    """
    width = high - low
    is_wide = (width > LEAST_TIE) & (width < 1)
    intervals, which = distinct_intervals(low[is_wide], high[is_wide])
    own_weights = np.bincount(which, weights[is_wide], len(intervals))
    is_common = own_weights > LEAST_TIE / 2 * weights[width < 1].sum()
    is_narrow = width <= LEAST_TIE
    others_inside = _weight_inside(intervals, (low + high)[is_narrow] / 2, weights[is_narrow])
    common = intervals[is_common & (others_inside <= _MOST_INSIDE * own_weights)]
    starts, ends = common.T
    overlaps = np.minimum.outer(ends, ends) - np.maximum.outer(starts, starts) > _ROUNDING
    is_wider = np.greater.outer(ends - starts, ends - starts)
    return common[~(overlaps & is_wider).any(axis=1)]


def _weight_inside(intervals: Array, points: Array, weights: Array) -> Array:
    """The weight of the points that lie strictly within each interval."""
    if not len(intervals):
        return np.zeros(0)
    order = np.argsort(points)
    below = np.r_[0, np.cumsum(weights[order])]
    first, last = np.searchsorted(points[order], (intervals + np.array([_ROUNDING, -_ROUNDING])).T)
    return below[last] - below[first]


def distinct_intervals(low: Array, high: Array) -> tuple[Array, Array]:
    """The distinct intervals in rising order, as (intervals, 2), and the place of each given one among them."""
    lows, which_low = np.unique(low, return_inverse=True)
    highs, which_high = np.unique(high, return_inverse=True)
    pairs, which = np.unique(which_low * len(highs) + which_high, return_inverse=True)
    first, second = np.divmod(pairs, max(len(highs), 1))
    return np.column_stack([lows[first], highs[second]]), which


def is_incomplete(low: Array, high: Array, ties: Array) -> Array:
    """Which values are gaps or censored. Their intervals are not ties, and are wide or run to an end of the axis."""
    width = high - low
    is_open = (width > LEAST_TIE) & ((low <= 0) | (high >= 1))
    incomplete = is_open | (width > NARROW)
    if len(ties):
        nearest = ties[np.searchsorted(ties[:-1, 0], low - _ROUNDING)]
        incomplete &= (np.abs(nearest[:, 0] - low) > _ROUNDING) | (np.abs(nearest[:, 1] - high) > _ROUNDING)
    return incomplete


@dataclass(frozen=True)
class Atom:
    """A value of an ordered column that is far commoner than its neighbours, and the stretch that it fills."""

    column: int
    low: float
    high: float

    def holds(self, block: Block) -> Array:
        """Which rows of a block on the cube have this value."""
        known = block.columns[self.column]
        return (np.abs(known.low - self.low) <= _ROUNDING) & (np.abs(known.high - self.high) <= _ROUNDING)


def find_atoms(column: int, known: Intervals) -> list[Atom]:
    """The few widest atoms of a column."""
    intervals, which = distinct_intervals(known.low, known.high)
    widths = intervals[:, 1] - intervals[:, 0]
    counts = np.bincount(which)
    beside = np.maximum(np.r_[0, widths[:-1]], np.r_[widths[1:], 0])
    # An atom holds about its own share of the rows, which a gap or a censored value does not.
    is_filled = (counts >= LEAST_ATOM_ROWS) & (counts > widths * len(known) / 2) & (widths < 1)
    found = np.flatnonzero(is_filled & (widths > _ATOM_CONTRAST * beside))
    widest = found[np.argsort(-widths[found])][:_MOST_ATOMS]
    return [Atom(column, *intervals[place].tolist()) for place in widest]
