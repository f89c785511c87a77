"""What every density of several columns can do. It is margins joined by a copula."""

import itertools
import operator
from abc import abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from copulorpe.copula.cube.chain import Chain, inverse_rosenblatt, rosenblatt
from copulorpe.copula.cube.simulation import DENSITY_TOLERANCE, PROBABILITY_TOLERANCE, warn_if_rough
from copulorpe.deferred import xr
from copulorpe.distributions.distribution import Distribution, grid_over
from copulorpe.distributions.vocabulary import Density, Quantity
from copulorpe.errors import InputError
from copulorpe.frames.aliases import Chunks, GridPoints, PointsLike
from copulorpe.frames.columns import is_instance, pick
from copulorpe.frames.labelled import evaluate, point_columns
from copulorpe.numerics.arrays import Array, broadcast, common_shape, log_or_minus_inf
from copulorpe.storage.model_file import Model
from copulorpe.variables.known import Intervals, Known, Region
from copulorpe.variables.support import REAL_LINE

# The log of a copula density below which its relative error is of no account.
_RULED_OUT = -3.0


@dataclass(frozen=True)
class Probability:
    """A probability and its standard error, which is 0 where the form is exact."""

    value: Any
    error: Any

    def __float__(self) -> float:
        return float(self.value)

    def __iter__(self) -> Iterator[Any]:
        return iter((self.value, self.error))


