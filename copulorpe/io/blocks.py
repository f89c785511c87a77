"""A table or grid as successive blocks of rows, computing only a few chunks at a time."""

import math
from collections.abc import Callable, Iterator, Sequence
from itertools import islice
from typing import Any

import pandas as pd
import xarray as xr

from copulorpe.execution.progress import track
from copulorpe.io.datasets import CHUNK_CELLS, chunk_rows
from copulorpe.io.dtypes import as_text, restored

_MAX_CHUNKS_AT_ONCE = 64  # Enough to keep a small cluster busy.


def column_names(data: xr.Dataset) -> list[str]:
    return [str(name) for name in [*data.coords, *data.data_vars]]


def row_blocks(data: xr.Dataset) -> Iterator[pd.DataFrame]:
    """At least one block of rows, from plain columns, coordinates first. A large lazy grid comes chunk by chunk."""
    dims = list(dict.fromkeys([*(dim for v in data.data_vars.values() for dim in v.dims), *data.dims]))
    if math.prod(data.sizes.values()) * max(len(data.data_vars), 1) <= CHUNK_CELLS:
        data = data.compute()
    steps = [data.chunksizes.get(dim, (data.sizes[dim],)) for dim in dims]
    size = chunk_rows(len(data.variables))
    for _, part in computed_regions(lambda region: data.isel(dict(zip(dims, region))), steps, len(data.data_vars)):
        sizes = {dim: part.sizes[dim] for dim in dims}
        # Views, so that a grid's coordinates are spelt out for only one block at a time.
        views = {n: part.variables[n].to_base_variable().set_dims(sizes).to_numpy() for n in column_names(part)}
        for start in range(0, max(math.prod(sizes.values()), 1), size):
            block = {name: view.flat[start : start + size] for name, view in views.items()}
            block = {n: restored(as_text(v) if v.dtype.kind in "OSUT" else v, data[n].attrs) for n, v in block.items()}
            yield pd.DataFrame(block, copy=False)


def computed_regions(
    cut: Callable[[tuple[slice, ...]], Any], chunks: Sequence[Sequence[int]], width: int
) -> Iterator[tuple[tuple[slice, ...], Any]]:
    """Each chunk's region, and `cut(region)` computed, which holds `width` values a cell."""
    import dask
    from dask.array.core import slices_from_chunks

    regions = iter(slices_from_chunks(chunks))
    at_once = min(max(CHUNK_CELLS // max(math.prod(map(max, chunks)) * width, 1), 2), _MAX_CHUNKS_AT_ONCE)
    for _ in track(range(0, math.prod(map(len, chunks)), at_once), "writing"):
        batch = list(islice(regions, at_once))
        yield from zip(batch, dask.compute(*map(cut, batch)))
