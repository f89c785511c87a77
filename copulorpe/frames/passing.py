"""A user's table as a Dataset of rows, in which every value, and the index, is what it was."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from copulorpe.deferred import pd, xr
from copulorpe.frames.alignment import aligned
from copulorpe.frames.columns import (
    as_series,
    has_names,
    in_usual_dtype,
    is_instance,
    is_lazy,
    named_columns,
    units_of,
    with_known_length,
)
from copulorpe.frames.labelled import free_name, unit_attrs

# The index of a dask frame is loaded up to this many rows.
_LONGEST_INDEX = 10**7


def as_rows(table: Any, names: Sequence[str]) -> tuple["xr.Dataset", str]:
    """The table, and the name of its dimension: "sample", unless a column has that name.

    Its rows are in the order of the first of the columns `names`. A bare array gives an empty Dataset.
    """
    if is_instance(table, "xarray", "Dataset") and all(name in table.data_vars for name in names):
        own_dims = {dim for name in names for dim in table[name].dims}
        if len(own_dims) == 1:
            (own,) = own_dims
            dim = free_name("sample", [str(name) for name in (*table.variables, *table.dims) if name != own])
            return (table.copy() if own == dim else table.rename({own: dim})), dim
    columns = _columns(table, names)
    dim = free_name("sample", [*columns, *names])
    ordered = aligned({name: columns[name] for name in (*names, *columns) if name in columns})
    variables: dict[str, Any] = {
        name: (dim, _as_array(ordered[name]), unit_attrs(units_of(table, name, column)))
        for name, column in columns.items()
        if _is_vector(column)
    }
    variables |= {name: ((), value, {}) for name, value in columns.items() if name not in names and np.isscalar(value)}
    index = _index_of(table, ordered.values(), names)
    rows = xr.Dataset(variables)
    if is_lazy(index) and rows.sizes[dim] <= _LONGEST_INDEX:
        index = index.compute()
    return rows.assign_coords({} if index is None else _index_coordinates(index, dim, [*columns, *names])), dim


def _index_of(table: Any, columns: Iterable[Any], names: Sequence[str]) -> Any:
    """The labels of the rows: those of a DataArray, or of the first column that has any. None if there are none."""
    if is_instance(table, "xarray", "DataArray"):
        # A dimension that holds the model's names runs over the columns, and otherwise the last one does.
        dims = [dim for dim in table.dims if not (dim in table.indexes and table.indexes[dim].isin(names).any())]
        return table.indexes.get(dims[0]) if dims else None
    for column in columns:
        if is_instance(column, "pandas", "Series") or is_instance(column, "dask.dataframe", "Series"):
            return column.index
        if is_instance(column, "xarray", "DataArray") and column.ndim == 1 and column.dims[0] in column.indexes:
            return column.indexes[column.dims[0]]
    return None


def _columns(table: Any, names: Sequence[str]) -> Mapping[str, Any]:
    if has_names(table):
        columns = named_columns(table, exact=True)
        # A frame of unnamed columns is matched to the model's by position.
        is_unnamed = list(columns) == [str(k) for k in range(len(names))] and names[0] not in columns
        return dict(zip(names, columns.values())) if is_unnamed else columns
    if is_instance(table, "pandas", "Series") and set(names) <= set(map(str, table.index)):
        return {str(name): [value] for name, value in table.items()}
    if is_instance(table, "pandas", "Series"):
        return {names[0]: table}
    if is_lazy(table) or is_instance(table, "xarray", "DataArray"):
        return {}
    # Labels, new ones among them, and times cannot be told again from their codes.
    rows = np.asarray(table, None if hasattr(table, "dtype") else object)
    return {} if rows.dtype.kind in "biuf" else dict(zip(names, rows.reshape(-1, len(names)).T))


def _is_vector(column: Any) -> bool:
    return isinstance(column, list | tuple | range) or getattr(column, "ndim", 0) == 1


def _as_array(column: Any) -> Any:
    """A column as an array that xarray can hold. What NumPy has no dtype for is objects, if the column is lazy."""
    column = column.data if is_instance(column, "xarray", "DataArray") else column
    if is_instance(column, "dask.dataframe", "Series") and not isinstance(column.dtype, np.dtype):
        is_float = column.dtype.kind == "f"
        column = column.astype(float) if is_float else column.map_partitions(_as_objects, meta=(None, object))
    if is_lazy(column):
        return with_known_length(column)
    if isinstance(column, np.ma.MaskedArray) and column.dtype.kind in "iu" and column.mask.any():
        return pd.arrays.IntegerArray(column.data.copy(), np.ma.getmaskarray(column).copy())
    if isinstance(column, list | tuple | range):
        series = _of_list(column)
    else:
        series = pd.Series(column) if is_instance(column, "pandas", "Series") else as_series(column)[0]
    series = in_usual_dtype(series) if isinstance(series.dtype, pd.SparseDtype) else series
    return series.to_numpy(copy=True) if isinstance(series.dtype, np.dtype | pd.StringDtype) else series.array.copy()


def _as_objects(part: Any) -> Any:
    return pd.Series(np.fromiter(part.array, object, len(part)), part.index, object)


def _of_list(values: Sequence[Any]) -> Any:
    """pandas would make floats of whole numbers that have gaps among them."""
    objects = pd.Series(np.fromiter(values, object, len(values)), dtype=object)
    has_whole_numbers = any(isinstance(value, int) and abs(value) > 2**53 for value in values)
    return objects if has_whole_numbers and objects.isna().any() else objects.infer_objects()


def _index_coordinates(index: Any, dim: str, taken: Sequence[str]) -> Any:
    """The index as the coordinate of `dim`. A lazy one stays lazy, and so is an ordinary coordinate."""
    if is_lazy(index):
        name = free_name("index" if index.name is None else str(index.name), [*taken, dim])
        return {name: (dim, _as_array(index.to_series()))}
    if not isinstance(index, pd.MultiIndex):
        return {dim: (dim, index.copy())}
    levels = [f"level_{k}" if name is None else str(name) for k, name in enumerate(index.names)]
    for k, name in enumerate(levels):
        levels[k] = free_name(name, [*taken, dim, *levels[:k]])
    return xr.Coordinates.from_pandas_multiindex(index.set_names(levels), dim)
