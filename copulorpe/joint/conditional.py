"""The distribution of some columns of a joint density, given values of others."""

import itertools
from collections.abc import Mapping, Sequence, Set
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from copulorpe.deferred import xr
from copulorpe.distributions.distribution import grid_over
from copulorpe.distributions.vocabulary import Quantity, Univariate
from copulorpe.errors import InputError, check_count, check_size, listing, warn
from copulorpe.frames.aliases import Chunks, ColumnName, GridPoints, PointsLike
from copulorpe.frames.alignment import aligned
from copulorpe.frames.columns import ByName, as_floats, has_names, is_instance, is_lazy, named_columns
from copulorpe.frames.labelled import PointFunction, evaluate, free_name, unit_attrs
from copulorpe.joint.query import Query
from copulorpe.marginal.model import Marginal
from copulorpe.numerics.arrays import Array, broadcast
from copulorpe.numerics.random import Seed, generator
from copulorpe.storage.display import as_html
from copulorpe.variables.known import Intervals

if TYPE_CHECKING:
    from copulorpe.joint.model import JointDensity


@dataclass(frozen=True, eq=False, repr=False)
class Conditional(Univariate[Any]):
    """The distribution of the columns `names`, under the conditions `given`. `JointDensity.conditional` makes one.

    If the given values are arrays, they broadcast against the argument of each method, as columns of one table
    would. `sf`, `ppf`, `median`, `mean` and `std` are for a single remaining column: see `marginals`.
    """

    _query: Query
    _codes: Mapping[str, Any]
    _ranges: Mapping[str, Any]

    def __repr__(self) -> str:
        return f"Distribution of {', '.join(self.names)} given {self._in_words()}"

    def _repr_html_(self) -> str:
        return as_html(repr(self))

    @property
    def model(self) -> "JointDensity":
        """The joint density."""
        return self._query.model

    @property
    def names(self) -> tuple[str, ...]:
        """The remaining columns."""
        return tuple(self.model.names[k] for k in self._query.wanted)

    @property
    def given(self) -> dict[str, Any]:
        """A copy of the conditions, by column."""
        values = {}
        for name, x in self._codes.items():
            x = np.array(x) if is_instance(x, "pandas", "Series") else x.copy()
            values[name] = self.model.marginals[name].quantile_values(x)
        return ByName(values | dict(self._ranges))

    @property
    def marginals(self) -> dict[str, "Conditional"]:
        """The distribution of each remaining column alone, under the same conditions."""
        alone = [replace(self, _query=replace(self._query, wanted=(k,))) for k in self._query.wanted]
        return ByName(zip(self.names, alone))

    def sample(self, n: int = 1, *, rng: Seed = None, ranges: bool = False) -> "xr.Dataset":
        """Draw rows of the remaining columns.

        Parameters
        ----------
        n : int, default 1
            How many to draw for each condition.
        rng : int or Generator, optional
            The source of randomness.
        ranges : bool, default False
            Whether to draw also the columns that are given as intervals or sets, within those.

        Returns
        -------
        Dataset
            Along "sample". A table of conditions adds the dimension "row", and conditions on several named
            dimensions add those.
        """
        if ranges:
            wanted = (*self.model.positions(self._ranges), *self._query.wanted)
            return replace(self, _query=replace(self._query, wanted=wanted)).sample(n, rng=rng)
        count, values = check_count(n), list(self._codes.values())
        labelled = xr.broadcast(*(x for x in values if isinstance(x, xr.DataArray)))
        arrays = iter(labelled)
        values = broadcast(*(as_floats(next(arrays) if isinstance(x, xr.DataArray) else x) for x in values))
        shape = values[0].shape if values else ()
        if len(shape) > 1 and not (labelled and labelled[0].shape == shape):
            raise InputError("samples need single conditions, a table of them or DataArrays; flatten the conditions")
        check_size("a sample", [*shape, count, self.model.dimension], "draw fewer rows, or take fewer conditions")
        codes = self._query.draw([x.ravel() for x in values], count, generator(rng))
        rows, coords = [free_name("row", self.names)] * len(shape), {}
        if len(shape) > 1:
            rows, coords = list(map(str, labelled[0].dims)), {k: v for x in labelled for k, v in x.coords.items()}
        dims = (*rows, free_name("sample", [*self.names, *rows]))
        marginals = [self.model.marginals[name] for name in self.names]
        columns = {
            m.name: (dims, m.decode(x.reshape(*shape, count)), unit_attrs(m.units)) for m, x in zip(marginals, codes)
        }
        return xr.Dataset(columns, {k: v for k, v in coords.items() if k not in columns})

    def grid(self, points: GridPoints = 200, *, chunks: Chunks = "auto") -> "xr.DataArray":
        """The density under a single condition, on a lazy grid.

        Parameters
        ----------
        points : int or mapping, default 200
            The number of points on each axis, or a number or coordinates for each column.
        chunks : "auto", int or mapping, default "auto"
            The size of dask's chunks along each axis.

        Returns
        -------
        DataArray
        """
        if any(np.ndim(x) for x in self._codes.values()):
            raise InputError("a grid needs a single condition; for several, give pdf and the conditions as DataArrays")
        density = partial(_with_given, self._query.pdf, [as_floats(x) for x in self._codes.values()])
        attrs = {**self.model.settings, "given": self._in_words()}
        return grid_over([self.model.margins[k] for k in self._query.wanted], density, points, 200, chunks, attrs)

    def _in_words(self) -> str:
        words = [
            f"{name} {np.shape(x)}" if np.ndim(x) else f"{name} = {self.model.marginals[name].coding.show(float(x))}"
            for name, x in self._codes.items()
        ]
        for name, chosen in self._ranges.items():
            is_slice = isinstance(chosen, slice)
            ends = (chosen.start, chosen.stop) if is_slice else sorted(map(str, chosen))
            words.append(f"{name} in {'{['[is_slice]}{', '.join(map(str, ends))}{'}]'[is_slice]}")
        return ", ".join(words)

    def _one_column(self) -> Marginal:
        if len(self.names) > 1:
            raise InputError(f"this is for one column, but {', '.join(self.names)} remain; pick one from `marginals`")
        return self.model.marginals[self.names[0]]

    def _moment(self, *, spread: bool) -> Any:
        (marginal := self._one_column()).require_distances("a mean or a spread")
        both = (
            evaluate(self._query.moments, list(self._codes.values()), marginal.name, 2)
            if self._codes
            else self._query.moments([])
        )
        return marginal.moment_values(both[..., int(spread)][()], spread=spread)

    def _quantiles(self, q: ArrayLike) -> Any:
        (marginal := self._one_column()).require_order("a quantile")
        return marginal.quantile_values(evaluate(self._query.ppf, [*self._codes.values(), q], marginal.name))

    def _evaluate(self, quantity: Quantity, x: PointsLike) -> Any:
        wanted = self._query.wanted
        if quantity == "sf":
            self._one_column()
        self.model.require_order(wanted if quantity in ("cdf", "sf") else (), quantity)
        is_table = has_names(x) or len(wanted) > 1
        columns = self.model.coded(x, wanted) if is_table else [self._one_column().encode(x)]
        return evaluate(getattr(self._query, quantity), [*self._codes.values(), *columns], quantity)


