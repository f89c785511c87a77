"""Fitting copulas: from a table and the user's options to the selector."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Literal

from numpy.typing import ArrayLike

from copulorpe.copula import selector
from copulorpe.copula.atoms.fit import fit_around_shared_atoms
from copulorpe.copula.candidates import CANDIDATES
from copulorpe.copula.cube.relevelled import LevelMap
from copulorpe.copula.incomplete import with_gaps_placed
from copulorpe.copula.inputs import refuse_redundant, unit_spans
from copulorpe.copula.measures import has_order
from copulorpe.copula.mixture.earlier import with_earlier_settled
from copulorpe.copula.model import Copula
from copulorpe.copula.options import Structure, request, warn_of_unordered_axes
from copulorpe.copula.problem import Problem, Request
from copulorpe.errors import InputError
from copulorpe.execution.progress import reporting
from copulorpe.execution.rows import Block, Rows
from copulorpe.execution.threads import serial_blas
from copulorpe.frames.aliases import ColumnName, TableLike
from copulorpe.ingestion.table import Table, open_table
from copulorpe.smoothing.kernels import Boundary, Kernel
from copulorpe.smoothing.options import Basis, Selector
from copulorpe.variables.axes import Axis, Line


@reporting("fitting a copula")
def fit_copula(
    u: TableLike,
    *,
    weights: ArrayLike | ColumnName | None = None,
    start: str | Copula | None = "auto",
    structure: Structure = "auto",
    bandwidth: float | Sequence[float] | None = None,
    degree: float | Sequence[float] | None = None,
    kernel: Kernel = "quadweight",
    select: Selector = "auto",
    boundary: Boundary = "truncate",
    basis: Basis = "tensor",
    taper: Sequence[float] | None = None,
    alpha: float = 0.5,
    truncation: int | None = None,
    missing: Literal["raise", "drop"] = "raise",
) -> Copula:
    """Estimate a copula density from points of the unit cube.

    For data on their own scales use `fit`, which fits the marginals too.

    Parameters
    ----------
    u : table or array_like
        An (n, d) array or a table of values from 0 to 1, such as scaled ranks, in memory or on dask.
    weights : array_like or str, optional
        A weight for each row, or the name of their column. Only their ratios count, and some may be negative.
    start : str, Copula or None, default "auto"
        What is corrected: "independence", "gaussian" or an earlier fit, and for pairs and vines also a family such
        as "student", "clayton", "gumbel" or "frank"; the page on options lists them all. None means plain LOrPE, and
        so does "auto" with a `bandwidth`, `degree` or `taper`.
    structure : {"auto", "mixture", "tensor", "vine", "chain"}, default "auto"
        A corrected mixture, a table over the whole cube (up to 5 columns), a vine of pairs, or a chain of regressions.
        "auto" takes the blend that suits held-out rows best. A mixture or a chain takes no start and no smoother.
    bandwidth : float or sequence of float, optional
        The kernel's half-width on the unit scale, for all axes or for each. By default it is chosen.
    degree : float or sequence of float, optional
        The degree of the polynomials, from 0 to 42, for all axes or for each. By default it is chosen.
    kernel : str, default "quadweight"
        Or "triweight", "biweight", "epanechnikov", "uniform" or "gaussian".
    select : {"auto", "average", "rlcv", "lcv", "lscv", "plugin"}, default "auto"
        How the bandwidth and the degree are chosen. "auto" is "average" after a start, and else "rlcv".
    boundary : {"truncate", "fold"}, default "truncate"
        Whether the kernel is cut at a face of the cube or reflected there.
    basis : {"tensor", "total"}, default "tensor"
        Whether `degree` limits the degree on each axis or their sum.
    taper : sequence of float, optional
        In place of `degree`, a factor for each degree from 0 up.
    alpha : float, default 0.5
        Under "rlcv", a left-out row keeps at least its own contribution divided by n to this power.
    truncation : int, optional
        The most trees that a vine may have. Giving it selects a vine.
    missing : {"raise", "drop"}, default "raise"
        What to do with rows that have gaps.

    Returns
    -------
    Copula

    Examples
    --------
    >>> import numpy as np
    >>> import copulorpe as cl
    >>> from scipy.special import ndtr
    >>> z = np.random.default_rng(0).multivariate_normal([0, 0], [[1, 0.7], [0.7, 1]], 5000)
    >>> print(f"{cl.fit_copula(ndtr(z)).kendall_tau():.1f}")
    0.5
    """
    table = open_table(u, None, weights, missing)
    if len(table.names) < 2:
        raise InputError("a copula needs at least 2 columns; give an (n, d) array or a table")
    wanted = request(
        table.names,
        start,
        structure,
        truncation,
        bandwidth=bandwidth,
        degree=degree,
        kernel=kernel,
        select=select,
        boundary=boundary,
        basis=basis,
        taper=taper,
        alpha=alpha,
    )
    refuse_redundant(table)
    return fit_on_cube(table, unit_spans(table), wanted, (Line(),) * len(table.names)).copula


@dataclass(frozen=True, eq=False)
class CubeFit:
    """Where gaps or censoring show that a column's levels were not uniform, the copula is of their `level_maps`."""

    copula: Copula
    level_maps: Mapping[int, LevelMap]


def fit_on_cube(table: Table, to_spans: Callable[[Block], Block], wanted: Request, axes: Sequence[Axis]) -> CubeFit:
    """Fit the table's rows, which `to_spans` sends to points or boxes of the unit cube."""
    warn_of_unordered_axes(table.names, axes, wanted)
    pilot = to_spans(table.pilot)
    is_one_block = table.pilot_is_whole and not table.rows.lazy and len(table.rows.parts[0]) == len(pilot)
    with serial_blas():
        rows = Rows([pilot]) if is_one_block else table.rows.map(to_spans)
        pilot_share = 1.0 if table.pilot_is_whole else len(pilot) / table.count
        problem = Problem(table.names, tuple(axes), wanted, rows, pilot, table.pilot, table.size, pilot_share)
        problem, level_maps = with_gaps_placed(problem)
        problem = with_earlier_settled(problem)
        density = fit_around_shared_atoms(problem, partial(selector.select, candidates=CANDIDATES))
    unordered = tuple(column for column, axis in enumerate(axes) if not has_order(axis))
    return CubeFit(Copula(density, unordered), level_maps)
