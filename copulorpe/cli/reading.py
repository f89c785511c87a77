"""The flags that say how a table file is spelt, and reading the file that a command names."""

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from copulorpe.cli.flags import MANY, NAMES

_OPTIONS = ("delimiter", "decimal", "encoding", "header", "missing_values", "text_columns", "sheet", "tree", "group")
# Compressed columns can grow tenfold in memory.
_STREAMED_BYTES = 100_000_000


def add_reading_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the options of `read_table`. The command adds `file` itself."""
    group = parser.add_argument_group("reading the table (detected unless given)")
    group.add_argument("--delimiter", metavar="CHAR", help=r"between cells; '\t' is a tab, ' ' any run of blanks")
    group.add_argument("--decimal", choices=(".", ","), metavar="MARK", help="'.' or ','")
    group.add_argument("--encoding", metavar="NAME", help="such as cp1252")
    group.add_argument("--header", type=_header, metavar="LINE", help="the line with the names, from 1, or 'none'")
    group.add_argument("--missing-values", **MANY, metavar="CELL", help="more cells that mean a missing value")
    group.add_argument("--text-columns", **NAMES, help="columns to keep as text, such as postcodes")
    group.add_argument("--sheet", metavar="NAME", help="of an Excel workbook")
    group.add_argument("--tree", metavar="NAME", help="of a ROOT file")
    group.add_argument("--group", metavar="NAME", help="of a NetCDF, HDF5 or Zarr file")
    group.add_argument(
        "--lazy",
        action=argparse.BooleanOptionalAction,
        help="read a chunk at a time (default: for folders, files over 100 MB and on a cluster); "
        "text and Excel files are always parsed whole",
    )


def read_input(
    args: argparse.Namespace, columns: Sequence[str] | None = None, saved: Any = None, output: Any = None
) -> Any:
    """Read `args.file` as a Dataset.

    With the `saved` model, its labels are read as it knows them, and the columns that a command only passes on to its
    `output` are read as they are stored.
    """
    from copulorpe.cli.passing import Purpose, read_arrow
    from copulorpe.io.formats import format_to_read
    from copulorpe.io.tables import matching_files, read_files

    path, lazy = Path(args.file).expanduser(), args.lazy
    is_large = path.is_file() and path.stat().st_size > _STREAMED_BYTES
    # Text is in memory once parsed, and is fitted faster from there.
    if lazy is None and (args.scheduler or (is_large and format_to_read(path) not in ("text", "xlsx"))):
        lazy = True
    if args.scheduler and str(path) != "-":
        path = path.absolute()  # The workers run in another folder.
    options = {option: getattr(args, option) for option in _OPTIONS}
    if saved is None:
        return read_files(path, columns, lazy, **options)
    purpose = Purpose.of(saved, columns, getattr(args, "keep", ()), output)
    files = matching_files(path)
    kinds = {"text" if str(file) == "-" else format_to_read(file) if file.is_file() else "" for file in files}
    if kinds == {"text"} and purpose.needs_text:
        options["is_text"] = purpose.is_text
    is_plain_call = not lazy and all(value is None for value in options.values())
    if is_plain_call and path.is_file() and kinds <= {"parquet", "feather"}:
        return read_arrow(path, kinds.pop(), columns, purpose)
    return read_files(path, columns, lazy, **options)


def _header(text: str) -> int | bool:
    if text.lower() == "none":
        return False
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is no line; give its number, counted from 1, or 'none'")
    return int(text)