class Multivariate(Model, Density):
    """A density of named columns.

    Points are matched to columns by name if they have names, else by position along the last axis. xarray
    input broadcasts by dimension and gives a DataArray, and dask input stays lazy. NaN gives NaN, unless the
    model was fitted with ``missing="model"``, which integrates it out.
    """

    names: tuple[str, ...]
    integrates_gaps: bool = False

    @property
    @abstractmethod
    def margins(self) -> Sequence[Distribution]:
        """The distribution of each column alone."""

    @abstractmethod
    def log_mean(self, region: Region, tolerance: float) -> tuple[Array, Array]:
        """The log of the copula's mean density over each region, and its relative standard error."""

    @abstractmethod
    def chain(self, preferences: Sequence[int]) -> Chain:
        """The copula's chain. Columns of lower preference come earlier, as far as the structure allows."""

    @property
    def dimension(self) -> int:
        """The number of columns."""
        return len(self.names)

    @property
    def units(self) -> tuple[str, ...]:
        """The units of each column, or empty text."""
        return tuple(margin.units for margin in self.margins)

    @property
    def order(self) -> tuple[str, ...]:
        """The order in which `rosenblatt` conditions the columns."""
        return tuple(self.names[column] for column in self.chain([0] * self.dimension).order)

    def _evaluate(self, quantity: Quantity, x: PointsLike) -> Any:
        if quantity == "cdf":
            self.require_order(range(self.dimension), quantity)
        method = {"pdf": self.density_at, "logpdf": self.log_density, "cdf": self.lower_tail}[quantity]
        return evaluate(method, self.coded(x, range(self.dimension)), quantity)

    def probability(self, box: Mapping[Any, Any]) -> Probability:
        """The probability of a box. Unlike `cdf`, it comes with its error where it is approximate.

        Parameters
        ----------
        box : mapping
            For each column that is not free, ``(low, high)`` or a slice, with both ends included. None is no bound,
            and bounds may be arrays. A column of categories takes a label, or a list or set of labels.

        Returns
        -------
        Probability
            Its `value` and standard `error`.
        """
        if not isinstance(box, Mapping):
            raise InputError(f"the box is {box!r}; give {{column: (low, high)}}, with None for no bound")
        chosen = dict(zip(self.positions(list(box)), box.values()))
        sides = [self.intervals(k, chosen[k]) if k in chosen else [REAL_LINE] for k in range(self.dimension)]
        parts = [
            evaluate(self._probability, [ends[side] for side in (0, 1) for ends in part], "probability", extra=2)
            for part in itertools.product(*sides)
        ]
        value, variance = (reduce(operator.add, [part[..., k] ** (k + 1) for part in parts]) for k in (0, 1))
        return Probability(value[()], (variance**0.5)[()])

    def rosenblatt(self, x: PointsLike) -> Any:
        """Each column's CDF given those before it in `order`: independent and uniform, if the model is right.

        Parameters
        ----------
        x : table or array_like
            The points. An atom or a discrete value stands for the middle of its jump, and a gap gives a row of NaN.

        Returns
        -------
        ndarray or DataArray
            Its last axis runs over `names`.
        """
        return self._by_column(self.to_levels, self.coded(x, range(self.dimension)), "level")

    def inverse_rosenblatt(self, levels: PointsLike) -> Any:
        """The points whose `rosenblatt` is `levels`.

        Parameters
        ----------
        levels : table or array_like
            A level for each column. One outside [0, 1] gives a row of NaN.

        Returns
        -------
        ndarray or DataArray
            Its last axis runs over `names`. It holds objects if a column has labels or times.
        """
        return self.decode_rows(self._by_column(self.from_levels, point_columns(levels, self.names), "value"))

    def grid(self, points: GridPoints = 64, *, chunks: Chunks = "auto") -> "xr.DataArray":
        """The density on a lazy grid.

        Parameters
        ----------
        points : int or mapping, default 64
            The number of points on each axis, or a number or coordinates for each column. Given a number, a
            discrete axis has all its values, unless they are hundreds.
        chunks : "auto", int or mapping, default "auto"
            The size of dask's chunks along each axis.

        Returns
        -------
        DataArray
        """
        return grid_over(self.margins, self.density_at, points, 64, chunks, self.settings)

    def coded(self, points: Any, places: Sequence[int]) -> list[Any]:
        """Some columns of the user's points, as doubles in the user's containers."""
        return point_columns(points, [self.names[k] for k in places])

    def decode_rows(self, codes: Any) -> Any:
        return codes

    def require_order(self, places: Iterable[int], what: str) -> None:
        """Refuse `what` if one of these columns has no order."""
        for k in places:
            self.margins[k].require_order(what)

    def intervals(self, column: int, chosen: Any) -> list[tuple[Any, Any]]:
        """The coded ends of the separate intervals that make up one side of a box."""
        ends = (chosen.start, chosen.stop) if isinstance(chosen, slice) else chosen
        if not (isinstance(ends, tuple | list) and len(ends) == 2):
            raise InputError(
                f"the box's side for {self.names[column]!r} is {chosen!r}; give (low, high), with None for no bound"
            )
        encode = self.margins[column].encode
        low, high = (free if end is None else encode(end) for end, free in zip(ends, REAL_LINE))
        return [(low, high)]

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
        """Each margin's log-density, and the region of the cube that the values stand for.

        NaN fills its axis. Its log-density is 0 if the model `integrates_gaps`, and else NaN.
        """
        logs: list[Array] = []
        region: list[Known | None] = [None] * self.dimension
        for column, x in zip(positions, values):
            gaps, margin = np.isnan(x), self.margins[column]
            log_density, span = margin.log_density_and_place(np.atleast_1d(np.where(gaps, 0, x) if gaps.any() else x))
            if gaps.any():
                log_density = np.where(gaps, 0.0 if self.integrates_gaps else np.nan, log_density)
                span = Intervals(np.where(gaps, 0, span.low), np.where(gaps, 1, span.high))
            logs.append(log_density)
            region[column] = span
        return logs, region

    def log_density(self, columns: Sequence[Array]) -> Array:
        logs, region = self.on_cube(range(self.dimension), columns)
        log_mean, error = self.log_mean(region, DENSITY_TOLERANCE)
        warn_if_rough(np.where(log_mean > _RULED_OUT, error, 0))
        return (sum(logs) + log_mean).reshape(common_shape(columns))

    def density_at(self, columns: Sequence[Array]) -> Array:
        return np.exp(self.log_density(columns))

    def lower_tail(self, columns: Sequence[Array]) -> Array:
        return self._probability([*[np.array(-np.inf)] * self.dimension, *columns])[..., 0]

    def _probability(self, ends: Sequence[Array]) -> Array:
        free = [np.where(np.isnan(end), REAL_LINE[k >= self.dimension], end) for k, end in enumerate(ends)]
        region = [margin.stretch(*np.atleast_1d(*free[k :: self.dimension])) for k, margin in enumerate(self.margins)]
        log_mean, error = self.log_mean(region, PROBABILITY_TOLERANCE)
        value = np.minimum(np.exp(log_mean + sum(log_or_minus_inf(span.high - span.low) for span in region)), 1)
        warn_if_rough(np.where(value > 0, error, 0))
        return _stacked([value, value * error], free if self.integrates_gaps else ends)

    def to_levels(self, columns: Sequence[Array]) -> Array:
        region = self.on_cube(range(self.dimension), columns)[1]
        middles = broadcast(*(span.middle for span in region if span))
        return _stacked(rosenblatt(self.chain([0] * self.dimension), middles), columns)

    def from_levels(self, columns: Sequence[Array]) -> Array:
        columns = [np.where((level >= 0) & (level <= 1), level, np.nan) for level in columns]
        levels = broadcast(*(np.atleast_1d(np.nan_to_num(level, nan=0.5)) for level in columns))
        u = inverse_rosenblatt(self.chain([0] * self.dimension), levels)
        return _stacked([margin.quantile(own) for margin, own in zip(self.margins, u)], columns)

    def _by_column(self, function: Any, columns: Sequence[Any], name: str) -> Any:
        result = evaluate(function, columns, name, extra=self.dimension)
        labelled = is_instance(result, "xarray", "DataArray")
        return result.assign_coords({result.dims[-1]: list(self.names)}) if labelled else result


def _stacked(results: Sequence[Array], inputs: Sequence[Array]) -> Array:
    """The results along a last axis, NaN wherever an input is."""
    missing = np.asarray(sum(np.isnan(x) for x in inputs)) > 0
    stacked = np.stack([np.where(missing, np.nan, result) for result in results], axis=-1)
    return stacked.reshape(*missing.shape, len(results))
