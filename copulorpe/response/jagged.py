"""Awkward arrays, as an analysis holds its jets: a list for each event, perhaps with None."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from copulorpe.errors import InputError
from copulorpe.frames.columns import is_instance


def is_awkward(value: Any) -> bool:
    return is_instance(value, "awkward", "Array")


def as_mapping(table: Any, names: Sequence[str]) -> Any:
    """An awkward array of records by its fields, or of numbers as the one column. Other tables are passed on."""
    if not is_awkward(table) or (not table.fields and len(names) > 1):
        return table
    return {field: table[field] for field in table.fields} or {names[0]: table}


def on_values(function: Callable[..., Any], columns: Sequence[Any]) -> Any:
    """Apply a function of NumPy arrays to the values of some columns, keeping the lists and the None of awkward ones.
    A column with one value an event goes with each jet of that event."""
    import awkward as ak

    def on_leaves(layouts: Any, **_: Any) -> Any:
        layouts = layouts if isinstance(layouts, list | tuple) else [layouts]
        if all(x.is_numpy or x.is_unknown or x.parameter("__array__") == "string" for x in layouts):
            return ak.contents.NumpyArray(np.asarray(function(*(np.asarray(ak.to_numpy(x)) for x in layouts)), float))
        return None

    columns = [x if is_awkward(x) or np.isscalar(x) else np.asarray(x) for x in columns]
    try:
        columns = ak.broadcast_arrays(*_by_event(columns))
    except ValueError:
        raise InputError("the columns' lists differ in length; give each one value a jet, or one an event") from None
    return ak.transform(on_leaves, *map(ak.to_packed, columns))


def _by_event(columns: Sequence[Any]) -> Sequence[Any]:
    """Give the shallower columns axes of length 1, if the lists are regular, as padded ones are.

    Awkward follows NumPy's rule for those, which would pair an event's value with a place in each list.
    """
    if not all(x.layout.purelist_isregular for x in columns if is_awkward(x)):
        return columns
    depth = max(getattr(x, "ndim", 0) for x in columns)
    return [x[(..., *[np.newaxis] * (depth - x.ndim))] if 0 < getattr(x, "ndim", 0) < depth else x for x in columns]


def flat_column(name: str, column: Any) -> Any:
    """An awkward column of a table to be fitted, as a NumPy array. Others are passed on."""
    if not is_awkward(column):
        return column
    import awkward as ak

    if column.ndim > 1:
        raise InputError(f"column {name!r} has a list for each event; flatten it, as with ak.flatten")
    return np.array(column.tolist(), object) if "string" in column.typestr else ak.to_numpy(column)
