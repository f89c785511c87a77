"""A two-step fit: a Johnson curve for the tails, then LOrPE for whatever the curve misses.

Without a file it simulates a heavy-tailed peak with a bump on its shoulder. Plain LOrPE struggles with the tails,
and no Johnson curve has a bump.
"""

import argparse
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy import stats

import copulorpe as cl
from copulorpe import plots

PEAK, BUMP, BUMP_SHARE = stats.johnsonsu(-0.2, 0.9), stats.norm(1.6, 0.45), 0.2


def simulate(rows: int) -> pd.Series:
    rng = np.random.default_rng(0)
    peak, bump = (part.rvs(rows, random_state=rng) for part in (PEAK, BUMP))
    return pd.Series(np.where(rng.random(rows) < BUMP_SHARE, bump, peak), name="x")


def error_of(fit: cl.Marginal | cl.Johnson) -> float:
    """The integrated absolute difference from the density that `simulate` draws from."""
    x = np.sinh(np.linspace(-6, 6, 4001))
    truth = (1 - BUMP_SHARE) * PEAK.pdf(x) + BUMP_SHARE * BUMP.pdf(x)
    return float(np.trapezoid(np.abs(fit.pdf(x) - truth), x))


def read(path: Path, column: str | None) -> pd.Series:
    table = cl.read_table(path, columns=column)
    if len(table) != 1:
        raise cl.InputError(f"choose one of the columns of {path} with --column: {list(table)}")
    name = next(iter(table))
    return pd.Series(table[name].values, name=name).dropna()


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", nargs="?", type=Path, help="a table (default: simulated)")
    parser.add_argument("--column", help="the column to fit, if there are several")
    parser.add_argument("--rows", type=int, default=5000, help="how many to simulate (default: 5000)")
    parser.add_argument("--replicates", type=int, default=50, help="refits for the band (default: 50)")
    parser.add_argument("--output", type=Path, default=Path(), help="the folder for the results (default: this one)")
    args = parser.parse_args(argv)
    try:
        x = read(args.file, args.column) if args.file else simulate(args.rows)
        fit = cl.fit_marginal(x, start="johnson")
        band = cl.marginal_band(x, start="johnson", replicates=args.replicates, points=400, rng=0)
    except cl.InputError as error:
        parser.error(str(error))

    print(fit.start, fit, sep="\n", end="\n\n")
    print(f"p-value of the test that the Johnson curve suffices: {cl.smooth_test(x, 'johnson').pvalue:.2g}")
    if not args.file:
        plain = cl.fit_marginal(x, start=None)
        for name, candidate in {"Johnson alone": fit.start, "LOrPE alone": plain, "two steps": fit}.items():
            print(f"integrated absolute error, {name}: {error_of(candidate):.4f}")

    args.output.mkdir(parents=True, exist_ok=True)
    fit.save(args.output / "johnson_two_step.nc")
    figure = Figure(figsize=(11, 3.3), layout="constrained")
    plots.two_step(fit, x, band=band, axes=figure.subplots(1, 3))
    figure.savefig(args.output / "johnson_two_step.png", dpi=150)
    print(f"wrote the model and a picture to {args.output / 'johnson_two_step.*'}")


if __name__ == "__main__":
    main()
