"""A grid of a billion cells, and streams of a hundred million rows."""

import tempfile
from pathlib import Path

import copulorpe as cl
from benchmarks.common import alone, fastest, simulated

JOBS = {
    "build a 1,000^3 grid": lambda model, folder: model.grid(1000),
    "compute one plane of it": lambda model, folder: model.grid(1000)[500].compute(),
    "sum it": lambda model, folder: model.grid(1000).sum().compute(),
    "write it to Zarr": lambda model, folder: cl.write_table(model.grid(1000).astype("f4"), folder / "grid.zarr"),
    "write it to NetCDF": lambda model, folder: cl.write_table(model.grid(1000).astype("f4"), folder / "grid.nc"),
    "sample and score 100,000,000 rows": lambda model, folder: (
        model.logpdf(model.sample(100_000_000, rng=0, chunks="auto")).mean().compute()
    ),
}


def run(label):
    model = cl.fit(simulated(5000, 3), structure="tensor")
    model.grid(4).compute()
    with tempfile.TemporaryDirectory() as folder:
        return fastest(lambda: JOBS[label](model, Path(folder)), 1)[0], model.copula.structure


def main():
    for label in JOBS:
        (seconds, structure), peak = alone(run, label)
        print(f"{label:36} {seconds:8.3f} s, {peak:.2f} GB ({structure})", flush=True)
