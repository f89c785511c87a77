"""Telling a table's rows from the totals and notes below them."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from copulorpe.io.spellings import is_quantity

_SUMMARY = re.compile(
    r"((grand |sub-?)?totals?|sum|summe|gesamt|mean|average|avg|median|std\.? ?(dev)?|standard deviation|mittelwert)"
    r"( ?\(.*\))?\.?:?",
    re.IGNORECASE,
)
# These could be data, as Max is a name, so they count only beside one of the above.
_OTHER_STATISTIC = re.compile(r"(min|max|minimum|maximum|count|n|sd|se|variance|range|all)\.?:?", re.IGNORECASE)
_NOTE = re.compile(r"(sources?|notes?|quelle)\s?:|[*†©]|\(\d+ rows?\)", re.IGNORECASE)
_LONGEST_FOOTER = 30  # Rows; it bounds the search in a table that is mostly gaps.


def count_rows_above_footer(cells: Any) -> int:
    """How many of these rows of text cells are data. Two always are."""
    end = len(cells)
    for k in range(len(cells) - 1, max(len(cells) - _LONGEST_FOOTER, 1), -1):
        j = int(np.argmax(cells[k] != ""))
        label, rest = cells[k, j], [cell for cell in cells[k, j + 1 :] if cell]
        is_alone = cells.shape[1] > 1 and j == 0 and not rest and not is_quantity(label)
        is_note = j == 0 and (_NOTE.match(label) or (is_alone and len(label.split()) > 3))
        if _SUMMARY.fullmatch(label) and not (cells[:k, j] == label).any():  # One that recurs is a category.
            end = k
        elif (is_note and (":" in label or not rest)) or (_OTHER_STATISTIC.fullmatch(label) and end < len(cells)):
            end = k if end == k + 1 else end
        elif not (is_alone or _OTHER_STATISTIC.fullmatch(label)):
            break
    return end


def ends_in_sums(last: Sequence[str], columns: Sequence[Any]) -> bool:
    """Whether the last row has a label or a blank, in any language, and else the sums of two or more columns."""
    numbers = [v for v in columns if v.dtype.kind in "if" and len(v) > 3 and np.isfinite(v[-1]) and v[-1]]
    are_sums = (np.isclose(np.nansum(v[:-1]), v[-1], rtol=1e-6, atol=0) for v in numbers)
    return len(numbers) > 1 and not all(map(is_quantity, last)) and all(are_sums)
