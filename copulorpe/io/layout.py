"""Telling a table's header and rows from the titles, comments and units above them, and the totals and notes below."""

import re
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from copulorpe.errors import InputError, warn
from copulorpe.io.spellings import is_comment, is_missing, is_number, is_quantity, is_unit

_WAY_OUT = "give header= the number of the line with the names, or header=False if there is none"
_LONGEST_DETAILS = 20  # Lines from a detail of the export to the header.
_LONGEST_FOOTER = 30  # Rows; it bounds the search in a table that is mostly gaps.
_SUMMARY = re.compile(
    r"((grand |sub-?)?totals?|sum|summe|gesamt|mean|average|avg|median|std\.? ?(dev)?|standard deviation|mittelwert)"
    r"( ?\(.*\))?\.?:?",
    re.IGNORECASE,
)
# These could be data, as Max is a name, so they count only beside one of the above.
_OTHER_STATISTIC = re.compile(r"(min|max|minimum|maximum|count|n|sd|se|variance|range|all)\.?:?", re.IGNORECASE)
_NOTE = re.compile(r"(sources?|notes?|quelle)\s?:|[*†©]|\(\d+ rows?\)", re.IGNORECASE)


class Record(NamedTuple):
    """The number of a line that is not blank, counted from 1, and its cells."""

    line: int
    cells: list[str]

    @property
    def filled(self) -> int:
        return sum(map(bool, self.cells))


@dataclass(frozen=True)
class Layout:
    """Names by position, blank where the file gives none, the units that it gives, and where the rows begin."""

    names: list[str]
    units: dict[int, str]
    first_line: int


@dataclass(frozen=True)
class _Shape:
    """What a row looks like: its number of cells, and the positions of those that hold numbers."""

    width: int
    numeric: list[int]

    def numbers(self, record: Record) -> int:
        return sum(is_quantity(record.cells[j]) for j in self.numeric if j < len(record.cells))

    def has_words(self, record: Record) -> bool:
        """Whether the record has words where a row has numbers."""
        cells = (record.cells[j] for j in self.numeric if j < len(record.cells))
        return any(not is_quantity(cell) and not is_missing(cell) for cell in cells)


