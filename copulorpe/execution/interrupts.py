"""Stopping jobs on other threads. Ctrl-C reaches only the main thread, so long jobs ask whether it still waits."""

import threading
from concurrent.futures import CancelledError
from contextvars import ContextVar

# A flag for each `thread_map` that the running job belongs to, the outermost first. It is set when its caller leaves.
ABANDONED: ContextVar[tuple[threading.Event, ...]] = ContextVar("copulorpe_abandoned", default=())


def stop_if_abandoned() -> None:
    """End a job whose result nobody waits for. Call it a few times a second in a long loop; `track` does so."""
    if any(flag.is_set() for flag in ABANDONED.get()):
        raise CancelledError
