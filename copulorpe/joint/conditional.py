"""The distribution of some columns of a joint density, given values of others."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from copulorpe.copula.multivariate import DENSITY_TOLERANCE, PROBABILITY_TOLERANCE, warn_if_rough
from copulorpe.errors import InputError, check_count
from copulorpe.frames.columns import as_floats, has_names, is_instance, is_lazy, named_columns
from copulorpe.frames.grids import grid_axes, lazy_grid
from copulorpe.frames.labelled import as_dataset, evaluate, free_name, point_columns, unit_attrs
from copulorpe.joint import single_column
from copulorpe.numerics.arrays import Array, broadcast, common_shape, log_or_minus_inf
from copulorpe.numerics.random import generator, strictly_inside
from copulorpe.variables.known import Intervals


@dataclass(frozen=True, eq=False, repr=False)
class Conditional:
    """The distribution of the columns `names`, given the values in `given`. `JointDensity.conditional` makes one.

    If those values are arrays, they broadcast against the argument of each method, as columns of one table
    would. `sf`, `ppf`, `median`, `mean` and `std` are for a single remaining column: see `marginals`.
    """

    model: Any
    _given: Mapping[str, Any]
    names: tuple[str, ...]

    def __repr__(self) -> str:
        values = (f"{name} = {x:g}" if np.ndim(x) == 0 else f"{name} {np.shape(x)}" for name, x in self._given.items())
        return f"Distribution of {', '.join(self.names)} given {', '.join(values)}"

    @property
    def given(self) -> dict[str, Any]:
        return {name: x.copy() for name, x in self._given.items()}

    @property
    def marginals(self) -> dict[str, "Conditional"]:
        """The distribution of each remaining column alone, under the same conditions."""
        return {name: Conditional(self.model, self._given, (name,)) for name in self.names}

    def logpdf(self, x: Any) -> Any:
        return self._evaluate(_logpdf, x, "logpdf")

    def pdf(self, x: Any) -> Any:
        return self._evaluate(_pdf, x, "pdf")

    def cdf(self, x: Any) -> Any:
        """P(every remaining column <= x)."""
        return self._evaluate(_cdf if len(self.names) > 1 else single_column.cdf, x, "cdf")

    def sf(self, x: Any) -> Any:
        self._require_one_column()
        return 1 - self.cdf(x)

    def ppf(self, q: Any) -> Any:
        self._require_one_column()
        return evaluate(self._bound(single_column.ppf), [*self._given.values(), q], self.names[0])

    def median(self) -> Any:
        return self.ppf(0.5)

    def mean(self) -> Any:
        self._require_one_column()
        return evaluate(self._bound(single_column.mean), list(self._given.values()), self.names[0])

    def std(self) -> Any:
        self._require_one_column()
        return evaluate(self._bound(single_column.std), list(self._given.values()), self.names[0])

    def sample(self, n: int = 1, *, rng: Any = None) -> Any:
        """Draw n rows for each condition, as a Dataset. Arrays of conditions add the dimension `row`."""
        import xarray as xr

        count, values = check_count(n), broadcast(*map(as_floats, self._given.values()))
        if values[0].ndim > 1:
            raise InputError("samples need single conditions or a table of them; flatten the conditions first")
        logs, region = self.model.on_cube(self.model.positions(self._given), [x.ravel() for x in values])
        possible = np.isfinite(sum(logs))
        owners = np.repeat(np.flatnonzero(possible), count)
        u = self.model.copula.draw_within(region, owners, generator(rng))
        columns = np.full((len(self.names), len(possible), count), np.nan)
        for x, k in zip(columns, self.model.positions(self.names)):
            x[possible] = self.model.from_unit(k, strictly_inside(u[k])).reshape(possible.sum(), count)
        if not values[0].ndim:
            return as_dataset(dict(zip(self.names, columns[:, 0])), self._units)
        dims = (free_name("row", self.names), free_name("sample", self.names))
        return xr.Dataset({name: (dims, x, unit_attrs(u)) for name, x, u in zip(self.names, columns, self._units)})

    def grid(self, points: Any = 200, *, chunks: Any = "auto") -> Any:
        """The density under a single condition, as a lazy DataArray."""
        if any(np.ndim(x) for x in self._given.values()):
            raise InputError("a grid needs a single condition; for several, give pdf and the conditions as DataArrays")
        positions, values = self.model.positions(self.names), [as_floats(x) for x in self._given.values()]
        axes = grid_axes(points, self.names, lambda k, size: self.model.grid_axis(positions[k], size), 200)
        attrs = {**self.model.settings, "given": ", ".join(f"{name} = {x:g}" for name, x in zip(self._given, values))}
        return lazy_grid(partial(_with_given, self._bound(_pdf), values), self.names, self._units, axes, chunks, attrs)

    @property
    def _units(self) -> list[str]:
        return [self.model.marginals[name].units for name in self.names]

    def _require_one_column(self) -> None:
        if len(self.names) > 1:
            raise InputError(f"this is for one column, but {', '.join(self.names)} remain; pick one from `marginals`")

    def _bound(self, function: Callable[..., Array]) -> Callable[[Sequence[Array]], Array]:
        return partial(function, self.model, self.model.positions(self._given), self.model.positions(self.names))

    def _evaluate(self, function: Callable[..., Array], x: Any, name: str) -> Any:
        columns = point_columns(x, self.names) if has_names(x) or len(self.names) > 1 else [x]
        return evaluate(self._bound(function), [*self._given.values(), *columns], name)


def conditional(model: Any, given: Any, columns: Sequence[str] | None) -> Conditional:
    """Check the conditions. They are copied, so that later changes to the caller's arrays do not count."""
    given = given.to_dict() if is_instance(given, "pandas", "Series") else given
    if not has_names(given) or not (values := named_columns(given)):
        raise InputError(f"give the conditions as {{column: value}} or as a table, from {', '.join(model.names)}")
    if is_instance(given, "xarray", "Dataset"):
        values = {name: x for name, x in values.items() if name in given.data_vars or name in model.names}
    model.positions(values)
    others = [name for name in model.names if name not in values]
    names = tuple(others if columns is None else (model.names[k] for k in model.positions(columns)))
    if not names or set(names) & set(values):
        raise InputError(
            f"each column is either given or remains, and one must remain; now {', '.join(values)} are given"
        )
    for name, x in values.items():
        if not is_lazy(x):
            values[name] = x = x.copy() if is_instance(x, "xarray", "DataArray") else np.array(as_floats(x))
            if x.ndim == 0 and not np.isfinite(model.marginals[name].logpdf(x)):
                raise InputError(f"the model has no density at {name} = {float(x):g}; give a value inside its support")
    shapes = [x.shape for x in values.values() if isinstance(x, np.ndarray)]
    try:
        np.broadcast_shapes(*shapes)
    except ValueError:
        raise InputError(f"the conditions have shapes {shapes}; make them equal") from None
    return Conditional(model, values, names)


