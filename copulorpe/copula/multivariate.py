"""The public methods of every density of several columns. The numbers come from an inner `CodedDensity`."""

import itertools
from abc import abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, overload

import numpy as np

from copulorpe.copula.sklar import CodedDensity, ends_of_sides
from copulorpe.deferred import pd, xr
from copulorpe.distributions.distribution import Distribution, grid_over
from copulorpe.distributions.vocabulary import Density, Quantity
from copulorpe.errors import InputError
from copulorpe.frames.aliases import Chunks, GridPoints, PointsLike
from copulorpe.frames.columns import is_instance, pick
from copulorpe.frames.labelled import PointFunction, evaluate, point_columns
from copulorpe.numerics.arrays import Array
from copulorpe.storage.model_file import Model
from copulorpe.variables.support import REAL_LINE


@dataclass(frozen=True)
class Expectation:
    """A mean under a model, and the standard error of the simulation or the quadrature behind it."""

    value: Any
    error: Any

    def __float__(self) -> float:
        return float(self.value)

    def __iter__(self) -> Iterator[Any]:
        return iter((self.value, self.error))


class Probability(Expectation):
    """A probability and its standard error, which is 0 where the form is exact."""


class Multivariate(Model, Density):
    """A density of named columns.

    Points are matched to columns by name if they have names, else by position along the last axis. xarray
    input broadcasts by dimension and gives a DataArray, and dask input stays lazy. NaN gives NaN, unless the
    model was fitted with ``missing="model"``, which integrates it out.
    """

    names: tuple[str, ...]
    _integrates_gaps: bool = False

    @property
    @abstractmethod
    def _margins(self) -> Sequence[Distribution]:
        """The distribution of each column alone."""

    @property
    @abstractmethod
    def _inner(self) -> CodedDensity:
        """The same density, on arrays of codes."""

    @property
    def dimension(self) -> int:
        """The number of columns."""
        return len(self.names)

    @property
    def units(self) -> tuple[str, ...]:
        """The units of each column, or empty text."""
        return tuple(margin.units for margin in self._margins)

    @property
    def order(self) -> tuple[str, ...]:
        """The order in which `rosenblatt` conditions the columns."""
        return tuple(self.names[place] for place in self._inner.order)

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
        chosen = dict(zip(self._positions(list(box)), box.values()))
        free: list[tuple[Any, Any]] = [REAL_LINE]
        sides = [self._intervals(k, chosen[k]) if k in chosen else free for k in range(self.dimension)]
        function = partial(_probability, self._inner, [len(side) for side in sides])
        both = evaluate(function, ends_of_sides(sides), "probability", extra=2)
        return Probability(both[..., 0][()], both[..., 1][()])

    @overload
    def rosenblatt(self, x: "xr.DataArray | xr.Dataset") -> "xr.DataArray": ...  # type: ignore[overload-overlap]
    @overload
    def rosenblatt(self, x: "Array | pd.DataFrame") -> Array: ...
    @overload
    def rosenblatt(self, x: PointsLike) -> Any: ...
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
        return self._by_column(self._inner.to_levels, self._scored(x), "level")

    @overload
    def inverse_rosenblatt(self, levels: "xr.DataArray | xr.Dataset") -> "xr.DataArray": ...  # type: ignore[overload-overlap]
    @overload
    def inverse_rosenblatt(self, levels: "Array | pd.DataFrame") -> Array: ...
    @overload
    def inverse_rosenblatt(self, levels: PointsLike) -> Any: ...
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
        codes = self._by_column(self._inner.from_levels, point_columns(levels, self.names), "value")
        return self._decoded_rows(codes)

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
        return grid_over(self._margins, partial(_density, self._inner), points, 64, chunks, self.settings)

    def _evaluate(self, quantity: Quantity, x: PointsLike) -> Any:
        if quantity == "cdf":
            self._require_order(range(self.dimension), quantity)
            return evaluate(partial(_lower_tail, self._inner), self._coded(x), quantity)
        function = self._inner.log_density if quantity == "logpdf" else partial(_density, self._inner)
        return evaluate(function, self._scored(x), quantity)

    def _coded(self, points: Any) -> list[Any]:
        """The columns of the user's points, as doubles in the user's containers."""
        return point_columns(points, self.names)

    def _scored(self, points: Any) -> list[Any]:
        """As `_coded`, for rows in which a label that the fit did not see is no error."""
        return self._coded(points)

    def _decoded_rows(self, codes: Any) -> Any:
        """The columns' own values, for codes of shape (..., columns)."""
        return codes

    def _require_order(self, places: Iterable[int], what: str) -> None:
        """Refuse `what` if one of these columns has no order."""
        for place in places:
            self._margins[place].require_order(what)

    def _intervals(self, place: int, side: Any) -> list[tuple[Any, Any]]:
        """The coded ends of the separate intervals that make up one side of a box."""
        low, high = ends_of(side, self.names[place])
        return [(-np.inf if low is None else low, np.inf if high is None else high)]

    def _positions(self, columns: Any) -> tuple[int, ...]:
        """The places of columns given by name, or by place."""
        return positions(columns, self.names)

    def _by_column(self, function: PointFunction, columns: Sequence[Any], name: str) -> Any:
        """A function that gives a value for each column. Those of a DataArray are labelled with the names."""
        result = evaluate(function, columns, name, extra=self.dimension)
        if is_instance(result, "xarray", "DataArray"):
            return result.assign_coords({result.dims[-1]: list(self.names)})
        return result


def positions(columns: Any, names: Sequence[str]) -> tuple[int, ...]:
    """The places among `names` of some columns. An integer is a name if one is spelt so, and else a place."""
    columns = [columns] if isinstance(columns, str | int) else list(columns)
    places = {name: place for place, name in enumerate(names)}

    def name_of(column: Any) -> str:
        is_place = isinstance(column, int | np.integer) and 0 <= column < len(names)
        return names[column] if is_place and str(column) not in places else str(column)

    chosen = tuple(pick(places, [name_of(column) for column in columns]))
    if len(set(chosen)) < len(chosen):
        raise InputError(f"a column is named twice in {columns}; name each once")
    return chosen


def ends_of(side: Any, name: str) -> tuple[Any, Any]:
    """The two ends of one side of a box, as the user gave them."""
    if isinstance(side, slice):
        return side.start, side.stop
    if isinstance(side, tuple | list) and len(side) == 2:
        return side[0], side[1]
    raise InputError(f"the box's side for {name!r} is {side!r}; give (low, high), with None for no bound")


def _density(inner: CodedDensity, columns: Sequence[Array]) -> Array:
    return np.exp(inner.log_density(columns))


def _probability(inner: CodedDensity, lengths: Sequence[int], ends: Sequence[Array]) -> Array:
    """`ends` holds both ends of every interval, side after side. The sides have these `lengths`."""
    intervals = zip(ends[::2], ends[1::2])
    return inner.probability([list(itertools.islice(intervals, length)) for length in lengths])


def _lower_tail(inner: CodedDensity, columns: Sequence[Array]) -> Array:
    return inner.probability([[(np.array(-np.inf), x)] for x in columns])[..., 0]
