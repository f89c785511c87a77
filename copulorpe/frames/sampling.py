"""Lazy samples. Each chunk has its own seed, so any worker can draw it, at any time, with the same result."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from copulorpe.deferred import da
from copulorpe.errors import check_size
from copulorpe.execution.rows import ship
from copulorpe.execution.threads import serial_blas
from copulorpe.frames.grids import MAX_CHUNKS
from copulorpe.numerics.arrays import Array


def seeds(rng: np.random.Generator, count: int) -> list[int]:
    """Seeds for so many independent draws."""
    return rng.integers(2**63, size=count).tolist()


def chunk_sizes(count: int, rows: int) -> list[int]:
    """`count` rows cut into chunks of `rows`. More chunks than dask can handle are refused."""
    check_size("a lazy sample", [count], "draw fewer rows, or use larger chunks", MAX_CHUNKS * rows)
    return [min(rows, count - first) for first in range(0, count, rows)]


def lazy_draws(
    draw: Callable[..., Array], width: int, sizes: Sequence[int], rng: np.random.Generator, *conditions: Any
) -> Any:
    """A dask array with `width` columns along its first axis, whose chunks are `draw(size, seed, *conditions)`.

    Each condition is a dask vector with chunks of these `sizes`, and `draw` gets one chunk of it.
    """
    jobs = da.from_array(np.column_stack([sizes, seeds(rng, len(sizes))]), chunks=(1, 2))
    arguments = [ship(draw), None, jobs, "rj", *(item for condition in conditions for item in (condition, "r"))]
    layout = {"new_axes": {"c": width}, "adjust_chunks": {"r": tuple(sizes)}, "align_arrays": False}
    return da.blockwise(_draw_chunk, "cr", *arguments, concatenate=True, meta=np.empty((0, 0)), **layout)


def _draw_chunk(draw: Callable[..., Array], job: Array, *conditions: Array) -> Array:
    with serial_blas():
        return draw(*job[0].tolist(), *conditions)
