"""Reading and writing .xlsx workbooks."""

import math
import re
from collections.abc import Iterator, Sequence
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from copulorpe.errors import InputError, require
from copulorpe.io.blocks import row_blocks
from copulorpe.io.cells import Spelling
from copulorpe.io.datasets import Columns, choose_part
from copulorpe.io.delimiters import Record
from copulorpe.io.guarding import FORMULA_STARTS, guard_name, guard_text
from copulorpe.io.records import records_dataset
from copulorpe.io.spellings import SPREADSHEET_GAP

_MAX_ROWS = (1 << 20) - 1
_MAX_COLUMNS = 1 << 14
_MAX_CHARACTERS = 32767
# The built-in date formats of Chinese, Japanese and Korean Excel, whose cells openpyxl leaves as serial numbers.
_EAST_ASIAN_DATES = {*range(27, 37), *range(50, 59)}


def read_excel(path: Path, columns: Columns, *, sheet: str | None = None, **options: Any) -> xr.Dataset:
    openpyxl, spelling = require("openpyxl", "excel", "reading .xlsx"), Spelling(**options)
    with path.open("rb") as file:
        book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        page = _choose_sheet(book, sheet)
        rows = [[_value(cell, book.epoch) for cell in row] for row in _rows(page, values_only=False)]
        formulas = openpyxl.load_workbook(file, read_only=True)[page.title]
        _refuse_uncomputed(rows, formulas)
    records: list[Record] = [(k, [_as_text(value, spelling.decimal) for value in row]) for k, row in enumerate(rows, 1)]
    records = [(line, cells) for line, cells in records if any(cells)]
    # The table may start anywhere on the sheet, and rows are stored without their empty ends.
    used = [j for _, cells in records for j, cell in enumerate(cells) if cell]
    left, right = min(used, default=0), max(used, default=0) + 1
    padded = ((line, (cells + [""] * right)[left:right]) for line, cells in records)
    return records_dataset(padded, columns, spelling)


def _rows(page: Any, values_only: bool = True) -> Iterator[Sequence[Any]]:
    page.reset_dimensions()  # Some writers state a wrong size, which would cut the table short.
    return page.iter_rows(values_only=values_only)


def _value(cell: Any, epoch: datetime) -> Any:
    if type(cell.value) in (int, float) and cell.has_style and cell.style_array.numFmtId in _EAST_ASIAN_DATES:
        from openpyxl.utils.datetime import from_excel

        return from_excel(cell.value, epoch)
    return cell.value


def _choose_sheet(book: Any, sheet: str | None) -> Any:
    pages = book.worksheets
    if sheet is None:
        pages = [page for page in pages if any(v is not None for row in _rows(page) for v in row)] or pages[:1]
        pages = [page for page in pages if page.sheet_state == "visible"] or pages
        if len(pages) > 1:  # A sheet of notes is no rival to a table.
            pages = [p for p in pages if any(type(v) in (int, float) for row in _rows(p) for v in row)] or pages
    return book[choose_part("sheet", sheet, [page.title for page in pages])]


def _refuse_uncomputed(rows: Sequence[Sequence[Any]], formulas: Any) -> None:
    """A workbook written by a program holds formulas without results, which would pass for empty cells."""
    if not any(None in row for row in rows):
        return
    computed, blank = False, None
    for line, (row, sources) in enumerate(zip(rows, _rows(formulas)), 1):
        for value, source in zip(row, sources):
            if value != source:
                computed, blank = computed or value is not None, blank or line
    if blank and not computed:
        raise InputError(f"line {blank} has a formula that was never computed; open and save it in a spreadsheet")


def _as_text(value: Any, decimal: str | None) -> str:
    if not isinstance(value, float):
        value = pd.Timedelta(value) if isinstance(value, timedelta) else value
        return "" if value is None else str(value).strip()
    # A fourth decimal keeps a true number, such as 1.234, from passing for a thousand and more.
    return re.sub(r"(\.\d{3})$", r"\g<1>0", repr(value)).replace(".", decimal or ".")


def write_excel(data: xr.Dataset, path: Path) -> None:
    if (rows := math.prod(data.sizes.values())) > _MAX_ROWS or len(data.variables) > _MAX_COLUMNS:
        raise InputError(
            f"{rows:,} rows of {len(data.variables):,} columns do not fit a worksheet ({_MAX_ROWS:,} by "
            f"{_MAX_COLUMNS:,}); write .parquet, .nc or .csv instead"
        )
    openpyxl = require("openpyxl", "excel", "writing .xlsx")
    book = openpyxl.Workbook(write_only=True)
    page = book.create_sheet("table")

    def text_cell(text: str, guarded: str) -> Any:
        if len(text) > _MAX_CHARACTERS or openpyxl.cell.cell.ILLEGAL_CHARACTERS_RE.search(text):
            raise InputError(f"a workbook cannot hold the text {text[:40]!r}; write CSV or Parquet instead")
        # The cell's type keeps a formula from running, so it needs no apostrophe for that.
        cell = openpyxl.cell.WriteOnlyCell(page, text if text.startswith(FORMULA_STARTS[0]) else guarded)
        cell.data_type, cell.quotePrefix = "s", text.startswith(FORMULA_STARTS)
        return cell

    def to_cell(value: Any) -> Any:
        if isinstance(value, str):
            return text_cell(value, guard_text(value) if value.startswith(("'", "#")) else value)
        if pd.isna(value):
            return SPREADSHEET_GAP
        return str(value) if isinstance(value, float) and math.isinf(value) else value

    try:
        for k, block in enumerate(row_blocks(data)):
            if k == 0:
                page.append([text_cell(name, guard_name(name)) for name in block])
            for row in block.itertuples(index=False, name=None):
                page.append([to_cell(value) for value in row])
    finally:
        book.save(path)  # Saving also removes openpyxl's scratch file; after a failure the result is discarded.
