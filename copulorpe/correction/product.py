"""A correction of any number of columns: a product of factors, each of which varies with one, two or three."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np

from copulorpe.numerics.arrays import Array
from copulorpe.numerics.interpolation import interpolate
from copulorpe.storage.records import stored


@stored("factor")
@dataclass(frozen=True, eq=False)
class Factor:
    """A table, multilinear between its `nodes`. `gain` is what it added for left-out rows, in nats a row."""

    columns: tuple[int, ...]
    nodes: tuple[Array, ...]
    table: Array
    gain: float = 0.0

    def at(self, u: Sequence[Array]) -> Array:
        """The factor at points of the whole cube, whose coordinates broadcast."""
        return interpolate(self.nodes, self.table, [u[k] for k in self.columns])


@stored("factor_product")
@dataclass(frozen=True, eq=False)
class Product:
    """`scale` times the product of the factors, held below `ceiling` so that rejection sampling is exact.

    The scale makes the corrected density integrate to 1, with the relative standard error `error`. Its margins
    are within the Kolmogorov-Smirnov distance `margin_error` of uniform.
    """

    factors: tuple[Factor, ...]
    scale: float = 1.0
    ceiling: float = np.inf
    error: float = 0.0
    margin_error: float = 0.0

    @property
    def gain(self) -> float:
        return sum(factor.gain for factor in self.factors)

    def at(self, u: Sequence[Array], without: Collection[int] = ()) -> Array:
        """The product at points of the cube, leaving out the factors that vary with the columns `without`."""
        value = np.array(self.scale)
        for factor in self.factors:
            if not set(factor.columns).intersection(without):
                value = value * factor.at(u)
        return np.minimum(value, self.ceiling)
