"""Writing the formats that have a row for each cell of a grid: text, .xlsx, Parquet and Feather."""

import csv
import gzip
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any, TextIO

import numpy as np
import pandas as pd
import xarray as xr

from copulorpe.deferred import dask
from copulorpe.errors import InputError, require
from copulorpe.execution.progress import track
from copulorpe.frames.columns import as_series
from copulorpe.io.arrow import KEPT_ATTRS
from copulorpe.io.datasets import CHUNK_CELLS, chunk_rows
from copulorpe.io.dtypes import as_text, restored
from copulorpe.io.spellings import FORMULA_STARTS, SPREADSHEET_GAP, guarded, is_number

_MAX_CHUNKS_AT_ONCE = 64  # Enough to keep a small cluster busy.
_SHEET_ROWS, _SHEET_COLUMNS, _CELL_CHARACTERS = (1 << 20) - 1, 1 << 14, 32767  # Excel's limits.
_PLAIN_ENOUGH = ("string", "categorical", "boolean", "floating", "empty", "period", "interval")


def write_text(data: xr.Dataset, path: Path) -> None:
    name = path.name.lower()
    opener: Any = partial(gzip.open, compresslevel=4) if name.endswith(".gz") else open
    with opener(path, "wt", encoding="utf-8", newline="") as file:
        print_text(data, file, "\t" if name.removesuffix(".gz").endswith(".tsv") else ",")


def print_text(data: xr.Dataset, file: TextIO, delimiter: str = ",") -> None:
    kinds = {name: data[name].dtype.kind for name in _column_names(data)}
    # A name with another delimiter in it is quoted, so that it is one cell to every reader.
    quoting: Any = csv.QUOTE_ALL if set("".join(kinds)) & set(",;|\t\r") else csv.QUOTE_MINIMAL
    header = [guarded(name, is_name=True) for name in kinds]
    csv.writer(file, delimiter=delimiter, lineterminator="\n", quoting=quoting).writerow(header)
    # A row of empty cells would be a blank line, which readers skip.
    gap = SPREADSHEET_GAP if set(kinds.values()) == {"O"} else ""

    def text_cell(value: Any) -> str:
        if not (isinstance(value, str) and value):
            return gap
        # No spreadsheet runs a number that has a sign.
        is_signed = value[0] in "+-" and (value == "-" or is_number(value))
        return value if is_signed else guarded(value.replace("\r\n", "\n").replace("\r", "\n"))

    for block in row_blocks(data):
        for name, kind in kinds.items():
            if kind in "Om":  # Durations are spelt out, else whole days would pass for numbers with a unit.
                block[name] = list(map(text_cell if kind == "O" else str, block[name]))
        block.to_csv(file, sep=delimiter, header=False, index=False, lineterminator="\n", na_rep="NaN")


def spelt_out(given: Mapping[str, Any]) -> dict[str, Any]:
    """As text, those of the columns whose plain form would lose a time zone, or a decimal's digits."""
    texts = {}
    for name, series in _unplain(given).items():
        if getattr(series.dtype, "tz", None) or _held(series) == "decimal":
            texts[name] = as_text(series.to_numpy(object))
    return texts


def _unplain(given: Mapping[str, Any]) -> dict[str, Any]:
    """The columns that hold objects or have a dtype of pandas, as Series."""
    chosen = {name: x for name, x in given.items() if x.dtype == object or not isinstance(x.dtype, np.dtype)}
    return {name: as_series(x)[0] for name, x in chosen.items()}


def _held(series: Any) -> str:
    return str(pd.api.types.infer_dtype(series, skipna=True))


