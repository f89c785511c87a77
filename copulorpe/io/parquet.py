"""Reading Parquet files and folders a few row groups at a time, and writing them."""

import json
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from copulorpe.errors import InputError, require, warn
from copulorpe.io.datasets import chosen_names, chunk_rows, lazy_columns, row_dataset
from copulorpe.io.formats import PARQUET_SUFFIXES

_SAVED_INDEX = re.compile(r"__index_level_\d+__|__null_dask_index__")


@dataclass(frozen=True)
class _Piece:
    """Whole row groups of one file or, with `batch`, one stretch of a group too large for a chunk."""

    path: str
    groups: tuple[int, ...]
    rows: int
    keys: Mapping[str, Any]
    batch: tuple[int, int] | None = None


def read_parquet(path: Path, columns: Sequence[str] | None, *, lazy: bool) -> xr.Dataset:
    pa = require("pyarrow", "parquet", "reading Parquet")
    import pyarrow.dataset as ds

    path = path.absolute()
    if path.is_dir():
        source = ds.dataset(_files_in(path), format="parquet", partitioning="hive", partition_base_dir=str(path))
    else:
        source = ds.dataset([str(path)], format="parquet")
    files = list(source.get_fragments())
    schema = pa.unify_schemas([source.schema, *(file.physical_schema for file in files)], promote_options="permissive")
    names = _table_columns(schema, columns)
    keys = [ds.get_partition_keys(file.partition_expression) for file in files]
    gaps = set()
    for file, known in zip(files, keys):
        if absent := [name for name in names if name not in file.physical_schema.names and name not in known]:
            raise InputError(f"{file.path} has no column {absent[0]!r}; choose the shared ones with columns=")
        gaps |= _columns_with_gaps(file.metadata) | {name for name, value in known.items() if value is None}
    dtypes = {name: _dtype(schema.field(name).type, name in gaps) for name in names}
    pieces = [piece for file, known in zip(files, keys) for piece in _pieces(file, known, chunk_rows(len(names)))]
    reads = [partial(_read_piece, piece, dtypes) for piece in pieces]
    if lazy:
        values = lazy_columns(reads, [piece.rows for piece in pieces], dtypes)
    else:
        parts = [read() for read in reads]
        values = {n: np.concatenate([np.empty(0, dtypes[n]), *(part.pop(n) for part in parts)]) for n in names}
    return row_dataset(values, _units(schema))


def _files_in(folder: Path) -> list[str]:
    files = [
        str(file)
        for file in folder.rglob("*")
        if not any(part.startswith((".", "_")) and "=" not in part for part in file.relative_to(folder).parts)
        and file.is_file()
        and (file.suffix.lower() in PARQUET_SUFFIXES or _starts_as_parquet(file))
    ]
    if not files:
        raise InputError("the folder holds no Parquet files and is no Zarr store; give the path of a table")
    # In the order of counting: part.2 before part.10.
    return sorted(files, key=lambda name: re.sub(r"\d+", lambda digits: digits[0].zfill(20), name))


