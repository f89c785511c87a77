"""The kinds of axis of the unit cube. They tell a copula which values are neighbours."""

from dataclasses import dataclass

from copulorpe.numerics.arrays import Array
from copulorpe.storage.records import stored


@dataclass(frozen=True)
class Line:
    """Ordered values: numbers, integers, times and ordered categories."""


@stored("circle_axis")
@dataclass(frozen=True)
class Circle:
    """Periodic values, whose levels 0 and 1 are the same place."""


@stored("category_axis")
@dataclass(frozen=True, eq=False)
class Categories:
    """Unordered values. Category k fills the stretch from `edges[k]` to `edges[k + 1]` of [0, 1]."""

    edges: Array

    def __len__(self) -> int:
        return len(self.edges) - 1


Axis = Line | Circle | Categories