def write_excel(data: xr.Dataset, path: Path) -> None:
    if (rows := math.prod(data.sizes.values())) > _SHEET_ROWS or len(data.variables) > _SHEET_COLUMNS:
        raise InputError(
            f"{rows:,} rows of {len(data.variables):,} columns do not fit a worksheet ({_SHEET_ROWS:,} by "
            f"{_SHEET_COLUMNS:,}); write .parquet, .nc or .csv instead"
        )
    openpyxl = require("openpyxl", "excel", "writing .xlsx")
    book = openpyxl.Workbook(write_only=True)
    page = book.create_sheet("table")

    def to_cell(value: Any, is_name: bool = False) -> Any:
        if not isinstance(value, str):
            return SPREADSHEET_GAP if pd.isna(value) else str(value) if value in (math.inf, -math.inf) else value
        if len(value) > _CELL_CHARACTERS or openpyxl.cell.cell.ILLEGAL_CHARACTERS_RE.search(value):
            raise InputError(f"a workbook cannot hold the text {value[:40]!r}; write CSV or Parquet instead")
        # The cell's type keeps a formula from running, so an apostrophe is needed only for our own reader.
        needs_guard = not value.startswith("=") if is_name else value.startswith(("'", "#"))
        cell = openpyxl.cell.WriteOnlyCell(page, guarded(value, is_name=is_name) if needs_guard else value)
        cell.data_type, cell.quotePrefix = "s", value.startswith(FORMULA_STARTS)
        cell.number_format = "General" if is_name else "@"  # The format of text.
        return cell

    try:
        page.append([to_cell(name, is_name=True) for name in _column_names(data)])
        for block in row_blocks(data):
            for row in block.itertuples(index=False, name=None):
                page.append([to_cell(value) for value in row])
    finally:
        book.save(path)  # Saving also removes openpyxl's scratch file; after a failure the result is discarded.


def write_arrow(data: xr.Dataset, path: Path, given: Mapping[str, Any], *, parquet: bool) -> None:
    """Columns that were `given` in a type that Arrow has and NumPy lacks are written in that type."""
    pa = require("pyarrow", "parquet", "writing Parquet or Feather")
    import pyarrow.parquet as pq

    exact = {}
    for name, series in _unplain(given).items():
        if _held(series) not in _PLAIN_ENOUGH:
            # Objects that Arrow has no type for are written as text.
            with suppress(pa.ArrowException, OverflowError, TypeError):
                exact[name] = pa.array(series, from_pandas=True)

    def field(name: str) -> Any:
        empty = restored(np.empty(0, data[name].dtype), data[name].attrs)
        kind = exact[name].type if name in exact else pa.string() if empty.dtype == object else pa.array(empty).type
        kind = pa.dictionary(pa.int32(), kind.value_type, kind.ordered) if pa.types.is_dictionary(kind) else kind
        return pa.field(name, kind, metadata={k: str(v) for k, v in data[name].attrs.items() if k in KEPT_ATTRS})

    schema, done = pa.schema(map(field, _column_names(data))), 0
    with (pq.ParquetWriter if parquet else pa.ipc.new_file)(str(path), schema) as writer:
        for block in row_blocks(data):
            columns = [
                exact[name].slice(done, len(block)) if name in exact else pa.array(block[name], kind, from_pandas=True)
                for name, kind in zip(schema.names, schema.types)
            ]
            writer.write_table(pa.Table.from_arrays(columns, schema=schema))
            done += len(block)


def _column_names(data: xr.Dataset) -> list[str]:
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
        views = {n: part.variables[n].to_base_variable().set_dims(sizes).to_numpy() for n in _column_names(part)}
        for start in range(0, max(math.prod(sizes.values()), 1), size):
            block = {name: view.flat[start : start + size] for name, view in views.items()}
            block = {n: restored(as_text(v) if v.dtype.kind in "OSUT" else v, data[n].attrs) for n, v in block.items()}
            yield pd.DataFrame(block, copy=False)


def computed_regions(
    cut: Callable[[tuple[slice, ...]], Any], chunks: Sequence[Sequence[int]], width: int
) -> Iterator[tuple[tuple[slice, ...], Any]]:
    """Each chunk's region, and `cut(region)` computed, which holds `width` values a cell."""
    from dask.array.core import slices_from_chunks

    regions = iter(slices_from_chunks(chunks))
    at_once = min(max(CHUNK_CELLS // max(math.prod(map(max, chunks)) * width, 1), 2), _MAX_CHUNKS_AT_ONCE)
    for _ in track(range(0, math.prod(map(len, chunks)), at_once), "writing"):
        batch = list(islice(regions, at_once))
        yield from zip(batch, dask.compute(*map(cut, batch)))
