"""Array types, compiled kernels, and the table search under every look-up and every binning pass."""

import functools
import logging
from collections.abc import Callable, Iterable
from typing import Any, TypeVar, overload

import numpy as np
from numpy.typing import ArrayLike, NDArray

from copulorpe.numerics.pointwise import where

Array = NDArray[Any]
F = TypeVar("F", bound=Callable[..., Any])

# Options for a kernel that allocates nothing. It skips reference counts, over which threads would otherwise contend.
LEAF = {"_nrt": False}

_BATCH = 64  # Searches that advance in step: enough to hide the wait for memory.
# A few searches are quickest one by one. Many are taken so many at a time, to stay in the processor's cache.
_FEW_SEARCHES = 1000
_MOST_SEARCHES = 1 << 16
_BUCKETS_AN_EDGE = 32

# The C library of Linux hands freed arrays back to the system, and fetching them again can cost more than the
# arithmetic on them. It stops doing so for sizes below that of any block that it has once freed, such as this one.
np.empty(30 << 20, np.uint8)


@overload
def compiled(function: F, /) -> F: ...
@overload
def compiled(**options: Any) -> Callable[[F], F]: ...
def compiled(function: Any = None, /, **options: Any) -> Any:
    """Compile on first use, keep the result on disk if there is anywhere to, and let other threads run meanwhile.

    Use it bare, or with options of `numba.njit`, as in ``@compiled(fastmath=True)``. Read-only arrays share the
    code compiled for writeable ones, so nothing stops a kernel from writing to them: it must not.
    """
    return functools.partial(_Kernel, options=options) if function is None else _Kernel(function, options)


class _Kernel:
    """A numba function. Its attributes are the dispatcher's, which lets other kernels call and inline it."""

    def __init__(self, function: Callable[..., Any], options: dict[str, Any]) -> None:
        functools.update_wrapper(self, function)
        self._function, self._options = function, {"nogil": True, "error_model": "numpy", **options}

    @functools.cached_property
    def _dispatcher(self) -> Any:
        import numba

        _log_compiling()
        try:
            return numba.njit(**{"cache": True, **self._options})(self._function)
        except RuntimeError:  # Neither the install nor the home folder can be written to.
            return numba.njit(**{**self._options, "cache": False})(self._function)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        # Most arguments are ready as they are, and a small fit makes a thousand of them.
        ready = [a if type(a) is np.ndarray and a.flags.writeable else _writeable(a) for a in args]
        return self._dispatcher(*ready, **kwargs)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._dispatcher, name)

    def __reduce__(self) -> str:
        return self._function.__qualname__


@functools.cache
def _log_compiling() -> None:
    """From now on, log whenever one of our kernels is compiled and not found on disk."""
    from numba.core import event
    from numba.extending import overload, register_jitable

    overload(find_cells, strict=False)(lambda edges, x: lambda edges, x: old_find_cells(edges, x))
    overload(where, strict=False)(lambda c, a, b: lambda c, a, b: a if c else b)
    register_jitable(error_model="numpy")(trapezoid_fraction)

    class Listener(event.Listener):
        def on_start(self, started: Any) -> None:
            if started.data["dispatcher"].py_func.__module__.startswith("copulorpe."):
                is_kept = started.data["dispatcher"].stats.cache_path is not None
                advice = "later runs will be quick" if is_kept else "set NUMBA_CACHE_DIR to do so only once"
                logging.getLogger("copulorpe").info("compiling for this machine; %s", advice)

        def on_end(self, ended: Any) -> None:
            pass

    event.register("numba:compile", Listener())


def _writeable(value: Any) -> Any:
    """Numba compiles anew for each mix of read-only and writeable arrays, so it is shown only one kind."""
    if type(value) is tuple:
        return tuple(map(_writeable, value))
    if not isinstance(value, np.ndarray) or value.flags.writeable:
        return value
    view = value.view()
    try:
        view.setflags(write=True)
    except ValueError:  # The memory itself is read-only.
        return value.copy()
    return view


def read_only(array: Array) -> Array:
    """A view that refuses writes, and that kernels take without a copy. The array itself is left as it was."""
    view = _writeable(array).view()
    view.setflags(write=False)
    return view


def flat(values: ArrayLike) -> Array:
    """One-dimensional, contiguous doubles: a single type, so that each kernel compiles once."""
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


def worth(weights: Array) -> float:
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
    some = np.sort(x[:: len(x) // 64])
    low = float(some[1])
    span = float(some[-2]) - low
    if not 1e-300 < span < 1e300:
        return inner.searchsorted(x, "right")
    buckets = min(_BUCKETS_AN_EDGE * len(edges), len(x) // 2)

    def bucket_of(values: Array) -> Array:
        with np.errstate(over="ignore"):
            places = values - (low - span / 2)
            places *= buckets / (2 * span)
        np.fmin(places, buckets, out=places)
        return np.fmax(places, 0, out=places).astype(int)

    counts = np.bincount(bucket_of(inner), minlength=buckets + 1)
    first_cells = np.cumsum(counts) - counts
    # A bucket that holds several edges is marked, and its points are searched for in the usual way.
    first_cells[counts > 1] = -1
    cells = first_cells.take(bucket_of(x))
    unsettled = np.flatnonzero((cells < 0) | np.isnan(x))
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


@compiled
def old_find_cells(edges: Array, x: Array) -> Array:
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