def usual_width(records: Sequence[Record]) -> int:
    """The commonest number of cells, going by the later records, which are past any title."""
    widths = [len(cells) for _, cells in records]
    later, overall = Counter(reversed(widths[len(widths) // 2 :])), Counter(widths)
    return max(later, key=lambda width: (later[width], overall[width]), default=0)


def _shape_of(records: Sequence[Record]) -> _Shape:
    width = usual_width(records)
    later = [cells for _, cells in records[len(records) // 2 :] if len(cells) == width]
    columns = [[cell for cell in column if not is_missing(cell)] for column in zip(*later)]
    numeric = [j for j, column in enumerate(columns) if column and 2 * sum(map(is_quantity, column)) >= len(column)]
    return _Shape(width, numeric)


def find_layout(head: Sequence[Record], header: int | bool | None, missing_values: Collection[str] = ()) -> Layout:
    """Make sense of a table's first records, whose cells are trimmed."""
    if header is None or isinstance(header, bool):
        line, names = _find_header(head, header)
    elif header in dict(head):
        line, names = header, dict(head)[header]
    else:
        raise InputError(f"line {header} is blank or past the end, so it cannot be the header; {_WAY_OUT}")
    below = [record for record in head if record.line > line and not is_comment(record.cells[0])]
    if not below or not any(names):
        return Layout(names, {}, line + 1)
    shape = _shape_of(below)
    units: list[str] = []
    if len(below) > 1 and _is_rule(below[0], shape):
        line = below.pop(0).line
    elif _are_units(below[0].cells, names, shape) and shape.has_words(below[0]):
        line, units = below.pop(0)
    elif header and _is_row_of_words(below, shape, missing_values):
        line, units = below.pop(0)
        warn(f"line {line} has words above every column of numbers, and was read as their units")
    if len(names) == shape.width - 1 and any(cells[-1] for _, cells in below) and _have_row_names(below):
        names, units = ["", *names], ["", *units]  # R's write.table leaves out the row names' header.
    while len(names) > shape.width and not names[-1]:
        names = names[:-1]
    bare = {j: re.sub(r"^[\[(](.*)[\])]$", r"\1", unit) for j, unit in enumerate(units) if unit not in ("", "-")}
    return Layout(names, bare, line + 1)


def _find_header(head: Sequence[Record], has_header: bool | None) -> Record:
    """The last line before the rows, and the names. They are blank if there is no header."""
    rows = [record for record in head if not is_comment(record.cells[0])] or list(head)
    shape = _shape_of(rows)
    blank = [""] * shape.width
    start = next((k for k in range(len(rows)) if _is_data(rows, k, shape)), None)
    if start is None:  # Without numbers, nothing sets a header apart from the rows.
        first = next(record for record in rows if len(record.cells) >= shape.width)
        return Record(first.line - 1, blank) if has_header is False else first
    if has_header is False:
        first = rows[0] if len(rows[0].cells) == shape.width == rows[0].filled else rows[start]
        return Record(first.line - 1, blank)
    labels = [record for record in rows[:start] if shape.has_words(record) or len(record.cells) != shape.width]
    if labels and (chosen := _choose_header(labels, rows[start:], shape)):
        return chosen
    first = rows[start] if labels else rows[0]
    comments = [cells for line, cells in head if line < first.line and is_comment(cells[0])]
    if comments and (names := _names_in_comment(comments[-1], shape.width)):
        return Record(first.line - 1, names)
    # Where a saved index holds the only numbers, the blank above it is all that marks the header.
    index = [cells[0] for _, cells in rows[start:]]
    is_indexed = shape.numeric == [0] and not first.cells[0] and len(set(filter(str.isdecimal, index))) == len(index)
    if has_header or is_indexed or _is_numbered_header(rows[start], rows[start + 1 :], shape.numeric):
        return first
    if labels:
        warn(f"line {labels[-1].line} was taken for a title, and the columns named x0, x1, ...; if not, give header=")
    return Record(first.line - 1, blank)


def _is_data(records: Sequence[Record], k: int, shape: _Shape) -> bool:
    """Whether a record is a clean row, and no detail of the export, such as "Rows:,120", above the header."""
    record, key = records[k], records[k].cells[0]
    if len(record.cells) != shape.width or not shape.numbers(record) or shape.has_words(record):
        return False
    if record.filled > 2 or is_quantity(key) or any(above.filled >= shape.width > 2 for above in records[:k]):
        return True
    least = max(shape.width - 1, 2 if key.endswith(":") else 3)
    below = records[k + 1 : k + _LONGEST_DETAILS]
    return not any(other.filled >= least and shape.has_words(other) and not shape.numbers(other) for other in below)


def _choose_header(labels: Sequence[Record], rows: Sequence[Record], shape: _Shape) -> Record | None:
    """The header among the lines above the first clean row. None if they are all titles."""
    used = sum(any(column) for column in zip(*(cells for _, cells in rows if len(cells) == shape.width)))
    # A saved index has no name, so a header may be one cell short.
    full = [record for record in labels if record.filled >= max(used - 1, min(used, 2))]
    is_lone = labels[-1].filled == 1 and labels[-1].cells[0]
    if not full and is_lone and not (shape.width == 2 and _have_row_names(rows)):
        return None
    full = [record for record in full if "".join(record.cells).strip("-=")] or full or [labels[-1]]
    # A line with numbers in it, below one without, is a row with a stray cell.
    full = [record for record in full if not shape.numbers(record)] or full[:1]
    *others, last = [record for record in full if len(record.cells) == shape.width] or full
    if 2 * shape.numbers(last) >= len(shape.numeric) > 1 and not _are_counting(last.cells):
        raise InputError(f"line {last.line} mixes words and numbers, so it may be the header or a row; {_WAY_OUT}")
    if not others or (above := others[-1]).line < last.line - 1:
        return last
    if _are_units(last.cells, above.cells, shape):
        return above
    is_title = above.cells[0].endswith(":") or (len(above.cells) == 1 and len(above.cells[0].split()) > 2)
    names_groups = len(set(above.cells) - {""}) < len(set(last.cells) - {""})
    if is_title or names_groups:
        return last
    raise InputError(f"lines {above.line} and {last.line} could each be the header; {_WAY_OUT}")


def _names_in_comment(cells: Sequence[str], width: int) -> list[str] | None:
    """The names, if this comment has one for each column, as numpy.savetxt writes them."""
    names = [cells[0].lstrip("# "), *cells[1:]]
    names = names[1:] if len(names) == width + 1 and not names[0] else names
    is_remark = len(names) != width or (width == 1 and " " in names[0]) or any(map(is_number, names))
    return None if is_remark else names


def _is_rule(record: Record, shape: _Shape) -> bool:
    """Whether a line is a rule of dashes, or gives a dash as the unit of each column of numbers."""
    cells = [cell for j, cell in enumerate(record.cells) if cell or j in shape.numeric or not shape.numeric]
    return shape.width > 1 and all(re.fullmatch("-+|=+", cell) for cell in cells)


def _are_units(cells: Sequence[str], names: Sequence[str], shape: _Shape) -> bool:
    """Whether most of these cells are known units, or they are blank under just the named columns of text."""
    given = [cell for cell in cells if cell not in ("", "-")]
    known = sum(map(is_unit, given))
    blank = [j for j, (name, cell) in enumerate(zip(names, cells)) if name and not cell]
    text = [j for j, name in enumerate(names) if name and j not in shape.numeric]
    # A header too may be blank in its first cell, above a saved index.
    under_text = len(shape.numeric) > 1 and blank == text and (any(blank) or bool(blank and known))
    return (2 * known > len(given) or under_text) and not any(map(is_number, given))


def _is_row_of_words(rows: Sequence[Record], shape: _Shape, missing_values: Collection[str]) -> bool:
    """Whether the first row has no number, and words that no other row has, as units that are spelt out would be."""
    first, *others = rows
    words = [(j, cell) for j, cell in enumerate(first.cells) if not is_missing(cell)]
    recurs = any(cells[j : j + 1] == [cell] for j, cell in words for _, cells in others)
    is_value = any(cell in missing_values or cell.startswith(("<", ">")) for _, cell in words)
    return bool(others) and shape.has_words(first) and not (shape.numbers(first) or recurs or is_value)


def _have_row_names(rows: Sequence[Record]) -> bool:
    names = [cells[0] for _, cells in rows]
    return names == [str(k + 1) for k in range(len(names))] or not any(map(is_number, names))


def _rising_numbers(cells: Sequence[str]) -> list[int]:
    """The numbers among these cells if they are whole and rising, as a spectrum's wavelengths are. Else none."""
    numbers = [cell for cell in cells if is_number(cell)]
    values = [int(cell) for cell in numbers] if all(map(str.isdecimal, numbers)) else []
    return values if values == sorted(set(values)) else []


def _are_counting(cells: Sequence[str]) -> bool:
    """Whether the numbers among these cells run 0, 1, 2, ... or are rising years."""
    values = _rising_numbers(cells)
    are_years = len(values) > 1 and values[0] >= 1900 and values[-1] <= 2100
    return are_years or (bool(values) and values == list(range(len(values))))


def _is_numbered_header(first: Record, below: Sequence[Record], numeric: Sequence[int]) -> bool:
    """Whether the first row names the columns by number, as pandas does by default, or by year."""
    cells, rows, counting = first.cells, [record.cells for record in below], _are_counting(first.cells)
    if not rows or cells in rows or not (counting or len(_rising_numbers(cells)) > 2):
        return False
    whole = [all(row[j].lstrip("-").isdecimal() for row in rows if j < len(row)) for j in numeric]
    if counting and (not cells[0] or (len(numeric) > 1 and not any(whole))):  # Above an index, or above fractions.
        return True
    # Among whole numbers, a row may well rise, or be 0, 1, by chance.
    if (any(whole) and not counting) or (all(whole) and len(numeric) < 3 and cells[numeric[0]] == "0"):
        return False
    raise InputError(f"line {first.line} ({', '.join(cells[:4])}) may be the header or a row; {_WAY_OUT}")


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
