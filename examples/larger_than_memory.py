"""Fit, score and grid a table that is never in memory as a whole.

Without a file, dask simulates each chunk when it is needed, so --rows may be as large as patience allows. Inside a
`dask.distributed.Client`, the same code runs on a cluster.
"""

import argparse
from collections.abc import Sequence
from pathlib import Path

import dask.array as da
import xarray as xr
from matplotlib import pyplot as plt

import copulorpe as cl
from copulorpe import plots

CHUNK_ROWS = 500_000


def simulate(rows: int) -> xr.Dataset:
    """Trips: the duration follows the distance, and is longer in two rush hours."""
    rng, shape = da.random.default_rng(0), {"size": rows, "chunks": CHUNK_ROWS}
    hour = 24 * rng.beta(3, 2.5, **shape)
    distance = rng.gamma(2, 2, **shape)
    rush = da.exp(-((hour - 8) ** 2) / 2) + da.exp(-((hour - 17) ** 2) / 3)
    duration = (3 + 2 * distance) * (1 + rush) * da.exp(0.2 * rng.standard_normal(**shape))
    columns = {"hour": (hour, ""), "distance": (distance, "km"), "duration": (duration, "min")}
    return xr.Dataset({name: ("row", values, {"units": units}) for name, (values, units) in columns.items()})


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", nargs="?", type=Path, help="Parquet, Zarr, NetCDF, .npy or ROOT (default: simulated)")
    parser.add_argument("--columns", nargs="+", help="its columns to fit (default: all numeric ones)")
    parser.add_argument("--rows", type=int, default=10_000_000, help="how many to simulate (default: 10,000,000)")
    parser.add_argument("--points", type=int, default=200, help="on each axis of the grid (default: 200)")
    parser.add_argument("--output", type=Path, default=Path(), help="the folder for the results (default: this one)")
    args = parser.parse_args(argv)
    support = None if args.file else {"hour": (0, 24), "distance": (0, None), "duration": (0, None)}

    with cl.show_progress():
        try:
            table = cl.read_table(args.file, columns=args.columns, lazy=True) if args.file else simulate(args.rows)
            model = cl.fit(table, support=support, missing="drop")
        except cl.InputError as error:
            parser.error(str(error))
        print(model, end="\n\n")
        args.output.mkdir(parents=True, exist_ok=True)
        model.save(args.output / "larger_than_memory.nc")

        # Scores and grids are lazy too: only a reduction or a write computes them, a chunk at a time.
        scores = model.logpdf(table)
        print(f"mean log-density of {scores.size:,} rows: {float(scores.mean()):.4f}")
        medians = {name: model.marginals[name].median() for name in model.names[3:]}
        grid = (model.conditional(medians) if medians else model).grid(args.points)
        cl.write_table(grid, args.output / "larger_than_memory_grid.nc")
        print(f"grid of {dict(grid.sizes)} in {grid.data.npartitions} chunk(s)")

        # A plot reads an even selection of the rows.
        figure = plots.corner(model, table)[0, 0].figure
    figure.savefig(args.output / "larger_than_memory.png", dpi=150)
    plt.close(figure)
    print(f"wrote the model, the grid and a picture to {args.output / 'larger_than_memory*'}")


if __name__ == "__main__":
    main()
