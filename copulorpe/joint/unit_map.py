"""Sending rows to the unit cube, as points or as the boxes that rounding, atoms, censoring and gaps leave them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from copulorpe.distributions.distribution import Distribution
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

    def __call__(self, x: Array, bounds: tuple[Array, Array] | None = None) -> Known:
        """NaN is a gap. A censored column has `bounds` on its true values, as `Block.bounds` gives them."""
        gaps = np.isnan(x)
        if bounds is None and not gaps.any():
            return self._exact(x)
        x = np.where(gaps, self.marginal.curve.knots[0], x)
        span = self._exact(x)
        if bounds is not None:
            censored = censored_stretch(self.marginal, *(np.where(gaps, x, end) for end in bounds))
            # A row beyond every other keeps the room of an extreme rank.
            low = np.where(censored.high == 1, np.minimum(censored.low, 1 - self._margin), censored.low)
            high = np.where(censored.low == 0, np.maximum(censored.high, self._margin), censored.high)
            is_censored = bounds[0] < bounds[1]
            span = Intervals(np.where(is_censored, low, span.low), np.where(is_censored, high, span.high))
        return Intervals(np.where(gaps, 0, span.low), np.where(gaps, 1, span.high))

    @property
    def _margin(self) -> float:
        return _EXTREME_RANK / self.marginal.size

    def _exact(self, x: Array) -> Known:
        marginal = self.marginal
        if marginal.steps is not None:
            x = marginal.steps.snap(wrap(x, marginal.curve.support) if marginal.periodic else x)
            return marginal.stretch(x, x)
        if self.rounding is None and not len(marginal.atom_places):
            return Points(np.clip(self._jump(x).low, self._margin, 1 - self._margin))
        # Where the favoured values are atoms, the others were not rounded.
        low, high = (x, x) if self.rounding is None or marginal.coding.is_as_recorded else self.rounding.spans(x)
        if marginal.periodic:
            low, high = _across_seam(low, high, *marginal.support)
        is_atom = np.isin(x, marginal.atom_places)
        below = self._jump(np.where(is_atom, x, low))
        above = self._jump(np.where(is_atom, x, high))
        # An interval that ends on an atom must not take in the atom's jump.
        bottom = np.where(is_atom, below.low, below.high)
        top = np.where(is_atom, above.high, np.maximum(above.low, below.high))
        return Intervals(bottom, top)

    def _jump(self, x: Array) -> Known:
        """P(X < x) and P(X <= x)."""
        level = np.interp(x, *self.ranks) if self.ranks else self.marginal.curve.lower_tail(x)
        return self.marginal.with_atoms(x, level)


def censored_stretch(marginal: Distribution, low: Array, high: Array) -> Intervals:
    """The levels of values that are known to lie between two bounds.

    With one infinite bound, the value is strictly beyond the other. An interval includes both its finite ends.
    """
    at_low, at_high = (marginal.stretch(end, end) for end in np.where(np.isfinite([low, high]), [low, high], 0.0))
    bottom = np.select([np.isneginf(low), np.isposinf(high)], [0, at_low.high], at_low.low)
    top = np.select([np.isposinf(high), np.isneginf(low)], [1, at_high.low], at_high.high)
    return Intervals(bottom, np.maximum(bottom, top))


def _across_seam(low: Array, high: Array, first: float, last: float) -> tuple[Array, Array]:
    """Of the rows whose interval the seam cuts in two, the due share goes to the far side."""
    beyond = (np.maximum(first - low, 0) + np.maximum(high - last, 0)) / np.maximum(high - low, 1e-300)
    moved = np.diff(np.floor(np.cumsum(beyond) + 1e-9), prepend=0) > 0
    shift = moved * np.where(low < first, last - first, first - last)
    return low + shift, high + shift


def to_spans(maps: Sequence[UnitMap], block: Block) -> Block:
    """The block's rows on the unit cube."""
    spans = []
    for j, (to_unit, x) in enumerate(zip(maps, block.columns)):
        spans.append(to_unit(x, block.bounds(j) if j in block.censoring else None))
    return Block(spans, block.weights, block.squares)
