"""Running independent jobs on this machine's cores, without BLAS threads on top of them."""

import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

from copulorpe.execution.progress import track

T = TypeVar("T")
R = TypeVar("R")

_lock = threading.Lock()
_limits: list[Any] = []


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def serial_blas() -> Iterator[None]:
    """Hold BLAS to one thread: our matrices are small, and the parallelism lies above them.

    The limit is process-wide, so the first block to enter sets it and the last to leave restores it.
    """
    with _lock:
        _limits.append(None if _limits else _controller().limit(limits=1, user_api="blas"))
    try:
        yield
    finally:
        with _lock:
            if (limit := _limits.pop()) is not None:
                limit.restore_original_limits()


def thread_map(function: Callable[[T], R], jobs: Sequence[T], description: str) -> Iterator[R]:
    """Yield `function` of each job, in order. Dask's `num_workers` setting bounds the threads."""
    if len(jobs) < 2:
        yield from map(function, jobs)
        return
    import dask.config
    from dask.system import CPU_COUNT

    with ThreadPoolExecutor(dask.config.get("num_workers", None) or CPU_COUNT) as pool:
        yield from track(pool.map(function, jobs), description, len(jobs))
