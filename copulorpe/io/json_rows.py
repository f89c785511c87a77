"""Reading JSON: a record on each line, a list of records, or an object of columns."""

import json
from collections.abc import Sequence

import pandas as pd
import xarray as xr

from copulorpe.errors import InputError
from copulorpe.io.cells import Spelling, as_times
from copulorpe.io.datasets import chosen_names, described, usable_names
from copulorpe.io.dtypes import as_text, plain


def json_dataset(content: bytes, columns: Sequence[str] | None, spelling: Spelling) -> xr.Dataset:
    """A field of a record within a record is the column "outer.inner"."""
    frame = _frame(content.decode())
    frame = (
        frame.mask(frame.astype(str).isin(spelling.missing_values)).infer_objects()
        if spelling.missing_values
        else frame
    )
    names = chosen_names(list(frame), columns)
    nested = [n for n in names if frame[n].dtype == object and any(isinstance(v, list | dict) for v in frame[n])]
    values, attrs = {}, {}
    for name in usable_names(names, nested, bool(columns)):
        values[name], attrs[name] = (as_text(frame[name]), {}) if name in spelling.text_columns else plain(frame[name])
        if values[name].dtype == object and name not in spelling.text_columns:
            times = as_times(values[name], pd.notna(values[name]))
            values[name] = values[name] if times is None else times
    return described(values, attrs)


def _frame(text: str) -> pd.DataFrame:
    try:
        whole = json.loads(text)
    except json.JSONDecodeError as error:
        if error.msg != "Extra data":
            raise
        whole = [_record(number, line) for number, line in enumerate(text.split("\n"), 1) if line.strip()]
    if isinstance(whole, dict) and whole.keys() >= {"data"} and whole.keys() & {"columns", "schema"}:
        return pd.DataFrame(whole["data"], columns=whole.get("columns")).rename(columns=str)
    is_columns = isinstance(whole, dict) and all(isinstance(column, list | dict) for column in whole.values())
    return pd.DataFrame(whole) if is_columns else pd.json_normalize(whole)


def _record(number: int, line: str) -> object:
    try:
        return json.loads(line)
    except json.JSONDecodeError as error:
        raise InputError(f"line {number} is not a JSON record ({error.msg}); mend it, or take it out") from None
