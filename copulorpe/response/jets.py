"""Some jets in memory: matched ones, lost ones (NaN reco) and fakes (NaN gen)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from copulorpe.distributions.bootstrap import poisson_counts
from copulorpe.marginal.rounding import Rounding
from copulorpe.numerics.arrays import Array
from copulorpe.numerics.random import hashed_uniforms
from copulorpe.variables.known import Intervals, Known, Points

# The categories of a given column, whose codes are their places here. Numbers have none.
Labels = tuple[Any, ...]

# A cut that is computed from single-precision columns may exceed its own jet's reco by this share.
CUT_SLACK = 1e-6
_GOLDEN_RATIO = (1 + math.sqrt(5)) / 2
_COLUMNS = ("reco", "gen", "cut", "event", "weights", "stands_for")


@dataclass(frozen=True, eq=False)
class Jets:
    """`cut` is each jet's threshold on reco, and `event` is NaN where it is not known. In a thinned sample, each
    jet `stands_for` so many of the table's. `rounding` is that of reco."""

    reco: Array
    gen: Array
    cut: Array
    event: Array
    weights: Array
    stands_for: Array
    given: Sequence[Array]
    has_own_cuts: bool = False
    rounding: Rounding | None = None

    @staticmethod
    def joined(parts: Sequence["Jets"]) -> "Jets":
        """The parts' jets in order of gen, so that nothing depends on the order or the chunks of the table."""
        columns = [np.concatenate(pieces) for pieces in zip(*(part._columns for part in parts))]
        reco, gen, *others = columns
        return parts[0]._with(columns).take(np.lexsort([*reversed(others), reco, gen]))

    def __len__(self) -> int:
        return len(self.reco)

    def take(self, rows: Any) -> "Jets":
        return self._with([column[rows] for column in self._columns])

    def assign(self, **values: Any) -> "Jets":
        """With one value throughout each of these columns."""
        columns: dict[str, Any] = {name: np.full(len(self), value) for name, value in values.items()}
        return replace(self, **columns)

    def filled(self, typical: Sequence[float]) -> "Jets":
        """With these values in the gaps of the given columns."""
        return replace(self, given=[np.where(np.isnan(x), value, x) for x, value in zip(self.given, typical)])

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

    @property
    def turn_on_unit(self) -> Array | float:
        return self.cut if self.has_own_cuts else 1.0

    @property
    def spans(self) -> Known:
        """What each reco stands for."""
        if self.rounding is None:
            return Points(self.reco)
        low, high = self.rounding.spans(self.reco)
        return Intervals(np.maximum(low, self.cut), high)

    def unrounded(self) -> "Jets":
        """With each rounded reco spread evenly over its interval."""
        if self.rounding is None:
            return self
        spans = self.spans
        # Steps of the golden ratio fill [0, 1] evenly among any run of jets that are alike.
        levels = (np.argsort(np.lexsort([self.reco, self.gen])) + 1) * _GOLDEN_RATIO % 1
        return replace(self, reco=spans.low + (spans.high - spans.low) * levels, rounding=None)

    def uniforms(self, seed: int) -> Array:
        """A random level for each jet, which depends on its values and not on its place."""
        return hashed_uniforms(seed, [self.reco, self.gen, *self.given])

    def resample(self, seed: int) -> Array:
        """How often each jet appears in the resample that has this seed. The jets of an event go together."""
        uniforms = hashed_uniforms(seed, [self.event], repeats_differ=False)
        if (is_single := np.isnan(self.event)).any():
            uniforms = np.where(is_single, self.uniforms(seed), uniforms)
        return poisson_counts(uniforms)

    @property
    def _columns(self) -> list[Array]:
        return [*(getattr(self, name) for name in _COLUMNS), *self.given]

    def _with(self, columns: Sequence[Any]) -> "Jets":
        return replace(self, **dict(zip(_COLUMNS, columns)), given=columns[len(_COLUMNS) :])
