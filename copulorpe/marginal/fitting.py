"""Fitting marginals: from options and a table to `Marginal`s."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from copulorpe.errors import InputError
from copulorpe.execution.progress import track
from copulorpe.execution.threads import serial_blas
from copulorpe.frames.columns import as_floats
from copulorpe.ingestion.table import Table, open_table
from copulorpe.marginal.continuous import fit_continuous
from copulorpe.marginal.model import Marginal
from copulorpe.marginal.summary import Column, summarise
from copulorpe.numerics.arrays import Array
from copulorpe.smoothing.options import Smoothing, smoothing_options
from copulorpe.variables.support import Interval, Support, as_interval


@dataclass(frozen=True, eq=False)
class Request:
    """How one column is to be fitted. `atoms` is None if they are to be looked for."""

    support: Interval
    start: Any
    atoms: Array | None
    options: Smoothing


def fit_marginal(
    x: Any,
    *,
    support: Support = None,
    weights: Any = None,
    start: Any = "auto",
    bandwidth: float | None = None,
    degree: float | None = None,
    kernel: str = "quadweight",
    select: str = "auto",
    boundary: str = "truncate",
    taper: Sequence[float] | None = None,
    alpha: float = 0.5,
    atoms: Sequence[float] | bool | None = None,
    missing: str = "raise",
) -> Marginal:
    """Estimate the density of one column, as a start times a LOrPE correction.

    `x` is an array, a Series, a DataArray or a table of one column, in memory or on dask. `start` is
    "auto", None for plain LOrPE, "johnson" or one of its families, a SciPy distribution or an earlier
    fit. A `bandwidth` or `degree` given with "auto" means plain LOrPE. `atoms` lists point masses; None
    looks for them, and False does not. docs/options.md explains the rest.

    >>> x = np.random.default_rng(0).exponential(size=5000)
    >>> fit = fit_marginal(x, support=(0, None))
    >>> print(f"{fit.pdf(0.0):.1f} {fit.cdf(1.0):.2f}")
    1.0 0.63
    """
    table = one_column(x, weights, missing)
    smoothing = {"kernel": kernel, "select": select, "boundary": boundary, "taper": taper, "alpha": alpha}
    wanted = request(table.names[0], support, atoms, start=start, bandwidth=bandwidth, degree=degree, **smoothing)
    return fit_marginals(table, [wanted])[0][0]


def one_column(x: Any, weights: Any, missing: str) -> Table:
    table = open_table(x, None, weights, missing)
    if len(table.names) > 1:
        raise InputError(f"a marginal has one column, not {', '.join(map(repr, table.names))}; pick one, or use fit")
    return table


def request(name: str, support: Any, atoms: Any, start: Any = "auto", **smoothing: Any) -> Request:
    """Check one column's options."""
    interval, options = as_interval(support, name), smoothing_options(1, **smoothing)
    if isinstance(atoms, bool):
        atoms = None if atoms else []
    if atoms is not None:
        atoms = np.unique(as_floats(atoms))
        if not np.all(np.isfinite(atoms) & (interval[0] <= atoms) & (atoms <= interval[1])):
            raise InputError(f"the atoms of {name!r} are {atoms.tolist()}; give finite values inside its support")
    is_auto = isinstance(start, str) and start == "auto"
    return Request(interval, None if is_auto and options.is_manual else start, atoms, options)


def fit_marginals(table: Table, requests: Sequence[Request]) -> tuple[list[Marginal], list[Column]]:
    """Fit every column, after one pass over the rows."""
    supports = [wanted.support for wanted in requests]
    table.check_support(supports)
    columns = summarise(table, supports, [wanted.atoms for wanted in requests])
    jobs = list(zip(columns, requests, table.names, table.units))
    with serial_blas():
        return [_fit_column(*job, table.size) for job in track(jobs, "fitting marginals")], columns


def _fit_column(column: Column, wanted: Request, name: str, units: str, size: float) -> Marginal:
    part = fit_continuous(column.summary, wanted.support, column.atoms, wanted.start, wanted.options, name, units)
    return Marginal(
        part.curve,
        part.start,
        part.comparison,
        part.choice,
        wanted.options,
        column.atoms,
        column.atom_shares,
        size,
        part.support,
        part.edges,
        0.0 if column.rounding is None else column.rounding.commonest,
        name,
        units,
    )
