"""One line that says what long work is doing. It shows in a terminal or a notebook, and is erased at the end.

A public function that can take seconds is marked with `reporting`, and the loops within it with `track`:

    fitting (0:12) > bootstrap 12/100, 1:28 left > fitting mixtures 1/2
"""

import shutil
import sys
import threading
import time
from collections.abc import Iterable, Iterator, Sized
from contextlib import closing, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any, TypeVar

from copulorpe.execution.interrupts import stop_if_abandoned

T = TypeVar("T")

# In seconds: how long work runs before the line appears, and the time between two drawings of it.
_DELAY = 2.0
_REFRESH = 0.25
_STAGES_SHOWN = 3


@dataclass(eq=False)
class _Stage:
    """Work under way. Of its `total` steps, if that is known, so many are `done`."""

    description: str
    total: int | None = None
    done: int = 0
    began: float = field(default_factory=time.monotonic)

    def __str__(self) -> str:
        if not self.total:
            return self.description
        count = f"{self.description} {self.done:,}/{self.total:,}"
        elapsed = time.monotonic() - self.began
        if self.done < 2 or elapsed < _DELAY:
            return count
        return f"{count}, {_clock(elapsed * (self.total - self.done) / self.done)} left"


def _clock(seconds: float) -> str:
    minutes, rest = divmod(int(seconds), 60)
    return f"{minutes}:{rest:02}"


class _TerminalLine:
    """The last line of standard error."""

    def __init__(self) -> None:
        self._stream = sys.stderr
        self._length = 0

    def show(self, text: str) -> None:
        text = text[: shutil.get_terminal_size().columns - 1]
        self._stream.write(f"\r{text.ljust(self._length)}\r")
        self._stream.flush()
        self._length = len(text)


class _NotebookLine:
    """An output of the running cell, which is updated in place."""

    def __init__(self) -> None:
        self._handle: Any = None

    def show(self, text: str) -> None:
        if self._handle is None:
            self._handle = sys.modules["IPython.display"].display({"text/plain": text}, raw=True, display_id=True)
        else:
            self._handle.update({"text/plain": text}, raw=True)


def _new_line() -> _TerminalLine | _NotebookLine | None:
    """Where the user would see a line. In a script whose errors go to a file, that is nowhere."""
    if "IPython.display" in sys.modules and hasattr(sys.modules["IPython"].get_ipython(), "kernel"):
        return _NotebookLine()
    try:
        return _TerminalLine() if sys.stderr.isatty() else None
    except (AttributeError, ValueError):  # Standard error is absent or closed.
        return None


class _Display:
    """The stages that are under way, the outermost first. While there are any, a thread draws them."""

    def __init__(self) -> None:
        self._stages: list[_Stage] = []
        self._lock = threading.Lock()
        self._finished = threading.Event()
        self._drawn_on: _TerminalLine | _NotebookLine | None = None

    def begin(self, stage: _Stage) -> None:
        with self._lock:
            self._stages.append(stage)
            if len(self._stages) > 1 or (line := _new_line()) is None:
                return
            self._finished = threading.Event()
            if _DELAY <= 0:
                self._draw(line)
            threading.Thread(target=self._keep_drawing, args=(line, self._finished), daemon=True).start()

    def end(self, stage: _Stage) -> None:
        with self._lock:
            # Inner stages that an error cut short end with the outermost.
            if self._stages and stage is self._stages[0]:
                self._erase()
            elif stage in self._stages:
                self._stages.remove(stage)

    def close(self) -> None:
        with self._lock:
            self._erase()

    def _erase(self) -> None:
        self._stages = []
        self._finished.set()
        if self._drawn_on:
            self._drawn_on.show("")
        self._drawn_on = None

    def _keep_drawing(self, line: _TerminalLine | _NotebookLine, finished: threading.Event) -> None:
        finished.wait(_DELAY)
        while not finished.is_set():
            with self._lock:
                if not finished.is_set():
                    self._draw(line)
            finished.wait(_REFRESH)

    def _draw(self, line: _TerminalLine | _NotebookLine) -> None:
        outermost = self._stages[0]
        # Threads that work side by side have stages of the same name. The first stands for them all.
        distinct: dict[str, _Stage] = {}
        for stage in self._stages:
            distinct.setdefault(stage.description, stage)
        texts = [str(stage) for stage in distinct.values()]
        texts[0] += f" ({_clock(time.monotonic() - outermost.began)})"
        line.show(" > ".join(texts[:_STAGES_SHOWN]))
        self._drawn_on = line


_DISPLAY: ContextVar[_Display | None] = ContextVar("copulorpe_display", default=None)
_SILENCED = ContextVar("copulorpe_silenced", default=False)


@contextmanager
def _setting(variable: ContextVar[T], value: T) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


@contextmanager
def show_progress(shown: bool = True) -> Iterator[None]:
    """Within this block, show the progress of every long step, or of none.

    A fit that takes more than two seconds shows its progress without being asked. This block extends that to reading,
    sampling and writing. Progress is shown only in a terminal or a notebook, on one line that is erased afterwards.

    Parameters
    ----------
    shown : bool, default True
        False silences fits too.

    Returns
    -------
    context manager

    Examples
    --------
    >>> import copulorpe as cl
    >>> with cl.show_progress():
    ...     pass  # A large sample or write_table.
    >>> with cl.show_progress(False):
    ...     pass  # A fit that shows nothing.
    """
    own = _Display()
    with _setting(_SILENCED, not shown), _setting(_DISPLAY, (_DISPLAY.get() or own) if shown else None), closing(own):
        yield


@contextmanager
def reporting(description: str) -> Iterator[None]:
    """Show the progress of this block, or of the function that it decorates, unless the user has silenced that."""
    display = None if _SILENCED.get() else _DISPLAY.get() or _Display()
    with _setting(_DISPLAY, display), _stage(description):
        yield


@contextmanager
def _stage(description: str, total: int | None = None) -> Iterator[_Stage]:
    stage = _Stage(description, total)
    display = _DISPLAY.get()
    try:
        if display:
            display.begin(stage)
        yield stage
    finally:
        if display:
            display.end(stage)


def track(steps: Iterable[T], description: str, total: int | None = None) -> Iterator[T]:
    """The same steps, counted if progress is shown. In a job of `thread_map`, they stop once nobody waits for it."""
    with _stage(description, len(steps) if total is None and isinstance(steps, Sized) else total) as stage:
        for step in steps:
            stop_if_abandoned()
            yield step
            stage.done += 1


@contextmanager
def track_dask(description: str) -> Iterator[None]:
    """Count the tasks that dask's local schedulers run within a block."""
    if _DISPLAY.get() is None:
        yield
        return
    from dask.callbacks import Callback

    with _stage(description) as stage:

        def count(key: Any, result: Any, graph: Any, state: Any, worker: Any) -> None:
            stage.total = sum(len(state[kind]) for kind in ("ready", "waiting", "running", "finished"))
            stage.done = len(state["finished"])

        with Callback(posttask=count):
            yield
