"""One column given the others: against a known truth as the rows grow, or on the public regression benchmark.

    python -m benchmarks.conditional [ROWS ...]
    python -m benchmarks.conditional --tables FILE.npz ... [--splits N]

Each .npz file holds `rows`, whose last column is the target, and `tests`, the numbers of the test rows of each split.
"""

import argparse
import time
import warnings
from dataclasses import replace
from pathlib import Path

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
from scipy import stats

import copulorpe as cl
from benchmarks.common import alone

CHUNK = 250_000


def simulated(rows, seed):
    """Ten predictors, of which eight matter, and a skewed target whose mean has fine ripples; and its true law."""
    rng = np.random.default_rng(seed)
    x = rng.uniform(-1, 1, (10, rows))
    centre = np.sin(3 * x[0] * x[1]) + x[2] ** 2 + 0.3 * np.sin(12 * x[3]) * x[4] + 0.1 * np.sin(20 * x[5]) * x[0]
    law = stats.skewnorm(4 * x[6], centre, 0.2 * np.exp(x[7] / 2))
    return pd.DataFrame(x.T).add_prefix("x").assign(y=law.rvs(random_state=rng)), law


def chunk(rows, seed):
    return simulated(rows, seed)[0]


def uncorrected(fit):
    """The start alone, which shows what LOrPE adds."""
    return replace(fit, _law=replace(fit._law, correction=None))


def against_truth(rows):
    warnings.simplefilter("ignore", cl.CopulorpeWarning)
    if rows <= CHUNK:
        table = chunk(rows, 0)
    else:
        table = dd.from_delayed([dask.delayed(chunk)(CHUNK, seed) for seed in range(rows // CHUNK)], chunk(1, 0))
    began = time.process_time()
    fit = cl.fit_conditional(table, "y")
    seconds = time.process_time() - began
    test, law = simulated(20_000, 10_000)
    began = time.process_time()
    scores = fit.logpdf(test)
    milliseconds = 1000 * (time.process_time() - began) / len(test)
    loss = np.mean(law.logpdf(test.y) - scores)
    added = np.mean(scores - uncorrected(fit).logpdf(test))
    return f"{loss:.4f} nats short, LOrPE adds {added:+.4f}; {seconds:.1f} CPU s, {milliseconds:.3f} ms a row"


def on_splits(path, splits):
    stored = np.load(path)
    table = pd.DataFrame(stored["rows"]).add_prefix("x")
    results = []
    for rows in stored["tests"][:splits]:
        began = time.process_time()
        fit = cl.fit_conditional(table.drop(index=rows), table.columns[-1], atoms=False)
        seconds = time.process_time() - began
        score, start_score = (own.logpdf(table.loc[rows]).mean() for own in (fit, uncorrected(fit)))
        results.append((score, score - start_score, seconds))
    score, added, seconds = np.mean(results, axis=0)
    error = stats.sem(results)[0] if len(results) > 1 else np.nan
    summary = f"{score:.3f} ± {error:.3f}, LOrPE adds {added:+.3f}; {seconds:.1f} CPU s"
    print(f"{path.stem:10} {len(results):2} splits: {summary}", flush=True)


def at_sizes(sizes):
    for rows in sizes:
        summary, peak = alone(against_truth, rows)
        print(f"{rows:>11,} rows: {summary}, {peak:.2f} GB", flush=True)


def main():
    at_sizes([1000, 10_000, 10_000_000])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("rows", nargs="*", type=int)
    parser.add_argument("--tables", nargs="+", type=Path, default=[])
    parser.add_argument("--splits", type=int, default=20)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", cl.CopulorpeWarning)
    for path in arguments.tables:
        on_splits(path, arguments.splits)
    if arguments.rows:
        at_sizes(arguments.rows)
    elif not arguments.tables:
        main()
