"""Fitting marginals: from options and a table to `Marginal`s."""

import math
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from copulorpe.distributions.curve import Curve
from copulorpe.errors import InputError, listing, quietly, warn
from copulorpe.execution.progress import reporting, track
from copulorpe.execution.threads import serial_blas
from copulorpe.frames.aliases import ColumnName, TableLike
from copulorpe.ingestion.coding import Coding, Kind
from copulorpe.ingestion.table import Censoring, Missing, Table, Truncation, open_table
from copulorpe.marginal import periodic as circles
from copulorpe.marginal.column import Column, Request, summarise
from copulorpe.marginal.continuous import fit_continuous
from copulorpe.marginal.ends import widened
from copulorpe.marginal.histograms import binned_options
from copulorpe.marginal.model import TRACE, Marginal
from copulorpe.marginal.starts import StartLike
from copulorpe.marginal.steps import Steps
from copulorpe.numerics.arrays import Array
from copulorpe.smoothing.kernels import Boundary, Kernel
from copulorpe.smoothing.options import Selector, Smoothing, smoothing_options
from copulorpe.variables.support import REAL_LINE, Interval, Support, as_interval

# A condition may pass the data by this share of their range before it counts as extrapolation.
_MARGIN = 0.02
# Fewer distinct whole numbers than this are a flag, and no count.
_LEAST_COUNTS = 3
# An atom that holds this share of the rows may be a cap.
_LEAST_PILE = 0.1


@reporting("fitting")
def fit_marginal(
    x: TableLike,
    *,
    support: Support = None,
    weights: ArrayLike | ColumnName | None = None,
    start: StartLike = "auto",
    bandwidth: float | None = None,
    degree: float | None = None,
    kernel: Kernel = "quadweight",
    select: Selector = "auto",
    boundary: Boundary = "truncate",
    taper: Sequence[float] | None = None,
    alpha: float = 0.5,
    atoms: Sequence[float] | bool | None = None,
    missing: Missing = "raise",
    kind: Kind | None = None,
    periodic: tuple[float, float] | None = None,
    censored: Censoring | None = None,
    truncated: Truncation | None = None,
    counts: ArrayLike | ColumnName | None = None,
) -> Marginal:
    """Estimate the density of one column, as a start times a LOrPE correction.

    Parameters
    ----------
    x : array_like or histogram
        An array, a Series, a DataArray or a table of one column, in memory or on dask. A histogram is NumPy's
        ``(counts, edges)`` or one of hist, boost-histogram or uproot, and the fit is truncated to its edges.
    support : (low, high), optional
        The bounds of the values, with None for no bound.
    weights : array_like or str, optional
        A weight for each row, or the name of their column. Only their ratios count, and some may be negative.
    start : str, distribution or None, default "auto"
        "auto", None for plain LOrPE, "johnson" or one of its families, "crystal ball", "double crystal ball",
        "voigt", a SciPy distribution or an earlier fit. A named or SciPy `start` reports its parameters and errors.
    bandwidth, degree : float, optional
        The smoothing, which is otherwise selected. Given with the start "auto", either means plain LOrPE.
    kernel : str, default "quadweight"
        "quadweight", "triweight", "biweight", "epanechnikov", "uniform" or "gaussian".
    select : str, default "auto"
        The criterion of selection: "auto", "average", "rlcv", "lcv", "lscv" or "plugin".
    boundary : {"truncate", "fold"}, default "truncate"
        Whether the kernel is cut or reflected at a bound.
    taper : sequence of float, optional
        In place of `degree`, a factor for each degree from 0 up.
    alpha : float, default 0.5
        The regularisation of the criterion "rlcv".
    atoms : sequence of float or bool, optional
        The places of point masses. By default they are looked for, and False refuses them.
    missing : {"raise", "drop", "model"}, default "raise"
        What to do with gaps. In a single column they say nothing, so "model" drops them without a warning.
    kind : {"auto", "continuous", "integer", "category", "time"}, optional
        What the column holds. "auto" reads it from the dtype and the values. Samples then have the column's
        dtype and, unless it is "continuous", its rounding and favoured values.
    periodic : (low, high), optional
        The period of an angle or a time of day, whose two ends are one value.
    censored : dict, optional
        ``{"right": flags}`` marks rows whose true value is above the one given, and ``{"left": flags}`` below.
        With ``{"interval": tops}`` it lies from the one given to its top, which may be inf, or equal in an exact row.
    truncated : dict, optional
        With ``{"left": limits}`` a row is present only if its value is above its own limit, and with "right" below.
        The fit is of the values before truncation, as far as any row could have been seen.
    counts : array_like or str, optional
        How many identical rows each row stands for.

    Returns
    -------
    Marginal

    Examples
    --------
    >>> import numpy as np
    >>> import copulorpe as cl
    >>> x = np.random.default_rng(0).exponential(size=5000)
    >>> fit = cl.fit_marginal(x, support=(0, None))
    >>> print(f"{fit.pdf(0.0):.1f} {fit.cdf(1.0):.2f}")
    1.0 0.63
    >>> print(f"{cl.fit_marginal(['rain', 'sun'], kind='category', counts=[30, 10]).pdf('sun'):.2f}")
    0.25
    """
    described = {"kinds": kind, "censored": censored, "truncated": truncated}
    by_column = {option: {None: given} for option, given in described.items() if given is not None}
    table = one_column(x, weights, missing, counts=counts, allow_gaps=True, **by_column)
    smoothing = {"kernel": kernel, "select": select, "boundary": boundary, "taper": taper, "alpha": alpha}
    wanted = request(table, 0, support, atoms, periodic, start, bandwidth=bandwidth, degree=degree, **smoothing)
    return fit_marginals(prepared(table, [wanted]), [wanted])[0][0]


