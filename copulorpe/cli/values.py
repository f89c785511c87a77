"""The values of flags: counts, and `COLUMN=...` assignments. A column's name may itself hold `=`."""

import argparse
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar

from copulorpe.errors import InputError

T = TypeVar("T")

# A flag that takes several values, and may be given again.
MANY: dict[str, Any] = {"nargs": "+", "action": "extend"}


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
    if text.count("..") == 1:
        low, high = (_number_or_text(end) if end.strip() else None for end in text.split(".."))
        return low, high
    if text.count(":") != 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not LOW:HIGH; leave a side empty for no bound, as in 0:")
    low, high = (number(end) if end.strip() else None for end in text.split(":"))
    return low, high


def _number_or_text(text: str) -> Any:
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
        name, sign, value = text.rpartition("=")
        if not sign and not optional:
            raise argparse.ArgumentTypeError(f"{text!r} names no column; write COLUMN=...")
        return name if sign else None, convert(value)

    return parse


def by_column(flag: str, assignments: Iterable[tuple[Any, T]] | None) -> dict[Any, T]:
    values: dict[Any, T] = {}
    for name, value in assignments or ():
        if name in values:
            raise InputError(f"{flag} is given twice for {'all columns' if name is None else repr(name)}; keep one")
        values[name] = value
    return values
