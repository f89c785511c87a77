"""Some jets in memory: matched ones, lost ones (NaN reco) and fakes (NaN gen)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from copulorpe.marginal.rounding import Rounding
from copulorpe.numerics.arrays import Array
from copulorpe.numerics.random import hashed_uniforms
from copulorpe.variables.known import Intervals, Known, Points

# The categories of a given column, whose codes are their places here. Numbers have none.
Labels = tuple[Any, ...]

_GOLDEN_RATIO = (1 + math.sqrt(5)) / 2


@dataclass(frozen=True, eq=False)
class Jets:
    """`cut` is each jet's threshold on reco, and `event` is NaN where it is not known. In a thinned sample, each
    jet `stands_for` so many of the table's."""

    reco: Array
    gen: Array
    cut: Array
    event: Array
    weights: Array
    stands_for: Array
    given: Sequence[Array]

    @classmethod
    def joined(cls, parts: Sequence["Jets"]) -> "Jets":
        """The parts' jets in order of gen, so that nothing depends on the order or the chunks of the table."""
        columns = [np.concatenate(pieces) for pieces in zip(*(part.columns for part in parts))]
        order = np.lexsort([*columns[:1:-1], columns[0], columns[1]])
        return cls._of([column[order] for column in columns])

    @classmethod
    def _of(cls, columns: Sequence[Array]) -> "Jets":
        reco, gen, cut, event, weights, stands_for, *given = columns
        return cls(reco, gen, cut, event, weights, stands_for, given)

    @property
    def columns(self) -> list[Array]:
        return [self.reco, self.gen, self.cut, self.event, self.weights, self.stands_for, *self.given]

    def __len__(self) -> int:
        return len(self.reco)

    def take(self, rows: Any) -> "Jets":
        return self._of([column[rows] for column in self.columns])

    @property
    def matched(self) -> "Jets":
        both = ~np.isnan(self.reco + self.gen)
        return self if both.all() else self.take(both)

    @cached_property
    def predictors(self) -> list[Array]:
        return [np.log(self.gen), *self.given]

    @cached_property
    def response(self) -> Array:
        return np.asarray(self.reco / self.gen)

    @property
    def least_response(self) -> Array:
        return np.asarray(self.cut / self.gen)

    def filled(self, typical: Sequence[float]) -> "Jets":
        """With these values in the gaps of the given columns."""
        return replace(self, given=[np.where(np.isnan(x), value, x) for x, value in zip(self.given, typical)])

    def spans(self, rounding: Rounding | None) -> Known:
        """What each reco stands for."""
        if rounding is None:
            return Points(self.reco)
        low, high = rounding.spans(self.reco)
        return Intervals(np.maximum(low, self.cut), high)

    def unrounded(self, rounding: Rounding | None) -> "Jets":
        """With each rounded reco spread evenly over its interval."""
        if rounding is None:
            return self
        spans = self.spans(rounding)
        # Steps of the golden ratio fill [0, 1] evenly among any run of jets that are alike.
        levels = (np.argsort(np.lexsort([self.reco, self.gen])) + 1) * _GOLDEN_RATIO % 1
        return replace(self, reco=spans.low + (spans.high - spans.low) * levels)

    def uniforms(self, seed: int, *, by_event: bool = False) -> Array:
        """A random level for each jet, or each event, that depends on its values and not on its place."""
        if by_event and not np.isnan(self.event).any():
            return hashed_uniforms(seed, [self.event], repeats_differ=False)
        own = hashed_uniforms(seed, [self.reco, self.gen, *self.given])
        shared = by_event & ~np.isnan(self.event)
        own[shared] = hashed_uniforms(seed, [self.event[shared]], repeats_differ=False)
        return own
