"""Reading delimited text: finding the delimiter, and splitting the lines at it."""

import csv
import re
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from copulorpe.errors import InputError
from copulorpe.io.cells import Spelling
from copulorpe.io.datasets import Columns
from copulorpe.io.decoding import lines_of, read_utf8
from copulorpe.io.dtypes import EXACT_IN_DOUBLES
from copulorpe.io.json_rows import is_json, json_dataset
from copulorpe.io.layout import Layout, Record, usual_width
from copulorpe.io.records import HEAD_RECORDS, records_dataset
from copulorpe.io.spellings import is_missing, is_number, is_quantity

_WHITESPACE = " "
# What an even split by each delimiter counts for. Commas and spaces also occur inside cells.
_DELIMITERS = {"\t": 1.5, ";": 1.5, "|": 1.5, ",": 1.0, _WHITESPACE: 0.75}
_NO_DELIMITER = "\x1f"
_END = "\0"  # A last line that no file has. An open quotation swallows it.
_PLAIN_GAPS = ["", "NA", "NaN", "nan"]


def read_text(
    path: Path, columns: Columns, *, delimiter: str | None = None, encoding: str | None = None, **options: Any
) -> xr.Dataset:
    content, header = read_utf8(path, encoding), options.get("header")
    if is_json(path, content) and delimiter is None and header is None:
        return json_dataset(lines_of(content), columns, Spelling(**options))
    if declared := re.match(r'"?sep=(.)"? *$', next(lines_of(content), "")):  # Excel's way to name the delimiter.
        content, delimiter = content.removeprefix(declared[0].encode()), delimiter or declared[1]
    if delimiter is None:
        skipped = (header or 1) - 1
        head = islice(lines_of(content), skipped, skipped + HEAD_RECORDS)
        delimiter = _find_delimiter(head, options.get("decimal"), has_header=header is not False)
    spelling = Spelling(**options, expect_commas=delimiter == ";")
    records = _split(lines_of(content), delimiter)
    return records_dataset(records, columns, spelling, partial(_plain_numbers, content, delimiter, spelling))


def _split(lines: Iterable[str], delimiter: str) -> Iterator[Record]:
    """The records that hold anything. Cells may still have spaces after them."""
    if delimiter == _WHITESPACE:
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    # A stray quote in a comment or title would swallow the lines below it.
    lines = (line.replace('"', "") if line.startswith("#") and line.count('"') % 2 else line for line in lines)
    reader = csv.reader(chain(lines, [_END]), delimiter=delimiter, skipinitialspace=True)
    line = 1
    with suppress(csv.Error):  # It too comes of an open quotation, which has grown too long for a cell.
        for cells in reader:
            if cells == [_END]:
                return
            if cells and cells[-1].endswith(_END):
                break
            if "".join(cells).strip():
                yield Record(line, cells)
            line = reader.line_num + 1
    raise InputError(f"line {line}: a quotation mark is never closed; mend it")


def _find_delimiter(head: Iterable[str], decimal: str | None, has_header: bool) -> str:
    """The delimiter that cuts the first lines into the most even rows, with the most numbers."""
    lines = [line for line in head if line.strip() and not line.lstrip().startswith("#")]
    scores = {delimiter: _score(lines, delimiter) for delimiter in _DELIMITERS}
    best = max(scores, key=scores.__getitem__)
    if not scores[best] or (best in (",", _WHITESPACE) and _is_one_column(lines, best, decimal, has_header)):
        return _NO_DELIMITER
    return best


def _score(lines: Sequence[str], delimiter: str) -> float:
    records: list[Record] = []
    with suppress(InputError):  # The head may end inside a quoted cell.
        records.extend(_split(lines, delimiter))
    if (width := usual_width(records)) < 2:
        return 0.0
    even = [cells for _, cells in records if len(cells) == width]
    filled = [cell.strip() for cells in even for cell in cells if not is_missing(cell.strip())]
    numeric = sum(map(is_quantity, filled)) / max(len(filled), 1)
    if delimiter == _WHITESPACE and not numeric:
        return 0.0
    return len(even) / len(records) * (numeric + _DELIMITERS[delimiter])


def _is_one_column(lines: Sequence[str], delimiter: str, decimal: str | None, has_header: bool) -> bool:
    """Whether lines such as 1,5 or 12 kg are single values, not two cells each."""
    values = [line.strip() for line in lines]
    first = next((k for k, value in enumerate(values) if is_quantity(value)), None)
    if first is None or 10 * sum(is_quantity(v) or is_missing(v) for v in values[first:]) < 9 * len(values[first:]):
        return False
    if first and has_header:
        return len(next(_split([values[first - 1]], delimiter)).cells) == 1
    if decimal or delimiter == _WHITESPACE:
        return decimal == "," == delimiter
    tails = [value.partition(",")[2] for value in values[first:] if is_number(value)]
    # A number in a cell of its own has no leading zero, and decimals of varying length have no trailing one.
    if not all(tails) or any(re.match(r"0\d", tail) for tail in tails):
        return True
    if len(set(map(len, tails))) > 1 and any(tail.endswith("0") for tail in tails):
        return False
    raise InputError(
        f"{values[first]!r} may be two columns or one number; give delimiter=',' for two, or decimal=',' for one"
    )


def _plain_numbers(content: bytes, delimiter: str, spelling: Spelling, layout: Layout) -> list[Any] | None:
    """The columns by pandas' fast parser, or None if anything in them needs a closer look."""
    may_have_commas = spelling.decimal == "," or (spelling.expect_commas and not spelling.decimal)
    if may_have_commas or spelling.missing_values or spelling.text_columns or spelling.is_text:
        return None
    lines: Any = lines_of(content)
    for _ in range(layout.first_line - 1):
        lines.readline()
    # Older versions of pandas round the last digit wrongly unless asked not to.
    version = tuple(map(int, pd.__version__.split(".")[:2]))
    options: Any = {"float_precision": "round_trip"} if version < (3, 1) else {}
    separator = r"\s+" if delimiter == _WHITESPACE else delimiter
    try:
        with warnings.catch_warnings(action="ignore", category=pd.errors.DtypeWarning):
            frame = pd.read_csv(
                lines, sep=separator, header=None, engine="c", keep_default_na=False, na_values=_PLAIN_GAPS, **options
            )
    except (ValueError, OverflowError):
        return None
    numbers = [frame[j].to_numpy(copy=True) for j in frame.columns]
    if len(numbers) != len(layout.names) or any(column.dtype.kind not in "if" for column in numbers):
        return None
    may_be_codes = any(column.dtype.kind == "i" or np.isnan(column).any() for column in numbers)
    if may_be_codes and _has_cell(rb"0\d+", content, delimiter):
        return None
    is_large = any(column.dtype.kind == "f" and np.any(np.abs(column) > EXACT_IN_DOUBLES) for column in numbers)
    if is_large and _has_cell(rb"-?\d{16,}", content, delimiter):
        return None
    # pandas fills a short row with NaN, so a gap at the end may be a line that was cut.
    return None if np.isnan(numbers[-1]).any() else numbers


def _has_cell(digits: bytes, content: bytes, delimiter: str) -> bool:
    """Whether some cell is such a whole number. Searches that begin with a fixed byte are the quick ones."""
    befores = {delimiter.encode(), b"\n", b"\r", b"\t", b" ", b'"'}
    return any(
        re.search(re.escape(before) + digits + rb"(?![\d.])", content) for before in befores if before in content
    )
