"""`write_table`: rows or a grid, to a file in the format that its name asks for."""

import os
import sys
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from copulorpe.errors import InputError
from copulorpe.frames.aliases import FilePath, TableLike
from copulorpe.frames.alignment import aligned
from copulorpe.frames.columns import is_lazy, named_columns, units_of
from copulorpe.frames.labelled import free_name
from copulorpe.io.datasets import plain_dataset
from copulorpe.io.dtypes import lazy_times, plain
from copulorpe.io.formats import format_to_write
from copulorpe.io.row_writing import print_text, spelt_out, write_arrow, write_excel, write_text
from copulorpe.io.store_writing import write_netcdf, write_zarr
from copulorpe.storage.files import atomic_path

_WRITERS: dict[str, Callable[[xr.Dataset, Path], None]] = {
    "text": write_text,
    "xlsx": write_excel,
    "netcdf": write_netcdf,
    "zarr": write_zarr,
}


def write_table(data: TableLike, path: FilePath) -> None:
    """Write a table of rows, or a grid, so that `read_table` gives it back.

    Parameters
    ----------
    data : Dataset, DataArray, data frame, mapping of arrays or (n, d) array
        Dask input is written a few chunks at a time. NetCDF and Zarr keep a grid's dimensions, and the other
        formats get a row for each cell.
    path : str or path
        A name that ends in .csv or .tsv (or either and .gz), .parquet, .feather, .nc, .zarr or .xlsx, or "-" for
        CSV on standard output. An existing file is replaced only once the new one is whole.

    Examples
    --------
    >>> import copulorpe as cl
    >>> cl.write_table({"site": ["north", "south"], "mass": [1.5, 2.0]}, "-")
    site,mass
    north,1.5
    south,2.0
    """
    if isinstance(data, str | os.PathLike):
        raise InputError(f"cannot write the path {data!s} as a table; the order is write_table(data, path)")
    target = None if os.fspath(path) == "-" else Path(path).expanduser().absolute()
    kind = "text" if target is None else format_to_write(target)
    table, given = _as_dataset(data)
    if kind == "text":
        table = _with_values(table, spelt_out(given))
    if target is None:
        return print_text(table, sys.stdout)
    try:
        with atomic_path(target) as scratch:
            if kind in ("parquet", "feather"):
                write_arrow(table, scratch, given, parquet=kind == "parquet")
            else:
                _WRITERS[kind](table, scratch)
    except OSError as error:
        raise InputError(f"cannot write {target} ({error.strerror or error}); choose another place") from error


def _as_dataset(data: Any) -> tuple[xr.Dataset, dict[str, Any]]:
    """A Dataset whose names are text and whose variables are plain. If it is rows, also their columns as given."""
    if isinstance(data, xr.DataArray):
        name = "value" if data.name is None else str(data.name)
        data = data.to_dataset(name=free_name(name, [str(key) for key in [*data.coords, *data.dims]]))
    if isinstance(data, xr.Dataset):
        data = data.reset_index([dim for dim in data.dims if dim in data.indexes and data.indexes[dim].nlevels > 1])
        given = {str(key): variable.data for key, variable in data.variables.items()}
        variables, times = {}, lazy_times(given)
        for name, variable in zip(given, data.variables.values()):
            values, attrs = plain(times.get(name, given[name]))
            variables[name] = (tuple(map(str, variable.dims)), values, variable.attrs | attrs)
        table = xr.Dataset(variables, attrs=data.attrs).set_coords(list(map(str, data.coords)))
    else:
        given = aligned(named_columns(data, exact=True))
        table = plain_dataset(given, {name: units_of(data, name, column) for name, column in given.items()})
        table = _with_values(table, lazy_times({name: table[name].data for name in given}))
    if not table.variables:
        raise InputError("there is no column to write; give a table or a grid")
    if len(table.dims) > 1:  # Without coordinates, a cell's row would not say where it lies.
        table = table.assign_coords({dim: np.arange(n) for dim, n in table.sizes.items() if dim not in table.coords})
    is_rows = len(table.dims) == 1
    return table.unify_chunks(), {name: x for name, x in given.items() if is_rows and _is_vector(x)}


def _is_vector(column: Any) -> bool:
    return getattr(column, "ndim", 0) == 1 and not is_lazy(column)


def _with_values(table: xr.Dataset, columns: Mapping[str, Any]) -> xr.Dataset:
    return table.assign({name: (table[name].dims, values, table[name].attrs) for name, values in columns.items()})
