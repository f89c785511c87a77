"""Array types, compiled kernels, and the table search under every look-up and every binning pass."""

import functools
import logging
from collections.abc import Callable, Iterable
from typing import Any, TypeVar, overload

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array = NDArray[Any]
F = TypeVar("F", bound=Callable[..., Any])

# Options for a kernel that allocates nothing. It skips reference counts, over which threads would otherwise contend.
LEAF = {"_nrt": False}

_BATCH = 64  # Searches that advance in step: enough to hide the wait for memory.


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
