"""The thin layer that lets a NumPy function take pandas, xarray and dask input."""

from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from copulorpe.deferred import da, xr
from copulorpe.errors import InputError
from copulorpe.execution.rows import BLOCK_ROWS, ship
from copulorpe.execution.threads import serial_blas, thread_map
from copulorpe.frames.alignment import aligned
from copulorpe.frames.columns import as_floats, has_names, is_frame, is_instance, is_lazy, named_columns, pick
from copulorpe.numerics.arrays import Array, common_shape

# Takes one array for each column. They broadcast against one another, and so does the result.
PointFunction = Callable[[Sequence[Array]], Array]


def point_columns(points: Any, names: Sequence[str]) -> list[Any]:
    """The model's columns of `points`: by name if it has names, else by position along the last axis."""
    if is_instance(points, "pandas", "Series") and _names_columns(points.index, names):
        points = points.to_dict()
    if has_names(points):
        available = named_columns(points)
        unnamed = is_frame(points) and list(points.columns) == list(range(len(names)))
        columns = list(available.values()) if unnamed and names[0] not in available else pick(available, names)
        return list(aligned(dict(zip(names, columns)), broadcast=True).values())
    if is_instance(points, "xarray", "DataArray"):
        labels = {dim: points.indexes[dim] for dim in reversed(points.dims) if dim in points.indexes}
        # Text may label the rows too, so a dimension that holds the model's names comes before the last one.
        dims = [dim for dim, index in labels.items() if index.dtype.kind == "O" and index.isin(names).any()]
        for dim in dims or points.dims[-1:]:
            if dim in labels and _names_columns(labels[dim], names, points.ndim):
                places = {str(label): j for j, label in enumerate(labels[dim])}
                return [points.isel({dim: j}, drop=True) for j in pick(places, names)]
    elif not is_lazy(points):
        points = as_floats(points)
    if len(names) == 1 and (points.ndim < 2 or points.shape[-1] != 1):
        return [points]
    if points.ndim == 0 or points.shape[-1] != len(names):
        raise InputError(
            f"the points have shape {points.shape}; give {len(names)} values a row, for {', '.join(names)}"
        )
    if is_instance(points, "xarray", "DataArray"):
        return [points.isel({points.dims[-1]: j}, drop=True) for j in range(len(names))]
    return [points[..., j] for j in range(len(names))]


def _names_columns(labels: Any, names: Sequence[str], ndim: int = 1) -> bool:
    """Whether an index names columns, rightly or wrongly, and neither counts them nor labels the values of one."""
    is_text = labels.inferred_type == "string"
    if len(names) == 1 and (ndim == 1 or len(labels) > 1):
        return (is_text or len(labels) == 1) and names[0] in map(str, labels)
    shared = set(names) & set(map(str, labels))
    return is_text or len(shared) == len(names) or (bool(shared) and list(labels) != list(range(len(labels))))


def evaluate(function: PointFunction, columns: Sequence[Any], name: str, extra: int | None = None) -> Any:
    """Apply `function` to columns of any kind. xarray gives a DataArray, and dask stays lazy.

    If the function returns `extra` values a point, they lie along a last axis called "column".
    """
    columns = list(aligned({f"argument {k}": x for k, x in enumerate(columns, 1)}, broadcast=True).values())
    if not any(is_instance(column, "xarray", "DataArray") for column in columns):
        return _evaluate_arrays(function, extra, *columns)
    result = xr.apply_ufunc(
        partial(_evaluate_arrays, function, extra),
        *(as_floats(column) if is_instance(column, "pandas", "Series") else column for column in columns),
        dask="allowed",
        keep_attrs=False,
        output_core_dims=[[] if extra is None else ["column"]],
    )
    coords = {k: v for c in columns for k, v in getattr(c, "coords", {}).items() if k in result.coords}
    return result.assign_coords(coords).rename(name)


def _evaluate_arrays(function: PointFunction, extra: int | None, *columns: Any) -> Any:
    if not any(map(is_lazy, columns)):
        return _evaluate_in_blocks(function, [as_floats(column) for column in columns])[()]
    columns = tuple(
        c.astype(float).to_dask_array() if is_instance(c, "dask.dataframe", "Series") else c for c in columns
    )
    arrays = [c if is_lazy(c) else da.asarray(as_floats(c)) for c in columns]
    axes = tuple(range(max(a.ndim for a in arrays)))
    known = not any(np.isnan(a.size) for a in arrays)
    return da.blockwise(
        _evaluate_chunk,
        axes if extra is None else (*axes, len(axes)),
        ship(function),
        None,
        *(item for a in arrays for item in (a, axes[len(axes) - a.ndim :])),
        new_axes={} if extra is None else {len(axes): extra},
        align_arrays=known,
        meta=np.empty((0,) * (len(axes) + (extra is not None))),
    )


def _evaluate_chunk(function: PointFunction, *columns: Any) -> Array:
    with serial_blas():
        return _evaluate_in_blocks(function, [as_floats(column) for column in columns], threads=False)


def _evaluate_in_blocks(function: PointFunction, columns: list[Array], threads: bool = True) -> Array:
    """Cut the first axis into blocks, so that temporaries stay small however many points there are."""
    try:
        shape = common_shape(columns)
    except ValueError:
        raise InputError(f"the columns have shapes {[c.shape for c in columns]}; make them equal") from None
    size = int(np.prod(shape))
    if size <= BLOCK_ROWS or shape[0] == 1:
        return np.asarray(function(columns))
    step = -(-shape[0] // -(-size // BLOCK_ROWS))

    def run(first: int) -> Array:
        whole = [c.ndim < len(shape) or len(c) == 1 for c in columns]
        return function([c if keep else c[first : first + step] for c, keep in zip(columns, whole)])

    firsts = range(0, shape[0], step)
    return np.concatenate(list(thread_map(run, firsts, "evaluating") if threads else map(run, firsts)))


def free_name(wanted: str, taken: Collection[str]) -> str:
    """`wanted`, with underscores added until no column has that name."""
    while wanted in taken:
        wanted += "_"
    return wanted


def unit_attrs(units: str) -> dict[str, str]:
    return {"units": units} if units else {}


def as_dataset(columns: Mapping[str, Any], units: Sequence[str], attrs: Mapping[str, Any] | None = None) -> Any:
    """Rows as a Dataset along the dimension "sample"."""
    dim = free_name("sample", columns)
    variables = {name: (dim, values, unit_attrs(u)) for (name, values), u in zip(columns.items(), units)}
    return xr.Dataset(variables, attrs=attrs)
