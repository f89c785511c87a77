"""Columns as the plain arrays that files and dask hold, and back.

A plain column holds numbers, bools, dates, durations or `str` objects, with NaN or NaT in its gaps. What that cannot
say, the levels of a categorical or that numbers with gaps are bools, goes in the attribute "categories".
"""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from copulorpe.frames.columns import as_floats, is_instance, is_lazy, is_numeric, with_known_length

BOOLS = {"categories": json.dumps({"levels": [False, True], "ordered": False})}


def plain(column: Any) -> tuple[Any, dict[str, str]]:
    """Any column as a plain NumPy or dask array, and the attribute from which `restored` makes it again."""
    if is_instance(column, "dask.dataframe", "Series"):
        column = column.cat.as_known() if column.dtype == "category" else column
        if not isinstance(column.dtype, np.dtype):  # Any partition may have a gap, so the dtype must allow for one.
            gap, attrs = plain(pd.array([None], column.dtype))
            return with_known_length(column.map_partitions(_plain_as, gap.dtype, meta=(None, gap.dtype))), attrs
    if is_lazy(column):
        return with_known_length(column), {}
    dtype = getattr(column, "dtype", None)
    if isinstance(dtype, pd.CategoricalDtype):
        levels, codes = plain(dtype.categories)[0], pd.Categorical(column).codes
        values = pd.api.extensions.take(levels, codes, allow_fill=True)
        return as_floats(values) if levels.dtype == bool else values, category_attrs(levels, dtype.ordered)
    if isinstance(dtype, pd.DatetimeTZDtype):
        return np.asarray(column, f"M8[{dtype.unit}]"), {}
    values = np.asarray(pd.Series(column) if np.ma.is_masked(column) and column.ndim == 1 else column)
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
    return as_floats(values) if is_numeric(values) else as_text(values), {}


def _plain_as(part: Any, dtype: Any) -> Any:
    return pd.Series(plain(part)[0], part.index, dtype)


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
