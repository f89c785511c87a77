"""What is known of values: the points themselves, intervals that hold them, or (None) nothing."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from copulorpe.numerics.arrays import Array


@dataclass(frozen=True, eq=False)
class Points:
    """Values that are known exactly."""

    at: Array

    @property
    def low(self) -> Array:
        return self.at

    @property
    def high(self) -> Array:
        return self.at

    @property
    def middle(self) -> Array:
        return self.at

    def __bool__(self) -> bool:
        return True

    def __len__(self) -> int:
        return len(self.at)

    def __getitem__(self, rows: Any) -> "Points":
        return Points(self.at[rows])

    def map(self, rising: Callable[[Array], Array]) -> "Points":
        return Points(rising(self.at))


@dataclass(frozen=True, eq=False)
class Intervals:
    """Values that lie between `low` and `high`, as rounding, atoms, categories and censoring leave them.

    Rows of one column may differ: an interval without width is a point, and one that fills its axis is a gap.
    """

    low: Array
    high: Array

    @property
    def middle(self) -> Array:
        return (self.low + self.high) / 2

    def __bool__(self) -> bool:
        return True

    def __len__(self) -> int:
        return len(self.low)

    def __getitem__(self, rows: Any) -> "Intervals":
        return Intervals(self.low[rows], self.high[rows])

    def map(self, rising: Callable[[Array], Array]) -> "Intervals":
        low = rising(self.low)
        return Intervals(low, np.maximum(low, rising(self.high)))


Known = Points | Intervals
# What is known of each column of some rows. None leaves a column free.
Region = Sequence[Known | None]


def between(low: Array, high: Array) -> Known:
    """Points if no interval has any width, since they are cheaper to work with."""
    return Intervals(low, high) if np.any(high > low) else Points(low)


def row_count(region: Region) -> int:
    """Of a region whose ends are vectors."""
    return max((len(span) for span in region if span), default=1)


def shape_of(region: Region) -> tuple[int, ...]:
    """The shape to which all the region's ends broadcast."""
    return np.broadcast_shapes(*(end.shape for span in region if span for end in (span.low, span.high)))


def flattened(region: Region, shape: tuple[int, ...]) -> Region:
    """The region with its ends broadcast to this shape, as vectors."""
    return [span and span.map(lambda end: np.broadcast_to(end, shape).ravel()) for span in region]
