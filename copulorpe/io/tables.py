"""`read_table`: any table file as a Dataset of rows."""

import glob
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, Literal

import numpy as np
import xarray as xr

from copulorpe.errors import InputError, check_choice
from copulorpe.frames.aliases import ColumnName, FilePath
from copulorpe.io.arrays import read_npy
from copulorpe.io.arrow import read_feather, read_parquet
from copulorpe.io.datasets import CHUNK_ROWS, in_counting_order, reading, row_dataset
from copulorpe.io.dtypes import restored
from copulorpe.io.excel import read_excel
from copulorpe.io.formats import format_to_read
from copulorpe.io.root import read_root
from copulorpe.io.stores import read_netcdf, read_zarr
from copulorpe.io.text import read_text

_SPELLING = ("decimal", "header", "missing_values", "text_columns")
# Each format's reader, and the options that it takes.
_READERS: dict[str, tuple[Callable[..., xr.Dataset], tuple[str, ...]]] = {
    "text": (read_text, ("delimiter", "encoding", "is_text", *_SPELLING)),
    "xlsx": (read_excel, ("sheet", *_SPELLING)),
    "parquet": (read_parquet, ("lazy",)),
    "feather": (read_feather, ()),
    "netcdf": (read_netcdf, ("lazy", "group")),
    "zarr": (read_zarr, ("lazy", "group")),
    "npy": (read_npy, ("lazy",)),
    "root": (read_root, ("lazy", "tree")),
}


def read_table(
    path: FilePath | Sequence[FilePath],
    *,
    columns: ColumnName | Sequence[ColumnName] | None = None,
    lazy: bool | None = None,
    delimiter: str | None = None,
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
    header: int | bool | None = None,
    missing_values: str | float | Sequence[str | float] | None = None,
    text_columns: ColumnName | Sequence[ColumnName] | None = None,
    sheet: str | None = None,
    tree: str | None = None,
    group: str | None = None,
) -> xr.Dataset:
    """Read a table from a file, whose format and spelling are told from its content.

    Where a file could be read in two ways, an `InputError` names the option that settles it.

    Parameters
    ----------
    path : str, path or list of them
        Delimited text or JSON (also compressed, or "-" for standard input), .xlsx, Parquet, Feather, NetCDF, HDF5,
        Zarr, .npy or ROOT. A list, or a pattern such as ``"part*.csv"``, joins files with the same columns.
    columns : str or list of str, optional
        The columns to read, in this order. By default, all.
    lazy : bool, optional
        Whether the columns are dask arrays. By default they are for Parquet folders and Zarr stores. Text, JSON,
        Feather and .xlsx are always read whole first.
    delimiter : str, optional
        The character between cells; " " stands for any run of spaces and tabs.
    decimal : {".", ","}, optional
        The decimal mark. The other one may then group thousands.
    encoding : str, optional
        A name such as "cp1252".
    header : int or False, optional
        The number of the line with the names, counted from 1, or False if there is none.
    missing_values : str, number or list of them, optional
        Cells that mean a missing value, beside the usual ones such as "NA" among numbers.
    text_columns : str or list of str, optional
        Columns to keep as text though their cells look like numbers or dates, as postcodes do.
    sheet, tree, group : str, optional
        The worksheet, the ROOT tree, or the group of a NetCDF, HDF5 or Zarr file, if there are several.

    Returns
    -------
    xarray.Dataset
        A variable for each column, along the dimension `row`. Gaps are NaN or NaT.

    Examples
    --------
    >>> import tempfile
    >>> from pathlib import Path
    >>> import copulorpe as cl
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     _ = Path(folder, "lab.csv").write_text("Run 7\\n\\nmass;site\\n1,5;north\\nn/a;south\\n")
    ...     cl.read_table(Path(folder, "lab.csv"))["mass"].values
    array([1.5, nan])
    """
    spelling = {"delimiter": delimiter, "decimal": decimal, "encoding": encoding, "header": header}
    cells = {"missing_values": missing_values, "text_columns": text_columns}
    return read_files(path, columns, lazy, **spelling, **cells, sheet=sheet, tree=tree, group=group)


