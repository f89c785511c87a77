"""Named columns out of whatever a user calls a table. No dask collection is computed unless a function says so."""

import os
import sys
from collections import Counter
from collections.abc import Iterable, Mapping
from itertools import repeat
from typing import Any, TypeVar

import numpy as np

from copulorpe.deferred import pd
from copulorpe.errors import InputError, listing, nearest
from copulorpe.frames.aliases import ColumnName
from copulorpe.numerics.arrays import Array

T = TypeVar("T")

# Their containers are used as they are. Those of any other library go through narwhals.
_NATIVE = ("builtins", "numpy", "pandas", "xarray", "dask")


class ByName(dict[Any, T]):
    """A dict by column name, in which an integer finds the column that is named by its digits."""

    def __getitem__(self, name: ColumnName) -> T:
        return super().__getitem__(str(name))

    def __contains__(self, name: object) -> bool:
        return super().__contains__(str(name))

    def get(self, name: ColumnName, default: Any = None) -> Any:
        return super().get(str(name), default)


def is_instance(value: Any, module: str, name: str) -> bool:
    """`isinstance` that imports nothing: a library that is not loaded made no objects."""
    return module in sys.modules and isinstance(value, getattr(sys.modules[module], name, ()))


def is_lazy(value: Any) -> bool:
    graph = getattr(type(value), "__dask_graph__", None)
    return graph is not None and (not is_instance(value, "xarray", "DataArray") or value.chunks is not None)


def is_frame(value: Any) -> bool:
    return is_instance(value, "pandas", "DataFrame") or is_instance(value, "dask.dataframe", "DataFrame")


def is_path(data: Any) -> bool:
    """Whether `data` names a file, or several. A list of text whose first item is no file is a column of labels."""
    if isinstance(data, list | tuple):
        return bool(data) and all(isinstance(item, str | os.PathLike) for item in data) and os.path.exists(data[0])
    return isinstance(data, str | os.PathLike)


def has_names(data: Any) -> bool:
    """Whether `data` is a table with named columns, and not a bare array."""
    structured = isinstance(data, np.ndarray) and data.dtype.names is not None
    return is_frame(data) or isinstance(data, Mapping) or structured or hasattr(_wrapped(data), "collect_schema")


def named_columns(data: Any, *, exact: bool = False) -> dict[str, Any]:
    """Split a data frame, Dataset, mapping or array into columns.

    Those of numpy, pandas, xarray and dask keep their type. Others are `unwrapped`.
    """
    if not has_names(data):
        return _array_columns(data)
    if is_instance(data, "xarray", "Dataset"):
        keys = [*data.data_vars, *data.coords]
    elif (frame := _wrapped(data)) is not None:
        data = frame.collect() if hasattr(frame, "collect") else frame
        keys = data.columns
    else:
        keys = list(data.columns if is_frame(data) else data.dtype.names if isinstance(data, np.ndarray) else data)
    return {name: unwrapped(data[key], exact=exact) for name, key in zip(distinct_names(keys), keys)}


def distinct_names(keys: Iterable[Any]) -> list[str]:
    """The keys as text. One that comes twice is refused."""
    counts = Counter(map(str, keys))
    if repeated := [name for name, count in counts.items() if count > 1]:
        raise InputError(f"more than one column is called {repeated[0]!r}; rename them")
    return list(counts)


def _wrapped(data: Any) -> Any:
    """A frame or series of a library such as polars or pyarrow, as narwhals presents it. None for all else."""
    if type(data).__module__.partition(".")[0] in _NATIVE or is_frame(data) or is_instance(data, "pandas", "Series"):
        return None
    import narwhals as nw

    if is_instance(data, "pyarrow", "Array"):
        data = sys.modules["pyarrow"].chunked_array([data])
    elif is_instance(data, "pyarrow", "RecordBatch") or is_instance(data, "pyarrow", "Table"):
        distinct_names(data.column_names)
        data = sys.modules["pyarrow"].table(data)
    wrapped = nw.from_native(data, pass_through=True, allow_series=True)
    return wrapped if isinstance(wrapped, nw.DataFrame | nw.LazyFrame | nw.Series) else None


def unwrapped(column: Any, *, exact: bool = False) -> Any:
    """A series of a library such as polars or pyarrow, as an array of NumPy or pandas with its kind and its gaps.

    A fit needs only doubles of decimals and of whole numbers with gaps, and nothing of lists. With `exact`, they too
    keep their values. Anything but such a series is passed on.
    """
    series = _wrapped(column)
    if series is None or hasattr(series, "collect_schema"):
        return column
    import narwhals as nw

    kind = series.dtype
    if kind == nw.Enum:
        return pd.Categorical(series.to_list(), kind.categories, ordered=True)
    if kind == nw.Categorical:
        # Only Arrow can order one. Some versions of polars call theirs ordered, by the rows' order of appearance.
        if not (series.implementation.is_pyarrow() and series.to_native().type.ordered):
            return pd.Categorical(series.to_list())
        levels = series.to_native().combine_chunks().dictionary.to_pylist()
        return pd.Categorical(series.to_list(), levels, ordered=True)
    if kind == nw.Datetime and kind.time_zone:
        utc = series.dt.convert_time_zone("UTC").dt.replace_time_zone(None).to_numpy()
        return pd.array(utc).tz_localize("UTC").tz_convert(kind.time_zone)
    if series.null_count() and (kind == nw.Boolean or (exact and kind.is_integer())):
        return pd.array(series.to_list(), "boolean" if kind == nw.Boolean else str(kind))
    if exact and (kind.is_nested() or kind == nw.Decimal):
        return np.fromiter(series.to_list(), object, len(series))
    if kind.is_nested():  # As an array, a column of records would pass for a matrix of numbers.
        return np.fromiter(repeat([]), object, len(series))
    # By way of its digits, a decimal becomes the nearest double, which a direct cast can miss.
    return (series.cast(nw.String).cast(nw.Float64) if kind == nw.Decimal else series).to_numpy()


