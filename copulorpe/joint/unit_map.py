"""Sending rows to the unit cube, as points or as the boxes that rounding, atoms, censoring and gaps leave them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from copulorpe.execution.rows import Block
from copulorpe.marginal.model import Marginal
from copulorpe.marginal.periodic import wrap
from copulorpe.marginal.rounding import Rounding
from copulorpe.numerics.arrays import Array
from copulorpe.variables.known import Intervals, Known, Points

# An outlier goes no farther into a corner than this many rows' worth of probability, as the extreme rank would.
_EXTREME_RANK = 0.3


@dataclass(frozen=True, eq=False)
class UnitMap:
    """The map of one column. `ranks`, places and their empirical levels, replace the fitted continuous CDF."""

    marginal: Marginal
    rounding: Rounding | None
    ranks: tuple[Array, Array] | None

    def __call__(self, x: Array, sides: Array | None = None) -> Known:
        """NaN is a gap, and `sides` is the censoring of each row, as in a `Block`."""
        gaps = np.isnan(x)
        if sides is None and not gaps.any():
            return self._exact(x)
        x = np.where(gaps, self.marginal.curve.knots[0], x)
        span = self._exact(x)
        low, high = span.low, span.high
        if sides is not None:
            limit, least = self.marginal.stretch(x, x), _EXTREME_RANK / self.marginal.size
            low = np.select([sides > 0, sides < 0], [np.minimum(limit.high, 1 - least), 0], low)
            high = np.select([sides > 0, sides < 0], [1, np.maximum(limit.low, least)], high)
        return Intervals(np.where(gaps, 0, low), np.where(gaps, 1, high))

    def _exact(self, x: Array) -> Known:
        marginal = self.marginal
        if marginal.steps is not None:
            x = marginal.steps.snap(wrap(x, marginal.curve.support) if marginal.periodic else x)
            return marginal.stretch(x, x)
        if self.rounding is None and not len(marginal.atom_places):
            return Points(np.clip(self._jump(x).low, _EXTREME_RANK / marginal.size, 1 - _EXTREME_RANK / marginal.size))
        # Where the favoured values are atoms, the others were not rounded.
        low, high = (x, x) if self.rounding is None or marginal.coding.is_as_recorded else self.rounding.spans(x)
        if marginal.periodic:
            low, high = _across_seam(low, high, *marginal.support)
        exact = np.isin(x, marginal.atom_places)
        below, above = (self._jump(np.where(exact, x, end)) for end in (low, high))
        # An interval that ends on an atom must not take in the atom's jump.
        top = np.where(exact, above.high, np.maximum(above.low, below.high))
        return Intervals(np.where(exact, below.low, below.high), top)

    def _jump(self, x: Array) -> Known:
        return self.marginal.with_atoms(
            x, np.interp(x, *self.ranks) if self.ranks else self.marginal.curve.lower_tail(x)
        )


def _across_seam(low: Array, high: Array, first: float, last: float) -> tuple[Array, Array]:
    """Of the rows whose interval the seam cuts in two, the due share goes to the far side."""
    beyond = (np.maximum(first - low, 0) + np.maximum(high - last, 0)) / np.maximum(high - low, 1e-300)
    moved = np.diff(np.floor(np.cumsum(beyond) + 1e-9), prepend=0) > 0
    shift = moved * np.where(low < first, last - first, first - last)
    return low + shift, high + shift


def to_spans(maps: Sequence[UnitMap], block: Block) -> Block:
    spans = [to_unit(x, block.censoring.get(j)) for j, (to_unit, x) in enumerate(zip(maps, block.columns))]
    return Block(spans, block.weights, block.squares)
