"""`write_table`: rows or a grid, to a file in the format that its name asks for."""

import os
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from copulorpe.errors import InputError
from copulorpe.frames.aliases import FilePath, TableLike
from copulorpe.frames.alignment import aligned
from copulorpe.frames.columns import named_columns, units_of
from copulorpe.frames.labelled import free_name
from copulorpe.io.datasets import plain_dataset
from copulorpe.io.dtypes import plain
from copulorpe.io.formats import format_to_write
from copulorpe.io.row_writing import print_text, write_arrow, write_excel, write_text
from copulorpe.io.store_writing import write_netcdf, write_zarr
from copulorpe.storage.files import atomic_path

_WRITERS: dict[str, Callable[[xr.Dataset, Path], None]] = {
    "text": write_text,
    "xlsx": write_excel,
    "parquet": partial(write_arrow, parquet=True),
    "feather": partial(write_arrow, parquet=False),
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
    if os.fspath(path) == "-":
        return print_text(_as_dataset(data), sys.stdout)
    target = Path(path).expanduser().absolute()
    write, table = _WRITERS[format_to_write(target)], _as_dataset(data)
    try:
        with atomic_path(target) as scratch:
            write(table, scratch)
    except OSError as error:
        raise InputError(f"cannot write {target} ({error.strerror or error}); choose another place") from error


def _as_dataset(data: Any) -> xr.Dataset:
    """A Dataset whose names are text and whose variables are plain."""
    if isinstance(data, xr.DataArray):
        name = "value" if data.name is None else str(data.name)
        data = data.to_dataset(name=free_name(name, [str(key) for key in [*data.coords, *data.dims]]))
    if isinstance(data, xr.Dataset):
        variables = {}
        for key, variable in data.variables.items():
            values, attrs = plain(variable.data)
            variables[str(key)] = (tuple(map(str, variable.dims)), values, variable.attrs | attrs)
        table = xr.Dataset(variables, attrs=data.attrs).set_coords(list(map(str, data.coords)))
    else:
        columns = aligned(named_columns(data))
        table = plain_dataset(columns, {name: units_of(data, name, column) for name, column in columns.items()})
    if not table.variables:
        raise InputError("there is no column to write; give a table or a grid")
    if len(table.dims) > 1:  # Without coordinates, a cell's row would not say where it lies.
        table = table.assign_coords({dim: np.arange(n) for dim, n in table.sizes.items() if dim not in table.coords})
    return table.unify_chunks()
