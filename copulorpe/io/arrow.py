"""Reading Parquet and Feather, through pyarrow. Parquet files and folders are read a few row groups at a time."""

import json
import re
from collections.abc import Iterable, Iterator, Mapping
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from copulorpe.errors import InputError, require
from copulorpe.frames.columns import distinct_names
from copulorpe.frames.labelled import unit_attrs
from copulorpe.io.datasets import (
    Columns,
    Piece,
    chosen_names,
    chunk_rows,
    in_counting_order,
    joined_pieces,
    row_dataset,
)
from copulorpe.io.dtypes import BOOLS, EXACT_IN_DOUBLES, as_text, category_attrs
from copulorpe.io.formats import ARROW_STREAM, first_bytes, is_parquet

SAVED_INDEX = re.compile(r"__index_level_\d+__|__null_dask_index__")
KEPT_ATTRS = ("units", "categories")


def read_feather(path: Path, columns: Columns) -> xr.Dataset:
    pa = require("pyarrow", "parquet", "reading Feather")
    from pyarrow.compute import min_max

    table = whole_table(path, "feather")
    values = {}
    for name in _table_columns(table.schema, columns):
        column = table[name]
        ends = min_max(column).as_py().values() if pa.types.is_integer(column.type) else ()
        values[name] = _to_numpy(column, _plain_type(column.type, column.null_count > 0, _are_large(ends)))
    return _as_dataset(values, table.schema, table, columns)


def whole_table(path: Path, kind: str, columns: Columns = None) -> Any:
    """A Parquet or Feather file as Arrow holds it."""
    import pyarrow as pa
    from pyarrow import feather, parquet

    if kind == "parquet":
        return parquet.ParquetFile(path).read(columns)
    is_stream = first_bytes(path).startswith(ARROW_STREAM)
    return pa.ipc.open_stream(path.read_bytes()).read_all() if is_stream else feather.read_table(path)


def read_parquet(path: Path, columns: Columns, *, lazy: bool) -> xr.Dataset:
    pa = require("pyarrow", "parquet", "reading Parquet")
    import pyarrow.dataset as ds
    from pyarrow.fs import LocalFileSystem

    path = path.absolute()
    options = ds.FileSystemFactoryOptions(str(path), ds.HivePartitioning.discover() if path.is_dir() else None)
    factory = ds.FileSystemDatasetFactory(LocalFileSystem(), _files_in(path), ds.ParquetFileFormat(), options)
    partitions = factory.inspect_schemas()[-1]
    files = list(factory.finish(partitions).get_fragments())
    distinct_names(files[0].physical_schema.names)
    # A key of the folders may be in the files too, where its type is known and not guessed.
    schema = pa.unify_schemas([file.physical_schema for file in files], promote_options="permissive")
    schema = pa.unify_schemas([schema, pa.schema(key for key in partitions if key.name not in schema.names)])
    names = _table_columns(schema, columns)
    keys = [ds.get_partition_keys(file.partition_expression) for file in files]
    for file, known in zip(files, keys):
        if absent := [name for name in names if name not in file.physical_schema.names and name not in known]:
            raise InputError(f"{file.path} has no column {absent[0]!r}; choose the shared ones with columns=")
    gaps, large = _gaps_and_large_numbers(files)
    gaps |= {name for known in keys for name, value in known.items() if value is None}
    types = {name: _plain_type(schema.field(name).type, name in gaps, name in large) for name in names}
    pieces = [piece for file, known in zip(files, keys) for piece in _pieces(file, known, types)]
    dtypes = {name: _to_numpy(pa.nulls(0, kind), kind).dtype for name, kind in types.items()}
    coded = [
        field.name for field in files[0].physical_schema if field.name in names and pa.types.is_dictionary(field.type)
    ]
    head = files[0].head(1, columns=coded) if coded else None
    return _as_dataset(joined_pieces(pieces, dtypes, lazy), schema, head, columns)


def _files_in(path: Path) -> list[str]:
    if not path.is_dir():
        return [str(path)]
    files = [
        str(file)
        for file in path.rglob("*")
        if not any(part.startswith((".", "_")) and "=" not in part for part in file.relative_to(path).parts)
        and is_parquet(file)
    ]
    if not files:
        raise InputError("the folder holds no Parquet files and is no Zarr store; name a file, or a pattern with *")
    return in_counting_order(files)


def _table_columns(schema: Any, columns: Columns) -> list[str]:
    from pyarrow.types import is_nested

    names = [name for name in distinct_names(schema.names) if not SAVED_INDEX.fullmatch(name)]
    stored = {field.name: getattr(field.type, "storage_type", field.type) for field in schema}
    return chosen_names(names, columns, lambda name: not is_nested(stored[name]))