def read_files(path: FilePath | Sequence[FilePath], columns: Any, lazy: bool | None, **given: Any) -> xr.Dataset:
    """`read_table`, which for text files also takes the `is_text` of a `Spelling`."""
    names = _as_texts(columns)
    if names == []:
        raise InputError("columns is empty; name at least one, or leave it out to read all")
    options = _checked({option: value for option, value in given.items() if value is not None})
    files = matching_files(path)
    tables = [_read_file(file, names, lazy, options) for file in files]
    table = tables[0] if len(tables) == 1 else _joined(tables, files)
    table = table.chunk(CHUNK_ROWS) if lazy and not table.chunks else table
    for name, column in list(table.variables.items()):
        if not column.chunks and (values := restored(column.data, column.attrs)) is not column.data:
            table[name] = column.dims, values, {k: v for k, v in column.attrs.items() if k != "categories"}
    return table


def _checked(options: dict[str, Any]) -> dict[str, Any]:
    if options.get("delimiter") == "\\t":
        options["delimiter"] = "\t"
    delimiter, header = options.get("delimiter", ","), options.get("header", False)
    if not isinstance(delimiter, str) or len(delimiter) != 1 or delimiter in '"\r\n':
        raise InputError(f"delimiter is {delimiter!r}; give one character, or ' ' for any whitespace")
    check_choice("decimal", options.get("decimal", "."), (".", ","))
    # To pandas, header=0 is the first line. Here it would equal False, so it is not left to a guess.
    if not isinstance(header, bool) and (not isinstance(header, int) or header < 1):
        raise InputError(f"header is {header!r}; give the line with the names, counted from 1, or False for none")
    return options | {key: _as_texts(options[key]) for key in ("missing_values", "text_columns") if key in options}


def matching_files(paths: FilePath | Sequence[FilePath]) -> list[Path]:
    """The files that these names stand for. A name is a pattern only if no file has it."""
    files = []
    for name in [paths] if isinstance(paths, str | os.PathLike) else paths:
        path = Path(name).expanduser()
        if os.path.exists(path) or not any(sign in str(path) for sign in "*?["):
            files.append(path)
        elif matches := glob.glob(str(path), recursive=True):
            files += map(Path, in_counting_order(matches))
        else:
            raise InputError(f"no file matches {path}; check the pattern")
    if not files:
        raise InputError("the list of files is empty; name at least one")
    return files


def _read_file(file: Path, names: list[str] | None, lazy: bool | None, options: dict[str, Any]) -> xr.Dataset:
    with reading(file):
        kind = format_to_read(file)
        read, accepted = _READERS[kind]
        if unused := [option for option in options if option not in accepted]:
            raise InputError(f"{unused[0]}= does not apply to {kind} files; leave it out")
        if "lazy" in accepted:
            return read(file, names, lazy=file.is_dir() if lazy is None else lazy, **options)
        return read(file, names, **options)


def _joined(tables: Sequence[xr.Dataset], files: Sequence[Path]) -> xr.Dataset:
    """The rows of several tables, whose columns are matched by name."""
    values, attrs = {}, {}
    for name in map(str, dict.fromkeys(name for table in tables for name in table.variables)):
        if lacking := [file for file, table in zip(files, tables) if name not in table.variables]:
            raise InputError(f"{lacking[0]} has no column {name!r}; choose the shared ones with columns=")
        parts = [table.variables[name] for table in tables]
        # A column of nothing but gaps says nothing of its kind.
        filled = [k for k, part in enumerate(parts) if part.chunks or part.notnull().any()] or [0]
        kinds = {("f" if parts[k].dtype.kind in "biu" else parts[k].dtype.kind): files[k] for k in filled}
        units = {parts[k].attrs["units"]: files[k] for k in filled if "units" in parts[k].attrs}
        if len(kinds) > 1 or len(units) > 1:
            first, second, *_ = (kinds if len(kinds) > 1 else units).values()
            raise InputError(
                f"column {name!r} differs in its kind or units between {first} and {second}; make them agree, or "
                "leave it out with columns="
            )
        dtype = parts[filled[0]].dtype if set(kinds) != {"f"} else None
        values[name] = np.concatenate(
            [p.data if k in filled else np.full(len(p), np.nan).astype(dtype) for k, p in enumerate(parts)]
        )
        attrs[name] = {key: value for k in reversed(filled) for key, value in parts[k].attrs.items()}
    return row_dataset(values, attrs).set_coords(list(tables[0].coords)).assign_attrs(tables[0].attrs)


def _as_texts(values: Any) -> list[str] | None:
    """One value or several, as text and each once."""
    return None if values is None else list(dict.fromkeys(map(str, [values] if np.isscalar(values) else values)))
