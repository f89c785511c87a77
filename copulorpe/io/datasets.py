"""What all readers share: their errors, choosing columns, and putting those together in memory or a chunk at a time."""

import re
from collections import Counter
from collections.abc import Callable, Collection, Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from operator import getitem
from pathlib import Path
from typing import Any, TypeVar
from uuid import uuid4

import numpy as np
import xarray as xr

from copulorpe.deferred import da
from copulorpe.errors import InputError, check_choice, listing, warn
from copulorpe.execution.progress import track
from copulorpe.frames.columns import pick
from copulorpe.frames.labelled import free_name, unit_attrs
from copulorpe.io.dtypes import plain

H = TypeVar("H", bound=Hashable)
# The names that were asked for, or None for all.
Columns = Sequence[str] | None
# A function that reads some rows of each column, and the number of those rows.
Piece = tuple[Callable[[], Mapping[str, Any]], int]

CHUNK_ROWS = 1 << 20  # Enough to hide dask's overhead for each task.
CHUNK_CELLS = 1 << 24  # 128 MB of doubles.


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """One kind of error, naming the file, out of the many that readers raise."""
    try:
        yield
    except InputError as error:
        if str(error).startswith((f"{path} ", f"{path},", f"there is no file at {path}")):
            raise
        raise InputError(f"{path}: {error}") from error.__cause__
    except PermissionError as error:
        raise InputError(f"no permission to read {path}; change its permissions, or copy it") from error
    except (MemoryError, Warning):
        raise
    except Exception as error:  # A damaged file makes each library fail in its own way.
        cause = " ".join(str(error).split())[:200] or type(error).__name__
        raise InputError(
            f"{path} cannot be read ({cause}); it may be cut short or in another format, so copy or save it again"
        ) from error


def chunk_rows(width: int) -> int:
    """Rows in a chunk of a table: fewer when it is wide."""
    return min(CHUNK_ROWS, max(CHUNK_CELLS // max(width, 1), 1))


def in_counting_order(names: Iterable[str]) -> list[str]:
    """Sorted so that part.2 comes before part.10."""
    return sorted(names, key=lambda name: re.sub(r"\d+", lambda digits: digits[0].zfill(20), name))


def chosen_names(
    available: Collection[str], columns: Columns, is_flat: Callable[[str], bool] = lambda _: True, advice: str = ""
) -> list[str]:
    """The columns to read. Those that are not flat are skipped, or refused if asked for or all there is."""
    names = list(available) if columns is None else pick({name: name for name in available}, columns)
    unusable = [name for name in names if not is_flat(name)]
    if unusable and (columns or unusable == names):
        raise InputError(
            f"column {unusable[0]!r} does not hold one value a row; flatten it, or choose others with columns={advice}"
        )
    if unusable:
        warn(f"skipped {len(unusable)} column(s) that do not hold one value a row: {listing(unusable, 5)}")
    return [name for name in names if name not in unusable]


def commonest_shape(shapes: Iterable[H]) -> H:
    """The length, or the dimensions, that most of a file's variables share."""
    counts = Counter(shapes).most_common(2)
    if not counts:
        raise InputError("it has no variable with a dimension; give a file with a table in it")
    if len(counts) > 1 and counts[0][1] == counts[1][1]:
        raise InputError("its variables lie along different dimensions; choose those of one table with columns=")
    return counts[0][0]


def choose_part(option: str, chosen: str | None, parts: Sequence[str]) -> str:
    """The sheet, tree or group that was named, or else the only one."""
    if not parts:
        raise InputError(f"it has no {option} with a table in it; check that it is the right file")
    if chosen is None and len(parts) > 1:
        raise InputError(f"it has the {option}s {listing(parts)}; choose one with {option}=")
    check_choice(option, chosen or parts[0], parts)
    return chosen or parts[0]


def row_dataset(columns: Mapping[str, Any], attrs: Mapping[str, Any] | None = None) -> xr.Dataset:
    """A Dataset of rows. `attrs` has the attributes of any of the columns."""
    row, attrs = free_name("row", columns), attrs or {}
    return xr.Dataset({name: (row, values, attrs.get(name)) for name, values in columns.items()})


def plain_dataset(columns: Mapping[str, Any], units: Mapping[str, str]) -> xr.Dataset:
    """A Dataset of rows from columns of any kind, which are made plain."""
    values, attrs = {}, {}
    for name, column in columns.items():
        values[name], levels = plain(column)
        attrs[name] = unit_attrs(units.get(name, "")) | levels
    if any(v.ndim != 1 for v in values.values()) or len(set(map(len, values.values()))) > 1:
        raise InputError("the columns differ in length or are not flat; give one value a row in each")
    return row_dataset(values, attrs)


def sliced_columns(read: Callable[[int, int], Mapping[str, Any]], length: int, lazy: bool) -> Mapping[str, Any]:
    """The columns of a file from which `read(start, stop)` takes any rows."""
    if not lazy:
        return read(0, length)
    dtypes = {name: values.dtype for name, values in read(0, 0).items()}
    size = chunk_rows(len(dtypes))
    spans = [(start, min(start + size, length)) for start in range(0, length, size)]
    return joined_pieces([(partial(read, start, stop), stop - start) for start, stop in spans], dtypes, lazy)


def joined_pieces(pieces: Sequence[Piece], dtypes: Mapping[str, Any], lazy: bool) -> dict[str, Any]:
    """Whole columns, or dask arrays with a chunk for each piece, which is read once for all of them."""
    if not (lazy and pieces):
        parts = [dict(read()) for read, _ in track(pieces, "reading")]
        return {n: np.concatenate([np.empty(0, dtypes[n]), *(part.pop(n) for part in parts)]) for n in dtypes}
    from dask.highlevelgraph import HighLevelGraph

    reads, lengths = zip(*pieces)
    source = f"read-table-{uuid4().hex}"
    tasks: Any = {(source, k): (read,) for k, read in enumerate(reads)}
    columns = {}
    for j, (name, dtype) in enumerate(dtypes.items()):
        key = f"column-{j}-{source}"
        cuts: Any = {(key, k): (getitem, (source, k), name) for k in range(len(reads))}
        graph = HighLevelGraph({source: tasks, key: cuts}, {source: set(), key: {source}})
        columns[name] = da.Array(graph, key, (lengths,), meta=np.empty(0, dtype))
    return columns
