"""Sending rows to the unit cube, as points or as the boxes that atoms and rounded values fill."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from copulorpe.base.arrays import Array
from copulorpe.base.rows import Block
from copulorpe.marginal.model import Marginal
from copulorpe.marginal.ties import Rounding
from copulorpe.smoothing.binning import Span


@dataclass(frozen=True, eq=False)
class UnitMap:
    """The map of one column. `ranks`, places and their empirical levels, replace the fitted continuous CDF."""

    marginal: Marginal
    rounding: Rounding | None
    ranks: tuple[Array, Array] | None

    def __call__(self, x: Array) -> Span:
        if self.rounding is None and not self.marginal.atoms:
            # An outlier goes no farther into a corner than the extreme rank would.
            level = np.clip(self._jump(x)[0], 0.3 / self.marginal.size, 1 - 0.3 / self.marginal.size)
            return level, level
        low, high = (x, x) if self.rounding is None else self.rounding.spans(x)
        exact = np.isin(x, self.marginal.atom_places)
        below, above = (self._jump(np.where(exact, x, end)) for end in (low, high))
        # An interval that ends on an atom must not take in the atom's jump.
        return np.where(exact, below[0], below[1]), np.where(exact, above[1], np.maximum(above[0], below[1]))

    def _jump(self, x: Array) -> Span:
        return self.marginal._with_atoms(x, np.interp(x, *self.ranks) if self.ranks else self.marginal.curve._cdf(x))


def to_spans(maps: Sequence[UnitMap], block: Block) -> Block:
    return Block([to_unit(x) for to_unit, x in zip(maps, block.columns)], block.weights)
