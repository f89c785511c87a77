"""Reading JSON: a record on each line, a list of records, or an object of columns."""

import json
import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from copulorpe.errors import InputError
from copulorpe.io.cells import Spelling, convert_columns
from copulorpe.io.datasets import Columns, chosen_names
from copulorpe.io.dtypes import as_text

_SUFFIXES = {".json", ".jsonl", ".ndjson"}
_FIRST_KEY = re.compile(rb'\s*((#|//).*\n\s*)*(\[\s*)?\{\s*"(\\.|[^"\\])*"\s*:')


def is_json(path: Path, content: bytes) -> bool:
    return bool(_FIRST_KEY.match(content) or (_SUFFIXES & set(path.suffixes) and content.lstrip().startswith(b"[")))


def json_dataset(lines: Iterable[str], columns: Columns, spelling: Spelling) -> xr.Dataset:
    """Values are read as a text file's cells are. A field of a record within a record is "outer.inner"."""
    frame = _frame(["\n" if line.startswith(("#", "//")) else line for line in lines])
    names = chosen_names(list(frame), columns, lambda name: not any(isinstance(v, list | dict) for v in frame[name]))
    cells = {
        name: as_text(frame[name], gap="").astype("T") for name in frame if name in (*names, *spelling.text_columns)
    }
    return convert_columns(cells, names, np.arange(1, len(frame) + 1), replace(spelling, decimal="."))


def _frame(lines: Sequence[str]) -> pd.DataFrame:
    """Whole numbers stay text for now, since pandas would make doubles of those that have gaps among them."""
    try:
        whole = json.loads("".join(lines), parse_int=str)
    except json.JSONDecodeError as error:
        if error.msg != "Extra data":
            raise
        whole = [_record(number, line) for number, line in enumerate(lines, 1) if line.strip()]
    if not whole or not isinstance(whole, list | dict):
        raise InputError("it has no rows; give a file with data in it")
    if isinstance(whole, dict):
        tables = [part for part in whole.values() if part and isinstance(part, list) and isinstance(part[0], dict)]
        if whole.keys() >= {"columns", "data"}:
            return pd.DataFrame(whole["data"], columns=list(map(str, whole["columns"])))
        if not tables and all(isinstance(part, list | dict) for part in whole.values()):
            key, first = next(iter(whole.items()))
            by_row = isinstance(first, dict) and key.isdecimal() and not all(map(str.isdecimal, first))
            return pd.DataFrame.from_dict(whole, orient="index" if by_row else "columns")
        whole = tables[0] if len(tables) == 1 else [whole]
    return pd.json_normalize(whole) if isinstance(whole[0], dict) else pd.DataFrame(whole).add_prefix("x")


def _record(number: int, line: str) -> object:
    try:
        return json.loads(line, parse_int=str)
    except json.JSONDecodeError as error:
        raise InputError(f"line {number} is not a JSON record ({error.msg}); mend it, or take it out") from None
