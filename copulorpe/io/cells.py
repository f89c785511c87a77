"""Columns of text cells as numbers, bools, dates or text. What could be read in two ways is refused."""

import re
from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from copulorpe.errors import InputError, warn
from copulorpe.frames.columns import pick
from copulorpe.io.datasets import plain_dataset
from copulorpe.io.dtypes import EXACT_IN_DOUBLES
from copulorpe.io.spellings import MISSING, SPREADSHEET_GAP, is_number, is_quantity, parse_number, split_unit, unguarded

_OTHER_MARK = {".": ",", ",": "."}
_PROBED_CELLS = 1000  # Enough to tell whether most of a column is numbers.
_DATE = re.compile(r"\d{1,4}([-/.]\d\d?[-/.]|[- ][A-Za-z]{3}[- ])\d{2,4}")
_DURATION = re.compile(r"-?\d+ days?,? \+?\d\d?:\d\d:\d\d(\.\d+)?|P\d+DT\d+H\d+M[\d.]+S")
_DAY_FORMATS = ["%d %b %Y", "%d-%b-%Y", "%d.%m.%Y", "%d/%m/%Y", "%m/%d/%Y", "%d-%m-%Y", "%m-%d-%Y"]
_DATE_FORMATS = [day + time for day in _DAY_FORMATS for time in ("", " %H:%M", " %H:%M:%S")]


@dataclass(frozen=True)
class Spelling:
    """What is known of how a file is written. With `expect_commas`, 1.234 may well be a thousand and more.

    Beside the `text_columns`, those at the `text_places` stay text, and those whose name and cells pass `is_text`.
    """

    header: int | bool | None = None
    decimal: str | None = None
    missing_values: Collection[str] = ()
    text_columns: Collection[str] = ()
    expect_commas: bool = False
    text_places: Collection[int] = ()
    is_text: Callable[[str, Any], bool] | None = None


@dataclass(frozen=True)
class _Column:
    """A column's cells, and the lines that they are on."""

    name: str
    cells: Any
    lines: Any

    def without(self, *gaps: str) -> "_Column":
        lowered = set(map(str.lower, gaps))
        kept = np.array([cell.lower() not in lowered for cell in self.cells.tolist()], bool)
        return self if kept.all() else _Column(self.name, self.cells[kept], self.lines[kept])

    def error(self, k: int, problem: str) -> InputError:
        return InputError(f"line {self.lines[k]}, column {self.name!r}: {self.cells[k][:60]!r} {problem}")


def convert_columns(cells: Mapping[str, Any], wanted: Collection[str], lines: Any, spelling: Spelling) -> xr.Dataset:
    """The wanted columns with their types and units. Every column of `cells` is a witness to the decimal mark."""
    whole = {name: _Column(name, column, lines) for name, column in cells.items()}
    text = [column.name for column in pick(whole, spelling.text_columns)]
    filled = {name: whole[name].without(*MISSING, *spelling.missing_values) for name in whole if name not in text}
    numbers = {name: _as_numbers(column.cells, spelling.decimal) for name, column in filled.items()}
    proven = {mark for readings, _ in numbers.values() if len(readings) == 1 for mark in readings}

    def typed(name: str) -> pd.Series:
        """The values by line, without the gaps."""
        if name not in text and not (spelling.is_text and spelling.is_text(name, filled[name].cells)):
            column, (readings, _) = filled[name], numbers[name]
            values = _settled(column, readings, proven, spelling) if readings else _as_bools_or_times(column.cells)
            if values is not None:
                return pd.Series(_exact(column, values, len(lines)), column.lines)
            _refuse_stray_text(column, spelling.decimal)
        column = whole[name].without("", SPREADSHEET_GAP, *spelling.missing_values)  # "NA" may be a label.
        return pd.Series(map(unguarded, column.cells.tolist()), column.lines, object)

    columns = {name: typed(name).reindex(lines) for name in wanted}
    for name in columns:
        if columns[name].dtype.kind in "if":
            _warn_of_lost_zeros(filled[name])
    return plain_dataset(columns, {name: unit for name, (_, unit) in numbers.items()})


def padded(cells: Any) -> Any:
    """Which cells are digits with a leading zero, as postcodes may be."""
    return np.strings.startswith(cells, "0") & (np.strings.str_len(cells) > 1) & np.strings.isdecimal(cells)


def _warn_of_lost_zeros(column: _Column) -> None:
    if (is_padded := padded(column.cells)).any():
        warn(
            f"column {column.name!r} was read as numbers, so {column.cells[np.argmax(is_padded)]} lost its leading "
            f"zero; if it holds codes, give text_columns=[{column.name!r}]"
        )


