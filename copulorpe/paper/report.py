"""A table of the study as Markdown that reads well on a terminal, with a count of what agrees with the paper."""

from typing import Any

import numpy as np
import pandas as pd

from copulorpe.paper.published import ORACLE
from copulorpe.paper.study import WIDEST

TOLERANCE = 0.05
_CASE = ["density", "n"]
_TITLES = {
    "oracle": f"Oracle: log10 MISE at the best (degree, bandwidth h), for h up to {WIDEST:g} and for any h",
    "non-oracle": "Non-oracle: log10 MISE with each method's own rule for its parameters",
    "cv": "Cross-validation: log10 MISE of LOrPE by LSCV and RLCV, beside the oracles",
    "alpha": "Sensitivity to alpha: log10 MISE of LOrPE by RLCV",
}


def format_table(results: pd.DataFrame) -> str:
    """`results` are the rows of one table."""
    table = results["table"].iloc[0]
    results = results.assign(differs=differs(results))
    cases = list(dict.fromkeys(zip(results["density"], results["n"])))
    columns = {"density": [name for name, _ in cases], "n": [str(n) for _, n in cases]}
    values = []
    for method, group in results.groupby("method", sort=False):
        rows = group.set_index(_CASE).loc[cases]
        columns[str(method)] = [_cell(row, table == "oracle") for row in rows.itertuples()]
        values.append(rows["log10_mise"].rename(method))
        if table == "oracle" and method in ORACLE:
            columns[f"paper's {method}"] = [
                f"{row.published:.3f} ({row.published_degree:g}, {row.published_bandwidth:g})"
                for row in rows.itertuples()
            ]
    notes = [_precision(results), *_findings(table, results, pd.concat(values, axis=1))]
    return "\n".join([_TITLES[table], "", *_grid(columns), "", *(f"- {note}" for note in notes)])


def differs(results: pd.DataFrame) -> pd.Series:
    """Whether each value is farther from the paper's than both the tolerance and two standard errors."""
    return (results["log10_mise"] - results["published"]).abs() > np.maximum(TOLERANCE, 2 * results["standard_error"])


def _cell(row: Any, with_choice: bool) -> str:
    mark = "!" * row.differs
    if with_choice:
        return f"{row.log10_mise:.3f}{mark} ({row.degree:g}, {row.bandwidth:.3g})"
    return f"{row.log10_mise:.2f}{mark}" + ("" if np.isnan(row.published) else f" [{row.published:.2f}]")


def _grid(columns: dict[str, list[str]]) -> list[str]:
    widths = [max(map(len, [title, *cells])) for title, cells in columns.items()]
    lines = [list(columns), ["-" * width for width in widths], *zip(*columns.values())]
    return ["| " + " | ".join(cell.ljust(width) for cell, width in zip(line, widths)) + " |" for line in lines]


def _precision(results: pd.DataFrame) -> str:
    # Beside real fits, the oracle's columns are as good as exact.
    fitted = results[results["degree"].isna()]
    rows = fitted if len(fitted) else results
    error = rows["standard_error"]
    return f"{rows['samples'].median():.0f} samples; standard error {error.median():.3f} (at most {error.max():.3f})."


def _agreement(results: pd.DataFrame) -> list[str]:
    notes = [f"! marks a value farther from the paper's than both {TOLERANCE} and two standard errors."]
    for method, rows in results.dropna(subset="published").groupby("method", sort=False):
        gap = (rows["log10_mise"] - rows["published"]).abs().max()
        notes.append(f"{method}: {_count(~rows['differs'])} agree; the largest gap is {gap:.3f}.")
    return notes


def _findings(table: str, results: pd.DataFrame, ours: pd.DataFrame) -> list[str]:
    """What the table says of the paper's claims. `ours` has a column of log10 MISE for each method."""
    if table == "oracle":
        return _agreement(results)
    if table == "alpha":
        return [f"Alpha 0.5 less the best alpha: {_gaps(ours['alpha 0.5'] - ours.min(axis=1))}."]
    if table == "cv":
        notes = ["The paper's values are in brackets. It gives LSCV and RLCV only as curves."]
        for rule in ("LSCV", "RLCV"):
            notes.append(
                f"{rule} less LOrPE's oracle (any h): {_gaps(ours[rule] - ours['LOrPE oracle'])}. "
                f"It beats KDE's oracle in {_count(ours[rule] < ours['KDE oracle'])}."
            )
        return [*notes, f"RLCV beats LSCV in {_count(ours['RLCV'] < ours['LSCV'])}."]
    theirs = results[results["method"] == "LOrPE"].set_index(_CASE)["published"]
    return [
        "The paper's values are in brackets. The default is `fit_marginal` given only the support.",
        *_agreement(results),
        f"The default less the paper's LOrPE: {_gaps(ours['default'] - theirs)}. "
        f"It is our lowest in {_count(ours.idxmin(axis=1) == 'default')}.",
    ]


def _gaps(gaps: pd.Series) -> str:
    return f"{gaps.mean():+.2f} on average, {gaps.max():+.2f} at worst"


def _count(truths: pd.Series) -> str:
    return f"{truths.sum()} of {len(truths)}"
