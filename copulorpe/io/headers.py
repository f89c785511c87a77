"""Finding a table's header among the titles, comments and units above its rows."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from copulorpe.errors import InputError, warn
from copulorpe.io.delimiters import Record, usual_width
from copulorpe.io.spellings import is_missing, is_number, is_quantity

_BRACKETED = re.compile(r"\[(.*)\]|\((.*)\)")
_SIMPLE_UNIT = (
    r"(?:[pnuµμmcdhkMGT]?(?:m|g|s|l|L|eV|Hz|Pa|W|V|J|N|mol|rad|bar)"
    r"|%|°[CF]?|deg|min|h|K|ppm|ppb|NTU|PSU|dB|mmHg|ft|lb|USD|EUR|[$€£])"
)
_UNIT = re.compile(rf"{_SIMPLE_UNIT}(?:\^?[23²³])?(?:/\S+)?")
_SPREADSHEET_ERROR = re.compile(r"#(N/A|[A-Z/0]+[!?])")
_WAY_OUT = "give header= the number of the line with the names, or header=False if there is none"


@dataclass(frozen=True)
class Layout:
    """Names and units by position, blank where the file gives none, and where the rows begin."""

    names: list[str]
    units: list[str]
    first_line: int
    has_header: bool = True


def is_comment(cells: Sequence[str]) -> bool:
    return cells[0].startswith("#") and not _SPREADSHEET_ERROR.match(cells[0])


def find_layout(head: Sequence[Record], header: int | bool | None) -> Layout:
    """Make sense of a table's first records, whose cells are trimmed."""
    if header and header is not True:
        return _layout_from_line(head, header)
    rows = [record for record in head if not is_comment(record[1])] or list(head)
    width = usual_width([cells for _, cells in rows])
    numeric = _numeric_positions(rows, width)
    start = _first_data_row(rows, numeric, width)
    if start is None:  # Without numbers, nothing sets a header apart from the rows.
        line = next(line for line, cells in rows if len(cells) >= width)
        return _unnamed(width, line) if header is False else _layout_from_line(head, line)
    if header is False:
        return _unnamed(width, rows[0][0] if len(rows[0][1]) == width == _filled(rows[0][1]) else rows[start][0])
    labels = [record for record in rows[:start] if _has_words(record[1], numeric) or len(record[1]) != width]
    if labels and (layout := _layout_from_labels(labels, rows, start, numeric, width)):
        return layout
    first = rows[start][0] if labels else rows[0][0]
    if comments := [cells for line, cells in head if line < first and is_comment(cells)]:
        # numpy.savetxt writes the header as a comment.
        names = [comments[-1][0].lstrip("# "), *comments[-1][1:]]
        names = names[1:] if len(names) == width + 1 and not names[0] else names
        if len(names) == width and (width > 1 or " " not in names[0]) and not any(map(is_number, names)):
            return Layout(names, [""] * width, first)
    if header is True or _is_numbered_header(rows[start:], numeric):
        return _layout_from_line(head, first)
    if labels:
        warn(f"line {labels[-1][0]} was taken for a title, and the columns named x0, x1, ...; if not, give header=")
    return _unnamed(width, first)


def _unnamed(width: int, first_line: int) -> Layout:
    return Layout([""] * width, [""] * width, first_line, has_header=False)


def _filled(cells: Sequence[str]) -> int:
    return sum(map(bool, cells))


