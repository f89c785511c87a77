"""Lazy grids of a density, with dimensions named after the columns."""

import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from copulorpe.deferred import da, xr
from copulorpe.errors import InputError, check_size
from copulorpe.frames.columns import as_floats, pick
from copulorpe.frames.labelled import PointFunction, evaluate, free_name, unit_attrs
from copulorpe.numerics.arrays import Array, along

CHUNK_CELLS = 1 << 21  # 16 MB, so that the temporaries of a few chunks at once stay small.
MAX_CHUNK_CELLS = 1 << 27  # 1 GB, for chunks of the user's own choice.
MAX_CHUNKS = 250_000  # Beyond this, dask's graph itself takes gigabytes.
MAX_AXIS_POINTS = 10**8  # Coordinates are held in memory.
MAX_DIMENSIONS = 32  # NumPy broadcasts no more.


def grid_axes(
    points: Any,
    names: Sequence[str],
    default_axis: Callable[[int, int], Array],
    default_size: int,
    limit: int = MAX_CHUNKS * MAX_CHUNK_CELLS,
    encode: Callable[[int, Any], Any] = lambda _, coordinates: coordinates,
) -> dict[str, Array]:
    """Resolve a number of points or coordinates: for all axes, for each in order, or for each by name.

    More than `limit` cells are refused before any axis is made. The default suits a lazy grid. `encode` turns the
    coordinates of a column, such as labels, into numbers.
    """
    if isinstance(points, Mapping):
        wanted = dict(zip(pick({name: name for name in names}, points), points.values()))
        wanted |= {name: default_size for name in names if name not in wanted}
    elif isinstance(points, tuple | list) and len(points) == len(names) > 1 and not isinstance(points[0], float):
        wanted = dict(zip(names, points))
    else:
        wanted = dict.fromkeys(names, points)
    counts = {name: int(axis) for name, axis in wanted.items() if isinstance(axis, int | np.integer) and axis > 0}
    wanted = {name: axis if name in counts else encode(names.index(name), axis) for name, axis in wanted.items()}
    for name, axis in wanted.items():
        if name not in counts and not ((isinstance(axis, range) or as_floats(axis).ndim == 1) and len(axis)):
            raise InputError(f"the grid axis of {name!r} must be a positive count or a list of coordinates")
    shape = [counts.get(name) or len(axis) for name, axis in wanted.items()]
    check_size("a grid axis", [max(shape, default=0)], "use fewer points", MAX_AXIS_POINTS)
    check_size("a grid", shape, "use fewer points, or a subset of the columns or a conditional", limit)
    return {
        name: default_axis(names.index(name), counts[name]) if name in counts else np.array(as_floats(axis))
        for name, axis in wanted.items()
    }


def lazy_grid(
    density: PointFunction,
    names: Sequence[str],
    units: Sequence[str],
    axes: Mapping[str, Array],
    chunks: Any,
    attrs: Mapping[str, Any],
) -> Any:
    """A dask-backed DataArray of `density`. Each chunk is computed from its own stretch of each axis."""
    shape = [len(axis) for axis in axes.values()]
    sizes = _chunk_sizes(chunks, list(axes), shape)
    chunk_count = math.prod(-(-n // size) for n, size in zip(shape, sizes))
    if chunk_count > MAX_CHUNKS or len(shape) > MAX_DIMENSIONS or math.prod(sizes) > MAX_CHUNK_CELLS:
        raise InputError(
            f"a grid of {math.prod(shape):.3g} cells in {chunk_count:.3g} chunk(s) is too large; use fewer "
            "points, chunks='auto', or the grid of a subset of the columns or of a conditional"
        )
    lazy_axes = {
        name: da.from_array(along(axis, k, len(axes)), chunks=sizes[k]) for k, (name, axis) in enumerate(axes.items())
    }
    # Dask warns when a result has many more chunks than its inputs, which is the very point of a grid.
    with warnings.catch_warnings(action="ignore", category=da.PerformanceWarning):
        values = evaluate(density, [lazy_axes[name] for name in names], "density")
    coords = {name: (name, axes[name], unit_attrs(u)) for name, u in zip(names, units)}
    per = " ".join(f"({u})" if not u.isalnum() else u for u in units if u)
    attrs = {**attrs, **unit_attrs(f"1/({per})" if per else "")}
    return xr.DataArray(values, coords, list(axes), free_name("density", names), attrs)


def relabelled(grid: Any, labels: Mapping[str, Any]) -> Any:
    """The grid with other coordinates, such as the labels that its numbers stood for."""
    return grid.assign_coords({name: (name, values, grid[name].attrs) for name, values in labels.items()})


def _chunk_sizes(chunks: Any, names: list[str], shape: list[int]) -> list[int]:
    sizes = list(shape)
    while math.prod(sizes) > CHUNK_CELLS:
        longest = int(np.argmax(sizes))
        sizes[longest] = -(-sizes[longest] // 2)
    if isinstance(chunks, Mapping) and set(map(str, chunks)) <= set(names):
        by_name = {str(name): size for name, size in chunks.items()}
        wanted = [by_name.get(name, "auto") for name in names]
    else:
        wanted = list(chunks) if isinstance(chunks, tuple | list) else [chunks] * len(names)
    valid = [(isinstance(c, int | np.integer) and (c > 0 or c == -1)) or c == "auto" for c in wanted]
    if len(wanted) != len(names) or not all(valid):
        raise InputError(f"chunks is {chunks!r}; give 'auto', a size, or a size for each of {names}")
    return [auto if c == "auto" else n if c == -1 else min(c, n) for c, auto, n in zip(wanted, sizes, shape)]
