"""The waits that users feel most, each as a ratio within one run: the first fit, small tables, wide ones and Ctrl-C."""

import os
import signal
import statistics
import subprocess
import sys
import tempfile
import time
from functools import partial

import numpy as np
import pyvinecopulib as pv
from sklearn import datasets

import copulorpe as cl
from benchmarks.common import alone, compare, fastest, mixed_table, peer_settings

IMPORTS = "import numpy as np, pandas as pd, scipy.stats, xarray, dask.array, copulorpe as cl\n"
FIRST_JOBS = {
    "a pair": "cl.fit(np.random.default_rng(0).normal(size=(1000, 2)).cumsum(1)).sample(10)",
    "a mixed table": (
        "table = pd.read_csv('mixed.csv'); model = cl.fit(table, kinds='auto', missing='model')\n"
        "model.sample(10); model.logpdf(table[:5]); model.impute(table[:50])"
    ),
}


def first_run():
    """The whole first process after installing, over one that only imports the libraries."""
    for name, code in FIRST_JOBS.items():
        with tempfile.TemporaryDirectory() as folder:
            table = mixed_table(1000, 14)
            table.mask(np.random.default_rng(0).random(table.shape) < 0.02).to_csv(f"{folder}/mixed.csv", index=False)
            run = partial(subprocess.run, cwd=folder, env=os.environ | {"NUMBA_CACHE_DIR": folder}, check=True)
            python = [sys.executable, "-W", "ignore", "-c"]
            imports, _ = fastest(partial(run, [*python, IMPORTS]))
            first, _ = fastest(partial(run, [*python, IMPORTS + code]), 1)
        print(f"first run, {name:25} {first:9.2f} s, {first / imports:.1f} times the imports", flush=True)


def small_tables():
    """The default fit of the small real tables that come with scikit-learn, beside the peer's nonparametric vine."""
    tables = {
        "iris": datasets.load_iris().data,
        "wine": datasets.load_wine().data,
        "diabetes": datasets.load_diabetes(scaled=False).data,
        "breast cancer": datasets.load_breast_cancer().data[:, :10],
    }
    ratios = []
    for name, x in tables.items():
        ours, _ = fastest(partial(cl.fit, x), 2)
        theirs, _ = fastest(partial(pv.Vinedist.from_data, x, peer_settings()[0]), 2)
        compare(f"fit {name}, {x.shape[0]} x {x.shape[1]}", ours, theirs)
        ratios.append(ours / theirs)
    print(f"small tables take {statistics.geometric_mean(ratios):.1f} times as long as the peer's fit")


def _seconds_to_fit(columns):
    cl.fit(mixed_table(1000, 6), kinds="auto")
    return fastest(partial(cl.fit, mixed_table(1000, columns), kinds="auto"), 1)[0]


def growth():
    """Ten times the columns of a mixed table, and a box with three sets of labels in the place of one."""
    narrow, _ = alone(_seconds_to_fit, 20)
    wide, memory = alone(_seconds_to_fit, 200)
    print(f"1,000 x 200 mixed columns: {wide:.1f} s in {memory:.1f} GB, {wide / narrow:.1f} times 20 columns")

    model = cl.fit(mixed_table(1000, 12), kinds="auto")
    times = []
    for names in (["x0"], ["x0", "x4", "x8"]):
        box = {"x1": (0, None), **{name: set("acegikmo") for name in names}}
        times.append(fastest(partial(model.probability, box))[0])
    print(f"a box with three sets of labels: {times[1]:.3f} s, {times[1] / times[0]:.1f} times one set")


def interrupts():
    """The time from Ctrl-C to the end of the process, at several moments of a fit."""
    code = IMPORTS + (
        "import signal; from benchmarks.common import mixed_table\n"
        "signal.signal(signal.SIGINT, signal.default_int_handler); table = mixed_table(60_000, 12)\n"
        "try:\n print(flush=True)\n while True: cl.fit(table, kinds='auto')\n"
        "except KeyboardInterrupt: print('stopped')"
    )
    waits = []
    for delay in (0.5, 1.5, 3, 5, 8):
        with subprocess.Popen([sys.executable, "-W", "ignore", "-c", code], stdout=subprocess.PIPE) as process:
            process.stdout.readline()
            time.sleep(delay)
            process.send_signal(signal.SIGINT)
            began = time.perf_counter()
            try:
                is_stopped = process.communicate(timeout=20)[0].strip() == b"stopped"
            except subprocess.TimeoutExpired:
                process.kill()
                is_stopped = False
            waits.append(time.perf_counter() - began if is_stopped else np.inf)
    print(f"Ctrl-C ends the process within {max(waits):.1f} s")


def main():
    first_run()
    small_tables()
    growth()
    if os.name == "posix":
        interrupts()
