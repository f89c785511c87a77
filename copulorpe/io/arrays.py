"""Reading arrays whose dimensions have no names, from .npy, HDF5 and Zarr: columns, matrices or records."""

from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from copulorpe.errors import InputError
from copulorpe.io.datasets import Columns, chosen_names, commonest_shape, in_counting_order, row_dataset, sliced_columns
from copulorpe.io.dtypes import as_text

# Opens an array or a group of them. It is called for each chunk, so pages are let go and workers get only a path.
Opener = Callable[[], AbstractContextManager[Any]]


def read_npy(path: Path, columns: Columns, *, lazy: bool) -> xr.Dataset:
    return read_arrays(partial(_open_npy, path.absolute()), columns, lazy)


def _open_npy(path: Path) -> AbstractContextManager[Any]:
    try:
        return nullcontext(np.load(path, mmap_mode="r", allow_pickle=False))
    except ValueError as error:
        raise InputError("it is cut short or holds Python objects; save an array of numbers again") from error


def arrays_in(node: Any) -> dict[str, Any]:
    """The arrays of a group, by name and without scalars. An array stands for itself, with no name."""
    members = {"": node} if hasattr(node, "shape") else {key: node.get(key) for key in in_counting_order(node.keys())}
    return {key: array for key, array in members.items() if getattr(array, "shape", ())}


def column_name(array: str, part: int | str, alone: bool) -> str:
    """The name for a matrix's column or a record's field."""
    return f"{array}_{part}" if not alone else part if isinstance(part, str) else f"x{part}"


def read_arrays(opener: Opener, columns: Columns, lazy: bool) -> xr.Dataset:
    with opener() as node:
        arrays = arrays_in(node)
        if not any(array.ndim <= 2 for array in arrays.values()):
            raise InputError("it holds no array of shape (n,) or (n, d); save the table as one")
        places: dict[str, tuple[str, Any]] = {}
        for key, array in arrays.items():
            parts = array.dtype.names or (range(array.shape[1]) if array.ndim == 2 else ())
            named = {column_name(key, part, len(arrays) == 1): (key, part) for part in parts}
            places |= named or {key or "x0": (key, None)}
        places = {name: places[name] for name in chosen_names(places, columns)}
        length = commonest_shape(arrays[key].shape[0] for key, _ in places.values())
        fitting = {key for key, _ in places.values() if arrays[key].ndim <= 2 and arrays[key].shape[0] == length}
        heads = {key: arrays[key][:1] for key in fitting}
        flat = {name for name, (key, part) in places.items() if key in heads and _is_flat(_part(heads[key], part))}
        places = {name: places[name] for name in chosen_names(places, columns, lambda name: name in flat)}
        attrs = {name: dict(getattr(arrays[key], "attrs", {})) for name, (key, _) in places.items()}
    return row_dataset(sliced_columns(partial(_read_rows, opener, places), length, lazy), attrs)


def _part(rows: Any, part: int | str | None) -> Any:
    return rows if part is None else rows[part] if isinstance(part, str) else rows[:, part]


def _is_flat(head: Any) -> bool:
    return head.ndim == 1 and head.dtype.kind != "V" and not any(isinstance(cell, np.ndarray) for cell in head)


def _read_rows(opener: Opener, places: Mapping[str, tuple[str, Any]], start: int, stop: int) -> dict[str, Any]:
    with opener() as node:
        arrays = arrays_in(node)
        rows = {key: arrays[key][start:stop] for key in {key for key, _ in places.values()}}
    columns = {name: _part(rows[key], part) for name, (key, part) in places.items()}
    return {
        n: as_text(c) if c.dtype.kind in "OSUT" else np.array(c, c.dtype.newbyteorder("=")) for n, c in columns.items()
    }
