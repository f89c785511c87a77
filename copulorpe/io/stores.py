"""Reading and writing the formats that know dimensions: NetCDF and Zarr."""

import json
import re
import warnings
from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from copulorpe.errors import InputError, require, warn
from copulorpe.frames.columns import is_instance, is_lazy
from copulorpe.frames.labelled import free_name
from copulorpe.io.blocks import as_text, computed_regions
from copulorpe.io.datasets import CHUNK_ROWS, chosen_names, row_dimension
from copulorpe.storage.schema import FORMAT

# Maps stored names to true ones, in the order of the columns, which Zarr does not keep.
_NAMES = "copulorpe_names"


def read_netcdf(path: Path, columns: Sequence[str] | None, *, lazy: bool) -> xr.Dataset:
    with path.open("rb") as file:
        start = file.read(4)
    if start == b"CDF\x05":
        raise InputError("it is in the 64-bit-data variant of NetCDF; convert it with: nccopy -k nc4")
    options: Any = {"engine": "scipy"} if start.startswith(b"CDF") else {"engine": "h5netcdf", "phony_dims": "access"}
    stored = xr.open_dataset(path, decode_timedelta=False, **options)
    try:
        table = _as_rows(stored, columns, lazy)
    except BaseException:
        stored.close()
        raise
    stored.close()  # Lazy columns open the file again when they are computed.
    return table


def read_zarr(path: Path, columns: Sequence[str] | None, *, lazy: bool) -> xr.Dataset:
    require("zarr", "zarr", "reading Zarr")
    stored = xr.open_dataset(path.absolute(), engine="zarr", consolidated=False, decode_timedelta=False)
    return _as_rows(stored, columns, lazy)


def _as_rows(stored: xr.Dataset, columns: Sequence[str] | None, lazy: bool) -> xr.Dataset:
    """The variables that share their dimensions, with a row for each cell."""
    if str(stored.attrs.get("format")) == FORMAT:
        raise InputError("it is a fitted model, not a table; open it with copulorpe.load")
    attrs = dict(stored.attrs)
    true_names = json.loads(attrs.pop(_NAMES, "{}"))
    keys = {true_names.get(key, str(key)): key for key in [*true_names, *stored.variables] if key in stored.variables}
    variables = {name: stored.variables[keys[name]] for name in chosen_names(keys, columns)}
    measured = [v for name, v in variables.items() if v.ndim and (columns or keys[name] in stored.data_vars)]
    dims = _row_dims(measured or [v for v in variables.values() if v.ndim])
    others = [name for name, v in variables.items() if not v.ndim or not set(v.dims) <= set(dims)]
    if others and columns:
        raise InputError(f"column {others[0]!r} does not lie along the dimensions {dims}; leave it out of columns=")
    if skipped := [name for name in others if keys[name] in stored.data_vars and variables[name].ndim]:
        warn(f"skipped variables that do not lie along the dimensions {dims}: {', '.join(map(repr, skipped))}")
    variables = {name: v for name, v in variables.items() if name not in others}
    sizes = {dim: stored.sizes[dim] for dim in dims}
    row, chunks = row_dimension(variables), _row_chunks(variables, sizes) if lazy else None
    table = xr.Dataset({name: (row, _flat(v, sizes, chunks), v.attrs) for name, v in variables.items()}, attrs=attrs)
    # Along one dimension, coordinates label the rows. On a grid they are as much columns as the values are.
    labels = [name for name in variables if keys[name] in stored.coords]
    return table.set_coords(labels) if len(dims) == 1 and measured and not columns else table


def _row_dims(variables: Sequence[xr.Variable]) -> tuple[Hashable, ...]:
    counts = Counter(frozenset(variable.dims) for variable in variables)
    if not counts:
        raise InputError("it has no variable with a dimension; give a file with a table in it")
    (best, count), *rest = counts.most_common()
    if rest and rest[0][1] == count:
        raise InputError("its variables lie along different dimensions; choose those of one table with columns=")
    return next(v.dims for v in variables if frozenset(v.dims) == best)


