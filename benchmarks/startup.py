"""What a new process pays, the first time and afterwards. Times are of the CPU, which other work disturbs least."""

import os
import resource
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.common import simulated

# What a fit of a text file cannot do without. xarray loads dask.array whenever it is installed.
LIBRARIES = "numpy, scipy.optimize, scipy.special, pandas, xarray, dask.array"


def main():
    with tempfile.TemporaryDirectory() as folder:
        # As after an install: Python keeps its bytecode, and nothing has been compiled.
        environment = {**os.environ, "NUMBA_CACHE_DIR": folder, "PYTHONDONTWRITEBYTECODE": ""}
        table = Path(folder, "small.csv")
        np.savetxt(table, simulated(1000, 2), delimiter=",", header="a,b", comments="")

        def run(*arguments):
            before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
            subprocess.run([sys.executable, *arguments], env=environment, capture_output=True, check=True)
            return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before

        def fastest(*arguments):
            return min(run(*arguments) for _ in range(5))

        fit = ("-m", "copulorpe", "fit", table)
        print(f"import copulorpe             {fastest('-c', 'import copulorpe'):6.2f} s")
        print(f"copulorpe --help             {fastest('-m', 'copulorpe', '--help'):6.2f} s")
        print(f"copulorpe fit, first run     {run(*fit):6.2f} s")
        for label, arguments, libraries in [
            ("copulorpe fit", fit, LIBRARIES),
            ("copulorpe fit -o", (*fit, "-o", Path(folder, "model.nc")), f"{LIBRARIES}, h5netcdf, h5py"),
        ]:
            # In turns, so that a busy spell falls on both.
            ours, imports = np.min([(run(*arguments), run("-c", f"import {libraries}")) for _ in range(5)], 0)
            print(f"{label:28} {ours:6.2f} s, {ours / imports:.2f} times the {imports:.2f} s of its libraries")
