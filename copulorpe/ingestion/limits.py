"""Values that are seen only in part: censoring flags, the tops of intervals, and limits of truncation."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from copulorpe.errors import InputError, check_choice
from copulorpe.execution.rows import Block
from copulorpe.frames.columns import as_floats, has_names, named_columns
from copulorpe.ingestion.coding import Coding
from copulorpe.numerics.arrays import Array

# For "left" or "right", the flags of the censored rows, and for "interval" their tops. Each may name a column.
Censoring = Mapping[Literal["left", "right", "interval"], Any]
# For "left" or "right": each row's limit, the name of their column, or one limit for all rows.
Truncation = Mapping[Literal["left", "right"], Any]

_FLAGS = {"left flags": -1, "right flags": 1}
# The role of each kind of limit in a `Block`, and the value that stands for no limit.
_LIMITS = {"tops": ("top", np.inf), "left limits": ("left", -np.inf), "right limits": ("right", np.inf)}
_CONTRADICTIONS = (
    "a top below their value",
    "a left limit that is not below their right limit",
    "a value below their left limit, and so could not have been seen",
    "a value above their right limit, and so could not have been seen",
)


@dataclass(frozen=True, eq=False)
class Qualifier:
    """One thing that is said of a column's values: its `role`, such as "right flags", and what the user gave.

    `column` is None for the only column. If `is_single`, one value serves all rows.
    """

    column: str | None
    role: str
    given: Any
    is_single: bool = False

    @property
    def title(self) -> str:
        return f"{self.role} of {self.column or 'the column'}"

    @property
    def is_limit(self) -> bool:
        return self.role in _LIMITS


def qualifiers_of(
    data: Any, censored: Mapping[Any, Censoring] | None, truncated: Mapping[Any, Truncation] | None
) -> list[Qualifier]:
    """Check the form of the two options."""
    if not _is_by_column(censored):
        raise InputError(
            "give each censored column {'right': flags}, {'left': flags} or {'interval': tops}, "
            "with a column or an array"
        )
    if not _is_by_column(truncated):
        raise InputError("give each truncated column {'left': limits} or {'right': limits}, with a column or an array")
    found = []
    for name, sides in (censored or {}).items():
        for side, given in sides.items():
            check_choice("side of censoring", side, ("left", "right", "interval"))
            found.append((name, "tops" if side == "interval" else f"{side} flags", given))
    for name, limits in (truncated or {}).items():
        for side, given in limits.items():
            check_choice("side of truncation", side, ("left", "right"))
            found.append((name, f"{side} limits", given))
    return [
        Qualifier(None if name is None else str(name), role, given, role in _LIMITS and _is_single(given, data))
        for name, role, given in found
    ]


def _is_by_column(option: Any) -> bool:
    return option is None or (isinstance(option, Mapping) and all(isinstance(x, Mapping) for x in option.values()))


def _is_single(given: Any, data: Any) -> bool:
    if isinstance(given, int | np.integer):
        return not (has_names(data) and str(given) in named_columns(data))
    return not isinstance(given, str | list | tuple | range) and not getattr(given, "shape", ())


def qualified(
    x: Array, name: str, coding: Coding, said: Mapping[str, Any]
) -> tuple[Array, Array | None, dict[str, Array]]:
    """A column's codes, its sides of censoring and its limits as a `Block` holds them, from the values of each role."""
    limits = {}
    for role, (key, no_limit) in _LIMITS.items():
        if role in said:
            if coding.has_labels:
                raise InputError(f"column {name!r} has categories, so it takes no {role}")
            codes = np.broadcast_to(coding.codes(said[role], f"{role} of {name}"), x.shape)
            limits[key] = np.where(np.isnan(codes), no_limit, codes)
    if not any(role in said for role in (*_FLAGS, "tops")):
        return x, None, limits
    sides = _flagged_sides(x, name, said)
    if "top" in limits:
        tops = limits["top"]
        if np.any((sides < 0) & (tops > x)):
            raise InputError(f"column {name!r} has rows that are flagged left and have a higher top; give one of them")
        # An interval with no lower end says only that the value is below its top.
        is_below = np.isneginf(x) & np.isfinite(tops)
        x = np.where(is_below, tops, x)
        limits["top"] = np.where((sides > 0) & (tops == x), np.inf, tops)
        sides = np.select([is_below, tops > x], [-1, 1], sides).astype(np.int8)
    return x, sides, limits


def _flagged_sides(x: Array, name: str, said: Mapping[str, Any]) -> Array:
    sides = np.zeros(len(x), np.int8)
    for role, side in _FLAGS.items():
        if role in said:
            flags = np.where(np.isnan(x), 0, as_floats(said[role]))
            if not np.isin(flags, (0, 1)).all():
                raise InputError(f"the censoring flags of {name!r} must be True or False, or 1 or 0, in every row")
            if np.any(flags * sides):
                raise InputError(f"column {name!r} has rows censored on both sides; flag one side, or leave a gap")
            sides[flags == 1] = side
    return sides


def count_contradictions(block: Block) -> Array:
    """The rows whose limits contradict them, with shape (columns, kinds of contradiction)."""
    counts = np.zeros((len(block.columns), len(_CONTRADICTIONS)), int)
    for j in {j for j, _ in block.limits}:
        x = block.columns[j]
        low, high = block.bounds(j)
        left, right = block.window(j)
        # An interval must overlap the window, but an exact value may lie on its edge.
        is_below = np.where(low < high, high <= left, x < left)
        is_above = np.where(low < high, low >= right, x > right)
        faults = [block.limits.get((j, "top"), x) < x, (left >= right) & ~np.isnan(x), is_below, is_above]
        counts[j] = [np.count_nonzero(rows) for rows in faults]
    return counts


def refuse_contradictions(names: Sequence[str], counts: Array) -> None:
    for j, kind in zip(*np.nonzero(counts)):
        raise InputError(
            f"column {names[j]!r}: {counts[j, kind]} row(s) have {_CONTRADICTIONS[kind]}; mend or remove those rows"
        )
