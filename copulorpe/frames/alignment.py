"""Pairing the rows of Series and DataArrays by their labels, never by position."""

from collections.abc import Hashable, Mapping
from typing import Any, TypeVar

import numpy as np

from copulorpe.errors import InputError
from copulorpe.frames.columns import is_instance

K = TypeVar("K")


def aligned(columns: Mapping[K, Any], *, broadcast: bool = False) -> dict[K, Any]:
    """The same columns, with each labelled one in the order of the first that has labels.

    Whatever has no labels is passed on as it is. All vectors lie along the rows, unless `broadcast` makes differently
    named dimensions different axes. Labels that differ in more than their order are refused, under their key.
    """
    columns = _with_dask_series_aligned(columns)
    dims = {dim for column in columns.values() if is_instance(column, "xarray", "DataArray") for dim in column.dims}
    leaders: dict[Hashable, tuple[K, Any]] = {}
    result = dict(columns)
    lazy = next((name for name, column in columns.items() if _is_dask_series(column)), None)
    # A dask Series cannot be put in another order, so it leads. Its index is no larger than its partner's.
    if lazy is not None and (partners := [labels for x in columns.values() for labels in _labels(x).values()]):
        index = columns[lazy].index.compute()
        if not (_restarts(index) and all(np.array_equal(own, np.arange(len(index))) for own in partners)):
            leaders[None] = lazy, index
    for name, column in columns.items():
        for dim, labels in _labels(column).items():
            is_rows = len(dims) == 1 or (column.ndim == 1 and not broadcast)
            leader, wanted = leaders.setdefault(None if is_rows else dim, (name, labels))
            if labels.equals(wanted):
                continue
            order = _order(labels, wanted)
            if order is None:
                raise _mismatch(name, leader)
            result[name] = column.iloc[order] if dim is None else result[name].isel({dim: order})
    return result


def _mismatch(name: Any, leader: Any) -> InputError:
    return InputError(
        f"the row labels of {name!r} do not match those of {leader!r} one to one; give both the same index (and on "
        "dask the same partitions), or pass plain arrays (.to_numpy()) to pair the rows by position"
    )


def _is_dask_series(column: Any) -> bool:
    return is_instance(column, "dask.dataframe", "Series")


def _restarts(index: Any) -> bool:
    """Whether an index only counts the rows of each partition, as that of a dask frame read from files does."""
    return index.dtype.kind == "i" and bool(np.all((np.diff(index, prepend=-1) == 1) | (index == 0)))


def _with_dask_series_aligned(columns: Mapping[K, Any]) -> Mapping[K, Any]:
    """Each dask Series in the order of the first. Labels are compared partition by partition, when it is computed."""
    series = {name: column for name, column in columns.items() if _is_dask_series(column)}
    if len(series) < 2:
        return columns
    (leader, first), *others = series.items()
    result = dict(columns)
    for name, column in others:
        if _frame_of(column) == _frame_of(first):
            continue
        if first.known_divisions and column.known_divisions and column.divisions != first.divisions:
            if (column.divisions[0], column.divisions[-1]) != (first.divisions[0], first.divisions[-1]):
                raise _mismatch(name, leader)
            column = column.repartition(divisions=list(first.divisions))
        if column.npartitions != first.npartitions:
            raise _mismatch(name, leader)
        result[name] = first.map_partitions(_in_order, column, name, leader, meta=column._meta, align_dataframes=False)
    return result


def _frame_of(series: Any) -> str:
    """The name of the dask frame of which this is a column, or else its own."""
    expression = series.expr
    return str((expression.frame if type(expression).__name__ == "Projection" else expression)._name)


def _in_order(first: Any, part: Any, name: Any, leader: Any) -> Any:
    if part.index.equals(first.index):
        return part
    if (order := _order(part.index, first.index)) is None:
        raise _mismatch(name, leader)
    return part.iloc[order]


def _labels(column: Any) -> dict[Hashable, Any]:
    """The index along each dimension that has one. That of a Series is under None."""
    if is_instance(column, "xarray", "DataArray"):
        return {dim: column.indexes[dim] for dim in column.dims if dim in column.indexes}
    return {None: column.index} if is_instance(column, "pandas", "Series") else {}


def _order(labels: Any, wanted: Any) -> Any:
    if len(labels) != len(wanted) or labels.nlevels != wanted.nlevels or not (labels.is_unique and wanted.is_unique):
        return None
    order = labels.get_indexer(wanted)
    return order if (order >= 0).all() else None
