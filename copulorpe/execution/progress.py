"""Progress bars for long work. They are off unless asked for, and show only on a terminal."""

from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from typing import Any, TypeVar

T = TypeVar("T")

_SHOWN = ContextVar("copulorpe_progress", default=False)
# tqdm's `disable=None` means "only on a terminal"; the delay keeps quick steps from flickering.
_STYLE: dict[str, Any] = {"disable": None, "leave": False, "delay": 0.5}


@contextmanager
def show_progress() -> Iterator[None]:
    """Within this block, long steps draw a progress bar if standard error is a terminal.

    Returns
    -------
    context manager

    Examples
    --------
    >>> import copulorpe as cl
    >>> with cl.show_progress():
    ...     pass  # A fit, a large sample or write_table.
    """
    token = _SHOWN.set(True)
    try:
        yield
    finally:
        _SHOWN.reset(token)


def track(steps: Iterable[T], description: str, total: int | None = None) -> Iterable[T]:
    """The same steps, with a bar if progress is shown."""
    if not _SHOWN.get():
        return steps
    from tqdm import tqdm

    return tqdm(steps, desc=description, total=total, **_STYLE)


def track_dask(description: str) -> AbstractContextManager[Any]:
    """Follow the computations of dask's local schedulers within a block."""
    if not _SHOWN.get():
        return nullcontext()
    from tqdm.dask import TqdmCallback

    return TqdmCallback(desc=description, **_STYLE)
