"""Columns of text cells as numbers, dates or text. What could be read in two ways is refused."""

import re
import unicodedata
from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from copulorpe.errors import InputError, warn
from copulorpe.frames.columns import pick
from copulorpe.frames.labelled import unit_attrs
from copulorpe.io.datasets import row_dataset
from copulorpe.io.dtypes import BOOLS
from copulorpe.io.guarding import unguard_text
from copulorpe.io.spellings import MISSING, SPREADSHEET_GAP, is_number, is_quantity, parse_number, split_unit

_MARKS = (".", ",")
_PROBED_CELLS = 1000  # Enough to tell whether most of a column is numbers.
_DATE = re.compile(r"\d{1,4}([-/.]\d\d?[-/.]|[- ][A-Za-z]{3}[- ])\d{2,4}")
_DURATION = re.compile(r"-?\d+ days?,? \+?\d\d?:\d\d:\d\d(\.\d+)?|P\d+DT\d+H\d+M[\d.]+S")
_DATE_FORMATS = ["%d %b %Y", "%d-%b-%Y", "%d.%m.%Y", "%d/%m/%Y", "%m/%d/%Y", "%d-%m-%Y", "%m-%d-%Y"]


@dataclass(frozen=True)
class Spelling:
    """What is known of how a file is written. With `expect_commas`, 1.234 may well be a thousand and more."""

    header: int | bool | None = None
    decimal: str | None = None
    missing_values: Collection[str] = ()
    text_columns: Collection[str] = ()
    expect_commas: bool = False

    @property
    def is_usual(self) -> bool:
        """Whether pandas, left to itself, would read the numbers rightly."""
        has_commas = self.decimal == "," or (self.expect_commas and not self.decimal)
        return not (has_commas or self.missing_values or self.text_columns)


@dataclass(frozen=True)
class _Numbers:
    """A numeric column under each decimal mark that explains all of its cells."""

    readings: dict[str, Any]
    unit: str = ""


def convert_columns(cells: Mapping[str, Any], wanted: Collection[str], lines: Any, spelling: Spelling) -> xr.Dataset:
    """The wanted columns with their types, and the units written beside their numbers.

    Every column of `cells` is a witness to the file's decimal mark. `lines` numbers the rows, for messages.
    """
    text = pick({name: name for name in cells}, spelling.text_columns)
    own_gaps = {cell.lower() for cell in spelling.missing_values}
    present = {name: _present(column, MISSING | own_gaps) for name, column in cells.items()}
    given = {name: column if present[name].all() else column[present[name]] for name, column in cells.items()}
    numbers = {name: _Numbers({}) if name in text else _numbers(column, spelling) for name, column in given.items()}
    proven = {next(iter(found.readings)) for found in numbers.values() if len(found.readings) == 1}
    columns, attrs = {}, {name: unit_attrs(numbers[name].unit) for name in wanted}
    for name in wanted:
        filled, readings, rows = given[name], numbers[name].readings, lines[present[name]]
        if readings:
            columns[name] = _with_gaps(_settle(name, readings, proven, filled, rows, spelling), present[name])
        elif name not in text and all(cell.lower() in ("true", "false") for cell in filled):
            columns[name] = _with_gaps(np.strings.lower(filled) == "true", present[name])
            attrs[name] = {} if present[name].all() else BOOLS
        elif name not in text and (times := _times(cells[name], present[name])) is not None:
            columns[name] = times
        else:
            if name not in text:
                _refuse_stray_text(name, filled, rows, spelling)
            words = np.array(
                [unicodedata.normalize("NFC", unguard_text(cell)) for cell in cells[name].tolist()], object
            )
            gaps = {"", SPREADSHEET_GAP.lower(), *own_gaps}
            columns[name], attrs[name] = np.where(_present(cells[name], gaps), words, np.nan), {}
    return row_dataset(columns, attrs)


def _present(column: Any, gaps: Collection[str]) -> Any:
    return np.array([cell.lower() not in gaps for cell in column.tolist()], bool)


def _with_gaps(values: Any, present: Any) -> Any:
    if present.all():
        return values
    values = values if values.dtype.kind in "mM" else values.astype(float)
    return pd.api.extensions.take(values, np.where(present, np.cumsum(present) - 1, -1), allow_fill=True)


