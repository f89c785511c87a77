"""Reading and writing .xlsx workbooks."""

import math
import re
from collections.abc import Collection, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import xarray as xr

from copulorpe.errors import InputError, check_choice, require
from copulorpe.io.cells import Spelling
from copulorpe.io.delimiters import Record
from copulorpe.io.guarding import FORMULA_STARTS, guard_name, guard_text
from copulorpe.io.records import records_dataset

MAX_ROWS = (1 << 20) - 1
MAX_COLUMNS = 1 << 14
_MAX_CHARACTERS = 32767


def read_excel(
    path: Path,
    columns: Sequence[str] | None,
    *,
    sheet: str | None = None,
    decimal: str | None = None,
    header: int | bool | None = None,
    missing_values: Collection[str] = (),
) -> xr.Dataset:
    openpyxl = require("openpyxl", "excel", "reading .xlsx")
    with path.open("rb") as file:
        book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        page = _choose_sheet(book, sheet)
        rows = list(_rows(page))
        formulas = openpyxl.load_workbook(file, read_only=True)[page.title]
        _refuse_uncomputed(rows, formulas)
    records: list[Record] = [(k, [_as_text(value, decimal) for value in row]) for k, row in enumerate(rows, 1)]
    records = [(line, cells) for line, cells in records if any(cells)]
    # The table may start anywhere on the sheet, and rows are stored without their empty ends.
    used = [j for _, cells in records for j, cell in enumerate(cells) if cell]
    left, right = min(used, default=0), max(used, default=0) + 1
    padded = ((line, (cells + [""] * right)[left:right]) for line, cells in records)
    return records_dataset(padded, columns, header, Spelling(decimal, missing_values))


def _rows(page: Any) -> Iterator[Sequence[Any]]:
    page.reset_dimensions()  # Some writers state a wrong size, which would cut the table short.
    return page.iter_rows(values_only=True)


def _choose_sheet(book: Any, sheet: str | None) -> Any:
    if sheet is not None:
        check_choice("sheet", sheet, [page.title for page in book.worksheets])
        return book[sheet]
    pages = [page for page in book.worksheets if any(value is not None for row in _rows(page) for value in row)]
    pages = [page for page in pages if page.sheet_state == "visible"] or pages
    if len(pages) > 1:  # A sheet of notes is no rival to a table.
        pages = [page for page in pages if any(type(v) in (int, float) for row in _rows(page) for v in row)] or pages
    if len(pages) > 1:
        raise InputError(f"it has the sheets {', '.join(repr(page.title) for page in pages)}; choose one with sheet=")
    return (pages or book.worksheets)[0]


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
        return "" if value is None else str(value).strip()
    # A fourth decimal keeps a true number, such as 1.234, from passing for a thousand and more.
    return re.sub(r"(\.\d{3})$", r"\g<1>0", repr(value)).replace(".", decimal or ".")


def write_excel(blocks: Iterable[dict[str, Any]], path: Path) -> None:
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
        if value is None or (isinstance(value, float) and math.isnan(value)):
            return "#N/A"
        return str(value) if isinstance(value, float) and math.isinf(value) else value

    try:
        for k, block in enumerate(blocks):
            if k == 0:
                page.append([text_cell(name, guard_name(name)) for name in block])
            arrays = [v.astype(f"{v.dtype.kind}8[us]") if v.dtype.kind in "mM" else v for v in block.values()]
            for row in zip(*(values.tolist() for values in arrays)):
                page.append([to_cell(value) for value in row])
    finally:
        book.save(path)  # Saving also removes openpyxl's scratch file; after a failure the result is discarded.
