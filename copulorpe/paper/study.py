"""The paper's simulation study, as rows of results beside the published ones."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd

from copulorpe.errors import InputError, check_choice, check_count
from copulorpe.execution.progress import track
from copulorpe.numerics.arrays import Array
from copulorpe.paper import published
from copulorpe.paper.methods import methods_of
from copulorpe.paper.oracle import Estimator, Search, find_optima
from copulorpe.paper.truths import TRUTHS

TABLES = ("oracle", "non-oracle", "cv", "alpha")
_OURS = ("table", "density", "n", "method", "log10_mise", "standard_error", "samples", "degree", "bandwidth")
_PUBLISHED = ("published", "published_degree", "published_bandwidth")
# The paper does not state its grid, but no bandwidth in its oracle table is above 13.7.
WIDEST = 15.0
_ALPHA_SIZE = 1000
# The oracle's columns that stand beside cross-validation, which is free to choose any bandwidth.
_YARDSTICKS = {"LOrPE, any h": "LOrPE oracle", "KDE": "KDE oracle"}

Row = dict[str, Any]


@dataclass(frozen=True)
class Effort:
    """The oracle's search; then the sample sizes and the number of samples for the tables of real fits."""

    search: Search
    sizes: tuple[int, ...]
    replicates: Mapping[str, int]
    alphas: tuple[float, ...]


FULL = Effort(
    Search(cells=512, per_octave=8, trials=300, replicates=8000),
    published.SIZES,
    {"non-oracle": 100, "cv": 250, "alpha": 200},
    (0, 0.25, 0.5, 0.75, 1),
)
QUICK = Effort(
    Search(cells=512, per_octave=5, trials=150, replicates=1000),
    published.SIZES[:2],
    {"non-oracle": 10, "cv": 20, "alpha": 20},
    (0, 0.5, 1),
)


def run_study(
    tables: str | Sequence[str] = TABLES, *, quick: bool = False, replicates: int | None = None, seed: int = 0
) -> pd.DataFrame:
    """Rerun the paper's simulation study.

    Parameters
    ----------
    tables : str or sequence of str, optional
        Any of "oracle", "non-oracle", "cv" and "alpha". By default all are run, which takes about ten minutes.
    quick : bool, default False
        Whether to run a rougher study, in about one minute.
    replicates : int, optional
        The number of samples that are fitted for each value outside the oracle table.
    seed : int, default 0
        The seed of the samples.

    Returns
    -------
    DataFrame
        A row for each table, density, sample size and method.
    """
    return pd.concat(run_tables(tables, choose_effort(quick, replicates), seed), ignore_index=True)


def choose_effort(quick: bool, replicates: int | None) -> Effort:
    effort = QUICK if quick else FULL
    if replicates is None:
        return effort
    count = check_count(replicates, "the number of replicates", 2)
    return replace(effort, replicates=dict.fromkeys(effort.replicates, count))


def run_tables(tables: str | Sequence[str], effort: Effort, seed: int) -> Iterator[pd.DataFrame]:
    """Yield each table as soon as it is done. Its values do not depend on which others are run."""
    tables = [tables] if isinstance(tables, str) else list(tables)
    if not tables:
        raise InputError(f"no table was asked for; choose from {', '.join(map(repr, TABLES))}")
    for table in tables:
        check_choice("table", table, TABLES)
    check_count(seed, "the seed")
    oracle = cache(partial(_oracle_rows, effort.search, seed))
    for table in dict.fromkeys(tables):
        rows = oracle() if table == "oracle" else _simulated_rows(table, effort, seed)
        if table == "cv":
            rows += [
                {**row, "method": _YARDSTICKS[row["method"]]}
                for row in oracle()
                if row["n"] in effort.sizes and row["method"] in _YARDSTICKS
            ]
        yield pd.DataFrame([{**row, "table": table} for row in rows], columns=[*_OURS, *_PUBLISHED])


def _oracle_rows(search: Search, seed: int) -> list[Row]:
    densities = list(published.ORACLE["LOrPE"])
    # The paper's KDE values are met with this density mirrored and no other, whatever its text says.
    mirrored = "normal > 0"
    searches: dict[Estimator, list[str]] = {
        "LOrPE": densities,
        "KDE": [name for name in densities if name != mirrored],
        "mirrored KDE": [mirrored],
    }
    rows = []
    for kind, names in searches.items():
        limits = {"LOrPE": WIDEST, "LOrPE, any h": math.inf} if kind == "LOrPE" else {"KDE": WIDEST}
        cases = [(name, n) for name in names for n in published.SIZES]
        optima = find_optima(kind, [(TRUTHS[name], n) for name, n in cases], list(limits.values()), search, seed)
        for (name, n), found in zip(cases, optima):
            theirs = published.ORACLE[kind.removeprefix("mirrored ")][name][published.SIZES.index(n)]
            for method, optimum in zip(limits, found):
                choice = {"degree": optimum.degree, "bandwidth": optimum.bandwidth}
                rows.append(_row(name, n, method, optimum.errors) | choice | dict(zip(_PUBLISHED, theirs)))
    return rows


def _simulated_rows(table: str, effort: Effort, seed: int) -> list[Row]:
    methods = methods_of(table, effort.alphas)
    densities = published.NON_ORACLE["LOrPE"] if table == "non-oracle" else published.ORACLE["LOrPE"]
    cases = [(name, n) for name in densities for n in ([_ALPHA_SIZE] if table == "alpha" else effort.sizes)]
    rows = []
    for name, n in track(cases, f"{table} table"):
        # Every method meets the same samples, so differences between them are less noisy than the values.
        truth, rng = TRUTHS[name], np.random.default_rng([seed, n, list(TRUTHS).index(name)])
        samples = [truth.draw(n, rng) for _ in range(effort.replicates[table])]
        for method, errors in methods.items():
            rows.append(_row(name, n, method, errors(samples, truth)))
            if method in published.NON_ORACLE:
                rows[-1]["published"] = published.NON_ORACLE[method][name][published.SIZES.index(n)]
    return rows


def _row(density: str, n: int, method: str, errors: Array) -> Row:
    mise = errors.mean()
    return {
        "density": density,
        "n": n,
        "method": method,
        "log10_mise": math.log10(mise),
        "standard_error": errors.std(ddof=1) / (math.sqrt(len(errors)) * mise * math.log(10)),
        "samples": len(errors),
    }
