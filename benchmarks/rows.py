"""Fits of tables that are read from a Zarr store, and never held in memory."""

import tempfile
from pathlib import Path

import dask
import dask.array as da

import copulorpe as cl
from benchmarks.common import alone, clustered, fastest, simulated

CHUNK = 500_000


def clusters(rows, columns, seed):
    return clustered(rows, columns, seed)[0]


def write(path, make, rows, columns):
    blocks = [dask.delayed(make)(CHUNK, columns, seed) for seed in range(rows // CHUNK)]
    x = da.concatenate([da.from_delayed(block, (CHUNK, columns), float) for block in blocks])
    cl.write_table(x.astype("float32"), path)


def fit(path):
    cl.fit(simulated(2000, 3), structure="mixture")
    return fastest(lambda: cl.fit(path), 1)


def measure(make, rows, columns):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "rows.zarr")
        alone(write, path, make, rows, columns)
        (seconds, model), peak = alone(fit, path)
    print(f"fit {rows:>11,} x {columns}: {seconds:6.1f} s, {peak:.2f} GB", flush=True)
    return model


def main():
    x, truth = clustered(100_000, 8, seed=1000)
    print(f"  {(truth(x) - measure(clusters, 30_000_000, 8).logpdf(x)).mean():.3f} nats a row short of the truth")
    measure(simulated, 100_000_000, 3)
