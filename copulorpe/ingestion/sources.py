"""Turning a user's data into raw blocks of rows, without computing anything that is lazy."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from copulorpe.deferred import dask
from copulorpe.errors import InputError, listing, warn
from copulorpe.execution.rows import Block, Rows
from copulorpe.frames.alignment import aligned
from copulorpe.frames.columns import (
    has_names,
    is_instance,
    is_lazy,
    is_numeric,
    is_path,
    named_columns,
    pick,
    units_of,
    with_known_length,
)


def open_source(
    data: Any, columns: Any, extras: Mapping[str, Any], has_kind: Callable[[str], bool], target: Any = None
) -> tuple[tuple[str, ...], tuple[str, ...], Rows]:
    """The names and units of the columns to fit, and raw rows of those columns followed by the `extras`.

    Each extra, such as the weights, is an array or the name of a column that is then not modelled. A column or an
    extra must be numeric unless it `has_kind`. A `target` is the first column, whether or not it is among `columns`.
    """
    first = [] if target is None else [target]
    if columns is not None:
        columns = [columns] if isinstance(columns, str | int) else columns
        columns = [*first, *(name for name in columns if str(name) not in map(str, first))]
    reserved = [str(extra) for extra in extras.values() if _is_name(extra)]
    if is_path(data):
        from copulorpe.io.tables import read_table

        needed = None if columns is None else list(dict.fromkeys(map(str, [*columns, *reserved])))
        data = read_table(data, columns=needed)
    available = named_columns(data)
    if columns is None:
        names = [str(name) for name in data.data_vars] if is_instance(data, "xarray", "Dataset") else list(available)
        first = [f"x{name}" if isinstance(name, int) and not has_names(data) else str(name) for name in first]
        names = _without_text([name for name in names if name not in (*reserved, *first)], available, has_kind, first)
    else:
        by_place = not has_names(data) and all(isinstance(c, int | np.integer) for c in columns)
        names = [f"x{name}" if by_place else str(name) for name in columns]
        if not (has_names(data) or by_place) and len(names) == len(available) and not set(names) & set(available):
            available = dict(zip(names, available.values()))
        # Weights may be modelled too if they are listed, but counts and flags never are.
        unmodelled = [str(extra) for role, extra in extras.items() if _is_name(extra) and role != "weights"]
        names = [name for name in names if name not in unmodelled]
    if not names:
        raise InputError("there is no numeric column to fit; give a table of numbers")
    if len(set(names)) < len(names):
        raise InputError(f"a column is named twice in {names}; name each once")
    chosen = pick(available, names)
    units = tuple(units_of(data, name, column) for name, column in zip(names, chosen))
    chosen += [pick(available, [e])[0] if _is_name(e) else named_columns({"": e})[""] for e in extras.values()]
    for k, (name, column) in enumerate(zip([*names, *extras], chosen)):
        if not (has_kind(name) or is_numeric(column)):
            way_out = "convert it or leave it out" + ", or model it with kinds='auto' in fit" * (k < len(names))
            raise InputError(f"column {name!r} is not numeric (text or dates?); {way_out}")
    labels = [*names, *(f"the {role}" if role in names else role for role in extras)]
    return tuple(names), units, _rows(labels, list(aligned(dict(zip(labels, chosen))).values()))


def _is_name(extra: Any) -> bool:
    return isinstance(extra, str | int | np.integer) and not isinstance(extra, bool)


def _without_text(
    names: list[str], available: Mapping[str, Any], has_kind: Callable[[str], bool], first: list[str]
) -> list[str]:
    """The columns `first`, and then those of the others that can be modelled. If none can, all are kept."""
    skipped = [name for name in names if not (has_kind(name) or is_numeric(available[name]))]
    names = [*first, *names]
    if not 0 < len(skipped) < len(names):
        return names
    warn(f'skipped columns that are not numeric: {listing(skipped)}; fit models them too with kinds="auto"')
    return [name for name in names if name not in skipped]


def _rows(names: Sequence[str], columns: list[Any]) -> Rows:
    attrs = [{"categories": getattr(c, "attrs", {}).get("categories")} for c in columns]
    columns = [c.data if is_instance(c, "xarray", "DataArray") else c for c in columns]
    if all(is_instance(c, "dask.dataframe", "Series") for c in columns):
        import dask.dataframe as dd

        frame = dd.concat([c.rename(str(j)) for j, c in enumerate(columns)], axis=1, ignore_unknown_divisions=True)
        return Rows([dask.delayed(_frame_block)(part) for part in frame.to_delayed()], lazy=True)
    columns = [c if hasattr(c, "dtype") else _from_list(c) for c in columns]
    for name, column in zip(names, columns):
        if column.ndim != 1:
            raise InputError(f"column {name!r} has {column.ndim} dimensions; give one value a row")
    sizes = [_sizes(column) for column in columns]
    for name, size in zip(names, sizes):
        if sum(size) != sum(sizes[0]):
            raise InputError(
                f"column {name!r} has {sum(size)} rows but {names[0]!r} has {sum(sizes[0])}; make them equal"
            )
    if not any(map(is_lazy, columns)):
        return Rows([Block(columns)])
    # A Series cannot be cut anew without losing its dtype, so the first one sets the chunks.
    lazy = [k for k, c in enumerate(columns) if is_lazy(c)]
    chunks = sizes[min(lazy, key=lambda k: not is_instance(columns[k], "dask.dataframe", "Series"))]
    pieces = [_pieces(column, size, chunks) for column, size in zip(columns, sizes)]
    return Rows([dask.delayed(_restored_block)(list(part), attrs) for part in zip(*pieces)], lazy=True)


def _from_list(values: Any) -> Any:
    """NumPy would turn NaN and numbers among text into text."""
    array = np.asarray(values)
    return np.asarray(values, object) if array.dtype.kind == "U" else array


def _sizes(column: Any) -> tuple[int, ...]:
    if is_instance(column, "dask.dataframe", "Series"):
        return tuple(column.map_partitions(len).compute())
    return with_known_length(column).chunks[0] if is_lazy(column) else (len(column),)


def _pieces(column: Any, own: tuple[int, ...], chunks: tuple[int, ...]) -> Any:
    if not is_lazy(column):
        rows, ends = getattr(column, "iloc", column), np.cumsum(chunks)
        return [rows[end - size : end] for size, end in zip(chunks, ends)]
    if is_instance(column, "dask.dataframe", "Series") and own == chunks:
        return column.to_delayed()
    # Unoptimised, so that columns cut from one array still share the task that reads its chunk.
    return with_known_length(column).rechunk((chunks,)).to_delayed(optimize_graph=False)


def _restored_block(columns: Sequence[Any], attrs: Sequence[Mapping[Any, Any]]) -> Block:
    """A dask array cannot be categorical, so `read_table` leaves the levels in its attributes."""
    from copulorpe.io.dtypes import restored

    return Block(list(map(restored, columns, attrs)))


def _frame_block(frame: Any) -> Block:
    return Block([frame[name] for name in frame.columns])
