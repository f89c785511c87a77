"""From the records of a text file or a worksheet to a Dataset."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import chain, islice
from typing import Any

import numpy as np
import xarray as xr

from copulorpe.errors import InputError, warn
from copulorpe.frames.labelled import free_name
from copulorpe.io.cells import Spelling, cast, convert_columns
from copulorpe.io.datasets import Columns, chosen_names, row_dataset
from copulorpe.io.layout import Layout, Record, count_rows_above_footer, ends_in_sums, find_layout
from copulorpe.io.spellings import is_comment, is_quantity, unguarded

HEAD_RECORDS = 300  # Enough to get past any title and see the columns' kinds.
_BATCH_RECORDS = 2000  # Held as Python strings at one time.
_TEXT = np.dtypes.StringDType()
_NAMELESS = re.compile(r"|Unnamed: \d+")


def records_dataset(
    records: Iterator[Record],
    columns: Columns,
    spelling: Spelling,
    read_plain: Callable[[Layout], list[Any] | None] | None = None,
) -> xr.Dataset:
    """`read_plain` is a short cut for a long table: it gives all the columns if they are plain numbers."""
    first_records = islice(records, HEAD_RECORDS + (spelling.header or 0))
    head = [Record(line, [cell.strip() for cell in cells]) for line, cells in first_records]
    if not head:
        raise InputError("it is empty; give a file with a table in it")
    layout = find_layout(head, spelling.header, spelling.missing_values)
    if read_plain and len(head) >= HEAD_RECORDS and (numbers := read_plain(layout)):
        positions = _name_columns(layout.names, numbers)
        table = row_dataset({name: numbers[positions[name]] for name in chosen_names(positions, columns)})
    else:
        lines, cells = _body(head, records, layout)
        positions = _name_columns(layout.names, cells.T)
        named = {name: cells[:, j] for name, j in positions.items()}
        marked = [name for name, j in positions.items() if j in spelling.text_places]
        spelling = replace(spelling, text_columns=[*spelling.text_columns, *marked])
        table = convert_columns(named, chosen_names(positions, columns), lines, spelling)
        if ends_in_sums(cells[-1], [column.data for column in table.values()]):
            warn(f"line {lines[-1]} holds the sums of the rows above it, not data, and was left out")
            table = table.isel({dim: slice(-1) for dim in table.dims})
    for name, j in positions.items():
        if name in table and j in layout.units:
            table.variables[name].attrs.setdefault("units", layout.units[j])
    first = next(iter(positions))
    if columns is None and len(table) > 1 and first in ("index", "rownames") and _counts_rows(table[first].data):
        return table.set_coords(first)
    return table


def _body(head: Sequence[Record], rest: Iterator[Record], layout: Layout) -> tuple[Any, Any]:
    """The line numbers and trimmed cells of the rows, packed a batch at a time to spare memory."""
    rows, width = (record for record in chain(head, rest) if record.line >= layout.first_line), len(layout.names)
    # In a first column of labels, "#1" is a label. Elsewhere it starts a comment.
    starts = [cells[0] for line, cells in head if line >= layout.first_line and not is_comment(cells[0])]
    labelled = 2 * sum(map(is_quantity, starts)) <= len(starts)
    rows = (row for row in rows if not is_comment(row.cells[0]) or (labelled and len(row.cells) == width))
    numbers, batches, ragged = [], [], []
    while batch := list(islice(rows, _BATCH_RECORDS)):
        ragged += [(line, len(c)) for line, c in batch if len(c) < width or "".join(c[width:]).strip()][:1]
        numbers.append([line for line, _ in batch])
        even = [cells if len(cells) == width else (cells + [""] * width)[:width] for _, cells in batch]
        batches.append(np.strings.strip(np.array(even, _TEXT)))
    if not batches:
        raise InputError("it has a header but no rows; give a file with data in it")
    lines, cells = np.concatenate(numbers), np.concatenate(batches)
    end = count_rows_above_footer(cells)
    if ragged and ragged[0][0] <= lines[end - 1]:
        raise InputError(
            f"line {ragged[0][0]} has {ragged[0][1]} cell(s) where {width} are expected; mend the line (is the file "
            "cut short, or a delimiter unquoted?), or give delimiter= or header="
        )
    if end < len(lines):
        where = f"line {lines[end]} holds" if end == len(lines) - 1 else f"lines {lines[end]} to {lines[-1]} hold"
        warn(f"{where} totals or notes, which were left out")
    return lines[:end], cells[:end]


def _name_columns(header: Sequence[str], cells: Sequence[Any]) -> dict[str, int]:
    """The position of each column by name, without a saved index or nameless empty columns."""
    nameless = [bool(_NAMELESS.fullmatch(name)) for name in header]
    kept = [j for j, column in enumerate(cells) if not nameless[j] or not _is_blank(column)]
    while any(header) and len(kept) > 1 and nameless[kept[0]] and _is_index(cells[kept[0]]):
        kept.pop(0)
    given = [unguarded(name, is_name=True) for name in header]
    positions: dict[str, int] = {}
    for k, j in enumerate(kept):
        name = f"x{k}" if nameless[j] else given[j]
        if nameless[j] or name in positions:
            name = free_name(name, [*given, *positions])
            if not nameless[j]:
                warn(f"more than one column is called {given[j]!r}; column {j + 1} was read as {name!r}")
        positions[name] = j
    return positions


def _is_blank(column: Any) -> bool:
    return bool((column == "" if column.dtype == _TEXT else np.isnan(column)).all())


def _is_index(column: Any) -> bool:
    """Whole numbers: distinct ones, or the runs 0, 1, 2, ... of frames that were joined."""
    values = cast(column, np.int64) if column.dtype == _TEXT else column
    if values is None or values.dtype.kind != "i" or values.min() < 0:
        return False
    return len(np.unique(values)) == len(values) or bool(((np.diff(values) == 1) | (values[1:] == 0)).all())


def _counts_rows(values: Any) -> bool:
    return values.dtype.kind == "i" and values[0] in (0, 1) and bool((np.diff(values) == 1).all())
