"""The flag `--given`: values, intervals and sets, each read as its column's kind requires."""

import argparse
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from copulorpe.cli import models
from copulorpe.cli.values import MANY, by_column, number
from copulorpe.errors import InputError, listing

if TYPE_CHECKING:
    from copulorpe.ingestion.coding import Coding


def add_given_argument(parser: argparse.ArgumentParser, *, from_rows: bool = False) -> None:
    parser.add_argument(
        "--given",
        **MANY,
        type=str if from_rows else _assignment,
        metavar="COLUMN[=X]" if from_rows else "COLUMN=X",
        help="conditions: a value or label X, a set X,Y or an interval LOW:HIGH with a side perhaps empty "
        "(LOW..HIGH for times)" + "; a bare COLUMN is given its value in each row" * from_rows,
    )


def read_conditions(model: Any, texts: Sequence[str] | None) -> dict[str, Any]:
    """The conditions `COLUMN=...`, as `JointDensity.conditional` takes them."""
    models.require_kind(model, "--given", texts, ("joint", "response"))
    names = [*models.names_of(model), *models.threshold_column(model)]
    written = by_column("--given", (split(names, text) for text in texts or ()))
    given = {name: _condition(models.coding_of(model, name), name, text) for name, text in written.items()}
    models.require_kind(model, "an interval or a set", any(map(is_range, given.values())), ("joint",))
    return given


def is_range(condition: Any) -> bool:
    return isinstance(condition, slice | set)


def split(names: Sequence[str], text: str) -> tuple[str, str]:
    """The column and the rest of `COLUMN=...`. Both may hold `=`, so the longest of the `names` is taken."""
    if not (fitting := [name for name in names if text.startswith(f"{name}=")]):
        raise InputError(f"unknown column {text.rpartition('=')[0] or text!r}; choose from {listing(names)}")
    name = max(fitting, key=len)
    return name, text[len(name) + 1 :]


def read_value(coding: "Coding", name: str, text: str) -> Any:
    """One number, label or time. The model reads the text of a time itself."""
    if coding.has_labels:
        return _label(coding, text)
    try:
        return number(text) if coding.is_numeric else text
    except argparse.ArgumentTypeError as error:
        raise InputError(f"column {name!r} holds numbers, and {error}") from None


def _condition(coding: "Coding", name: str, text: str) -> Any:
    if coding.has_labels and _label(coding, text) in _labels(coding):  # A label may hold a comma or a colon.
        return _label(coding, text)
    ends = text.split(".." if ".." in text or coding.kind == "time" else ":")
    if len(ends) == 2:
        return slice(*(read_value(coding, name, end) if end.strip() else None for end in ends))
    values = [read_value(coding, name, part) for part in text.split(",")]
    return set(values) if len(values) > 1 else values[0]


def _labels(coding: "Coding") -> list[Any]:
    return list(coding.decode(range(len(coding.labels)), plain=True))


def _label(coding: "Coding", text: str) -> Any:
    """The label that is written so. 1 stands for 1.0, and true for True."""
    labels = _labels(coding)
    loose = {str(label).lower().removesuffix(".0"): label for label in labels if not isinstance(label, str)}
    return {str(label): label for label in labels}.get(text, loose.get(text.lower().removesuffix(".0"), text))


def _assignment(text: str) -> str:
    if "=" not in text:
        raise argparse.ArgumentTypeError(f"{text!r} names no column; write COLUMN=...")
    return text
