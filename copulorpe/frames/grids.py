"""Lazy grids of a density, with dimensions named after the columns."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from copulorpe.errors import InputError
from copulorpe.execution.rows import ship
from copulorpe.frames.columns import as_floats
from copulorpe.frames.labelled import PointFunction, evaluate_chunk, free_name, unit_attrs
from copulorpe.numerics.arrays import Array, along

CHUNK_CELLS = 1 << 21
MAX_CHUNKS = 250_000
MAX_DIMENSIONS = 32


def grid_axes(
    points: Any, names: Sequence[str], default_axis: Callable[[int, int], Array], default_size: int
) -> dict[str, Array]:
    """Resolve a number of points or coordinates: for all axes, for each in order, or for each by name."""
    if isinstance(points, Mapping):
        for name in points:
            if name not in names:
                raise InputError(f"unknown column {name!r}; the columns are {', '.join(map(repr, names))}")
        wanted = {**points, **{name: default_size for name in names if name not in points}}
    elif isinstance(points, tuple | list) and len(points) == len(names) > 1 and not isinstance(points[0], float):
        wanted = dict(zip(names, points))
    else:
        wanted = dict.fromkeys(names, points)
    axes = {}
    for name, axis in wanted.items():
        if isinstance(axis, int | np.integer) and axis > 0:
            axes[name] = default_axis(names.index(name), int(axis))
        elif as_floats(axis).ndim == 1 and len(axis):
            axes[name] = np.array(as_floats(axis))
        else:
            raise InputError(f"the grid axis of {name!r} must be a positive count or a list of coordinates")
    return axes


def lazy_grid(
    density: PointFunction,
    names: Sequence[str],
    units: Sequence[str],
    axes: Mapping[str, Array],
    chunks: Any,
    attrs: Mapping[str, Any],
) -> Any:
    """A dask-backed DataArray of `density`. Each chunk is computed from its own stretch of each axis."""
    import dask.array as da
    import xarray as xr

    shape = [len(axis) for axis in axes.values()]
    sizes = _chunk_sizes(chunks, list(axes), shape)
    chunk_count = math.prod(-(-n // size) for n, size in zip(shape, sizes))
    if chunk_count > MAX_CHUNKS or len(shape) > MAX_DIMENSIONS or math.prod(sizes) > 64 * CHUNK_CELLS:
        raise InputError(
            f"a grid of {math.prod(shape):.3g} cells in {chunk_count:.3g} chunk(s) is too large; use fewer "
            "points, chunks='auto', or the grid of a subset of the columns or of a conditional"
        )
    position = [list(axes).index(name) for name in names]
    stretches = [da.from_array(axes[name], chunks=sizes[k]) for name, k in zip(names, position)]
    values = da.blockwise(
        _grid_chunk,
        tuple(range(len(names))),
        *(ship(density), None, tuple(position), None),
        *(item for stretch, k in zip(stretches, position) for item in (stretch, (k,))),
        align_arrays=False,
        meta=np.empty((0,) * len(names)),
    )
    coords = {name: (name, axes[name], unit_attrs(u)) for name, u in zip(names, units)}
    per = " ".join(f"({u})" if not u.isalnum() else u for u in units if u)
    attrs = {**attrs, **unit_attrs(f"1/({per})" if per else "")}
    return xr.DataArray(values, coords, list(axes), free_name("density", names), attrs)


def _chunk_sizes(chunks: Any, names: list[str], shape: list[int]) -> list[int]:
    sizes = list(shape)
    while math.prod(sizes) > CHUNK_CELLS:
        longest = int(np.argmax(sizes))
        sizes[longest] = -(-sizes[longest] // 2)
    if isinstance(chunks, Mapping) and set(chunks) <= set(names):
        wanted = [chunks.get(name, "auto") for name in names]
    else:
        wanted = list(chunks) if isinstance(chunks, tuple | list) else [chunks] * len(names)
    valid = [(isinstance(c, int | np.integer) and (c > 0 or c == -1)) or c == "auto" for c in wanted]
    if len(wanted) != len(names) or not all(valid):
        raise InputError(f"chunks is {chunks!r}; give 'auto', a size, or a size for each of {names}")
    return [auto if c == "auto" else n if c == -1 else min(c, n) for c, auto, n in zip(wanted, sizes, shape)]


def _grid_chunk(density: PointFunction, position: tuple[int, ...], *stretches: Array) -> Array:
    return evaluate_chunk(density, *(along(s, k, len(position)) for s, k in zip(stretches, position)))
