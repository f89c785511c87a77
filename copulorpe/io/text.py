"""Reading and writing delimited text."""

import csv
import gzip
import re
import warnings
from dataclasses import replace
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any, TextIO

import numpy as np
import pandas as pd
import xarray as xr

from copulorpe.io.blocks import row_blocks
from copulorpe.io.cells import Spelling
from copulorpe.io.datasets import Columns
from copulorpe.io.decoding import lines_of, read_utf8
from copulorpe.io.delimiters import WHITESPACE, find_delimiter, split_lines
from copulorpe.io.guarding import guard_name, guard_text
from copulorpe.io.headers import Layout
from copulorpe.io.json_rows import json_dataset
from copulorpe.io.records import HEAD_RECORDS, records_dataset
from copulorpe.io.spellings import SPREADSHEET_GAP

_GAPS = ["", "NA", "NaN", "nan"]
_JSON_SUFFIXES = {".json", ".jsonl", ".ndjson"}
_JSON = re.compile(rb'\s*((#|//|```).*\n\s*)*(\[\s*)?\{\s*"(\\.|[^"\\])*"\s*:')


def read_text(
    path: Path, columns: Columns, *, delimiter: str | None = None, encoding: str | None = None, **options: Any
) -> xr.Dataset:
    content, spelling = read_utf8(path, encoding), Spelling(**options)
    # Excel's "sep=;" line and the fence of a pasted code block are no part of the table.
    lines = (
        "\n" if line.startswith("```") or (k == 0 and line.strip('"\n')[:-1] == "sep=") else line
        for k, line in enumerate(lines_of(content))
    )
    is_json = _JSON.match(content) or (_JSON_SUFFIXES & set(path.suffixes) and content.lstrip().startswith(b"["))
    if is_json and delimiter is None and spelling.header is None:
        return json_dataset(lines, columns, spelling)
    if delimiter is None:
        skipped = (spelling.header or 1) - 1
        head = list(islice(lines_of(content), skipped, skipped + HEAD_RECORDS))
        delimiter = find_delimiter(head, spelling.decimal, has_header=spelling.header is not False)
    spelling = replace(spelling, expect_commas=delimiter == ";")
    read_plain = partial(_plain_numbers, content, delimiter) if spelling.is_usual else None
    return records_dataset(split_lines(lines, delimiter), columns, spelling, read_plain)


def _plain_numbers(content: bytes, delimiter: str, layout: Layout) -> list[Any] | None:
    """The columns by pandas' fast parser, or None if anything in them needs a closer look."""
    lines: Any = lines_of(content)
    for _ in range(layout.first_line - 1):
        lines.readline()
    # Older versions of pandas round the last digit wrongly unless asked not to.
    version = tuple(map(int, pd.__version__.split(".")[:2]))
    options: Any = {"float_precision": "round_trip"} if version < (3, 1) else {}
    separator = r"\s+" if delimiter == WHITESPACE else delimiter
    try:
        with warnings.catch_warnings(action="ignore", category=pd.errors.DtypeWarning):
            frame = pd.read_csv(
                lines, sep=separator, header=None, engine="c", keep_default_na=False, na_values=_GAPS, **options
            )
    except (ValueError, OverflowError):
        return None
    numbers = [frame[j].to_numpy(copy=True) for j in frame.columns]
    if len(numbers) != len(layout.names) or any(column.dtype.kind not in "if" for column in numbers):
        return None
    # pandas fills a short row with NaN, so a gap at the end may be a line that was cut.
    return None if np.isnan(numbers[-1]).any() else numbers


def write_text(data: xr.Dataset, path: Path) -> None:
    name = path.name.lower()
    opener: Any = partial(gzip.open, compresslevel=4) if name.endswith(".gz") else open
    with opener(path, "wt", encoding="utf-8", newline="") as file:
        print_text(data, file, "\t" if name.removesuffix(".gz").endswith(".tsv") else ",")


def print_text(data: xr.Dataset, file: TextIO, delimiter: str = ",") -> None:
    for k, block in enumerate(row_blocks(data)):
        if k == 0:
            # A name with another delimiter in it is quoted, so that it is one cell to every reader.
            plain = not any(mark in name for name in block for mark in ",;|\t\r")
            quoting: Any = csv.QUOTE_MINIMAL if plain else csv.QUOTE_ALL
            csv.writer(file, delimiter=delimiter, lineterminator="\n", quoting=quoting).writerow(map(guard_name, block))
        # A row of empty cells would be a blank line, which readers skip.
        gap = "" if any(data[name].dtype.kind != "O" for name in block) else SPREADSHEET_GAP
        for name in block:
            if data[name].dtype.kind == "O":
                block[name] = [_guarded(cell) if isinstance(cell, str) and cell else gap for cell in block[name]]
            elif data[name].dtype.kind == "m":  # Else whole days would pass for numbers with a unit.
                block[name] = block[name].map(str)
        block.to_csv(file, sep=delimiter, header=False, index=False, lineterminator="\n", na_rep="NaN")


def _guarded(cell: str) -> str:
    return guard_text(cell.replace("\r\n", "\n").replace("\r", "\n"))
