"""What every rule can do, and the two simplest rules."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from copulorpe.joint.rules.bounds import Bounds, Values, to_codes
from copulorpe.marginal.model import Marginal
from copulorpe.numerics.arrays import Array
from copulorpe.storage.records import stored

# Values that differ by less than this share are one value that was rounded to single precision.
SINGLE_PRECISION = 2e-7


class Rule(ABC):
    """Something that held in every row of a table."""

    @property
    @abstractmethod
    def columns(self) -> tuple[str, ...]:
        """The columns that it ties together."""

    @abstractmethod
    def breaks(self, rows: Values) -> Array:
        """Which rows break it. A row with a gap in one of its columns does not."""

    @abstractmethod
    def narrow(self, bounds: Bounds) -> None:
        """Tighten the bounds on each of its columns by those on the others."""

    @abstractmethod
    def describe(self, marginals: Mapping[str, Marginal]) -> str:
        """The rule in words."""


class Derivation(Rule):
    """A rule by which the column `target` follows from the columns `sources`."""

    target: str
    sources: tuple[str, ...]

    @property
    def columns(self) -> tuple[str, ...]:
        return (self.target, *self.sources)

    @abstractmethod
    def value(self, rows: Values) -> Array:
        """The target's value in each row, or NaN where the sources do not give one."""

    @abstractmethod
    def is_solved(self, bounds: Bounds) -> Array:
        """In which rows, once narrowed, the bounds on the sources say all that those on the target say."""

    def narrow(self, bounds: Bounds) -> None:
        bounds.fix(self.target, self.value({name: bounds.value(name) for name in self.columns}))


@stored("constant_rule")
@dataclass(frozen=True)
class Constant(Derivation):
    """A column that has one value."""

    target: str
    constant: float

    sources = ()

    def value(self, rows: Values) -> Array:
        return np.full(np.shape(rows[self.target]), self.constant)

    def breaks(self, rows: Values) -> Array:
        return differs(rows[self.target], self.constant)

    def is_solved(self, bounds: Bounds) -> Array:
        return np.ones(len(bounds), bool)

    def describe(self, marginals: Mapping[str, Marginal]) -> str:
        return f"{self.target} is always {show(marginals[self.target], self.constant)}"


@stored("limits_rule")
@dataclass(frozen=True)
class Limits(Rule):
    """The bounds of a derived column, which its sources alone would not keep: the last of some shares is at least 0."""

    column: str
    low: float
    high: float

    @property
    def columns(self) -> tuple[str, ...]:
        return (self.column,)

    def breaks(self, rows: Values) -> Array:
        return (rows[self.column] < self.low) | (rows[self.column] > self.high)

    def narrow(self, bounds: Bounds) -> None:
        bounds.narrow(self.column, np.array(self.low), np.array(self.high))

    def describe(self, marginals: Mapping[str, Marginal]) -> str:
        low, high = (show(marginals[self.column], end) for end in (self.low, self.high))
        return f"{self.column} lies in [{low}, {high}]"


def differs(x: Array, y: Array | float) -> Array:
    """Whether two values are known and differ. A fraction may differ by what single precision does to it."""
    slack = np.where(np.round(y) == y, 0, SINGLE_PRECISION * np.abs(y))
    return np.abs(x - y) > slack


def show(marginal: Marginal, value: float) -> str:
    return marginal.coding.show(float(to_codes(marginal, np.array([value]))[0]))


def narrow_all(rules: Sequence[Rule], bounds: Bounds) -> None:
    """Let the rules tighten the bounds in turn, until nothing changes. This is interval constraint propagation."""
    for _ in range(len(bounds.marginals)):
        before = [*bounds.low.values(), *bounds.high.values()]
        # What is known can travel either way along a chain of rules.
        for rule in (*rules, *reversed(rules)):
            rule.narrow(bounds)
        after = [*bounds.low.values(), *bounds.high.values()]
        if all(old is new or np.array_equal(old, new) for old, new in zip(before, after)):
            return