def one_column(x: Any, weights: Any, missing: str, **options: Any) -> Table:
    table = open_table(x, None, weights, missing, **options)
    if len(table.names) > 1:
        raise InputError(f"a marginal has one column, not {listing(table.names)}; pick one, or use fit")
    return table


def request(
    table: Table, j: int, support: Any, atoms: Any, period: Any = None, start: Any = "auto", **smoothing: Any
) -> Request:
    """Check one column's options."""
    name, coding, options = table.names[j], table.codings[j], smoothing_options(1, **smoothing)
    if coding.has_labels:
        if not (support is None and period is None and isinstance(atoms, bool | None)) or j in table.pilot.censoring:
            raise InputError(f"column {name!r} has categories, so it takes no support, atoms, period or censoring")
        _warn_of_unused(name, "has categories", _asked_for(start, options))
        # Nothing lies between categories, so there is nothing to smooth.
        flat = smoothing_options(1, bandwidth=math.inf, degree=0)
        return Request((0.0, len(coding.labels) - 1.0), None, flat)
    if name in table.bins:
        support, atoms, period = binned_options(table.bins[name], support, atoms, period)
    is_auto = isinstance(start, str) and start == "auto"
    start = None if is_auto and options.is_manual else start
    _warn_of_idle_selection(name, start, options)
    if period is None:
        interval = table.in_precision(j, as_interval(_coded_bounds(support, coding, name), name))
    else:
        interval = as_interval(_coded_bounds(period, coding, name), name)
        if not np.isfinite(interval).all():
            raise InputError(f"the period of {name!r} is {period!r}; give both its ends, such as (0, 360)")
        is_partly_seen = j in table.pilot.censoring or any(k == j for k, _ in table.pilot.limits)
        if support is not None or is_partly_seen or not (is_auto or start is None):
            raise InputError(
                f"column {name!r} is periodic, so it has no ends; give it no support, censoring, truncation or start"
            )
    if isinstance(atoms, bool):
        atoms = None if atoms else []
    if atoms is not None:
        atoms = coding.codes(atoms, name)
        atoms = np.unique(atoms if period is None else circles.wrap(atoms, interval))
        if not np.all(np.isfinite(atoms) & (interval[0] <= atoms) & (atoms <= interval[1])):
            raise InputError(f"the atoms of {name!r} are {atoms.tolist()}; give finite values inside its support")
    # A start or a smoothing that was asked for says that the column has a density.
    is_open = coding.is_as_recorded or (is_auto and start is not None)
    may_be_discrete = is_open and atoms is None and coding.kind != "continuous"
    return Request(interval, start, options, atoms, period is not None, may_be_discrete)


def _asked_for(start: Any, options: Smoothing) -> list[str]:
    """The options of a continuous part that are not at their defaults. No start at all asks for nothing."""
    asked = [option for option, default in vars(Smoothing()).items() if getattr(options, option) != default]
    if "taper" in asked:
        asked.remove("degree")
    return asked if start is None or (isinstance(start, str) and start == "auto") else ["start", *asked]


def _warn_of_unused(name: str, reason: str, options: Sequence[str]) -> None:
    if options:
        warn(f"column {name!r} {reason}, so its fit does not use {listing(options)}")


def _warn_of_idle_selection(name: str, start: Any, options: Smoothing) -> None:
    asked = _asked_for(None, options)
    criterion = options.select if options.select != "auto" else "rlcv" if start is None else "average"
    if options.bandwidth is not None and options.degree is not None:
        _warn_of_unused(name, "has a fixed bandwidth and degree", [o for o in asked if o in ("select", "alpha")])
    elif criterion != "rlcv" and "alpha" in asked:
        _warn_of_unused(name, f"is smoothed by {criterion!r} and not by 'rlcv'", ["alpha"])


def _coded_bounds(bounds: Any, coding: Coding, name: str) -> Any:
    if coding.is_numeric or not isinstance(bounds, tuple | list):
        return bounds
    # Zero is zero in any unit of duration.
    return [
        end if end is None or (isinstance(end, int) and not end) else float(coding.codes(end, name)) for end in bounds
    ]


