"""Running independent jobs on this machine's cores, without BLAS threads on top of them."""

import contextvars
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import TypeVar

from threadpoolctl import ThreadpoolController

from copulorpe.execution.interrupts import ABANDONED
from copulorpe.execution.progress import track

T = TypeVar("T")
R = TypeVar("R")

_limiting = threading.Lock()


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def serial_blas() -> Iterator[None]:
    """Hold BLAS to one thread: our matrices are small, and the parallelism lies above them.

    The limit is process-wide, and only the thread that set it can restore it. So one block at a time sets it, and
    the blocks that start meanwhile run under that one's limit.
    """
    if not _limiting.acquire(blocking=False):
        yield
        return
    try:
        with _controller().limit(limits=1, user_api="blas"):
            yield
    finally:
        _limiting.release()


def thread_map(function: Callable[[T], R], jobs: Sequence[T], description: str) -> Iterator[R]:
    """Yield `function` of each job, in order. Dask's `num_workers` setting bounds the threads.

    After Ctrl-C or an error, jobs that have not begun are dropped, and the others end at their next `track` step.
    Threads pay only if each NumPy call of a job takes some 20 microseconds or more. Else use `track` alone.
    """
    if len(jobs) < 2:
        yield from map(function, jobs)
        return
    import dask.config
    from dask.system import CPU_COUNT

    abandoned = threading.Event()
    context = contextvars.copy_context()
    context.run(ABANDONED.set, (*ABANDONED.get(), abandoned))

    def results() -> Iterator[R]:
        yield from pool.map(lambda job: context.copy().run(function, job), jobs)

    pool = ThreadPoolExecutor(dask.config.get("num_workers", None) or CPU_COUNT)
    try:
        yield from track(results(), description, len(jobs))
    finally:
        abandoned.set()
        pool.shutdown(wait=False, cancel_futures=True)
