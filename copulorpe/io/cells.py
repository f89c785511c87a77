"""Columns of text cells as numbers, dates or text. What could be read in two ways is refused."""

import re
import unicodedata
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from copulorpe.errors import InputError, warn
from copulorpe.io.guarding import unguard_text
from copulorpe.io.spellings import MISSING, is_number, is_quantity, parse_number, split_unit

_MARKS = (".", ",")
_PROBED_CELLS = 1000
_DATE = re.compile(r"\d{1,4}([-/.]\d\d?[-/.]|[- ][A-Za-z]{3}[- ])\d{2,4}")
_DATE_FORMATS = ["%d %b %Y", "%d-%b-%Y", "%d.%m.%Y", "%d/%m/%Y", "%m/%d/%Y", "%d-%m-%Y", "%m-%d-%Y"]


@dataclass(frozen=True)
class Spelling:
    """What is known of a file's numbers. With `expect_commas`, 1.234 may well be a thousand and more."""

    decimal: str | None = None
    missing: Collection[str] = ()
    expect_commas: bool = False


@dataclass(frozen=True)
class _Numbers:
    """A numeric column under each decimal mark that explains all of its cells."""

    readings: dict[str, Any]
    unit: str = ""


def convert_columns(
    cells: Mapping[str, Any], wanted: Collection[str], lines: Any, spelling: Spelling
) -> tuple[dict[str, Any], dict[str, str]]:
    """The wanted columns as typed arrays, and the units written beside their numbers.

    Every column of `cells` is a witness to the file's decimal mark. `lines` numbers the rows, for messages.
    """
    present = {name: _present(column, spelling) for name, column in cells.items()}
    given = {name: column if present[name].all() else column[present[name]] for name, column in cells.items()}
    numbers = {name: _numbers(column, spelling) for name, column in given.items()}
    proven = {next(iter(found.readings)) for found in numbers.values() if len(found.readings) == 1}
    columns, units = {}, {}
    for name in wanted:
        filled, found, rows = given[name], numbers[name], lines[present[name]]
        if found.readings:
            values = _settle(name, found.readings, proven, filled, rows, spelling)
            columns[name], units[name] = _with_gaps(values, present[name]), found.unit
        elif (typed := _truth_values(filled)) is not None or (typed := _dates(filled)) is not None:
            columns[name] = _with_gaps(typed, present[name])
        else:
            _refuse_stray_text(name, filled, rows, spelling)
            text = [unicodedata.normalize("NFC", unguard_text(cell)) for cell in cells[name].tolist()]
            columns[name] = np.array(text, dtype=object)
    return columns, units


def _present(column: Any, spelling: Spelling) -> Any:
    absent = MISSING | {cell.lower() for cell in spelling.missing}
    cells = column.tolist()
    if absent.isdisjoint(map(str.lower, cells)):
        return np.ones(len(cells), bool)
    return np.array([cell.lower() not in absent for cell in cells])


def _with_gaps(values: Any, present: Any) -> Any:
    if present.all():
        return values
    dates = values.dtype.kind == "M"
    full = np.full(len(present), np.datetime64("NaT") if dates else np.nan, values.dtype if dates else float)
    full[present] = values
    return full


def _numbers(filled: Any, spelling: Spelling) -> _Numbers:
    marks = [spelling.decimal] if spelling.decimal else _MARKS
    if (whole := _cast(filled, np.int64)) is not None:
        return _Numbers(dict.fromkeys(marks, whole))
    unit = split_unit(filled[0])[1]
    if unit:
        parts = [split_unit(cell) for cell in filled]
        if any(other != unit for _, other in parts):
            return _Numbers({})
        filled = np.array([number for number, _ in parts], dtype=filled.dtype)
    return _Numbers({mark: values for mark in marks if (values := _reading(filled, mark)) is not None}, unit)


def _cast(filled: Any, dtype: type) -> Any:
    try:
        values = filled.astype(dtype)
    except (ValueError, OverflowError):
        return None
    # Python reads 1_2 as twelve, but in a table it is a label.
    return None if (np.strings.find(filled, "_") >= 0).any() else values


def _reading(filled: Any, mark: str) -> Any:
    """The column under one decimal mark, or None if some cell is no number that way."""
    if mark == "." and (values := _cast(filled, float)) is not None:
        return values
    if mark == "," and (np.strings.find(filled, ".") < 0).all():
        values = _cast(np.strings.replace(filled, ",", "."), float)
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


def _truth_values(filled: Any) -> Any:
    if not all(cell.lower() in ("true", "false") for cell in filled):
        return None
    return np.strings.lower(filled) == "true"


def _dates(filled: Any) -> Any:
    """Dates, if they can be read in just one way. Those such as 01/02/2024 stay text."""
    if not all(map(_DATE.match, filled)):
        return None
    times = ["", " %H:%M", " %H:%M:%S"]
    formats = ["ISO8601"] if filled[0][:4].isdigit() else [day + time for day in _DATE_FORMATS for time in times]
    found = []
    for spelling in formats:
        try:
            found.append(pd.to_datetime(filled.tolist(), format=spelling, utc=True).tz_localize(None).to_numpy())
        except ValueError:
            continue
    return found[0] if found and all((other == found[0]).all() for other in found) else None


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
        f"line {lines[k]}, column {name!r}: {cell!r} is not a number, though most of the column is; mend it, "
        f"give missing_values=[{cell!r}], or leave the column out with columns="
    )