def _row_chunks(variables: Mapping[str, xr.Variable], sizes: Mapping[Hashable, int]) -> dict[Hashable, int]:
    """Chunks that are runs of whole rows, and along one dimension a whole number of stored chunks."""
    chunks, room = {}, CHUNK_ROWS
    for dim, size in reversed(list(sizes.items())):
        chunks[dim] = max(min(size, room), 1)
        room //= max(size, 1)
    if len(sizes) == 1:
        (dim,) = sizes
        stored = max(v.encoding.get("preferred_chunks", {}).get(dim, 1) for v in variables.values())
        chunks[dim] = max(chunks[dim] // stored, 1) * stored
    return chunks


def _flat(variable: xr.Variable, sizes: Mapping[Hashable, int], chunks: Mapping[Hashable, int] | None) -> Any:
    variable = variable.to_base_variable()
    if chunks is None:
        values = variable.load().set_dims(sizes).to_numpy().flatten()
    else:
        import dask.array as da

        spread = variable.chunk({dim: chunks[dim] for dim in variable.dims}).set_dims(list(sizes)).data
        steps = da.core.normalize_chunks(tuple(chunks[dim] for dim in sizes), tuple(sizes.values()))
        values = da.broadcast_to(spread, tuple(sizes.values()), steps).reshape(-1)
    return values.astype(object) if values.dtype.kind in "UT" else values


def write_netcdf(data: xr.Dataset, path: Path) -> None:
    data = _storable(data)
    if not _on_a_cluster():
        data.to_netcdf(path, engine="h5netcdf")
        return
    writer = _ClientWriter()
    with closing(xr.backends.H5NetCDFStore.open(path, mode="w", lock=False)) as store:
        data.dump_to_store(store, writer=writer)
        writer.finish()


def _on_a_cluster() -> bool:
    from dask.base import get_scheduler

    return is_instance(getattr(get_scheduler(), "__self__", None), "distributed", "Client")


class _ClientWriter:
    """Fetches chunks from the workers and writes them here: HDF5 lets only one process have a file open."""

    def __init__(self) -> None:
        self._by_chunks: dict[Any, list[tuple[Any, Any]]] = {}

    def add(self, source: Any, target: Any) -> None:
        if is_lazy(source):
            self._by_chunks.setdefault(source.chunks, []).append((source, target))
        else:
            target[...] = source

    def finish(self) -> None:
        for chunks, pairs in self._by_chunks.items():
            sources, targets = zip(*pairs)
            for region, parts in computed_regions(partial(_cut, sources), chunks, len(sources)):
                for target, part in zip(targets, parts):
                    target[region] = part


def _cut(arrays: Sequence[Any], region: tuple[slice, ...]) -> list[Any]:
    return [array[region] for array in arrays]


def write_zarr(data: xr.Dataset, path: Path) -> None:
    require("zarr", "zarr", "writing Zarr")
    data = _storable(data)
    # Zarr's chunks are all of one size, and two tasks must not write to the same one.
    data = data.chunk({dim: max(*steps, 1) for dim, steps in data.chunksizes.items()}) if data.chunksizes else data
    with warnings.catch_warnings():
        # Consolidated metadata spare xarray's readers a warning, at the price of one here.
        warnings.filterwarnings("ignore", "Consolidated metadata")
        data.to_zarr(path, mode="w-")


def _storable(data: xr.Dataset) -> xr.Dataset:
    """The same data under names and attributes that both formats accept."""
    names = list(dict.fromkeys(map(str, [*data.variables, *data.dims])))
    stored: dict[str, str] = {}
    for name in names:
        safe = re.sub(r"[/\\:*?\"<>|\x00-\x1f\x7f]|^\W|^_(?=_)|[\s.]$|^$|\.(?=json$)", "_", name)
        safe = re.sub(r"^__+", "x_", safe)
        # The names of coordinates are listed in an attribute, with spaces between them.
        safe = re.sub(r"\s", "_", safe) if name in data.coords and name not in data.dims else safe
        stored[name] = name if safe == name else free_name(safe, [*names, *stored.values()])
    data = data.drop_encoding().rename({name: safe for name, safe in stored.items() if name != safe})
    for variable in data.variables.values():
        variable.attrs = _storable_attrs(variable.attrs)
        if variable.chunks and variable.dtype.kind == "O":  # Else xarray loads it whole, to learn its type.
            variable.data = variable.data.map_blocks(_as_strings, meta=np.empty((0,) * variable.ndim, "T"))
    for name, safe in stored.items():
        if name != safe and safe in data.variables:
            data.variables[safe].attrs.setdefault("long_name", name)
    data.attrs = {**_storable_attrs(data.attrs), _NAMES: json.dumps({safe: name for name, safe in stored.items()})}
    return data


def _as_strings(values: Any) -> Any:
    return as_text(values).astype("T")


def _storable_attrs(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    def storable(value: Any) -> Any:
        value = value.tolist() if isinstance(value, np.ndarray | np.generic) else value
        items = value if isinstance(value, list | tuple) and value else [value]
        if isinstance(value, str) or all(type(item) in (int, float) for item in items):
            return value
        return json.dumps(value, default=str)

    return {str(key): storable(value) for key, value in attrs.items()}
