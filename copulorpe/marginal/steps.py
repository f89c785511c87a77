"""The evenly spaced values to which a column was recorded: whole numbers, tenths, days and so on."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from copulorpe.numerics.arrays import Array
from copulorpe.storage.records import stored
from copulorpe.variables.support import Interval

_MAX_DECIMALS = 12
_SINGLE_PRECISION = 1.2e-7


@stored("steps")
@dataclass(frozen=True)
class Steps:
    """The values (`offset` + k `stride`) / `scale`, for whole k. All three are whole, so that each value is the very
    double that its decimals are read as. A value's cell reaches half a step to each side."""

    stride: float = 1.0
    offset: float = 0.0
    scale: float = 1.0

    @property
    def width(self) -> float:
        return self.stride / self.scale

    def at(self, k: Any) -> Array:
        return (self.offset + k * self.stride) / self.scale

    def nearest(self, x: Any) -> Array:
        return np.round(self._index(x))

    def floor(self, x: Any) -> Array:
        """The k of the last value at or below x."""
        return np.floor(self._index(x) + self._slack(x))

    def ceil(self, x: Any) -> Array:
        """The k of the first value at or above x."""
        return np.ceil(self._index(x) - self._slack(x))

    def snap(self, x: Any) -> Array:
        return self.at(self.nearest(x))

    def holds(self, x: Any) -> Array:
        return self.floor(x) == self.ceil(x)

    def cells(self, support: Interval) -> Interval:
        """The union of the cells of the values inside the support."""
        return float(self.at(self.ceil(support[0]) - 0.5)), float(self.at(self.floor(support[1]) + 0.5))

    def _index(self, x: Any) -> Array:
        return (x * self.scale - self.offset) / self.stride

    def _slack(self, x: Any) -> Array:
        """What single precision or a little arithmetic can move a value by, in steps."""
        return np.minimum(1e-9 + _SINGLE_PRECISION * np.abs(x) / self.width, 0.01)


def find_steps(values: Array, *, single: bool = False) -> Steps | None:
    """The coarsest steps that hold the distinct `values`, which were stored in `single` precision or in double."""
    for decimals in range(_MAX_DECIMALS + 1):
        scaled = values * 10.0**decimals
        whole, largest = scaled.round(), np.abs(scaled).max()
        # Past these sizes, any value is whole to within its precision.
        if largest > (2.0**52 if not decimals else 1e6 if single else 1e13):
            break
        slack = min(_SINGLE_PRECISION * largest, 0.1) if single else min(1e-13 * largest, 1e-3)
        if np.abs(scaled - whole).max() <= slack and np.ptp(whole):
            stride = int(np.gcd.reduce((whole - whole[0]).astype(np.int64)))
            return Steps(float(stride), float(whole[0] % stride), 10.0**decimals)
    return None
