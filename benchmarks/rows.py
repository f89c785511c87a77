"""Fits of three columns that are read from a Zarr store, and never held in memory."""

import tempfile
from pathlib import Path

import dask
import dask.array as da

import copulorpe as cl
from benchmarks.common import alone, fastest, simulated

CHUNK = 1_000_000


def write(path, rows):
    blocks = [dask.delayed(simulated)(CHUNK, 3, seed) for seed in range(rows // CHUNK)]
    x = da.concatenate([da.from_delayed(block, (CHUNK, 3), float) for block in blocks])
    cl.write_table(x.astype("float32"), path)


def fit(path):
    cl.fit(simulated(2000, 3))
    return fastest(lambda: cl.fit(path), 1)[0]


def main():
    for rows in (10_000_000, 30_000_000, 100_000_000):
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "rows.zarr")
            alone(write, path, rows)
            seconds, peak = alone(fit, path)
        print(f"fit {rows:>11,} x 3: {seconds:6.1f} s, {1e9 * seconds / rows:4.0f} ns a row, {peak:.2f} GB", flush=True)
