"""The flags that commands share, and the types of their values. In `COLUMN=...`, the name may itself hold `=`."""

import argparse
import math
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, TypeVar

from copulorpe.errors import InputError

T = TypeVar("T")

# A flag that takes several values, and may be given again.
MANY: dict[str, Any] = {"nargs": "+", "action": "extend"}


def add_model_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL", help="a saved model of any kind")


def add_table_output(parser: argparse.ArgumentParser, what: str, default: str | None = "-") -> None:
    text = f"write {what} as .csv, .tsv, .csv.gz, .parquet, .feather, .nc, .zarr or .xlsx, or '-' to print CSV"
    text += " (the default)" * (default == "-")
    parser.add_argument("-o", "--output", type=output_path, default=default, metavar="FILE", help=text)


def add_given_argument(parser: argparse.ArgumentParser, *, from_rows: bool = False) -> None:
    parser.add_argument(
        "--given",
        **MANY,
        default=[],
        type=str if from_rows else _naming_a_column,
        metavar="COLUMN[=X]" if from_rows else "COLUMN=X",
        help="conditions: a value or label X, a set X,Y or an interval LOW:HIGH with a side perhaps empty "
        "(LOW..HIGH for times)" + "; a bare COLUMN is given its value in each row" * from_rows,
    )


def for_columns(convert: Callable[[str], Any], placeholder: str) -> dict[str, Any]:
    """The settings of a flag that takes a value for all columns, `COLUMN=VALUE` for one, or both."""
    return {**MANY, "type": assignment(convert, optional=True), "metavar": f"COLUMN={placeholder}"}


def output_path(text: str) -> Path:
    """A shell leaves the ~ of `--output=~/a.nc` alone."""
    return Path(text).expanduser()


def count(text: str) -> int:
    """A whole number from 0, also as 1e6."""
    value = int(text) if text.isdecimal() else number(text)
    if not (0 <= value < math.inf and value == int(value)):
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number, 0 or more")
    return int(value)


def number(text: str) -> float:
    try:
        if not math.isnan(value := float(text)):
            return value
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not a number")


def numbers(text: str) -> list[float]:
    """Numbers between commas, or "none"."""
    return [] if text.lower() == "none" else [number(part) for part in text.split(",")]


def interval(text: str) -> tuple[Any, Any]:
    """LOW:HIGH or LOW..HIGH. The ends of the second form may be times, which stay text."""
    separator, read = ("..", number_or_text) if text.count("..") == 1 else (":", number)
    if text.count(separator) != 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not LOW:HIGH; leave a side empty for no bound, as in 0:")
    low, high = (read(end) if end.strip() else None for end in text.split(separator))
    return low, high


def number_or_text(text: str) -> float | str:
    try:
        return number(text)
    except argparse.ArgumentTypeError:
        return text


def one_of(what: str, choices: Sequence[str]) -> Callable[[str], str]:
    def parse(text: str) -> str:
        if text not in choices:
            raise argparse.ArgumentTypeError(f"unknown {what} {text!r}; choose from {', '.join(choices)}")
        return text

    return parse


def assignment(convert: Callable[[str], T], *, optional: bool = False) -> Callable[[str], tuple[str | None, T]]:
    """The type of `COLUMN=VALUE`. If the column is `optional` and left out, it is None.

    >>> assignment(interval)("=a=b=0:")
    ('=a=b', (0.0, None))
    """

    def parse(text: str) -> tuple[str | None, T]:
        name, sign, value = (text if optional else _naming_a_column(text)).rpartition("=")
        return name if sign else None, convert(value)

    return parse


def _naming_a_column(text: str) -> str:
    if "=" not in text:
        raise argparse.ArgumentTypeError(f"{text!r} names no column; write COLUMN=...")
    return text


def by_column(flag: str, assignments: Iterable[tuple[Any, T]] | None) -> dict[Any, T]:
    values: dict[Any, T] = {}
    for name, value in assignments or ():
        if name in values:
            raise InputError(f"{flag} is given twice for {'all columns' if name is None else repr(name)}; keep one")
        values[name] = value
    return values
