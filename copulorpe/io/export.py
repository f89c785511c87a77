"""`write_table`: rows or a grid, to a file in the format that its name asks for."""

import math
import os
import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from copulorpe.errors import InputError
from copulorpe.execution.progress import track_dask
from copulorpe.frames.columns import as_floats, is_instance, is_lazy, is_numeric, named_columns, units_of
from copulorpe.frames.labelled import free_name
from copulorpe.io.blocks import as_text, column_names, row_blocks
from copulorpe.io.datasets import row_dataset
from copulorpe.io.excel import MAX_COLUMNS, MAX_ROWS, write_excel
from copulorpe.io.formats import format_to_write, is_zarr_store
from copulorpe.io.parquet import write_parquet
from copulorpe.io.stores import write_netcdf, write_zarr
from copulorpe.io.text import print_text, write_text
from copulorpe.storage.files import atomic_path


def write_table(data: Any, path: str | os.PathLike[str]) -> None:
    """Write a table of rows, or a grid, so that `read_table` gives it back.

    `data` is a Dataset, a DataArray, a DataFrame, a mapping of arrays or an (n, d) array. `path` ends in .csv or
    .tsv (or either and .gz), .parquet, .nc, .zarr or .xlsx, or is "-" for CSV on standard output. NetCDF and Zarr
    keep a grid's dimensions; the other formats get a row for each cell. Dask input is written a few chunks at a
    time. An existing file is replaced only once the new one is whole.
    """
    if os.fspath(path) == "-":
        print_text(row_blocks(_as_dataset(data)), sys.stdout)
        return
    target = Path(path).expanduser().absolute()
    kind = format_to_write(target)
    table = _as_dataset(data)
    _check_target(target, kind, table)
    try:
        with _replacing_store(target) as set_aside, atomic_path(target) as scratch:
            _write(table, scratch, kind)
            set_aside()
    except OSError as error:
        raise InputError(f"cannot write {target} ({error.strerror or error}); choose another place") from error


def _write(table: xr.Dataset, path: Path, kind: str) -> None:
    if kind in ("netcdf", "zarr"):
        with track_dask("writing"):
            (write_netcdf if kind == "netcdf" else write_zarr)(table, path)
    elif kind == "parquet":
        write_parquet(row_blocks(table), path, {n: units_of(table, n, table[n]) for n in column_names(table)})
    else:
        (write_excel if kind == "xlsx" else write_text)(row_blocks(table), path)


def _as_dataset(data: Any) -> xr.Dataset:
    if isinstance(data, str | os.PathLike):
        raise InputError(f"cannot write the path {data} as a table; the order is write_table(data, path)")
    if isinstance(data, xr.DataArray):
        name = "value" if data.name is None else str(data.name)
        table = data.to_dataset(name=free_name(name, [str(key) for key in [*data.coords, *data.dims]]))
    elif isinstance(data, xr.Dataset):
        table = data
    else:
        columns = named_columns(data)
        arrays = {name: _as_array(column) for name, column in columns.items()}
        if any(values.ndim != 1 for values in arrays.values()) or len({len(v) for v in arrays.values()}) > 1:
            raise InputError("the columns differ in length or are not flat; give one value a row in each")
        table = row_dataset(arrays, {name: units_of(data, name, column) for name, column in columns.items()})
    if not table.variables:
        raise InputError("there is no column to write; give a table or a grid")
    table = table.rename({key: str(key) for key in table.variables if not isinstance(key, str)})
    if len(table.dims) > 1:  # Without coordinates, a cell's row would not say where it lies.
        table = table.assign_coords({dim: np.arange(n) for dim, n in table.sizes.items() if dim not in table.coords})
    mixed = [name for name, v in table.data_vars.items() if v.dtype.kind == "O" and not is_lazy(v)]
    return table.assign(
        {name: table[name].copy(data=_as_array(table[name].to_numpy())) for name in mixed}
    ).unify_chunks()


def _as_array(column: Any) -> Any:
    if is_instance(column, "dask.dataframe", "Series"):
        if getattr(column.dtype, "tz", None) is not None:
            column = column.dt.tz_convert(None)
        extension = not isinstance(column.dtype, np.dtype)
        column = column.astype(float if is_numeric(column) else object) if extension else column
        return column.to_dask_array(lengths=True)
    column = column.data if isinstance(column, xr.DataArray) else column
    if is_lazy(column):
        return column.copy().compute_chunk_sizes() if np.isnan(column.size) else column
    if getattr(getattr(column, "dtype", None), "tz", None) is not None:
        return np.asarray(column, dtype="M8[ns]")
    if np.ma.is_masked(column):
        return as_floats(column)
    values = np.asarray(column)
    if values.dtype.kind != "O":
        return values
    if is_numeric(values):
        import pandas as pd

        return np.where(pd.isna(values), np.nan, values).astype(float)
    return as_text(values)


def _check_target(target: Path, kind: str, table: xr.Dataset) -> None:
    if target.is_dir() and not (kind == "zarr" and (is_zarr_store(target) or not any(target.iterdir()))):
        raise InputError(f"{target} is a folder with other things in it; choose another name")
    rows = math.prod(table.sizes.values())
    if kind == "xlsx" and (rows > MAX_ROWS or len(table.variables) > MAX_COLUMNS):
        raise InputError(
            f"{rows:,} rows of {len(table.variables):,} columns do not fit a worksheet ({MAX_ROWS:,} by "
            f"{MAX_COLUMNS:,}); write .parquet, .nc or .csv instead"
        )


@contextmanager
def _replacing_store(target: Path) -> Iterator[Any]:
    """A folder cannot be renamed over another, so yield a function that moves the old one aside.

    It is put back unless the new one has taken its place.
    """
    if not target.is_dir():
        yield lambda: None
        return
    old = Path(tempfile.mkdtemp(prefix=".copulorpe-", dir=target.parent)) / target.name
    try:
        yield lambda: target.rename(old)
    finally:
        if not target.exists():
            old.rename(target)
        shutil.rmtree(old.parent)
