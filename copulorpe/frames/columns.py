"""Named columns out of whatever a user calls a table. Nothing lazy is computed here."""

import sys
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from copulorpe.errors import InputError
from copulorpe.numerics.arrays import Array


def is_instance(value: Any, module: str, name: str) -> bool:
    """`isinstance` that imports nothing: a library that is not loaded made no objects."""
    return module in sys.modules and isinstance(value, getattr(sys.modules[module], name, ()))


def is_lazy(value: Any) -> bool:
    graph = getattr(type(value), "__dask_graph__", None)
    return graph is not None and (not is_instance(value, "xarray", "DataArray") or value.chunks is not None)


def is_frame(value: Any) -> bool:
    return is_instance(value, "pandas", "DataFrame") or is_instance(value, "dask.dataframe", "DataFrame")


def has_names(data: Any) -> bool:
    """Whether `data` is a table with named columns, and not a bare array."""
    structured = isinstance(data, np.ndarray) and data.dtype.names is not None
    return is_frame(data) or isinstance(data, Mapping) or structured


def named_columns(data: Any) -> dict[str, Any]:
    """Split a DataFrame, Dataset, mapping or array into columns, each of the caller's own type."""
    if is_instance(data, "xarray", "Dataset"):
        keys = [*data.data_vars, *data.coords]
    elif has_names(data):
        keys = list(data.columns if is_frame(data) else data.dtype.names if isinstance(data, np.ndarray) else data)
    else:
        return _array_columns(data)
    names = [str(key) for key in keys]
    if repeated := sorted({name for name in names if names.count(name) > 1}):
        raise InputError(f"more than one column is called {repeated[0]!r}; rename them")
    return {name: data[key] for name, key in zip(names, keys)}


def _array_columns(data: Any) -> dict[str, Any]:
    if not hasattr(data, "ndim"):
        try:
            data = np.asarray(data)
        except ValueError:
            raise InputError("the rows differ in length; give an (n, d) array or a table") from None
    if data.ndim == 1:
        name = getattr(data, "name", None)
        return {"x0" if name is None or is_instance(data, "dask.array", "Array") else str(name): data}
    if data.ndim != 2:
        raise InputError(
            f"the data have {data.ndim} dimensions; give a DataFrame, a Dataset, a mapping of arrays or an "
            "(n, d) array (read_table opens a file)"
        )
    if is_instance(data, "xarray", "DataArray") and (labels := data[data.dims[1]].values).dtype.kind in "OUT":
        return {str(label): data[:, j] for j, label in enumerate(labels)}
    data = np.asarray(data) if isinstance(data, np.matrix) else data
    return {f"x{j}": data[:, j] for j in range(data.shape[1])}


def pick(columns: Mapping[str, Any], names: Sequence[str]) -> list[Any]:
    for name in names:
        if name not in columns:
            raise InputError(f"unknown column {name!r}; the columns are {', '.join(map(repr, columns))}")
    return [columns[name] for name in names]


def is_numeric(column: Any) -> bool:
    dtype = column.dtype if hasattr(column, "dtype") else np.asarray(column).dtype
    if getattr(dtype, "kind", "O") == "O" and not is_lazy(column):
        from pandas.api.types import infer_dtype

        numbers = ("floating", "integer", "mixed-integer-float", "decimal", "boolean")
        return infer_dtype(np.asarray(column).ravel(), skipna=True) in numbers
    return getattr(dtype, "kind", "O") in "biuf"


def units_of(data: Any, name: str, column: Any) -> str:
    """The `units` attribute of an xarray variable, or the entry in a DataFrame's `attrs["units"]`."""
    listed = data.attrs.get("units") if is_instance(data, "pandas", "DataFrame") else None
    if isinstance(listed, Mapping):
        return str(listed.get(name, ""))
    labelled = is_instance(column, "xarray", "DataArray") or is_instance(column, "pandas", "Series")
    units = column.attrs.get("units", "") if labelled else ""
    return str(units.get(name, "") if isinstance(units, Mapping) else units)


def as_floats(values: Any) -> Array:
    """Doubles, with NaN for masked and missing entries. The result may be the caller's own array."""
    try:
        if isinstance(values, np.ma.MaskedArray):
            return np.ma.filled(values.astype(float), np.nan)
        if is_instance(values, "pandas", "Series") and values.dtype.kind not in "mM":
            return values.to_numpy(dtype=float, na_value=np.nan)
        array = np.asarray(values)
        if array.dtype.kind not in "mMc":
            return array.astype(float, copy=False)
    except (TypeError, ValueError):
        pass
    raise InputError("expected real numbers, but found text, dates or other objects; convert them first")
