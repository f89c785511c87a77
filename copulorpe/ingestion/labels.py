"""Labels that a fit did not see, in rows that are scored or imputed."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from copulorpe.errors import warn
from copulorpe.frames.columns import is_lazy
from copulorpe.ingestion.coding import NEW_LABEL, Coding, in_container
from copulorpe.numerics.arrays import Array

__all__ = ["NEW_LABEL", "chance_of_new_label", "encode_rows"]

_COLUMNS_NAMED = 5


def encode_rows(codings: Sequence[Coding], names: Sequence[str], columns: Sequence[Any]) -> list[Any]:
    """The codes of each column in its own container, with `NEW_LABEL` for a label that the fit did not see.

    One warning counts those labels. A lazy column gives its warning chunk by chunk, when it is computed.
    """
    notes: list[str] = []
    codes = []
    for coding, name, column in zip(codings, names, columns):
        # Bools have no third value, so anything else there is a mistake.
        if not coding.has_labels or coding.is_flag:
            codes.append(coding.encode(column, name))
        elif is_lazy(column):
            codes.append(in_container(partial(_codes_of_chunk, coding, name), column))
        else:
            codes.append(in_container(partial(_noted_codes, coding, name, notes), column))
    _warn_of(notes)
    return codes


def chance_of_new_label(shares: Array, size: float) -> float:
    """The chance that one more row has a label that none of `size` rows had, whose labels have these `shares`.

    This is Good and Turing's estimate, the share of the rows whose label occurs once. One such row is added, so that
    the chance is never 0.
    """
    rows = shares * size
    singles = np.count_nonzero((rows > 1e-3) & (rows < 1.5))
    return float(min((singles + 1) / (size + 1), 1.0))


def _noted_codes(coding: Coding, name: str, notes: list[str], values: Any) -> Array:
    codes, unseen = coding.places(values)
    if unseen:
        notes.append(f"{np.count_nonzero(codes == NEW_LABEL)} in {name!r}, such as {coding.show_unseen(unseen[0])}")
    return codes


def _codes_of_chunk(coding: Coding, name: str, values: Any) -> Array:
    notes: list[str] = []
    codes = _noted_codes(coding, name, notes, values)
    _warn_of(notes)
    return codes


def _warn_of(notes: Sequence[str]) -> None:
    if notes:
        others = f"; and in {len(notes) - _COLUMNS_NAMED} more column(s)" if len(notes) > _COLUMNS_NAMED else ""
        warn(
            f"some rows have a new label, which the fit did not see: {'; '.join(notes[:_COLUMNS_NAMED])}{others}. "
            "Such a label gets the chance of a new one, and says nothing of the other columns"
        )
