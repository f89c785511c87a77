"""A user's table with some gaps filled. Whatever was given comes back as it was, and never passes through doubles."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from copulorpe.deferred import da, pd, xr
from copulorpe.errors import InputError
from copulorpe.frames.columns import as_floats, as_series, is_lazy
from copulorpe.frames.labelled import unit_attrs
from copulorpe.frames.passing import as_rows
from copulorpe.ingestion.coding import Coding
from copulorpe.numerics.arrays import Array


@dataclass(frozen=True, eq=False)
class Filled:
    """One of a model's columns: its `codes` with NaN in the gaps, and the same codes `filled`. Both may be lazy."""

    coding: Coding
    units: str
    codes: Any
    filled: Any


def filled_table(table: Any, columns: Mapping[str, Filled]) -> "xr.Dataset":
    """The table as a Dataset along "sample", with its index, its other columns, and these ones filled.

    The codes are in the order of the rows of the first of these columns.
    """
    rows, dim = as_rows(table, list(columns))
    for name, column in columns.items():
        given = rows.variables.get(name)
        values = _decoded(column) if given is None else _merged(column, given.data)
        attrs = unit_attrs(column.units) | ({} if given is None else given.attrs)
        rows[name] = dim, values, attrs
    return rows


def _decoded(column: Filled) -> Any:
    """For a bare array, whose numbers are their own codes. The model's dtype is taken if it changes none of them."""
    values = column.coding.decode(column.filled)
    if column.coding.is_numeric and (is_lazy(values) or (values != column.filled).any()):
        return column.filled
    return values


def _merged(column: Filled, given: Any) -> Any:
    if not is_lazy(column.filled):
        return _with_draws(column.coding, given.compute() if is_lazy(given) else given, column.codes, column.filled)
    given = given if is_lazy(given) else np.asarray(given)
    dtype = _lazy_dtype(column.coding, given.dtype)
    chunks = column.filled.chunks
    parts = [x.rechunk(chunks) if is_lazy(x) else da.from_array(x, chunks) for x in (given, column.codes)]
    return da.map_blocks(partial(_chunk, column.coding, dtype), *parts, column.filled, meta=np.empty(0, dtype))


def _lazy_dtype(coding: Coding, given: Any) -> Any:
    """Every chunk must have one dtype, which is chosen before any value is seen."""
    drawn = coding.decode(np.zeros(1), plain=True).dtype
    if coding.is_flag:
        return drawn
    if not coding.is_numeric:
        return np.result_type(given, drawn) if given.kind == drawn.kind and given.kind in "fimM" else np.dtype(object)
    if given.kind in "iu":  # Such a column has no gap.
        return given
    if given.kind == "f":
        return np.result_type(given, drawn)
    # A nullable column comes as objects.
    return np.dtype(np.int64 if drawn.kind in "iu" else float)


def _chunk(coding: Coding, dtype: Any, given: Any, codes: Array, filled: Array) -> Any:
    if dtype.kind == "i" and (filled % 1).any():
        raise InputError("a column of whole numbers holds fractions too; give it as floats")
    return np.asarray(_with_draws(coding, given, codes, filled), dtype)


def _with_draws(coding: Coding, given: Any, codes: Array, filled: Array) -> Any:
    """The given values, and the drawn ones in their gaps.

    The dtype is the model's if that changes no given value, else the column's own if that changes no drawn value.
    """
    gaps = np.isnan(as_floats(codes))
    series = as_series(given)[0].reset_index(drop=True)
    kept = series[~gaps]
    drawn = pd.Series(coding.decode(filled[gaps]), np.flatnonzero(gaps))
    if drawn.dtype == "category":
        # New labels are added to the model's categories.
        unseen = kept[~kept.isin(drawn.cat.categories)]
        drawn = drawn.cat.add_categories(list(unseen.unique()))
    # Nullable dtypes and times are a choice of the user's. Floats and objects are often just what gaps leave.
    is_chosen = not isinstance(series.dtype, np.dtype) or series.dtype.kind in "mM"
    dtypes = [series.dtype, drawn.dtype] if is_chosen else [drawn.dtype, series.dtype]
    if coding.is_numeric and series.dtype.kind in "iuf":
        dtypes.append(np.dtype(float))
    dtype = next((dtype for dtype in dtypes if _holds(dtype, kept) and _holds(dtype, drawn)), None)
    if dtype is None:
        dtype = drawn.dtype if series.dtype.kind in "mM" and drawn.dtype.kind in "mM" else np.dtype(object)
    parts = [part.astype(dtype) for part in (kept, drawn) if len(part)] or [drawn.astype(dtype)]
    merged = pd.concat(parts).sort_index()
    return merged.to_numpy() if isinstance(merged.dtype, np.dtype | pd.StringDtype) else merged.array


def _holds(dtype: Any, values: Any) -> bool:
    """Whether a Series without gaps is the same in this dtype."""
    if values.dtype == dtype or not len(values):
        return True
    if isinstance(dtype, pd.CategoricalDtype):
        return bool(values.isin(dtype.categories).all())
    try:
        with np.errstate(invalid="ignore", over="ignore"):
            cast = values.astype(dtype)
        if values.dtype.kind in "iuf" and cast.dtype.kind in "iuf":
            return bool((cast.astype(values.dtype) == values).all() and (cast == values).all())
        if values.dtype.kind in "mM" and cast.dtype.kind in "mM":
            return bool((cast == values).all())
        return cast.tolist() == values.tolist()
    except (TypeError, ValueError, OverflowError):
        return False
