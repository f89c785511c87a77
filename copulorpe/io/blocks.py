"""A table or grid as successive blocks of rows, computing only a few chunks at a time."""

import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from itertools import accumulate, islice, pairwise, product
from typing import Any

import numpy as np
import xarray as xr

from copulorpe.execution.progress import track
from copulorpe.io.datasets import CHUNK_CELLS, chunk_rows

_MAX_CHUNKS_AT_ONCE = 64


def column_names(data: xr.Dataset) -> list[str]:
    return [str(name) for name in [*data.coords, *data.data_vars]]


def row_blocks(data: xr.Dataset) -> Iterator[dict[str, Any]]:
    """At least one block of flat columns, coordinates first. A large lazy grid comes chunk by chunk."""
    dims = list(dict.fromkeys([*(dim for v in data.data_vars.values() for dim in v.dims), *data.dims]))
    if math.prod(data.sizes.values()) * max(len(data.data_vars), 1) <= CHUNK_CELLS:
        data = data.compute()
    steps = [data.chunksizes.get(dim, (data.sizes[dim],)) for dim in dims]
    for _, part in computed_regions(lambda region: data.isel(dict(zip(dims, region))), steps, len(data.data_vars)):
        yield from _flattened(part, dims)


def computed_regions(
    cut: Callable[[tuple[slice, ...]], Any], chunks: Sequence[Sequence[int]], width: int
) -> Iterator[tuple[tuple[slice, ...], Any]]:
    """Each chunk's region, and `cut(region)` computed, which holds `width` values a cell."""
    import dask

    regions = product(*([slice(*ends) for ends in pairwise(accumulate(steps, initial=0))] for steps in chunks))
    cells = math.prod(map(max, chunks)) * width
    at_once = min(max(CHUNK_CELLS // max(cells, 1), 2), _MAX_CHUNKS_AT_ONCE)
    for _ in track(range(0, math.prod(map(len, chunks)), at_once), "writing"):
        batch = list(islice(regions, at_once))
        yield from zip(batch, dask.compute(*map(cut, batch)))


def _flattened(part: xr.Dataset, dims: Sequence[Hashable]) -> Iterator[dict[str, Any]]:
    sizes = {dim: part.sizes[dim] for dim in dims}
    # Views, so that a grid's coordinates are spelt out for only one block at a time.
    views = {n: part.variables[n].to_base_variable().set_dims(sizes).to_numpy() for n in column_names(part)}
    size = chunk_rows(len(views))
    for start in range(0, max(math.prod(sizes.values()), 1), size):
        yield {name: _plain(view.flat[start : start + size]) for name, view in views.items()}


def _plain(values: Any) -> Any:
    return as_text(values) if values.dtype.kind in "OSUT" else values


def as_text(values: Any) -> Any:
    """An array of `str` objects, empty where a value is missing."""
    import pandas as pd

    cells = values.astype(object).ravel()
    text = [cell.decode(errors="replace") if isinstance(cell, bytes) else str(cell) for cell in cells]
    return np.where(pd.isna(cells), "", np.array(text, object)).reshape(values.shape)
