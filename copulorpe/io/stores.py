"""Reading the formats that have groups and may name dimensions: NetCDF, HDF5 and Zarr."""

import json
from collections.abc import Callable, Hashable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from copulorpe.deferred import da
from copulorpe.errors import InputError, listing, require, warn
from copulorpe.io.arrays import arrays_in, column_name, read_arrays
from copulorpe.io.conventions import decoded, masked
from copulorpe.io.datasets import (
    CHUNK_ROWS,
    Columns,
    choose_part,
    chosen_names,
    commonest_shape,
    in_counting_order,
    row_dataset,
)
from copulorpe.io.dtypes import as_text
from copulorpe.io.formats import first_bytes
from copulorpe.storage.schema import FORMAT

# The attribute that maps stored names to true ones, in the order of the columns, which Zarr does not keep.
TRUE_NAMES = "copulorpe_names"

_UNDECODED: Any = {"mask_and_scale": False, "decode_times": False, "decode_timedelta": False}


def read_netcdf(path: Path, columns: Columns, *, lazy: bool, group: str | None = None) -> xr.Dataset:
    start = first_bytes(path)
    if start.startswith(b"CDF\x05"):
        raise InputError("it is in the 64-bit-data variant of NetCDF; convert it with: nccopy -k nc4")
    if start.startswith(b"CDF"):
        return _read_labelled(path, columns, lazy, engine="scipy", group=group)
    return _read_group(_open_hdf5, path, group, columns, lazy, engine="h5netcdf", phony_dims="access")


def read_zarr(path: Path, columns: Columns, *, lazy: bool, group: str | None = None) -> xr.Dataset:
    return _read_group(_open_zarr, path, group, columns, lazy, engine="zarr", consolidated=False)


@contextmanager
def _open_hdf5(path: Path, group: str) -> Iterator[Any]:
    import h5py

    with h5py.File(path) as file:
        yield file[group]


@contextmanager
def _open_zarr(path: Path, group: str) -> Iterator[Any]:
    yield require("zarr", "zarr", "reading Zarr").open(path, mode="r", path=group.strip("/"))


def _read_group(
    opener: Callable[..., Any], path: Path, group: str | None, columns: Columns, lazy: bool, **options: Any
) -> xr.Dataset:
    with opener(path, "/") as root:
        if str(root.attrs.get("format")) == FORMAT:
            raise InputError("it is a fitted model, not a table; open it with copulorpe.load")
        groups = dict(_groups(root, "/"))
        if group is None and "/" in groups and len(groups) > 1:
            warn(f"read the top of {path}, and not its groups {listing(list(groups)[1:])}; give group= for those")
        group = choose_part("group", "/" + (group or "").strip("/") if group or "/" in groups else None, list(groups))
        if "pandas_type" in groups[group].attrs:
            raise InputError("it is a pandas HDFStore; open it with pandas.read_hdf, and pass the DataFrame")
        arrays = {} if hasattr(root, "shape") else arrays_in(groups[group])
        labelled = any(map(_names_its_dimensions, arrays.values()))
        nested = [name for name, array in arrays.items() if _holds_lists_or_records(array.dtype)]
    if labelled:
        # xarray cannot open the nested ones, so they are reported here.
        chosen_names(columns or arrays, columns, lambda name: name not in nested)
        return _read_labelled(path, columns, lazy, group=group.strip("/") or None, drop_variables=nested, **options)
    table = read_arrays(partial(opener, path.absolute(), group), columns, lazy)
    return xr.Dataset({name: decoded(masked(raw, is_netcdf=False)) for name, raw in table.variables.items()})


def _groups(node: Any, name: str) -> Iterator[tuple[str, Any]]:
    """The groups that hold arrays, by path."""
    if arrays_in(node):
        yield name, node
    for key in sorted(node.keys()) if hasattr(node, "keys") else ():
        if hasattr(child := node.get(key), "keys"):
            yield from _groups(child, f"{name.rstrip('/')}/{key}")


def _holds_lists_or_records(dtype: Any) -> bool:
    return bool(dtype.names) or isinstance((dtype.metadata or {}).get("vlen"), np.dtype)


def _names_its_dimensions(array: Any) -> bool:
    marked = any(mark in array.attrs for mark in ("DIMENSION_LIST", "_Netcdf4Dimid", "_ARRAY_DIMENSIONS"))
    return marked or bool(getattr(getattr(array, "metadata", None), "dimension_names", None))


