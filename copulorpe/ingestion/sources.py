"""Turning a user's data into raw blocks of rows, without computing anything that is lazy."""

import os
from collections.abc import Sequence
from typing import Any

import numpy as np

from copulorpe.errors import InputError, warn
from copulorpe.execution.rows import Block, Rows
from copulorpe.frames.columns import (
    as_floats,
    has_names,
    is_instance,
    is_lazy,
    is_numeric,
    named_columns,
    pick,
    units_of,
)


def open_source(data: Any, columns: Any, weights: Any) -> tuple[tuple[str, ...], tuple[str, ...], Rows]:
    """The names, units and rows of the columns to fit."""
    if isinstance(data, str | os.PathLike):
        from copulorpe.io.tables import read_table

        needed = None if columns is None else [*np.atleast_1d(columns), *[weights] * isinstance(weights, str)]
        data = read_table(data, columns=needed and list(dict.fromkeys(map(str, needed))))
    available = named_columns(data)
    if isinstance(columns, str):
        columns = [columns]
    if columns is None:
        names = _default_names(data, available, weights)
    else:
        by_place = not has_names(data) and all(isinstance(c, int | np.integer) for c in columns)
        names = [f"x{name}" if by_place else str(name) for name in columns]
        if not (has_names(data) or by_place) and len(names) == len(available) and not set(names) & set(available):
            available = dict(zip(names, available.values()))
    if not names:
        raise InputError("there is no numeric column to fit; give a table of numbers")
    if len(set(names)) < len(names):
        raise InputError(f"a column is named twice in {names}; name each once")
    chosen = pick(available, names)
    units = tuple(units_of(data, name, column) for name, column in zip(names, chosen))
    if weights is not None:
        chosen += pick(available, [weights]) if isinstance(weights, str) else [_aligned(weights, chosen[0])]
    for name, column in zip([*names, "weights"], chosen):
        if not is_numeric(column):
            raise InputError(f"column {name!r} is not numeric (text or dates?); convert it or leave it out")
    return tuple(names), units, _rows([*names, "weights"], chosen, weights is not None)


def _aligned(weights: Any, column: Any) -> Any:
    """A Series of weights follows the data's rows if it has the same labels in another order."""
    if not all(is_instance(series, "pandas", "Series") for series in (weights, column)):
        return weights
    labels = weights.index
    reordered = labels.is_unique and len(labels) == len(column) and column.index.isin(labels).all()
    return weights.reindex(column.index) if reordered and not labels.equals(column.index) else weights


def _default_names(data: Any, available: dict[str, Any], weights: Any) -> list[str]:
    names = [str(name) for name in data.data_vars] if is_instance(data, "xarray", "Dataset") else list(available)
    names = [name for name in names if not (isinstance(weights, str) and name == weights)]
    skipped = [name for name in names if not is_numeric(available[name])]
    if skipped and len(skipped) < len(names):
        warn(f"skipped columns that are not numeric: {', '.join(map(repr, skipped))}")
        return [name for name in names if name not in skipped]
    return names


def _rows(names: Sequence[str], columns: list[Any], weighted: bool) -> Rows:
    columns = [c.data if is_instance(c, "xarray", "DataArray") else c for c in columns]
    if all(is_instance(c, "dask.dataframe", "Series") for c in columns):
        import dask
        import dask.dataframe as dd

        frame = dd.concat([c.rename(str(j)) for j, c in enumerate(columns)], axis=1, ignore_unknown_divisions=True)
        return Rows([dask.delayed(_frame_block)(part, weighted) for part in frame.to_delayed()], lazy=True)
    columns = [c.to_dask_array(lengths=True) if is_instance(c, "dask.dataframe", "Series") else c for c in columns]
    columns = [c if is_lazy(c) else as_floats(c) for c in columns]
    for name, column in zip(names, columns):
        if column.ndim != 1:
            raise InputError(f"column {name!r} has {column.ndim} dimensions; give one value a row")
    columns = [c.copy().compute_chunk_sizes() if np.isnan(c.shape[0]) else c for c in columns]
    for name, column in zip(names, columns):
        if len(column) != len(columns[0]):
            raise InputError(
                f"column {name!r} has {len(column)} rows but {names[0]!r} has {len(columns[0])}; make them equal"
            )
    if not any(map(is_lazy, columns)):
        return Rows([_block(weighted, *columns)])
    import dask
    import dask.array as da

    chunks = next(c.chunks for c in columns if is_lazy(c))
    # Unoptimised, so that columns cut from one array still share the task that reads its chunk.
    pieces = [da.asarray(c).rechunk(chunks).to_delayed(optimize_graph=False) for c in columns]
    return Rows([dask.delayed(_block)(weighted, *part) for part in zip(*pieces)], lazy=True)


def _block(weighted: bool, *columns: Any) -> Block:
    arrays = [as_floats(column) for column in columns]
    return Block(arrays[:-1], arrays[-1]) if weighted else Block(arrays)


def _frame_block(frame: Any, weighted: bool) -> Block:
    return _block(weighted, *(frame[name] for name in frame.columns))
