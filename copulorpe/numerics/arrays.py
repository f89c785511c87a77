"""Array types, and the compiled table search under every look-up and every binning pass."""

from collections.abc import Callable, Iterable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
F = TypeVar("F", bound=Callable[..., Any])

_BATCH = 64


def compiled(function: F) -> F:
    """Compile on first use, keep the result on disk, and let other threads run meanwhile."""
    return cast(F, numba.njit(cache=True, nogil=True, error_model="numpy")(function))


def flat(values: Any) -> Array:
    """One-dimensional, contiguous, writeable doubles: a single type, so each kernel compiles once."""
    array = np.ascontiguousarray(values, dtype=float).reshape(-1)
    return array if array.flags.writeable else array.copy()


def common_shape(arrays: Iterable[Array]) -> tuple[int, ...]:
    return np.broadcast_shapes(*(a.shape for a in arrays))


def broadcast(*arrays: Array) -> list[Array]:
    """`numpy.broadcast_arrays`, without its views that warn when asked whether they are writeable."""
    shape = common_shape(arrays)
    return [a if a.shape == shape else np.broadcast_to(a, shape) for a in arrays]


def along(values: Array, axis: int, ndim: int) -> Array:
    """Shape a vector so that it broadcasts along one of `ndim` axes."""
    return values.reshape([-1 if k == axis else 1 for k in range(ndim)])


def midpoints(edges: Array) -> Array:
    return edges[:-1] / 2 + edges[1:] / 2


def log_or_minus_inf(values: Any) -> Array:
    with np.errstate(divide="ignore"):
        return np.log(values)


@compiled
def find_cells(edges: Array, x: Array) -> Array:
    """The cell of each x among sorted edges; x beyond them gets an end cell, and NaN the first.

    A batch of searches advances in step and without branches, which makes this several times
    as fast as `numpy.searchsorted` on unsorted x.
    """
    cells = np.zeros(len(x), np.uint32)
    for first in range(0, len(x), _BATCH):
        found, batch = cells[first : first + _BATCH], x[first : first + _BATCH]
        remaining = len(edges) - 1
        while remaining > 1:
            half = np.uint32(remaining // 2)
            for i in range(len(batch)):
                found[i] += half * np.uint32(edges[found[i] + half] <= batch[i])
            remaining -= remaining // 2
    return cells


@compiled
def trapezoid_fraction(left: float, right: float, share: float) -> float:
    """How far across a cell a linear density, from `left` to `right`, has `share` of the cell's mass."""
    if not left + right > 0:
        return share
    left = left / (left + right)
    divisor = left + np.sqrt(max(left * left + (1 - 2 * left) * share, 0.0))
    return min(share / divisor, 1.0) if divisor > 0 else 0.0