def _read_labelled(path: Path, columns: Columns, lazy: bool, **options: Any) -> xr.Dataset:
    """The variables that share their dimensions, with a row for each cell."""
    # Lazy columns open the file again when they are computed.
    with xr.open_dataset(path.absolute(), **_UNDECODED, **options) as file:
        attrs = dict(file.attrs)
        true_names = json.loads(attrs.pop(TRUE_NAMES, "{}"))
        stored = file if true_names else _with_matrices_split(file)
        # Zarr lists its variables in no fixed order.
        order = in_counting_order(map(str, stored.variables)) if options["engine"] == "zarr" else stored.variables
        keys: dict[str, Any] = {true_names.get(k, str(k)): k for k in [*true_names, *order]}
        keys = {name: key for name, key in keys.items() if key in stored.variables}
        variables = {name: stored.variables[keys[name]] for name in chosen_names(keys, columns)}
        measured = {n: v for n, v in variables.items() if columns or (v.ndim and keys[n] in stored.data_vars)}
        layouts = {frozenset(v.dims): v.dims for v in reversed(variables.values())}
        dims = layouts[commonest_shape(frozenset(v.dims) for v in (measured or variables).values() if v.ndim)]
        variables = {name: v for name, v in variables.items() if v.ndim and set(v.dims) <= set(dims)}
        chosen_names(measured, columns, lambda name: name in variables)
        sizes = {dim: stored.sizes[dim] for dim in dims}
        chunks = _row_chunks(variables, sizes) if lazy else None
        values = {name: _flat(variable, sizes, chunks) for name, variable in variables.items()}
    rows: Any = row_dataset(values, {name: variable.attrs for name, variable in variables.items()}).variables
    if not true_names:  # Our own files hold just what they were given.
        rows = {name: masked(raw, is_netcdf=options["engine"] != "zarr") for name, raw in rows.items()}
    table = xr.Dataset({name: decoded(raw) for name, raw in rows.items()}, attrs=attrs)
    # Along one dimension, coordinates label the rows. On a grid they are as much columns as the values are.
    labels = [name for name in variables if name not in measured]
    return table.set_coords(labels) if len(dims) == 1 and measured else table


def _with_matrices_split(stored: xr.Dataset) -> xr.Dataset:
    """A variable is a matrix of columns, and no grid, if nothing else lies along its second dimension."""
    stored = stored.set_coords([b for v in stored.variables.values() if (b := str(v.attrs.get("bounds"))) in stored])
    for name, matrix in list(stored.data_vars.items()):
        if matrix.ndim == 2 and sum(matrix.dims[1] in v.dims for v in stored.variables.values()) == 1:
            names = [column_name(str(name), j, len(stored.data_vars) == 1) for j in range(matrix.shape[1])]
            stored = stored.drop_vars([name]).assign({new: matrix.variable[:, j] for j, new in enumerate(names)})
    return stored


def _row_chunks(variables: Mapping[str, xr.Variable], sizes: Mapping[Hashable, int]) -> dict[Hashable, int]:
    """Chunks that are runs of whole rows, and along one dimension a whole number of stored chunks."""
    chunks, room = {}, CHUNK_ROWS
    for dim, size in reversed(list(sizes.items())):
        stored = max(v.encoding.get("preferred_chunks", {}).get(dim, 1) for v in variables.values())
        chunks[dim] = max(min(size, room) // stored, 1) * stored if len(sizes) == 1 else max(min(size, room), 1)
        room //= max(size, 1)
    return chunks


def _flat(variable: xr.Variable, sizes: Mapping[Hashable, int], chunks: Mapping[Hashable, int] | None) -> Any:
    variable = variable.to_base_variable()
    if chunks is None:
        values = variable.load().set_dims(sizes).to_numpy().flatten()
        return _text_with_gaps(values) if values.dtype.kind in "OSUT" else values
    spread = variable.chunk({dim: chunks[dim] for dim in variable.dims}).set_dims(list(sizes)).data
    steps = da.core.normalize_chunks(tuple(chunks[dim] for dim in sizes), tuple(sizes.values()))
    lazy = da.broadcast_to(spread, tuple(sizes.values()), steps).reshape(-1)
    return lazy.map_blocks(_text_with_gaps, meta=np.empty(0, object)) if lazy.dtype.kind in "OSUT" else lazy


def _text_with_gaps(values: Any) -> Any:
    """In these formats, empty text is the fill value."""
    text = as_text(values)
    return np.where(text == "", np.nan, text)
