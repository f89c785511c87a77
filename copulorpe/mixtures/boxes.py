"""What is known of some rows: for each value a point, an interval, or nothing."""

from dataclasses import dataclass

import numpy as np

from copulorpe.numerics.arrays import Array

# The kinds of a value.
POINT = 0
INTERVAL = 1
FREE = 2
# Stands for no bound. Unlike infinity, it can be subtracted from itself.
UNBOUNDED = 1e30


@dataclass(frozen=True, eq=False)
class Boxes:
    """Rows as (rows, columns) arrays of bounds: first the real coordinates, then the levels on tabulated axes.

    Equal bounds are a point. A free real coordinate runs from -`UNBOUNDED` to `UNBOUNDED`, and a free level
    from 0 to 1.
    """

    low: Array
    high: Array

    def __len__(self) -> int:
        return len(self.low)

    def __getitem__(self, rows: Array | slice) -> "Boxes":
        return Boxes(self.low[rows], self.high[rows])

    def kinds(self, real: int) -> Array:
        """`POINT`, `INTERVAL` or `FREE` for each value of the first `real` columns."""
        widths = self.high[:, :real] - self.low[:, :real]
        return (widths > 0).astype(np.int8) + (widths >= 2 * UNBOUNDED)

    def levels(self, real: int) -> tuple[Array, Array]:
        """The lower and the upper bounds on the tabulated axes, which follow `real` columns."""
        return self.low[:, real:], self.high[:, real:]


def alike_rows(kinds: Array) -> list[Array]:
    """The numbers of the rows, grouped so that each group has one pattern of kinds."""
    if not len(kinds):
        return []
    order, starts = sorted_by_pattern(kinds)
    return np.split(order, np.flatnonzero(starts)[1:])


def sorted_by_pattern(kinds: Array) -> tuple[Array, Array]:
    """An order of the rows that brings equal ones together; and in that order, whether each differs from the last."""
    varying = kinds[:, (kinds != kinds[:1]).any(axis=0)]
    order = np.lexsort(varying.T) if varying.size else np.arange(len(kinds))
    starts = np.ones(len(kinds), bool)
    starts[1:] = np.diff(varying[order], axis=0).any(axis=1)
    return order, starts
