"""Columns as the plain arrays that files and dask hold, and back.

A plain column holds numbers, bools, dates, durations or `str` objects, with NaN or NaT in its gaps. So do whole
numbers that no dtype of NumPy holds, as `int` objects. What that cannot say, the levels of a categorical or
that numbers with gaps are bools, goes in the attribute "categories".
"""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from copulorpe.deferred import dask
from copulorpe.frames.columns import as_floats, as_series, is_instance, is_lazy, is_numeric, with_known_length

BOOLS = {"categories": json.dumps({"levels": [False, True], "ordered": False})}
EXACT_IN_DOUBLES = 2**53  # Up to here, every whole number is a double.


def plain(column: Any) -> tuple[Any, dict[str, str]]:
    """Any column as a plain NumPy or dask array, and the attribute from which `restored` makes it again."""
    if is_instance(column, "dask.dataframe", "Series"):
        column = column.cat.as_known() if column.dtype == "category" else column
        if not isinstance(column.dtype, np.dtype):  # Any partition may have a gap, so the dtype must allow for one.
            gap, attrs = plain(pd.array([None], column.dtype))
            if column.dtype.kind in "iu" and _is_beyond_doubles(column.min().compute(), column.max().compute()):
                gap = gap.astype(object)
            return with_known_length(column.map_partitions(_plain_as, gap.dtype, meta=(None, gap.dtype))), attrs
    if is_lazy(column):
        return with_known_length(column), {}
    if isinstance(getattr(column, "dtype", None), pd.ArrowDtype | pd.SparseDtype) or np.ma.is_masked(column):
        column = as_series(column)[0] if column.ndim == 1 else column
    dtype = getattr(column, "dtype", None)
    if (
        pd.api.types.is_integer_dtype(dtype)
        and not isinstance(dtype, np.dtype)
        and (whole := pd.Series(column)).hasnans
    ):
        column = whole.astype(object) if _is_beyond_doubles(whole.min(), whole.max()) else column
    if isinstance(dtype, pd.CategoricalDtype):
        levels, codes = plain(dtype.categories)[0], pd.Categorical(column).codes
        values = pd.api.extensions.take(levels, codes, allow_fill=True)
        return as_floats(values) if levels.dtype == bool else values, category_attrs(levels, dtype.ordered)
    if isinstance(dtype, pd.DatetimeTZDtype):
        return np.asarray(column, f"M8[{dtype.unit}]"), {}
    values = np.asarray(column)
    if values.dtype.kind not in "OSUT":
        return values, {}
    kind = pd.api.types.infer_dtype(values.ravel(), skipna=True)
    if kind == "boolean" or getattr(dtype, "kind", "") == "b":
        return (as_floats(values), BOOLS) if pd.isna(values).any() else (values.astype(bool), {})
    if kind == "date":
        return np.where(pd.isna(values), np.array(None), values).astype("M8[us]"), {}
    if kind == "datetime":
        return pd.to_datetime(values.ravel(), utc=True).tz_localize(None).to_numpy().reshape(values.shape), {}
    if kind == "timedelta":
        return pd.to_timedelta(values.ravel()).to_numpy().reshape(values.shape), {}
    if kind in ("integer", "integer-na") and _is_beyond_doubles(*values[~pd.isna(values)]):
        return np.where(pd.isna(values), np.nan, values), {}
    return as_floats(values) if is_numeric(values) else as_text(values), {}


def _is_beyond_doubles(*whole_numbers: Any) -> bool:
    return any(abs(int(number)) > EXACT_IN_DOUBLES for number in whole_numbers if not pd.isna(number))


def lazy_times(columns: Mapping[str, Any]) -> dict[str, Any]:
    """Those of the columns that are dask arrays of objects and begin with times, as plain times."""
    lazy = {name: x for name, x in columns.items() if is_lazy(x) and x.dtype == object and x.size}
    firsts = dask.compute(*(x.blocks[(0,) * x.ndim] for x in lazy.values())) if lazy else ()
    times = {}
    for (name, column), first in zip(lazy.items(), firsts):
        if (dtype := plain(first)[0].dtype).kind in "mM":
            # A later chunk may have finer times than the first.
            dtype = np.result_type(dtype, np.dtype(f"{dtype.kind}8[us]"))
            times[name] = column.map_blocks(_plain_array, dtype, meta=np.empty((0,) * column.ndim, dtype))
    return times


def _plain_array(values: Any, dtype: Any) -> Any:
    return np.full(values.shape, "NaT", dtype) if pd.isna(values).all() else plain(values)[0].astype(dtype)


def _plain_as(part: Any, dtype: Any) -> Any:
    is_beyond_doubles = dtype.kind == "O" and part.dtype.kind in "iu"
    return pd.Series(part.to_numpy(object, na_value=np.nan) if is_beyond_doubles else plain(part)[0], part.index, dtype)


def category_attrs(levels: Any, ordered: bool) -> dict[str, str]:
    """The attribute for a categorical with these plain levels. Levels that are times are not recorded."""
    return (
        {} if levels.dtype.kind in "mM" else {"categories": json.dumps({"levels": levels.tolist(), "ordered": ordered})}
    )


def restored(values: Any, attrs: Mapping[Any, Any]) -> Any:
    """A plain NumPy column as the Categorical, or the bools with NaN in their gaps, that its attributes describe."""
    if not str(attrs.get("categories")).startswith('{"levels"'):
        return values
    stated, gaps = json.loads(attrs["categories"]), pd.isna(values)
    levels = list(dict.fromkeys([*stated["levels"], *pd.unique(values[~gaps]).tolist()]))
    if all(isinstance(level, bool) for level in levels) and levels:
        return np.where(gaps, np.nan, (values == 1).astype(object)) if gaps.any() else values == 1
    return pd.Categorical(values, levels, stated["ordered"])


def as_text(values: Any, gap: Any = np.nan) -> Any:
    """An array of `str` objects, with `gap` where a value is missing."""
    cells = np.asarray(values, object).ravel()
    gaps = pd.isna(cells)
    if pd.api.types.infer_dtype(cells, skipna=True) != "string":
        cells = np.array(
            [c.decode(errors="backslashreplace") if isinstance(c, bytes) else str(c) for c in cells], object
        )
    return np.where(gaps, gap, cells).reshape(values.shape)
