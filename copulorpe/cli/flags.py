"""The flags that commands share, and the types of their values. In `COLUMN=...`, the name may itself hold `=`."""

import argparse
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from copulorpe.errors import InputError

T = TypeVar("T")

# A flag that takes several values, and may be given again.
MANY: dict[str, Any] = {"nargs": "+", "action": "extend"}
NAMES: dict[str, Any] = {**MANY, "metavar": "NAME"}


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


def add_censored_argument(parser: argparse._ActionsContainer) -> None:
    parser.add_argument(
        "--censored",
        **MANY,
        default=[],
        type=partial(_with_side, {"left": "FLAGS", "right": "FLAGS", "interval": "TOPS"}),
        metavar="COLUMN=SIDE:FLAGS",
        help="where the column FLAGS is set, the true value lies to this side, as in loss=right:capped or "
        "tce=left:low; with COLUMN=interval:TOPS it lies between the value and the column TOPS",
    )


def add_truncated_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--truncated",
        **MANY,
        default=[],
        type=partial(_with_side, {"left": "LIMITS", "right": "LIMITS"}),
        metavar="COLUMN=SIDE:LIMITS",
        help="a row is present only if its value is above (left) or below (right) its limit in the column LIMITS, "
        "as in loss=left:deductible; for a model of one column, or of a target",
    )


def marking_columns(args: argparse.Namespace) -> list[str]:
    """The columns of flags, tops and limits, which are never modelled."""
    return [marks for _, _, marks in [*args.censored, *vars(args).get("truncated", [])]]


def by_side(flag: str, entries: Iterable[tuple[str, str, str]]) -> dict[Any, dict[Any, str]]:
    """`--censored` or `--truncated`, as `fit` takes it."""
    sides: dict[str, dict[str, str]] = {}
    for name, side, marks in entries:
        if side in sides.setdefault(name, {}):
            raise InputError(f"{flag} is given twice for the {side} of {name!r}; keep one")
        sides[name][side] = marks
    return sides


def for_columns(convert: Callable[[str], Any], placeholder: str) -> dict[str, Any]:
    """The settings of a flag that takes `COLUMN=VALUE` for one column, or a value for all, whose column is None.

    >>> for_columns(interval, "LOW:HIGH")["type"]("=a=b=0:")
    ('=a=b', (0.0, None))
    """

    def parse(text: str) -> tuple[str | None, Any]:
        name, sign, value = text.rpartition("=")
        return name if sign else None, convert(value)

    return {**MANY, "default": [], "type": parse, "metavar": f"COLUMN={placeholder}"}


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


def period(text: str) -> tuple[Any, Any]:
    if None in (ends := interval(text)):
        raise argparse.ArgumentTypeError(f"{text!r} is no period; give both its ends, as in 0:360")
    return ends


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


def _with_side(sides: Mapping[str, str], text: str) -> tuple[str, str, str]:
    """The column, the side and the column that marks its rows. `sides` has a placeholder for each side's marks."""
    name, _, value = _naming_a_column(text).rpartition("=")
    side, _, marks = value.partition(":")
    if side not in sides or not marks:
        forms = " or ".join(f"{side}:{placeholder}" for side, placeholder in sides.items())
        raise argparse.ArgumentTypeError(f"{value!r} is not {forms}, with the name of a column after the colon")
    return name, side, marks


def _naming_a_column(text: str) -> str:
    if "=" not in text:
        raise argparse.ArgumentTypeError(f"{text!r} names no column; write COLUMN=...")
    return text


def by_column(flag: str, assignments: Iterable[tuple[Any, T]]) -> dict[Any, T]:
    values: dict[Any, T] = {}
    for name, value in assignments:
        if name in values:
            raise InputError(f"{flag} is given twice for {'all columns' if name is None else repr(name)}; keep one")
        values[name] = value
    return values
