"""Reading NumPy's .npy files: a column, an (n, d) array, or records with named fields."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from copulorpe.errors import InputError
from copulorpe.frames.columns import named_columns
from copulorpe.io.datasets import chosen_names, chunk_rows, lazy_columns, row_dataset


def read_npy(path: Path, columns: Sequence[str] | None, *, lazy: bool) -> xr.Dataset:
    try:
        array = np.load(path, mmap_mode="r", allow_pickle=False)
    except ValueError as error:
        raise InputError("it is cut short or holds Python objects; save an array of numbers again") from error
    available = named_columns(array) if array.ndim in (1, 2) else {}
    names = chosen_names(available, columns) if available else []
    if not names or any(available[name].ndim != 1 for name in names):
        raise InputError(f"it holds an array of shape {array.shape}, not one value a row and column; save (n, d)")
    read = partial(_read_rows, path.absolute(), names)
    if not lazy:
        return row_dataset(read(0, len(array)))
    size = chunk_rows(len(available))
    starts = range(0, len(array), size)
    reads = [partial(read, start, start + size) for start in starts]
    dtypes = {name: values.dtype for name, values in read(0, 0).items()}
    return row_dataset(lazy_columns(reads, [min(size, len(array) - start) for start in starts], dtypes))


def _read_rows(path: Path, names: Sequence[str], start: int, stop: int) -> dict[str, Any]:
    # Mapped anew for each chunk, so that its pages are let go and workers are sent only a path.
    columns = named_columns(np.load(path, mmap_mode="r", allow_pickle=False)[start:stop])
    return {name: np.array(columns[name], columns[name].dtype.newbyteorder("=")) for name in names}
