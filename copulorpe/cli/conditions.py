"""The flags `--given` and `--axis`: values, intervals and sets, each read as its column's kind requires."""

import argparse
from collections.abc import Sequence
from typing import Any

import numpy as np

from copulorpe.cli.flags import by_column, count, number
from copulorpe.cli.models import Saved
from copulorpe.errors import InputError, listing
from copulorpe.ingestion.coding import Coding


def read_conditions(saved: Saved, texts: Sequence[str]) -> dict[str, Any]:
    """The conditions `COLUMN=...`, as `JointDensity.conditional` takes them."""
    saved.require("--given", texts, "joint", "response", "conditional")
    written = by_column("--given", (_split(saved.names + saved.cut, text) for text in texts))
    given = {name: _condition(saved.coding(name), name, text) for name, text in written.items()}
    saved.require("an interval or a set", any(isinstance(x, slice | set) for x in given.values()), "joint")
    return given


def read_axes(saved: Saved, names: Sequence[str], texts: Sequence[str]) -> dict[str, Any]:
    """For each `COLUMN=...` among the `names`, a count or coordinates."""
    written = by_column("--axis", (_split(names, text) for text in texts))
    return {name: _axis(saved.coding(name), name, text) for name, text in written.items()}


def _split(names: Sequence[str], text: str) -> tuple[str, str]:
    """The column and the rest of `COLUMN=...`. Both may hold `=`, so the longest of the `names` is taken."""
    if not (fitting := [name for name in names if text.startswith(f"{name}=")]):
        raise InputError(f"unknown column {text.rpartition('=')[0] or text!r}; choose from {listing(names)}")
    name = max(fitting, key=len)
    return name, text[len(name) + 1 :]


def _condition(coding: Coding, name: str, text: str) -> Any:
    if coding.has_labels and (label := _label(coding, text)) is not None:  # It may hold a comma or a colon.
        return label
    ends = text.split(".." if ".." in text or coding.kind == "time" else ":")
    if len(ends) == 2:
        return slice(*(_value(coding, name, end) if end.strip() else None for end in ends))
    values = [_value(coding, name, part) for part in text.split(",")]
    return set(values) if len(values) > 1 else values[0]


def _axis(coding: Coding, name: str, text: str) -> Any:
    if coding.kind == "time" and ".." in text:
        raise InputError(f"--axis takes a count or a list of times for {name!r}, as in 2024-01-01,2024-02-01")
    if "," in text or coding.has_labels or not (coding.is_numeric or text.isdecimal()):
        return [_value(coding, name, part) for part in text.removesuffix(",").split(",")]
    try:
        match text.split(":"):
            case [size]:
                return count(size)
            case [low, high, size] if -np.inf < number(low) < number(high) < np.inf:
                return np.linspace(number(low), number(high), count(size))
    except argparse.ArgumentTypeError as error:
        raise InputError(f"--axis: {error}") from None
    raise InputError(f"--axis: {text!r} is not LOW:HIGH:N with LOW below HIGH, as in 0:5:51")


def _value(coding: Coding, name: str, text: str) -> Any:
    """One number, label or time. The model itself reads the text of a time, and refuses an unknown label."""
    if coding.has_labels and (label := _label(coding, text)) is not None:
        return label
    try:
        return number(text) if coding.is_numeric else text
    except argparse.ArgumentTypeError as error:
        raise InputError(f"column {name!r} holds numbers, and {error}") from None


def _label(coding: Coding, text: str) -> Any:
    """The label that is written so, or None. 1 stands for 1.0, and true for True."""
    labels = coding.decode(range(len(coding.labels)), plain=True)
    loose = {str(label).lower().removesuffix(".0"): label for label in labels if not isinstance(label, str)}
    return {str(label): label for label in labels}.get(text, loose.get(text.lower().removesuffix(".0")))