def conditional(model: "JointDensity", given: Any, columns: Sequence[ColumnName] | None) -> Conditional:
    """Check the conditions. They are copied, so that later changes to the caller's arrays do not count."""
    given = given.to_dict() if is_instance(given, "pandas", "Series") else given
    if not has_names(given) or not (values := named_columns(given)):
        raise InputError(f"give the conditions as {{column: value}} or as a table, from {listing(model.names)}")
    if is_instance(given, "xarray", "Dataset"):
        values = {name: x for name, x in values.items() if name in given.data_vars or name in model.names}
    places = dict(zip(values, model.positions(values)))
    others = [k for k in range(model.dimension) if k not in places.values()]
    wanted = tuple(others if columns is None else model.positions(columns))
    if not wanted or set(wanted) & set(places.values()):
        raise InputError(
            f"each column is either given or remains, and one must remain; now {', '.join(values)} are given"
        )
    ranges = {
        name: x if isinstance(x, slice) else frozenset(x) for name, x in values.items() if isinstance(x, slice | Set)
    }
    stretches = [_stretches(model, places[name], chosen) for name, chosen in ranges.items()]
    boxes = [dict(zip([places[name] for name in ranges], box)) for box in itertools.product(*stretches)]
    points = aligned({name: x for name, x in values.items() if name not in ranges}, broadcast=True)
    codes = {name: _checked(model, places[name], x) for name, x in points.items()}
    shapes = [x.shape for x in codes.values() if not (is_lazy(x) or is_instance(x, "xarray", "DataArray"))]
    try:
        np.broadcast_shapes(*shapes)
    except ValueError:
        raise InputError(f"the conditions have shapes {shapes}; make them equal") from None
    return Conditional(Query(model, tuple(places[name] for name in codes), boxes, wanted), codes, ranges)


def _checked(model: "JointDensity", column: int, values: Any) -> Any:
    """A copy of the codes of one column's given values."""
    marginal, x = model.margins[column], model.margins[column].encode(values)
    if is_lazy(x):
        return x
    codes = np.array(as_floats(x))
    if codes.ndim == 0 and not np.isfinite(model.on_cube([column], [codes])[0][0]).all():
        way_out = "fit with missing='model'" if np.isnan(codes) else f"give a value {marginal.domain()}"
        shown = marginal.coding.show(float(codes))
        raise InputError(f"the model has no density at {marginal.name} = {shown}; {way_out}")
    _warn_if_beyond(marginal, codes, codes)
    if is_instance(x, "pandas", "Series"):
        return type(x)(codes, x.index)
    return x.copy(data=codes) if is_instance(x, "xarray", "DataArray") else codes


def _stretches(model: "JointDensity", column: int, chosen: slice | Set[Any]) -> list[Intervals]:
    """The stretches of [0, 1] that a slice or a set of values fills."""
    marginal = model.margins[column]
    if isinstance(chosen, slice) and (chosen.step is not None or np.ndim(chosen.start) or np.ndim(chosen.stop)):
        raise InputError(f"the slice of {marginal.name!r} needs two single bounds and no step, as in slice(50, None)")
    bounds = [[np.atleast_1d(as_floats(end)) for end in ends] for ends in model.intervals(column, chosen)]
    spans = [span for span in (marginal.stretch(*ends) for ends in bounds) if span.high > span.low]
    if not spans or np.isnan(bounds).any():
        raise InputError(f"the model gives {marginal.name} in {chosen} no probability; give values {marginal.domain()}")
    _warn_if_beyond(marginal, *bounds[0])
    return spans


def _warn_if_beyond(marginal: Marginal, low: Array, high: Array) -> None:
    if count := np.count_nonzero((low > marginal.extent[1]) | (high < marginal.extent[0])):
        which = "the condition" if low.size == 1 else f"in {count} of {low.size} rows, the condition"
        warn(f"{which} on {marginal.name!r} lies outside the data, so the result is an extrapolation")


def _with_given(function: PointFunction, values: list[Array], columns: Sequence[Array]) -> Array:
    return function([*values, *columns])
