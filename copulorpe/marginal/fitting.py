"""Fitting marginals: from options and a table to `Marginal`s."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import softmax

from copulorpe.distributions.curve import Curve
from copulorpe.distributions.distribution import Distribution
from copulorpe.errors import InputError
from copulorpe.execution.progress import track
from copulorpe.execution.threads import serial_blas
from copulorpe.frames.columns import as_floats
from copulorpe.ingestion.table import Table, open_table
from copulorpe.marginal.automatic import Hypothesis, Start, automatic_starts
from copulorpe.marginal.correction import Correction, correct, on_unit_scale
from copulorpe.marginal.model import Marginal
from copulorpe.marginal.starts import fitted_start, is_to_be_fitted, tabulate_start, uniform_start
from copulorpe.marginal.summary import Column, summarise
from copulorpe.numerics.arrays import Array
from copulorpe.smoothing.options import Smoothing, smoothing_options
from copulorpe.smoothing.report import Choice, pooled_shapes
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
    summary, support, options = column.summary, wanted.support, wanted.options
    given: Any = None
    unit = 1.0
    if wanted.start is None:
        curve = uniform_start(summary, support, options)
        hypotheses, unit = (
            [Hypothesis([Start(curve, 0.0, {"none (plain LOrPE)": 1.0})])],
            float(1 / curve.heights.max()),
        )
    elif isinstance(wanted.start, str) and wanted.start == "auto":
        hypotheses = automatic_starts(summary, _beside_atoms(column, support))
    else:
        given = fitted_start(wanted.start, summary, support)
        curve = tabulate_start(given, summary, support, name, fitted=is_to_be_fitted(wanted.start))
        hypotheses = [Hypothesis([Start(curve, 0.0, {curve.description: 1.0})])]
        support = (
            float(np.min(column.atoms, initial=curve.support[0])),
            float(np.max(column.atoms, initial=curve.support[1])),
        )

    starts: list[Start] = []
    corrections: list[Correction] = []
    shares = np.zeros(0)
    for hypothesis in hypotheses:
        own = [
            correct(summary, s.curve, on_unit_scale(options, unit), plain=wanted.start is None)
            for s in hypothesis.starts
        ]
        scores = [max(s.score + c.gain, -1e300) for s, c in zip(hypothesis.starts, own)]
        starts, corrections = starts + hypothesis.starts, corrections + own
        shares = np.append(shares, hypothesis.weight * softmax(scores))
    shapes = pooled_shapes([s.shapes for s in starts], shares)
    choice = Choice(shapes, corrections[np.argmax(shares)].scan, unit)
    labels: dict[str, Any] = {"name": name, "units": units}
    curve = replace(_blend([c.curve for c in corrections], shares), description="the continuous part", **labels)
    found = max(hypotheses, key=lambda hypothesis: hypothesis.weight).edges
    edges = tuple(sorted([*found, *(end for end, bound in zip(curve.support, support) if end != bound)]))
    start = replace(_blend([s.curve for s in starts], shares), description=choice.leading_starts, **labels)
    keeps_form = isinstance(wanted.start, str) and isinstance(given, Distribution)
    return Marginal(
        curve.widened(support),
        replace(given, **labels) if keeps_form else start,
        _comparison(curve, start),
        choice,
        options,
        column.atoms,
        column.atom_shares,
        size,
        support,
        edges,
        0.0 if column.rounding is None else column.rounding.commonest,
        **labels,
    )


def _beside_atoms(column: Column, support: Interval) -> Interval:
    """Zeros beside positive amounts mark where the amounts end, as do values piled up at a cap."""
    if not len(column.atoms):
        return support
    first, last = column.summary.inner_extent
    low = max(support[0], column.atoms[0]) if column.atoms[0] < first else support[0]
    return float(low), float(min(support[1], column.atoms[-1]) if column.atoms[-1] > last else support[1])


def _blend(curves: Sequence[Curve], shares: Array) -> Curve:
    parts = [(curve, share) for curve, share in zip(curves, shares) if share > 1e-3]
    if len(parts) == 1:
        return parts[0][0]
    knots = np.unique(np.concatenate([curve.knots for curve, _ in parts]))
    heights = np.sum([share * np.interp(knots, curve.knots, curve.heights) for curve, share in parts], axis=0)
    return Curve.through(knots, heights, curves[0].support)


def _comparison(curve: Curve, start: Curve) -> Curve:
    heights, levels = start.density_and_level(curve.knots)
    levels, first = np.unique(levels.round(14), return_index=True)
    ratio = curve.heights[first] / np.maximum(heights[first], 1e-300)
    return replace(Curve.through(levels, ratio, (0.0, 1.0)), name="u", description="the comparison density")