def _with_given(function: Callable[[Sequence[Array]], Array], values: list[Array], columns: Sequence[Array]) -> Array:
    return function([*values, *columns])


def _log_ratio(model: Any, given: Sequence[int], logs: list[Array], region: list[Any], tolerance: float) -> Array:
    """The copula's mean density over the region, over that of the conditions alone; NaN if those are impossible."""
    conditions = [span if k in given else None for k, span in enumerate(region)]
    (top, top_error), (bottom, bottom_error) = (model.log_mean(r, tolerance) for r in (region, conditions))
    warn_if_rough(np.hypot(top_error, bottom_error))
    return np.where(np.isfinite(sum(logs[: len(given)])), top - bottom, np.nan)


def _logpdf(model: Any, given: Sequence[int], wanted: Sequence[int], columns: Sequence[Array]) -> Array:
    logs, region = model.on_cube([*given, *wanted], columns)
    log_density = _log_ratio(model, given, logs, region, DENSITY_TOLERANCE) + sum(logs[len(given) :])
    return log_density.reshape(common_shape(columns))


def _pdf(model: Any, given: Sequence[int], wanted: Sequence[int], columns: Sequence[Array]) -> Array:
    return np.exp(_logpdf(model, given, wanted, columns))


def _cdf(model: Any, given: Sequence[int], wanted: Sequence[int], columns: Sequence[Array]) -> Array:
    logs, region = model.on_cube([*given, *wanted], columns)
    log_volume = np.where(np.isnan(sum(logs)), np.nan, sum(log_or_minus_inf(region[k].high) for k in wanted))
    region = [Intervals(np.zeros(()), span.high) if k in wanted else span for k, span in enumerate(region)]
    value = np.exp(_log_ratio(model, given, logs, region, 3 * PROBABILITY_TOLERANCE) + log_volume)
    return np.minimum(value, 1).reshape(common_shape(columns))
