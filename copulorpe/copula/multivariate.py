"""The one vocabulary of every density of several columns: margins joined by a copula."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from copulorpe.copula.chain import Chain, inverse_rosenblatt, rosenblatt
from copulorpe.errors import InputError, warn
from copulorpe.frames.columns import is_instance, pick
from copulorpe.frames.grids import grid_axes, lazy_grid
from copulorpe.frames.labelled import evaluate, point_columns
from copulorpe.numerics.arrays import Array, broadcast, common_shape, log_or_minus_inf
from copulorpe.storage.model_file import Model
from copulorpe.variables.known import Intervals, Known, Region

# The relative standard errors at which quasi-Monte Carlo stops.
DENSITY_TOLERANCE = 0.01
PROBABILITY_TOLERANCE = 0.001


@dataclass(frozen=True)
class Probability:
    """A probability and its standard error, which is 0 where the form is exact."""

    value: Any
    error: Any

    def __float__(self) -> float:
        return float(self.value)

    def __iter__(self) -> Iterator[Any]:
        return iter((self.value, self.error))


class Multivariate(Model, ABC):
    """A density of named columns.

    Points are matched to columns by name if they have names, else by position along the last axis. xarray
    input broadcasts by dimension and gives a DataArray, dask input stays lazy, and NaN gives NaN.
    """

    names: tuple[str, ...]

    @abstractmethod
    def to_unit(self, column: int, x: Array) -> tuple[Array, Known]:
        """The margin's log-density, and P(X < x) with P(X <= x)."""

    @abstractmethod
    def from_unit(self, column: int, u: Array) -> Array: ...

    @abstractmethod
    def grid_axis(self, column: int, size: int) -> Array:
        """The default coordinates of a grid."""

    @abstractmethod
    def log_mean(self, region: Region, tolerance: float) -> tuple[Array, Array]:
        """The log of the copula's mean density over each region, and its relative standard error."""

    @abstractmethod
    def chain(self, preferences: Sequence[int]) -> Chain:
        """The copula's chain. Columns of lower preference come earlier, as far as the structure allows."""

    @property
    def dimension(self) -> int:
        return len(self.names)

    @property
    def units(self) -> tuple[str, ...]:
        return ("",) * self.dimension

    @property
    def order(self) -> tuple[str, ...]:
        """The order in which `rosenblatt` conditions the columns."""
        return tuple(self.names[column] for column in self.chain([0] * self.dimension).order)

    def pdf(self, x: Any) -> Any:
        """The density; 0 outside the support."""
        return evaluate(self.density_at, point_columns(x, self.names), "pdf")

    def logpdf(self, x: Any) -> Any:
        """The logarithm of the density; -inf outside the support."""
        return evaluate(self.log_density, point_columns(x, self.names), "logpdf")

    def cdf(self, x: Any) -> Any:
        """P(every column <= x). A vine's is approximate: `probability` gives the same with its error."""
        return evaluate(self.lower_tail, point_columns(x, self.names), "cdf")

    def probability(self, box: Mapping[str, tuple[Any, Any]]) -> Probability:
        """The probability that low <= column <= high, for each `{column: (low, high)}` of the box.

        `None` is no bound, columns left out are free, and bounds may be arrays.
        """
        if not isinstance(box, Mapping) or not all(isinstance(b, tuple | list) and len(b) == 2 for b in box.values()):
            raise InputError(f"the box is {box!r}; give {{column: (low, high)}}, with None for no bound")
        bounds = dict(zip(self.positions(list(box)), box.values()))
        ends = [bounds.get(k, (None, None))[side] for side in (0, 1) for k in range(self.dimension)]
        ends = [(-np.inf if k < self.dimension else np.inf) if end is None else end for k, end in enumerate(ends)]
        both = evaluate(self._probability, ends, "probability", extra=2)
        return Probability(both[..., 0][()], both[..., 1][()])

    def rosenblatt(self, x: Any) -> Any:
        """Each column's CDF given those before it in `order`: independent and uniform, if the model is right.

        The last axis of the result runs over `names`. A value on an atom stands for the middle of its jump.
        """
        return self._by_column(self.to_levels, x, "level")

    def inverse_rosenblatt(self, levels: Any) -> Any:
        """The points whose `rosenblatt` is `levels`; NaN where a level is outside [0, 1]."""
        return self._by_column(self.from_levels, levels, "value")

    def grid(self, points: Any = 64, *, chunks: Any = "auto") -> Any:
        """The density as a lazy DataArray. `points` is a count, or maps columns to counts or to coordinates."""
        axes = grid_axes(points, self.names, self.grid_axis, 64)
        return lazy_grid(self.density_at, self.names, self.units, axes, chunks, self.settings)

    def positions(self, columns: Any) -> tuple[int, ...]:
        """The places of columns given by name, or by place."""
        columns = [columns] if isinstance(columns, str | int) else list(columns)
        places = {name: k for k, name in enumerate(self.names)}
        by_place = [
            isinstance(c, int | np.integer) and 0 <= c < self.dimension and str(c) not in places for c in columns
        ]
        chosen = tuple(pick(places, [self.names[c] if known else str(c) for c, known in zip(columns, by_place)]))
        if len(set(chosen)) < len(chosen):
            raise InputError(f"a column is named twice in {columns}; name each once")
        return chosen

    def on_cube(self, positions: Sequence[int], values: Sequence[Array]) -> tuple[list[Array], list[Known | None]]:
        """Each margin's log-density, NaN at NaN, and the region of the cube that the values stand for."""
        logs: list[Array] = []
        region: list[Known | None] = [None] * self.dimension
        for column, x in zip(positions, values):
            missing = np.isnan(x)
            log_density, region[column] = self.to_unit(
                column, np.atleast_1d(np.where(missing, 0, x) if missing.any() else x)
            )
            logs.append(np.where(missing, np.nan, log_density) if missing.any() else log_density)
        return logs, region

    def log_density(self, columns: Sequence[Array]) -> Array:
        logs, region = self.on_cube(range(self.dimension), columns)
        log_mean, error = self.log_mean(region, DENSITY_TOLERANCE)
        warn_if_rough(error)
        return (sum(logs) + log_mean).reshape(common_shape(columns))

    def density_at(self, columns: Sequence[Array]) -> Array:
        return np.exp(self.log_density(columns))

    def lower_tail(self, columns: Sequence[Array]) -> Array:
        return self._probability([*[np.array(-np.inf)] * self.dimension, *columns])[..., 0]

    def _probability(self, ends: Sequence[Array]) -> Array:
        lows, highs = (
            self.on_cube(range(self.dimension), e)[1] for e in (ends[: self.dimension], ends[self.dimension :])
        )
        region = [Intervals(low.low, np.maximum(low.low, high.high)) for low, high in zip(lows, highs) if low and high]
        log_mean, error = self.log_mean(region, PROBABILITY_TOLERANCE)
        value = np.minimum(np.exp(log_mean + sum(log_or_minus_inf(span.high - span.low) for span in region)), 1)
        warn_if_rough(np.where(value > 0, error, 0))
        return _stacked([value, value * error], ends)

    def to_levels(self, columns: Sequence[Array]) -> Array:
        region = self.on_cube(range(self.dimension), columns)[1]
        middles = broadcast(*(span.middle for span in region if span))
        return _stacked(rosenblatt(self.chain([0] * self.dimension), middles), columns)

    def from_levels(self, columns: Sequence[Array]) -> Array:
        columns = [np.where((level >= 0) & (level <= 1), level, np.nan) for level in columns]
        levels = broadcast(*(np.atleast_1d(np.nan_to_num(level, nan=0.5)) for level in columns))
        u = inverse_rosenblatt(self.chain([0] * self.dimension), levels)
        return _stacked([self.from_unit(column, values) for column, values in enumerate(u)], columns)

    def _by_column(self, function: Any, points: Any, name: str) -> Any:
        result = evaluate(function, point_columns(points, self.names), name, extra=self.dimension)
        labelled = is_instance(result, "xarray", "DataArray")
        return result.assign_coords({result.dims[-1]: list(self.names)}) if labelled else result


def warn_if_rough(error: Array) -> None:
    """Warn if quasi-Monte Carlo left more than one result in a hundred with an error above 10%."""
    if np.count_nonzero(error > 0.1) > 0.01 * error.size:
        warn(
            "integrating over columns of the vine left standard errors above 10% at some points, as it can "
            "far in the tails; for exact values, fit only the columns that you need"
        )


def _stacked(results: Sequence[Array], inputs: Sequence[Array]) -> Array:
    """The results along a last axis, NaN wherever an input is."""
    missing = np.asarray(sum(np.isnan(x) for x in inputs)) > 0
    stacked = np.stack([np.where(missing, np.nan, result) for result in results], axis=-1)
    return stacked.reshape(*missing.shape, len(results))
