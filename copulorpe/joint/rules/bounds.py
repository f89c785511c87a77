"""What is known of some rows, as bounds on each column's values.

Rules work on values. These are a column's codes, except that dates are seconds since 1970 in UTC whatever their
calendar or zone, so that those of two columns can be compared.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from copulorpe.marginal.model import Marginal
from copulorpe.numerics.arrays import Array

# An array for each column, by name. NaN is a value that is not known.
Values = dict[str, Array]


def to_values(marginal: Marginal, codes: Array) -> Array:
    return _where_finite(marginal.coding.instants, codes) if marginal.kind == "time" else codes


def to_codes(marginal: Marginal, values: Array) -> Array:
    return _where_finite(marginal.coding.from_instants, values) if marginal.kind == "time" else values


def step_of(marginal: Marginal) -> float:
    """The step to which a column is recorded, or 0."""
    return 0.0 if marginal.steps is None else marginal.steps.width


def as_recorded(marginal: Marginal, values: Array, rounding: str = "nearest") -> Array:
    """The values on the column's steps, if it has any. `rounding` is "nearest", "floor" or "ceil"."""
    steps = marginal.steps
    if steps is None:
        return values
    step_number = getattr(steps, rounding)
    return to_values(marginal, _where_finite(lambda x: steps.at(step_number(x)), to_codes(marginal, values)))


def _where_finite(function: Callable[[Array], Array], x: Array) -> Array:
    result = np.array(x, float)
    is_finite = np.isfinite(result)
    result[is_finite] = function(result[is_finite])
    return result


@dataclass(frozen=True, eq=False)
class Bounds:
    """The least and the greatest value of each column, as vectors over the rows. They are equal where it is known."""

    marginals: Mapping[str, Marginal]
    low: Values
    high: Values

    @classmethod
    def of(cls, marginals: Mapping[str, Marginal], values: Values, count: int) -> "Bounds":
        """`count` rows with these values. Nothing is known of a gap, or of a column that is left out."""
        columns = {name: values.get(name, np.full(count, np.nan)) for name in marginals}
        low = {name: np.where(np.isnan(x), -np.inf, x) for name, x in columns.items()}
        high = {name: np.where(np.isnan(x), np.inf, x) for name, x in columns.items()}
        return cls(marginals, low, high)

    def __len__(self) -> int:
        return len(next(iter(self.low.values())))

    def is_known(self, name: str) -> Array:
        return self.low[name] == self.high[name]

    def is_bounded(self, name: str) -> Array:
        return np.isfinite(self.low[name]) | np.isfinite(self.high[name])

    def value(self, name: str) -> Array:
        """The column's values, with NaN where they are not known."""
        return np.where(self.is_known(name), self.low[name], np.nan)

    def values(self) -> Values:
        return {name: self.value(name) for name in self.marginals}

    def take(self, rows: Array) -> "Bounds":
        """A copy of some rows, chosen by number or by a mask."""
        low = {name: x[rows] for name, x in self.low.items()}
        high = {name: x[rows] for name, x in self.high.items()}
        return Bounds(self.marginals, low, high)

    def distinct(self) -> tuple["Bounds", Array]:
        """The distinct rows, and for each row the number of its own among them."""
        varying = [x for x in (*self.low.values(), *self.high.values()) if (x != x[:1]).any()]
        if not varying:
            return self.take(np.arange(min(len(self), 1))), np.zeros(len(self), int)
        _, firsts, owners = np.unique(np.column_stack(varying), axis=0, return_index=True, return_inverse=True)
        return self.take(firsts), owners.ravel()

    def fix(self, name: str, values: Array) -> None:
        """Take finite values, on the column's steps, as known in the rows where it was not."""
        is_new = np.isfinite(values) & ~self.is_known(name)
        if is_new.any():
            values = as_recorded(self.marginals[name], values)
            self.low[name] = np.where(is_new, values, self.low[name])
            self.high[name] = np.where(is_new, values, self.high[name])

    def narrow(self, name: str, low: Array, high: Array) -> None:
        """Tighten a column's bounds. NaN is no bound, and a row in which no value would remain is left as it was."""
        low = np.fmax(self.low[name], as_recorded(self.marginals[name], low, "ceil"))
        high = np.fmin(self.high[name], as_recorded(self.marginals[name], high, "floor"))
        has_room = (low <= high) & (low < np.inf) & (high > -np.inf)
        self.low[name] = np.where(has_room, low, self.low[name])
        self.high[name] = np.where(has_room, high, self.high[name])

    def clip(self, name: str, values: Array) -> Array:
        return np.clip(values, self.low[name], self.high[name])
