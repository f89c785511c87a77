"""Splitting lines into cells, and finding the delimiter that does it."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import chain

from copulorpe.errors import InputError
from copulorpe.io.spellings import is_missing, is_number, is_quantity

# A line's number, from 1, and its cells.
Record = tuple[int, list[str]]

WHITESPACE = " "
_UNUSED = "\x1f"
_CANDIDATES = ("\t", ";", "|", ",", WHITESPACE)
_END = "\0"


def split_lines(lines: Iterable[str], delimiter: str) -> Iterator[Record]:
    """The records that hold anything. Cells may still have spaces after them."""
    if delimiter == WHITESPACE:
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    # A stray quote in a comment or title would swallow the lines below it.
    lines = (line.replace('"', "") if line.startswith("#") and line.count('"') % 2 else line for line in lines)
    reader = csv.reader(chain(lines, [_END]), delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            if cells and cells[-1].endswith(_END):
                if cells == [_END]:
                    return
                raise csv.Error
            if any(cells) and not "".join(cells).isspace():
                yield line, cells
            line = reader.line_num + 1
    except csv.Error:
        raise InputError(f"line {line}: a quotation mark is never closed; mend it") from None


def find_delimiter(head: Sequence[str], decimal: str | None, has_header: bool) -> str:
    """The delimiter that cuts the first lines into the most even rows, with the most numbers."""
    if head and (declared := re.fullmatch(r'"?sep=(.)"?\s*', head[0])):
        return declared[1]
    lines = [line for line in head if line.strip() and not line.lstrip().startswith("#")]
    scores = {delimiter: _score(lines, delimiter) for delimiter in _CANDIDATES}
    best = max(scores, key=scores.__getitem__)
    if not scores[best] or (best in ("," + WHITESPACE) and _is_one_column(lines, best, decimal, has_header)):
        return _UNUSED
    return best


def _score(lines: Sequence[str], delimiter: str) -> float:
    rows = []
    with suppress(InputError):  # The head may end inside a quoted cell.
        for _, cells in split_lines(lines, delimiter):
            rows.append(cells)
    width = usual_width(rows)
    if width < 2:
        return 0.0
    even = [cells for cells in rows if len(cells) == width]
    filled = [cell.strip() for cells in even for cell in cells if not is_missing(cell.strip())]
    numeric = sum(map(is_quantity, filled)) / max(len(filled), 1)
    if delimiter == WHITESPACE and not numeric:
        return 0.0
    # Spaces and commas also occur inside cells, so an even split by any other delimiter counts for more.
    return len(even) / len(rows) * (numeric + {WHITESPACE: 0.75, ",": 1.0}.get(delimiter, 1.5))


def usual_width(rows: Sequence[Sequence[str]]) -> int:
    """The commonest number of cells, going by the later rows, which are past any title."""
    later = Counter(len(cells) for cells in reversed(rows[len(rows) // 2 :]))
    overall = Counter(map(len, rows))
    return max(later, key=lambda width: (later[width], overall[width]), default=0)


def _is_one_column(lines: Sequence[str], delimiter: str, decimal: str | None, has_header: bool) -> bool:
    """Whether lines such as 1,5 or 12 kg are single values, not two cells each."""
    values = [line.strip() for line in lines]
    first = next((k for k, value in enumerate(values) if is_quantity(value)), None)
    if first is None or 10 * sum(is_quantity(v) or is_missing(v) for v in values[first:]) < 9 * len(values[first:]):
        return False
    if first and has_header:
        return len(next(split_lines([values[first - 1]], delimiter))[1]) == 1
    if decimal or delimiter == WHITESPACE:
        return decimal == "," == delimiter
    tails = [value.partition(",")[2] for value in values[first:] if is_number(value)]
    # A number in a cell of its own has no leading zero, and decimals of varying length have no trailing one.
    if not all(tails) or any(re.match(r"0\d", tail) for tail in tails):
        return True
    if len(set(map(len, tails))) > 1 and any(tail.endswith("0") for tail in tails):
        return False
    raise InputError(
        f"{values[first]!r} may be two columns or one number; give delimiter=',' for two, or decimal=',' for one"
    )
