"""Putting columns together as a Dataset of rows, in memory or a chunk at a time."""

from collections.abc import Callable, Collection, Mapping, Sequence
from operator import getitem
from typing import Any
from uuid import uuid4

import numpy as np
import xarray as xr

from copulorpe.frames.columns import pick
from copulorpe.frames.labelled import free_name, unit_attrs

CHUNK_ROWS = 1 << 20
CHUNK_CELLS = 1 << 24


def chunk_rows(width: int) -> int:
    """Rows in a chunk of a table: fewer when it is wide."""
    return min(CHUNK_ROWS, max(CHUNK_CELLS // max(width, 1), 1))


def chosen_names(available: Collection[str], columns: Sequence[str] | None) -> list[str]:
    return list(available) if columns is None else pick({name: name for name in available}, columns)


def row_dimension(names: Collection[str]) -> str:
    return free_name("row", list(names))


def row_dataset(columns: Mapping[str, Any], units: Mapping[str, str] | None = None) -> xr.Dataset:
    row, units = row_dimension(columns), units or {}
    return xr.Dataset({name: (row, values, unit_attrs(units.get(name, ""))) for name, values in columns.items()})


def lazy_columns(
    reads: Sequence[Callable[[], Mapping[str, Any]]], lengths: Sequence[int], dtypes: Mapping[str, Any]
) -> dict[str, Any]:
    """Dask arrays whose k-th chunks all come from one call of `reads[k]`."""
    import dask.array as da
    from dask.highlevelgraph import HighLevelGraph

    if not reads:
        return {name: da.empty(0, dtype=dtype, chunks=-1) for name, dtype in dtypes.items()}
    source = f"read-table-{uuid4().hex}"
    tasks: Any = {(source, k): (read,) for k, read in enumerate(reads)}
    columns = {}
    for j, (name, dtype) in enumerate(dtypes.items()):
        key = f"column-{j}-{source}"
        cuts: Any = {(key, k): (getitem, (source, k), name) for k in range(len(reads))}
        graph = HighLevelGraph({source: tasks, key: cuts}, {source: set(), key: {source}})
        columns[name] = da.Array(graph, key, (tuple(lengths),), meta=np.empty(0, dtype))
    return columns
