"""Filling the gaps of a table, each with a draw given the rest of its row."""

import zlib
from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from copulorpe.deferred import xr
from copulorpe.errors import InputError
from copulorpe.frames.alignment import aligned
from copulorpe.frames.columns import as_floats, has_names, is_instance, is_lazy, named_columns, with_known_length
from copulorpe.frames.labelled import as_dataset, evaluate
from copulorpe.ingestion.coding import Coding, as_series
from copulorpe.numerics.arrays import Array, broadcast
from copulorpe.numerics.random import Seed, generator, strictly_inside

if TYPE_CHECKING:
    from copulorpe.joint.model import JointDensity


def impute(model: "JointDensity", table: Any, rng: Seed) -> "xr.Dataset":
    """The table as a Dataset, with its other columns and its index, and no gap in the model's columns."""
    codes = [with_known_length(x) for x in model.coded(table, range(model.dimension))]
    codes = [x if is_lazy(x) else np.atleast_1d(as_floats(x)) for x in codes]
    if any(x.ndim != 1 for x in codes):
        raise InputError("impute needs a table, with one value a row in each column")
    filled = evaluate(partial(_filled, model, int(generator(rng).integers(2**63))), codes, "", model.dimension)
    own = named_columns(table) if has_names(table) else {}
    if is_instance(table, "xarray", "Dataset"):
        own = {name: x for name, x in own.items() if name in model.names or name in table.data_vars}
    own = aligned(dict.fromkeys([name for name in model.names if name in own]) | own)
    columns = {
        name: _as_variable(x) for name, x in own.items() if np.ndim(x) == 1 and not (is_lazy(x) and name in model.names)
    }
    for k, (name, marginal) in enumerate(model.marginals.items()):
        columns[name] = _restored(marginal.coding, filled[:, k], codes[k], columns.get(name))
    units = dict(zip(model.names, model.units))
    order = [*(name for name in (named_columns(table) if own else ()) if name in columns), *columns]
    rows = as_dataset({name: columns[name] for name in order}, [units.get(name, "") for name in dict.fromkeys(order)])
    first: Any = own.get(model.names[0])
    index = first.index if is_instance(first, "pandas", "Series") else None
    return (
        rows if index is None or index.nlevels > 1 else rows.assign_coords({next(iter(rows.dims)): np.asarray(index)})
    )


def _filled(model: "JointDensity", seed: int, columns: Sequence[Array]) -> Array:
    rows = np.stack(broadcast(*columns), axis=-1)
    gaps = np.isnan(rows)
    if not len(holed := np.flatnonzero(gaps.any(axis=1))):
        return rows
    logs, region = model.on_cube(range(model.dimension), list(rows[holed].T))
    for name, log_density, x in zip(model.names, logs, rows[holed].T):
        if (impossible := np.isneginf(log_density)).any():
            raise InputError(f"the model has no density at {name} = {x[impossible][0]:g}; mend it, or make it a gap")
    # Blocks are drawn apart from one another, so each takes its own stream from its contents.
    rng = np.random.default_rng([seed, zlib.crc32(rows.tobytes())])
    drawn = model.copula.draw_within(model.copula.as_conditions(region), np.arange(len(holed)), rng)
    for k, u in enumerate(drawn):
        rows[gaps[:, k], k] = model.margins[k].quantile(strictly_inside(u[gaps[holed, k]]))
    return rows


def _as_variable(column: Any) -> Any:
    if is_instance(column, "dask.dataframe", "Series") and not isinstance(column.dtype, np.dtype):
        column = column.map_partitions(np.asarray, dtype=object, meta=np.empty(0, object))
    if is_lazy(column):
        return with_known_length(column)
    series = as_series(column.data if is_instance(column, "xarray", "DataArray") else column)[0]
    return series.array if series.dtype == "category" or getattr(series.dtype, "tz", None) else series.to_numpy()


def _restored(coding: Coding, filled: Any, codes: Any, original: Any) -> Any:
    """The filled column in the model's dtype, unless that would change a value that was given."""
    values = coding.decode(filled)
    if is_lazy(filled) or coding.has_labels:
        return values
    if original is not None and original.dtype == values.dtype:
        values = values.copy()
        values[~np.isnan(codes)] = original[~np.isnan(codes)]
        return values
    return filled if coding.is_numeric and (values != filled).any() else values
