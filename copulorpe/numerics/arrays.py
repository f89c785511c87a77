"""Array types and helpers, and the table search under every look-up and every binning pass."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from copulorpe.numerics.pointwise import where

Array = NDArray[Any]

# A few searches are quickest one by one. Many are taken so many at a time, to stay in the processor's cache.
_FEW_SEARCHES = 1000
_MOST_SEARCHES = 1 << 16
_BUCKETS_AN_EDGE = 32

# The C library of Linux hands freed arrays back to the system, and fetching them again can cost more than the
# arithmetic on them. It stops doing so for sizes below that of any block that it has once freed, such as this one.
np.empty(30 << 20, np.uint8)


def read_only(array: Array) -> Array:
    """A view that refuses writes. The array itself is left as it was."""
    view = array.view()
    view.setflags(write=False)
    return view


def flat(values: ArrayLike) -> Array:
    """One-dimensional, contiguous doubles."""
    return np.ascontiguousarray(values, dtype=float).reshape(-1)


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


def effective_size(weights: Array) -> float:
    """The number of unweighted points that points with these weights are worth."""
    return float(weights.sum() ** 2 / (weights @ weights))


def log_or_minus_inf(values: Any) -> Array:
    with np.errstate(divide="ignore"):
        return np.log(values)


def find_cells(edges: Array, x: Array) -> Array:
    """The cell of each x among sorted edges. An x beyond them gets an end cell, and NaN the last.

    Many searches share a guide table (Chen and Asau's method). It divides the bulk of x into even buckets, and holds
    the first cell of each. On unsorted x that is ten times as fast as `numpy.searchsorted`.
    """
    inner = edges[1:-1]
    if len(x) <= _FEW_SEARCHES + len(edges):
        return inner.searchsorted(x, "right")
    if len(x) > _MOST_SEARCHES:
        return np.concatenate([find_cells(edges, part) for part in np.array_split(x, -(-len(x) // _MOST_SEARCHES))])
    spaced = x[:: len(x) // 64]
    some = np.sort(spaced)
    low = float(some[1])
    span = float(some[-2]) - low
    # In sorted x, NumPy starts each search from the last.
    if not 1e-300 < span < 1e300 or (some == spaced).all() or np.isnan(x.max()):
        return inner.searchsorted(x, "right")
    buckets = min(_BUCKETS_AN_EDGE * len(edges), len(x) // 2)

    def bucket_of(values: Array) -> Array:
        with np.errstate(over="ignore"):
            places = values - (low - span / 2)
            places *= buckets / (2 * span)
        return places.clip(0, buckets, out=places).astype(int)

    counts = np.bincount(bucket_of(inner), minlength=buckets + 1)
    first_cells = np.cumsum(counts) - counts
    # A bucket that holds several edges is marked, and its points are searched for in the usual way.
    first_cells[counts > 1] = -1
    cells = first_cells.take(bucket_of(x))
    unsettled = np.flatnonzero(cells < 0)
    cells += x >= np.append(inner, np.nan).take(cells)
    cells[unsettled] = inner.searchsorted(x[unsettled], "right")
    return cells


def pick_in_rows(weights: Array, levels: Array) -> Array:
    """For each row of (rows, choices) weights, the choice at each of its (rows or 1, picks) levels from 0 to 1."""
    count, choices = weights.shape
    rows = np.arange(count)[:, None]
    running = np.cumsum(weights + 1e-300, axis=1)
    # With the row's number added, the running shares rise throughout, so that one search serves all rows.
    edges = np.append(0, rows + running / running[:, -1:])
    targets = np.minimum(rows + levels, np.nextafter(rows + 1.0, 0))
    return (find_cells(edges, targets.ravel()).reshape(targets.shape) - rows * choices).clip(0, choices - 1)


def trapezoid_fraction(left: Any, right: Any, share: Any) -> Any:
    """How far across a cell a linear density, from `left` to `right`, has `share` of the cell's mass.

    With a = left / (left + right), this is the root t in [0, 1] of 2 a t + (1 - 2 a) t^2 = share.
    """
    lean = where(left + right > 0, left / (left + right), 0.5)
    divisor = lean + np.sqrt(np.maximum(lean * lean + (1 - 2 * lean) * share, 0.0))
    return where(divisor == 0, 0.0, np.minimum(share / divisor, 1.0))