def _numbers(filled: Any, spelling: Spelling) -> _Numbers:
    marks = [spelling.decimal] if spelling.decimal else _MARKS
    if (whole := cast(filled, np.int64)) is not None:
        return _Numbers(dict.fromkeys(marks, whole))
    unit = split_unit(filled[0])[1]
    if unit:
        parts = [split_unit(cell) for cell in filled]
        if any(other != unit for _, other in parts):
            return _Numbers({})
        filled = np.array([number for number, _ in parts], dtype=filled.dtype)
    return _Numbers({mark: values for mark in marks if (values := _reading(filled, mark)) is not None}, unit)


def cast(filled: Any, dtype: type) -> Any:
    """Cells as plainly written numbers of this type, or None if some are not."""
    try:
        values = filled.astype(dtype)
    except (ValueError, OverflowError):
        return None
    # Python reads 1_2 as twelve, but in a table it is a label.
    return None if (np.strings.find(filled, "_") >= 0).any() else values


def _reading(filled: Any, mark: str) -> Any:
    """The column under one decimal mark, or None if some cell is no number that way."""
    if mark == "." and (values := cast(filled, float)) is not None:
        return values
    if mark == "," and (np.strings.find(filled, ".") < 0).all():
        values = cast(np.strings.replace(filled, ",", "."), float)
        if values is not None:
            return values
    values = np.empty(len(filled))
    for k, cell in enumerate(filled):
        if (value := parse_number(cell, mark)) is None:
            return None
        values[k] = value
    grouped_integers = (np.strings.find(filled, mark) < 0).all() and (np.abs(values) < 2**53).all()
    return values.astype(np.int64) if grouped_integers and (values % 1 == 0).all() else values


def _settle(name: str, readings: dict[str, Any], proven: set[str], filled: Any, lines: Any, spelling: Spelling) -> Any:
    if len(readings) == 1:
        return next(iter(readings.values()))
    differs = readings["."] != readings[","]
    if not differs.any():
        return readings["."]
    if len(proven) == 1:
        return readings[next(iter(proven))]
    k = int(np.argmax(differs))
    if not proven and not spelling.expect_commas and "," not in filled[k]:
        return readings["."]
    raise InputError(
        f"line {lines[k]}, column {name!r}: {filled[k]!r} may be {readings['.'][k]:g} or {readings[','][k]:g}; "
        "give decimal='.' or decimal=','"
    )


def _times(cells: Any, present: Any) -> Any:
    """Durations, or dates that can be read in just one way, or else None. Dates such as 01/02/2024 stay text."""
    filled = cells[present]
    if len(filled) and all(map(_DURATION.fullmatch, filled)):
        return _with_gaps(pd.to_timedelta(filled.tolist()).to_numpy(), present)
    if not len(filled) or not all(map(_DATE.match, filled)):
        return None
    times = ["", " %H:%M", " %H:%M:%S"]
    formats = ["ISO8601"] if filled[0][:4].isdigit() else [day + time for day in _DATE_FORMATS for time in times]
    found = []
    for spelling in formats:
        with suppress(ValueError):
            found.append(pd.to_datetime(filled.tolist(), format=spelling, utc=True).tz_localize(None).to_numpy())
    return _with_gaps(found[0], present) if found and all((other == found[0]).all() for other in found) else None


def _refuse_stray_text(name: str, filled: Any, lines: Any, spelling: Spelling) -> None:
    probe = filled[:: max(len(filled) // _PROBED_CELLS, 1)].tolist()
    # "5 stars" and "1 star" are labels, but one "3 kg" among plain numbers is a stray.
    if 2 * sum(map(is_number, probe)) < len(probe):
        if 5 * sum(map(is_quantity, probe)) >= len(probe):
            other = next((cell for cell in probe if not is_quantity(cell)), None)
            cause = f"cells such as {other[:60]!r}" if other else "units that differ"
            warn(f"column {name!r} holds numbers, but also {cause}, and was kept as text")
        return
    plain = {mark: sum(parse_number(cell, mark) is not None for cell in probe) for mark in _MARKS}
    mark = spelling.decimal or max(_MARKS, key=plain.__getitem__)
    k = next(k for k, cell in enumerate(filled) if parse_number(cell, mark) is None)
    cell = filled[k][:60]
    if parse_number(cell, "," if mark == "." else ".") is not None:
        raise InputError(
            f"line {lines[k]}, column {name!r}: {cell!r} is not a number with the decimal mark {mark!r}; "
            "mend it, or check decimal="
        )
    raise InputError(
        f"line {lines[k]}, column {name!r}: {cell!r} is not a number, though most of the column is; mend it, give "
        f"missing_values=[{cell!r}] or text_columns=[{name!r}], or leave the column out with columns="
    )
