"""Sending rows to the unit cube, as points or as the boxes that atoms and rounded values fill."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from copulorpe.execution.rows import Block
from copulorpe.marginal.model import Marginal
from copulorpe.marginal.ties import Rounding
from copulorpe.numerics.arrays import Array
from copulorpe.variables.known import Intervals, Known, Points


@dataclass(frozen=True, eq=False)
class UnitMap:
    """The map of one column. `ranks`, places and their empirical levels, replace the fitted continuous CDF."""

    marginal: Marginal
    rounding: Rounding | None
    ranks: tuple[Array, Array] | None

    def __call__(self, x: Array) -> Known:
        if self.rounding is None and not self.marginal.atoms:
            # An outlier goes no farther into a corner than the extreme rank would.
            level = np.clip(self._jump(x).low, 0.3 / self.marginal.size, 1 - 0.3 / self.marginal.size)
            return Points(level)
        low, high = (x, x) if self.rounding is None else self.rounding.spans(x)
        exact = np.isin(x, self.marginal.atom_places)
        below, above = (self._jump(np.where(exact, x, end)) for end in (low, high))
        # An interval that ends on an atom must not take in the atom's jump.
        top = np.where(exact, above.high, np.maximum(above.low, below.high))
        return Intervals(np.where(exact, below.low, below.high), top)

    def _jump(self, x: Array) -> Known:
        return self.marginal.with_atoms(
            x, np.interp(x, *self.ranks) if self.ranks else self.marginal.curve.lower_tail(x)
        )


def to_spans(maps: Sequence[UnitMap], block: Block) -> Block:
    return Block([to_unit(x) for to_unit, x in zip(maps, block.columns)], block.weights)
