import io
import itertools
import sys
import threading
import time
import types

import pytest
from threadpoolctl import threadpool_info

from copulorpe.execution.progress import reporting, show_progress, track
from copulorpe.execution.threads import serial_blas, thread_map


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.fixture(autouse=True)
def _no_delay(monkeypatch):
    monkeypatch.setattr("copulorpe.execution.progress._DELAY", 0)
    monkeypatch.setattr("copulorpe.execution.progress._REFRESH", 0.001)


def wait_for(condition):
    deadline = time.monotonic() + 30
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.001)


def test_nested_work_shows_on_one_line_that_is_erased(monkeypatch):
    monkeypatch.setattr(sys, "stderr", terminal := Terminal())
    with reporting("fitting"):
        for step in track(range(3), "trying"):
            wait_for(lambda step=step: f"> trying {step}/3" in terminal.getvalue())
    assert terminal.getvalue().startswith("\rfitting (0:00)")
    assert "\n" not in terminal.getvalue()
    assert terminal.getvalue().split("\r")[-2].isspace()


def test_a_notebook_gets_one_output_that_is_updated(monkeypatch):
    updates = []

    def display(bundle, raw, display_id):
        updates.append(("new", bundle["text/plain"]))
        return types.SimpleNamespace(update=lambda bundle, raw: updates.append(("update", bundle["text/plain"])))

    shell = types.SimpleNamespace(kernel=object())
    monkeypatch.setitem(sys.modules, "IPython", types.SimpleNamespace(get_ipython=lambda: shell))
    monkeypatch.setitem(sys.modules, "IPython.display", types.SimpleNamespace(display=display))
    with reporting("fitting"):
        pass
    assert updates[0] == ("new", "fitting (0:00)")
    assert updates[-1] == ("update", "")


def test_nothing_shows_when_silenced_or_quick_or_in_a_file(monkeypatch):
    monkeypatch.setattr(sys, "stderr", terminal := Terminal())
    with show_progress(False), reporting("fitting"):
        list(track(range(3), "trying"))
    monkeypatch.setattr(sys, "stderr", file := io.StringIO())
    with reporting("fitting"):
        pass
    monkeypatch.setattr(sys, "stderr", terminal)
    monkeypatch.setattr("copulorpe.execution.progress._DELAY", 1000)
    with reporting("fitting"):
        pass
    assert terminal.getvalue() == file.getvalue() == ""


def test_an_interrupt_stops_the_jobs_on_other_threads(monkeypatch):
    began, ended = [], []

    def job(number):
        if number == 0:
            wait_for(lambda: began)
            raise KeyboardInterrupt
        try:
            began.append(number)
            for _ in track(itertools.count(), "working for ever"):
                time.sleep(0.001)
        finally:
            ended.append(number)

    monkeypatch.setattr("dask.system.CPU_COUNT", 2)
    with pytest.raises(KeyboardInterrupt):
        list(thread_map(job, range(50), "working"))
    wait_for(lambda: len(ended) == len(began))
    assert len(began) <= 2


def test_overlapping_blocks_leave_blas_as_they_found_it():
    before, entered, may_leave = threadpool_info(), threading.Event(), threading.Event()

    def first():
        with serial_blas():
            entered.set()
            may_leave.wait()

    thread = threading.Thread(target=first)
    thread.start()
    entered.wait()
    with serial_blas():
        may_leave.set()
        thread.join()
    assert threadpool_info() == before
