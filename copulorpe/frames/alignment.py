"""Pairing the rows of Series and DataArrays by their labels, never by position."""

from collections.abc import Hashable, Mapping
from typing import Any, TypeVar

from copulorpe.errors import InputError
from copulorpe.frames.columns import is_instance

K = TypeVar("K")


def aligned(columns: Mapping[K, Any], *, broadcast: bool = False) -> dict[K, Any]:
    """The same columns, with each labelled one in the order of the first that has labels.

    Whatever has no labels is passed on as it is. All vectors lie along the rows, unless `broadcast` makes differently
    named dimensions different axes. Labels that differ in more than their order are refused, under their key.
    """
    dims = {dim for column in columns.values() if is_instance(column, "xarray", "DataArray") for dim in column.dims}
    leaders: dict[Hashable, tuple[K, Any]] = {}
    result = dict(columns)
    for name, column in columns.items():
        for dim, labels in _labels(column).items():
            is_rows = len(dims) == 1 or (column.ndim == 1 and not broadcast)
            leader, wanted = leaders.setdefault(None if is_rows else dim, (name, labels))
            if labels.equals(wanted):
                continue
            order = _order(labels, wanted)
            if order is None:
                raise InputError(
                    f"the row labels of {name!r} do not match those of {leader!r} one to one; give both the same "
                    "index, or pass plain arrays (.to_numpy()) to pair the rows by position"
                )
            result[name] = column.iloc[order] if dim is None else result[name].isel({dim: order})
    return result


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