def _numeric_positions(rows: Sequence[Record], width: int) -> list[int]:
    later = [cells for _, cells in rows[len(rows) // 2 :] if len(cells) == width]
    columns = [[cell for cell in column if not is_missing(cell)] for column in zip(*later)]
    return [j for j, column in enumerate(columns) if column and 2 * sum(map(is_quantity, column)) >= len(column)]


def _has_words(cells: Sequence[str], numeric: Sequence[int]) -> bool:
    return any(not is_quantity(cells[j]) and not is_missing(cells[j]) for j in numeric if j < len(cells))


def _count_numbers(cells: Sequence[str], numeric: Sequence[int]) -> int:
    return sum(is_quantity(cells[j]) for j in numeric if j < len(cells))


def _first_data_row(rows: Sequence[Record], numeric: Sequence[int], width: int) -> int | None:
    for k, (_, cells) in enumerate(rows):
        if len(cells) != width or not _count_numbers(cells, numeric) or _has_words(cells, numeric):
            continue
        # A detail of the export, such as "Rows:,120", has few cells and the header still below it.
        is_detail = (
            _filled(cells) <= 2
            and not is_quantity(cells[0])
            and any(
                _filled(below) >= max(width - 1, 2)
                and _has_words(below, numeric)
                and not _count_numbers(below, numeric)
                and (_filled(below) > 2 or cells[0].endswith(":"))
                for _, below in rows[k + 1 : k + 20]
            )
        )
        if not is_detail or any(_filled(above) >= width > 2 for _, above in rows[:k]):
            return k
    return None


def _layout_from_labels(
    labels: Sequence[Record], records: Sequence[Record], start: int, numeric: Sequence[int], width: int
) -> Layout | None:
    """Choose the header among the lines above the first clean row. None if they are all titles."""
    rows = records[start:]
    used = sum(any(column) for column in zip(*(cells for _, cells in rows if len(cells) == width)))
    # A saved index has no name, so a header may be one cell short.
    full = [(line, cells) for line, cells in labels if _filled(cells) >= max(used - 1, min(used, 2))]
    if not full:
        line, cells = labels[-1]
        if _filled(cells) == 1 and (len(cells) == 1 or cells[0]) and not (width == 2 and _are_row_names(rows)):
            return None
        full = [labels[-1]]
    # A rule of dashes is no header.
    full = [record for record in full if "".join(record[1]).strip("-=")] or full
    # A line with numbers in it, below one without, is a row with a stray cell.
    full = [record for record in full if not _count_numbers(record[1], numeric)] or full[:1]
    full = [record for record in full if len(record[1]) == width] or full
    line, names = full[-1]
    if len(full) > 1:
        above_line, above = full[-2]
        if above_line == line - 1 and _are_units(names, above, numeric):
            line, names = above_line, above
        elif above_line == line - 1 and len(set(above) - {""}) >= len(set(names) - {""}) and not _is_title(above):
            raise InputError(f"lines {above_line} and {line} could each be the header; {_WAY_OUT}")
    elif 2 * _count_numbers(names, numeric) >= len(numeric) > 1 and not _are_counting(names):
        raise InputError(f"line {line} mixes words and numbers, so it may be the header or a row; {_WAY_OUT}")
    return _layout(line, names, records, width)


def _is_title(cells: Sequence[str]) -> bool:
    """Whether a line just above the header reads as a title, such as "Site:,north" or "Masses of run 7"."""
    return cells[0].endswith(":") or (len(cells) == 1 and len(cells[0].split()) > 2)


def _layout_from_line(head: Sequence[Record], line: int) -> Layout:
    names = dict(head).get(line)
    if names is None:
        raise InputError(f"line {line} is blank or past the end, so it cannot be the header; {_WAY_OUT}")
    return _layout(line, names, head, usual_width([cells for at, cells in head if at > line]) or len(names))


def _layout(line: int, names: list[str], records: Sequence[Record], width: int) -> Layout:
    below = [record for record in records if record[0] > line]
    units = [""] * len(names)
    numeric = _numeric_positions(below[1:], width)
    rule = [cell for j, cell in enumerate(below[0][1]) if cell or j in numeric or not numeric] if below else []
    dashes = len(below) > 1 and width > 1 and all(re.fullmatch("-+|=+", cell) for cell in rule)
    if dashes:  # A rule under the header, or the units of pure numbers.
        line = below.pop(0)[0]
    elif below and _are_units(below[0][1], names, numeric) and _has_words(below[0][1], numeric):
        line, cells = below.pop(0)
        units = ["" if cell == "-" else cell[1:-1] if _BRACKETED.fullmatch(cell) else cell for cell in cells]
    if len(names) == width - 1 and any(cells[-1] for _, cells in below) and _are_row_names(below):
        names, units = ["", *names], ["", *units]  # R's write.table leaves out the row names' header.
    while len(names) > width and not names[-1]:
        names = names[:-1]
    return Layout(names, (units + [""] * len(names))[: len(names)], line + 1)


def _are_units(cells: Sequence[str], names: Sequence[str], numeric: Sequence[int]) -> bool:
    """Whether most of these cells are known units, or they are blank under just the named columns of text."""
    given = [cell for cell in cells if cell not in ("", "-")]
    known = sum(bool(_BRACKETED.fullmatch(cell) or _UNIT.fullmatch(cell)) for cell in given)
    blank = [j for j, (name, cell) in enumerate(zip(names, cells)) if name and not cell]
    text = [j for j, name in enumerate(names) if name and j not in numeric]
    # A header too may be blank in its first cell, above a saved index.
    under_text = len(numeric) > 1 and blank == text and (any(blank) or bool(blank and known))
    return (2 * known > len(given) or under_text) and not any(map(is_number, given))


def _are_row_names(rows: Sequence[Record]) -> bool:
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


def _is_numbered_header(rows: Sequence[Record], numeric: Sequence[int]) -> bool:
    """Whether the first row names the columns by number, as pandas does by default, or by year."""
    (line, cells), below = rows[0], [cells for _, cells in rows[1:]]
    counting = _are_counting(cells)
    if not below or cells in below or not (counting or len(_rising_numbers(cells)) > 2):
        return False
    if counting and not cells[0]:  # As pandas writes a bare array, with its index.
        return True
    whole = [all(row[j].lstrip("-").isdecimal() for row in below if j < len(row)) for j in numeric]
    if counting and len(numeric) > 1 and not any(whole):  # Whole numbers above columns of fractions.
        return True
    # Among whole numbers, a row may well rise, or be 0, 1, by chance.
    if (any(whole) and not counting) or (all(whole) and len(numeric) < 3 and cells[numeric[0]] == "0"):
        return False
    raise InputError(f"line {line} ({', '.join(cells[:4])}) may be the header or a row; {_WAY_OUT}")
