"""A correction of any number of columns: a product of factors, each of which varies with one, two or three."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np

from copulorpe.correction.cloud import Grid
from copulorpe.execution.threads import thread_map
from copulorpe.numerics.arrays import Array
from copulorpe.numerics.interpolation import interpolate
from copulorpe.storage.records import stored

# Many points are evaluated in batches that stay in the cache.
_POINTS_A_BATCH = 1 << 14


@stored("factor")
@dataclass(frozen=True, eq=False)
class Factor:
    """A table, multilinear between its `nodes`.

    `gain` is what it added for left-out rows, in nats a row. It is 0 for a factor that only sets a margin.
    """

    columns: tuple[int, ...]
    nodes: tuple[Array, ...]
    table: Array
    gain: float = 0.0

    @classmethod
    def on(cls, grid: Grid, values: Array, gain: float = 0.0) -> "Factor":
        """The factor that has these values in the cells of a grid."""
        nodes, cells = zip(*(partition.nodes for partition in grid.values()))
        return cls(tuple(grid), nodes, values[np.ix_(*cells)], gain)

    def at(self, u: Sequence[Array]) -> Array:
        """The factor at points of the whole cube, whose coordinates broadcast."""
        return interpolate(self.nodes, self.table, [u[column] for column in self.columns])


@stored("factor_product")
@dataclass(frozen=True, eq=False)
class Product:
    """The function min(`scale` * the product of the factors, `ceiling`).

    Attributes
    ----------
    scale : float
        It makes the corrected density integrate to 1.
    ceiling : float
        It makes rejection sampling from the start exact.
    error : float
        The relative standard error of the scale.
    margin_error : float
        The Kolmogorov-Smirnov distance within which the corrected density's margins are uniform.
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

    def at_many(self, u: Sequence[Array]) -> Array:
        """`at` for long vectors of points, on all cores."""

        def of_batch(first: int) -> Array:
            batch = [column[first : first + _POINTS_A_BATCH] for column in u]
            return np.broadcast_to(self.at(batch), batch[0].shape)

        return np.concatenate(list(thread_map(of_batch, range(0, len(u[0]), _POINTS_A_BATCH), "weighing draws")))
