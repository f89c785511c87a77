"""Reading .xlsx workbooks."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import datetime, timedelta
from itertools import zip_longest
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from copulorpe.errors import InputError, require
from copulorpe.io.cells import Spelling
from copulorpe.io.datasets import Columns, choose_part
from copulorpe.io.layout import Record
from copulorpe.io.records import records_dataset
from copulorpe.io.spellings import is_quantity

# The built-in date formats of Chinese, Japanese and Korean Excel, whose cells openpyxl leaves as serial numbers.
_EAST_ASIAN_DATES = {*range(27, 37), *range(50, 59)}


def read_excel(path: Path, columns: Columns, *, sheet: str | None = None, **options: Any) -> xr.Dataset:
    openpyxl, spelling = require("openpyxl", "excel", "reading .xlsx"), Spelling(**options)
    with path.open("rb") as file:
        book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        page = _choose_sheet(book, sheet)
        rows, marked = [], set()
        for row in _rows(page, values_only=False):
            rows.append([_value(cell, book.epoch) for cell in row])
            marked |= {j for j, cell in enumerate(row) if _is_marked_as_text(cell)}
        if any(None in row for row in rows):
            _refuse_uncomputed(rows, openpyxl.load_workbook(file, read_only=True)[page.title])
    texts = [[_as_text(value, spelling.decimal) for value in row] for row in rows]
    # The table may start anywhere on the sheet, and rows are stored without their empty ends.
    used = sorted({j for cells in texts for j, cell in enumerate(cells) if cell})
    padded = ([cells[j] if j < len(cells) else "" for j in used] for cells in texts)
    text = _text_places(rows, marked) if spelling.decimal is None else set()
    spelling = replace(spelling, text_places=[k for k, j in enumerate(used) if j in text])
    return records_dataset((Record(k, cells) for k, cells in enumerate(padded, 1) if any(cells)), columns, spelling)


def _rows(page: Any, values_only: bool = True) -> Iterator[Sequence[Any]]:
    page.reset_dimensions()  # Some writers state a wrong size, which would cut the table short.
    return page.iter_rows(values_only=values_only)


def _value(cell: Any, epoch: datetime) -> Any:
    if type(cell.value) in (int, float) and cell.has_style and cell.style_array.numFmtId in _EAST_ASIAN_DATES:
        from openpyxl.utils.datetime import from_excel

        return from_excel(cell.value, epoch)
    return cell.value


def _is_marked_as_text(cell: Any) -> bool:
    return isinstance(cell.value, str) and (cell.number_format == "@" or bool(cell.style_array.quotePrefix))


def _text_places(rows: Sequence[Sequence[Any]], marked: set[int]) -> set[int]:
    """The columns that the workbook means as text, and not as numbers that happen to be stored so.

    Those are the columns of text alone that are `marked`, or are digits beside columns of true numbers, and any with a
    code such as "007".
    """
    has_numbers = any(type(value) in (int, float) for row in rows for value in row)
    places = set()
    for j, column in enumerate(zip_longest(*rows)):
        texts = [value.strip() for value in column if isinstance(value, str)]
        numbers = list(filter(is_quantity, texts))
        is_all_text = all(isinstance(value, str | None) for value in column)
        are_codes = has_numbers and bool(numbers) and all(map(str.isdecimal, numbers))
        # The first text may be a column's name.
        has_padded = any(re.fullmatch(r"0\d+", text) for text in texts[1:])
        if has_padded or (is_all_text and (j in marked or are_codes)):
            places.add(j)
    return places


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