def _as_dataset(values: Mapping[str, Any], schema: Any, head: Any, columns: Columns) -> xr.Dataset:
    """The columns with their units and levels. `head` has the first rows of those that are dictionary-encoded."""
    from pyarrow import types

    # pandas saves a frame's attributes in one place, and pyarrow in another.
    frame_attrs = json.loads((schema.metadata or {}).get(b"PANDAS_ATTRS", b"{}"))
    listed = ((schema.pandas_metadata or {}).get("attributes", {}) | frame_attrs).get("units")
    attrs = {name: unit_attrs(listed.get(name, "") if isinstance(listed, dict) else "") for name in values}
    for field in map(schema.field, values):
        own = field.metadata or {}
        if types.is_boolean(field.type) and values[field.name].dtype.kind == "f":
            attrs[field.name] |= BOOLS
        elif types.is_dictionary(field.type) and head and field.name in head.column_names:
            levels = _to_numpy(head[field.name].chunk(0).dictionary, _plain_type(field.type, False, False))
            is_enum = any(key.startswith(b"_PL_ENUM") for key in own)  # Older polars says it only so.
            attrs[field.name] |= category_attrs(levels, field.type.ordered or is_enum)
        attrs[field.name] |= {key: own[key.encode()].decode() for key in KEPT_ATTRS if key.encode() in own}
    index = [name for name in (schema.pandas_metadata or {}).get("index_columns", ()) if name in list(values)]
    return row_dataset(values, attrs).set_coords(index if not columns and len(index) < len(values) else [])


def _gaps_and_large_numbers(files: Iterable[Any]) -> tuple[set[str], set[str]]:
    """The columns that may hold nulls, and those with whole numbers beyond the doubles, by the files' statistics."""
    gaps, large = set(), set()
    for metadata in (file.metadata for file in files):
        for j, column in enumerate(map(metadata.schema.column, range(metadata.num_columns))):
            if column.max_definition_level and column.physical_type not in ("DOUBLE", "FLOAT", "BYTE_ARRAY"):
                for part in (metadata.row_group(k).column(j).statistics for k in range(metadata.num_row_groups)):
                    if part is None or not part.has_null_count or part.null_count:
                        gaps.add(column.path)
                    if part is not None and part.has_min_max and _are_large([part.min_raw, part.max_raw]):
                        large.add(column.path)
    return gaps, large


def _are_large(ends: Iterable[Any]) -> bool:
    return any(isinstance(end, int) and abs(end) > EXACT_IN_DOUBLES for end in ends)


def _plain_type(kind: Any, has_gaps: bool, is_large: bool) -> Any:
    """The Arrow type that gives every chunk of a column the same plain dtype. A decimal stands for `int` objects."""
    import pyarrow as pa

    kind = kind.value_type if pa.types.is_dictionary(kind) else kind
    if pa.types.is_integer(kind) and has_gaps and is_large:
        return pa.decimal128(20)
    is_whole = pa.types.is_integer(kind) or pa.types.is_boolean(kind)
    if (is_whole and has_gaps) or pa.types.is_decimal(kind) or pa.types.is_null(kind):
        return pa.float64()
    if pa.types.is_time(kind) or pa.types.is_string_view(kind):
        return pa.large_string()
    return pa.timestamp("ms") if pa.types.is_date(kind) else pa.large_binary() if kind == pa.binary_view() else kind


def _to_numpy(column: Any, kind: Any) -> Any:
    import pyarrow as pa

    if pa.types.is_decimal(kind):
        return np.array([np.nan if value is None else int(value) for value in column.to_pylist()], object)
    if pa.types.is_dictionary(column.type):  # Arrow cannot look up the views that polars writes.
        column = column.cast(pa.dictionary(pa.int64(), _plain_type(column.type, False, False)))
    if pa.types.is_decimal(column.type):  # A direct cast can miss the double that the digits spell.
        column = column.cast(pa.string())
    values = column.cast(kind, safe=False).to_numpy(zero_copy_only=False)
    # The numbers that store an extension type, such as a period of pandas, are no measurements.
    return as_text(values) if values.dtype.kind == "O" or hasattr(kind, "storage_type") else values


def _pieces(file: Any, keys: Mapping[str, Any], types: Mapping[str, Any]) -> Iterator[Piece]:
    """Runs of small row groups, and stretches of those too large for a chunk, each with its number of rows."""
    size = chunk_rows(len(types))
    runs: list[tuple[list[int], int]] = [([], 0)]
    for group in file.row_groups:
        groups, rows = runs.pop() if runs[-1][1] + group.num_rows <= size else ([], 0)
        runs.append(([*groups, group.id], rows + group.num_rows))
    for groups, rows in runs:
        for k, start in enumerate(range(0, rows, 2 * size)):
            stretch = (k, 2 * size) if rows > 2 * size else None
            yield partial(_read_piece, file.path, groups, stretch, keys, types), min(2 * size, rows - start)


def _read_piece(
    path: str, groups: list[int], stretch: tuple[int, int] | None, keys: Mapping[str, Any], types: Mapping[str, Any]
) -> dict[str, Any]:
    import pyarrow as pa
    import pyarrow.parquet as pq

    try:
        with pq.ParquetFile(path, buffer_size=1 << 20, pre_buffer=False) as file:
            stored = [name for name in types if name in file.schema_arrow.names]
            if stretch is None:
                table = file.read_row_groups(groups, stored, use_threads=False)
            else:  # A row group can only be decoded from its start.
                table = next(islice(file.iter_batches(stretch[1], groups, stored, use_threads=False), stretch[0], None))
    except (OSError, pa.ArrowException) as error:
        raise InputError(f"{path} is damaged or gone ({error}); copy or write it again") from error
    return {n: _to_numpy(table[n] if n in stored else pa.repeat(keys[n], len(table)), types[n]) for n in types}