def as_series(values: Any) -> tuple[Any, tuple[int, ...]]:
    """Values of any dtype as a flat pandas Series, and their shape. Sparse and Arrow's dtypes give way to the usual."""
    values = unwrapped(values)
    if isinstance(values, pd.Series | pd.Index | pd.api.extensions.ExtensionArray):
        return in_usual_dtype(pd.Series(values)), (len(values),)
    array = np.asarray(values, None if hasattr(values, "dtype") else object)
    array = array.astype(object if array.dtype.kind == "T" else str) if array.dtype.kind in "ST" else array
    series = pd.Series(array.ravel())
    return (series.mask(np.ma.getmaskarray(values).ravel()) if np.ma.is_masked(values) else series), array.shape


def in_usual_dtype(series: Any) -> Any:
    """A pandas Series that is dense, and holds its times and categories as pandas does and not as Arrow does."""
    if isinstance(series.dtype, pd.SparseDtype):
        return series.sparse.to_dense()
    if isinstance(series.dtype, pd.ArrowDtype):
        import pyarrow as pa

        kind = series.dtype.pyarrow_dtype
        if pa.types.is_dictionary(kind) or pa.types.is_timestamp(kind) or pa.types.is_duration(kind):
            return pd.Series(pa.array(series.array).to_pandas().array, series.index, name=series.name)
    return series


def _array_columns(data: Any) -> dict[str, Any]:
    name = None if is_instance(data, "dask.array", "Array") else getattr(data, "name", None)
    if not hasattr(data := unwrapped(data), "ndim"):
        try:
            data = np.asarray(data)
        except ValueError:
            raise InputError("the rows differ in length; give an (n, d) array or a table") from None
    if data.ndim == 1:
        return {"x0" if name in (None, "") else str(name): data}
    if data.ndim != 2:
        raise InputError(
            f"the data have {data.ndim} dimensions; give a DataFrame, a Dataset, a mapping of arrays or an "
            "(n, d) array (read_table opens a file)"
        )
    if is_instance(data, "xarray", "DataArray") and (labels := data[data.dims[1]].values).dtype.kind in "OUT":
        return {label: data[:, j] for j, label in enumerate(distinct_names(labels))}
    data = np.asarray(data) if isinstance(data, np.matrix) else data
    return {f"x{j}": data[:, j] for j in range(data.shape[1])}


def pick(columns: Mapping[str, T], names: Iterable[ColumnName]) -> list[T]:
    """The named columns, in that order. An unknown name is refused."""
    wanted = [str(name) for name in names]
    for name in wanted:
        if name not in columns:
            hint = f" (did you mean {close!r}?)" if (close := nearest(name, columns)) else ""
            raise InputError(f"unknown column {name!r}{hint}; the columns are {listing(columns)}")
    return [columns[name] for name in wanted]


def with_known_length(column: Any) -> Any:
    """A lazy column as a dask array whose chunks' lengths are known, which may take a pass. Others are passed on."""
    if is_instance(column, "dask.dataframe", "Series"):
        # Dask would make objects of pandas' own dtypes too, but with a warning.
        return (column if isinstance(column.dtype, np.dtype) else column.astype(object)).to_dask_array(lengths=True)
    if not is_lazy(column):
        return column
    column = column.data if is_instance(column, "xarray", "DataArray") else column
    return column.copy().compute_chunk_sizes() if np.isnan(column.size) else column


def is_numeric(column: Any) -> bool:
    """Whether a column holds numbers or bools. Of a dask Series of objects, the first partition is read to tell."""
    dtype = column.dtype if hasattr(column, "dtype") else np.asarray(column).dtype
    if is_instance(column, "dask.dataframe", "Series"):
        if str(dtype).startswith("decimal"):
            return True
        column = column.partitions[0].compute() if str(dtype) == "object" else column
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
        array = np.asarray(unwrapped(values))
        if array.dtype.kind == "O":
            array = np.where(pd.isna(array), np.nan, array)
        if array.dtype.kind not in "mMc":
            return array.astype(float, copy=False)
    except (TypeError, ValueError):
        pass
    raise InputError("expected real numbers, but found text, dates or other objects; convert them first")