def prepared(table: Table, requests: Sequence[Request]) -> Table:
    """The table with periodic columns inside their periods, once the others are checked against their supports."""
    table.check_support([REAL_LINE if wanted.periodic else wanted.support for wanted in requests])
    return circles.wrapped_table(table, [wanted.support if wanted.periodic else None for wanted in requests])


def fit_marginals(table: Table, requests: Sequence[Request]) -> tuple[list[Marginal], list[Column]]:
    """Fit every column of a `prepared` table, after one pass over the rows."""
    columns = summarise(table, requests)
    jobs = list(enumerate(zip(columns, requests)))
    with serial_blas():
        return [_fit_column(table, j, *job) for j, job in track(jobs, "fitting marginals")], columns


def _fit_column(table: Table, j: int, column: Column, wanted: Request) -> Marginal:
    name, units, steps = table.names[j], table.units[j], column.steps
    is_all_atoms = column.atom_shares.sum() > 1 - 1e-6
    is_count = is_all_atoms and _is_count(column, wanted, table.codings[j])
    # On a circle no atom marks an end, and counts may go on past the last one that was seen.
    atoms = column.atoms[:0] if wanted.periodic or is_count else column.atoms
    if len(atoms) and not is_all_atoms and wanted.atoms is None and table.codings[j].is_as_recorded:
        # A value that is only favoured marks no end, but zero and a cap with a pile of rows do.
        atoms = atoms[(atoms == 0) | (column.atom_shares >= _LEAST_PILE)]
    if is_all_atoms and not table.codings[j].has_labels:
        _warn_of_unused(name, "has only atoms", _asked_for(wanted.start, wanted.options))
    # Where the atoms hold every row, the continuous part is only a trace, and its faults are of no concern.
    with quietly() if is_all_atoms else nullcontext():
        parts = [fit_continuous(*part, atoms, wanted.start, wanted.options, name, units) for part in column.parts]
    part, support = parts[0], wanted.support
    unrounded = support if steps is None else steps.cells(support)
    if wanted.periodic:
        unrounded = (unrounded[0], unrounded[0] + support[1] - support[0])
        part = _closed(part, parts[1], unrounded)
    elif part.support != column.parts[0][1]:
        # A given start has narrowed the support.
        support = unrounded = part.support
    # No count is negative.
    curve = part.curve.widened(unrounded) if is_count else widened(part.curve, unrounded, table.size)
    margin = _MARGIN * (table.highest[j] - table.lowest[j])
    unseen = _unseen_share(curve, steps, column.atoms, table.size) if steps and is_count else 0.0
    return replace(
        part,
        curve=curve if steps is None else _without_cells(curve, steps, column.atoms),
        atom_places=column.atoms,
        atom_shares=column.atom_shares * (1 - unseen),
        unseen=unseen,
        size=max(table.size * float(np.isfinite(table.pilot.columns[j]).mean()), 1.0),
        support=support,
        resolution=steps.width if steps else column.rounding.commonest if column.rounding else 0.0,
        name=name,
        units=units,
        coding=table.codings[j],
        steps=steps,
        periodic=wanted.periodic,
        extent=REAL_LINE if wanted.periodic else (float(table.lowest[j] - margin), float(table.highest[j] + margin)),
    )


def _closed(first: Marginal, second: Marginal, period: Interval) -> Marginal:
    assert isinstance(first.start, Curve) and isinstance(second.start, Curve)
    curve, start = circles.closed(first.curve, second.curve, period), circles.closed(first.start, second.start, period)
    return replace(first, curve=curve, start=start, edges=())


def _is_count(column: Column, wanted: Request, coding: Coding) -> bool:
    """Whether a column's atoms were found on even steps from 0 up, and are too many for a flag."""
    has_steps = coding.is_numeric and column.steps is not None and not wanted.periodic
    return has_steps and wanted.atoms is None and len(column.atoms) >= _LEAST_COUNTS and column.atoms[0] >= 0


def _unseen_share(curve: Curve, steps: Steps, atoms: Array, size: float) -> float:
    """The probability of the counts that no row has, given a smooth `curve` through those that rows do have.

    If the curve expects m rows there, it is m / (1 + m^2 / 4) rows: m while that is small, and ever less as their
    absence shows that such values do not occur.
    """
    own = steps.nearest(atoms)
    seen = np.sum(curve.lower_tail(steps.at(own + 0.5)) - curve.lower_tail(steps.at(own - 0.5)))
    expected = size * max(1 - float(seen), 0.0)
    return expected / (1 + expected**2 / 4) / size


def _without_cells(curve: Curve, steps: Steps, atoms: Array) -> Curve:
    """An atom's share is that of all its rows, so the continuous part must not round to it as well."""
    if not len(atoms):
        return curve
    own = steps.nearest(atoms)
    starts = np.union1d(own, own + 1)
    return curve.scaled(steps.at(starts - 0.5), np.append(1.0, np.where(np.isin(starts, own), TRACE, 1.0)))