def _starts_as_parquet(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(4) == b"PAR1"


def _table_columns(schema: Any, columns: Sequence[str] | None) -> list[str]:
    import pyarrow as pa

    names = chosen_names([name for name in schema.names if not _SAVED_INDEX.fullmatch(name)], columns)
    nested = [name for name in names if pa.types.is_nested(schema.field(name).type)]
    if nested and (columns is not None or nested == names):
        raise InputError(f"column {nested[0]!r} holds lists or records; flatten it, or choose others with columns=")
    if nested:
        warn(f"skipped columns that hold lists or records: {', '.join(map(repr, nested))}")
    return [name for name in names if name not in nested]


def _columns_with_gaps(metadata: Any) -> set[str]:
    """The columns that may hold nulls, by the file's own statistics."""
    gaps = set()
    for j in range(metadata.num_columns):
        column = metadata.schema.column(j)
        if column.max_definition_level and column.physical_type not in ("DOUBLE", "FLOAT", "BYTE_ARRAY"):
            counts = (metadata.row_group(k).column(j).statistics for k in range(metadata.num_row_groups))
            if any(count is None or not count.has_null_count or count.null_count for count in counts):
                gaps.add(column.path)
    return gaps


def _dtype(kind: Any, has_gaps: bool) -> np.dtype[Any]:
    from pyarrow import types

    kind = kind.value_type if types.is_dictionary(kind) else kind
    if types.is_timestamp(kind) or types.is_date(kind):
        return np.dtype(f"M8[{getattr(kind, 'unit', 'ms')}]")
    whole = types.is_integer(kind) or types.is_boolean(kind)
    if types.is_floating(kind) or types.is_duration(kind) or (whole and not has_gaps):
        return np.dtype(kind.to_pandas_dtype())
    return np.dtype(float if whole or types.is_decimal(kind) or types.is_null(kind) else object)


def _pieces(file: Any, keys: Mapping[str, Any], size: int) -> Iterator[_Piece]:
    groups: list[int] = []
    total = 0
    for k in range(file.metadata.num_row_groups):
        rows = file.metadata.row_group(k).num_rows
        if total and total + rows > size:
            yield _Piece(file.path, tuple(groups), total, keys)
            groups, total = [], 0
        if rows > 2 * size:
            for j, start in enumerate(range(0, rows, 2 * size)):
                yield _Piece(file.path, (k,), min(2 * size, rows - start), keys, (j, 2 * size))
        else:
            groups, total = [*groups, k], total + rows
    if total:
        yield _Piece(file.path, tuple(groups), total, keys)


def _read_piece(piece: _Piece, dtypes: Mapping[str, Any]) -> dict[str, Any]:
    import pyarrow as pa
    import pyarrow.parquet as pq

    try:
        with pq.ParquetFile(piece.path, buffer_size=1 << 20, pre_buffer=False) as file:
            stored = [name for name in dtypes if name in file.schema_arrow.names]
            if piece.batch is None:
                table = file.read_row_groups(piece.groups, stored, use_threads=False)
            else:  # A row group can only be decoded from its start.
                index, size = piece.batch
                table = next(islice(file.iter_batches(size, piece.groups, stored, use_threads=False), index, None))
    except (OSError, pa.ArrowException) as error:
        raise InputError(f"{piece.path} is damaged or gone ({error}); copy or write it again") from error
    return {
        name: _to_numpy(table[name] if name in stored else pa.repeat(piece.keys[name], piece.rows), dtype)
        for name, dtype in dtypes.items()
    }


def _to_numpy(column: Any, dtype: Any) -> Any:
    import pyarrow as pa

    if pa.types.is_dictionary(column.type):
        column = column.cast(column.type.value_type)
    if dtype.kind == "O":
        column = column.cast(pa.large_string()).fill_null("")
    elif dtype == np.float64:
        column = column.cast(pa.float64(), safe=False)
    return column.to_numpy(zero_copy_only=False).astype(dtype, copy=False)


def _units(schema: Any) -> dict[str, str]:
    listed = json.loads((schema.metadata or {}).get(b"PANDAS_ATTRS", b"{}")).get("units")
    own = {field.name: field.metadata[b"units"].decode() for field in schema if b"units" in (field.metadata or {})}
    return {**(listed if isinstance(listed, dict) else {}), **own}


def write_parquet(blocks: Iterator[dict[str, Any]], path: Path, units: Mapping[str, str]) -> None:
    pa = require("pyarrow", "parquet", "writing Parquet")
    import pyarrow.parquet as pq

    block = next(blocks)
    schema = pa.schema(
        pa.field(
            name,
            pa.string() if values.dtype.kind == "O" else pa.from_numpy_dtype(values.dtype),
            metadata={"units": units[name]} if units.get(name) else None,
        )
        for name, values in block.items()
    )
    with pq.ParquetWriter(path, schema) as writer:
        writer.write_table(pa.table(block, schema=schema))
        for block in blocks:
            writer.write_table(pa.table(block, schema=schema))