def _exact(column: _Column, values: Any, rows: int) -> Any:
    """The values, as `int` objects where doubles would change them."""
    if values.dtype.kind not in "if" or not len(values):
        return values
    in_doubles = values.dtype.kind == "f" or len(values) < rows
    if in_doubles and np.abs(values).max() > EXACT_IN_DOUBLES:
        with suppress(ValueError):
            return np.array([int(cell) for cell in column.cells.tolist()], object)
    return values


def _as_numbers(cells: Any, decimal: str | None) -> tuple[dict[str, Any], str]:
    """The values under each decimal mark that explains all of the cells, and the unit that the cells share."""
    marks = [decimal] if decimal else list(_OTHER_MARK)
    if (whole := cast(cells, np.int64)) is not None:
        return dict.fromkeys(marks, whole), ""
    if unit := split_unit(cells[0])[1]:
        numbers, units = zip(*map(split_unit, cells))
        if set(units) != {unit}:
            return {}, ""
        cells = np.array(numbers, cells.dtype)
    readings = {mark: values for mark in marks if (values := _reading(cells, mark)) is not None}
    return readings, unit if readings else ""


def cast(cells: Any, dtype: type) -> Any:
    """Cells as plainly written numbers of this type, or None if some are not."""
    try:
        values = cells.astype(dtype)
    except (ValueError, OverflowError):
        return None
    # Python reads 1_2 as twelve, but in a table it is a label.
    return None if _any_contain(cells, "_") else values


def _any_contain(cells: Any, sign: str) -> bool:
    return bool((np.strings.find(cells, sign) >= 0).any())


def _reading(cells: Any, mark: str) -> Any:
    """The values under one decimal mark, or None if some cell is no number that way."""
    if not _any_contain(cells, _OTHER_MARK[mark]):  # A short cut, for numbers that are not grouped.
        pointed = cells if mark == "." else np.strings.replace(cells, ",", ".")
        if (values := cast(pointed, float)) is not None:
            return values
    values = np.empty(len(cells))
    for k, cell in enumerate(cells):
        if (value := parse_number(cell, mark)) is None:
            return None
        values[k] = value
    are_whole = not _any_contain(cells, mark) and (np.abs(values) < 2**53).all() and (values % 1 == 0).all()
    return values.astype(np.int64) if are_whole else values


def _settled(column: _Column, readings: Mapping[str, Any], proven: set[str], spelling: Spelling) -> Any:
    """The one reading of a column of numbers. If it has two, the marks that other columns have `proven` decide."""
    if len(readings) == 1 or np.array_equal(*readings.values()):
        return next(iter(readings.values()))
    if len(proven) == 1:
        return readings[next(iter(proven))]
    k = int(np.argmax(readings["."] != readings[","]))
    if not proven and not spelling.expect_commas and "," not in column.cells[k]:
        return readings["."]
    raise column.error(k, f"may be {readings['.'][k]:g} or {readings[','][k]:g}; give decimal='.' or decimal=','")


def _as_bools_or_times(cells: Any) -> Any:
    """Bools, durations, or dates that can be read in just one way, which 01/02/2024 cannot. Else None."""
    if all(cell.lower() in ("true", "false") for cell in cells):
        return np.array([cell.lower() == "true" for cell in cells])
    if all(map(_DURATION.fullmatch, cells)):
        return pd.to_timedelta(cells.tolist())
    if not all(map(_DATE.match, cells)):
        return None
    readings = []
    for date_format in ["ISO8601"] if cells[0][:4].isdigit() else _DATE_FORMATS:
        with suppress(ValueError):
            readings.append(pd.to_datetime(cells.tolist(), format=date_format, utc=True))
    return readings[0] if readings and all(map(readings[0].equals, readings)) else None


def _refuse_stray_text(column: _Column, decimal: str | None) -> None:
    """Refuse a column of text in which most cells are numbers, and warn of one in which many are."""
    probe = column.cells[:: max(len(column.cells) // _PROBED_CELLS, 1)].tolist()
    # "5 stars" and "1 star" are labels, but one "3 kg" among plain numbers is a stray.
    if 2 * sum(map(is_number, probe)) < len(probe):
        if 5 * sum(map(is_quantity, probe)) >= len(probe):
            other = next((cell for cell in probe if not is_quantity(cell)), None)
            cause = f"cells such as {other[:60]!r}" if other else "units that differ"
            warn(f"column {column.name!r} holds numbers, but also {cause}, and was kept as text")
        return
    mark = decimal or max(_OTHER_MARK, key=lambda mark: sum(parse_number(cell, mark) is not None for cell in probe))
    k, cell = next((k, cell[:60]) for k, cell in enumerate(column.cells) if parse_number(cell, mark) is None)
    if is_number(cell):
        raise column.error(k, f"is not a number with the decimal mark {mark!r}; mend it, or check decimal=")
    raise column.error(
        k,
        f"is not a number, though most of the column is; mend it, give missing_values=[{cell!r}] or "
        f"text_columns=[{column.name!r}], or leave the column out with columns=",
    )
