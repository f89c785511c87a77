"""`read_table`: any table file as a Dataset of rows."""

import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import xarray as xr

from copulorpe.errors import InputError, check_choice
from copulorpe.io.datasets import CHUNK_ROWS
from copulorpe.io.excel import read_excel
from copulorpe.io.failures import reading
from copulorpe.io.formats import format_to_read
from copulorpe.io.npy import read_npy
from copulorpe.io.parquet import read_parquet
from copulorpe.io.root import read_root
from copulorpe.io.stores import read_netcdf, read_zarr
from copulorpe.io.text import read_text

# Each format's reader, and the options that it takes.
_READERS: dict[str, tuple[Callable[..., xr.Dataset], tuple[str, ...]]] = {
    "text": (read_text, ("delimiter", "decimal", "encoding", "header", "missing_values")),
    "xlsx": (read_excel, ("sheet", "decimal", "header", "missing_values")),
    "parquet": (read_parquet, ("lazy",)),
    "netcdf": (read_netcdf, ("lazy",)),
    "zarr": (read_zarr, ("lazy",)),
    "npy": (read_npy, ("lazy",)),
    "root": (read_root, ("lazy", "tree")),
}


def read_table(
    path: str | os.PathLike[str],
    *,
    columns: str | Sequence[str] | None = None,
    lazy: bool | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    header: int | bool | None = None,
    missing_values: str | Sequence[str] | None = None,
    sheet: str | None = None,
    tree: str | None = None,
) -> xr.Dataset:
    """Read a table as a Dataset with the dimension `row` and a variable for each column.

    The format is told from the content: delimited text (also compressed, or "-" for standard input), .xlsx,
    Parquet, NetCDF, Zarr, .npy or ROOT. How a text file is spelt is detected too. Where it could be read in two
    ways, an `InputError` names the option that settles it.

    Parameters
    ----------
    columns
        The columns to read, in this order. By default, all.
    lazy
        Whether the columns are dask arrays. By default they are for Parquet folders and Zarr stores. Text and
        .xlsx are always parsed whole first.
    delimiter
        The character between cells; " " stands for any run of spaces and tabs.
    decimal
        "." or ",". The other one may then group thousands.
    encoding
        A name such as "cp1252".
    header
        The number of the line with the names, counted from 1, or False if there is none.
    missing_values
        Cells that mean a missing value, beside the usual ones such as "NA".
    sheet, tree
        The worksheet or ROOT tree, if the file has several.
    """
    file = Path(path).expanduser()
    names = None if columns is None else list(dict.fromkeys(_as_list(columns)))
    if names == []:
        raise InputError("columns is empty; name at least one, or leave it out to read all")
    delimiter = "\t" if delimiter == "\\t" else delimiter
    if delimiter is not None and (not isinstance(delimiter, str) or len(delimiter) != 1 or delimiter in '"\r\n'):
        raise InputError(f"delimiter is {delimiter!r}; give one character, or ' ' for any whitespace")
    if decimal is not None:
        check_choice("decimal", decimal, (".", ","))
    # To pandas, header=0 is the first line. Here it would equal False, so it is not left to a guess.
    if header is not None and not isinstance(header, bool) and (not isinstance(header, int) or header < 1):
        raise InputError(f"header is {header!r}; give the line with the names, counted from 1, or False for none")
    options: dict[str, Any] = {
        "delimiter": delimiter,
        "decimal": decimal,
        "encoding": encoding,
        "header": header,
        "missing_values": None if missing_values is None else _as_list(missing_values),
        "sheet": sheet,
        "tree": tree,
    }
    options = {option: value for option, value in options.items() if value is not None}
    with reading(file):
        kind = format_to_read(file)
        read, accepted = _READERS[kind]
        if unused := [option for option in options if option not in accepted]:
            raise InputError(f"{unused[0]}= does not apply to {kind} files; leave it out")
        if "lazy" in accepted:
            return read(file, names, lazy=file.is_dir() if lazy is None else lazy, **options)
        table = read(file, names, **options)
    return table.chunk(CHUNK_ROWS) if lazy else table


def _as_list(values: Any) -> list[str]:
    return [str(values)] if isinstance(values, str | int | float) else [str(value) for value in values]
