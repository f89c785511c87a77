"""Fitting copulas: from options and rows on the unit cube to the structure that suits them."""

from collections.abc import Sequence
from typing import Any, Literal, get_args

from numpy.typing import ArrayLike

from copulorpe.copula.cube.average import Blend
from copulorpe.copula.cube.corrected import CorrectedCopula
from copulorpe.copula.cube.subset import SubsetCopula
from copulorpe.copula.inputs import unit_spans
from copulorpe.copula.model import Copula
from copulorpe.copula.structures import Request, fit_on_cube
from copulorpe.copula.tensor.families import FAMILY_NAMES
from copulorpe.copula.tensor.lattice import MAX_TENSOR_COLUMNS
from copulorpe.copula.vine.density import VineCopula
from copulorpe.errors import InputError, check_choice, check_count
from copulorpe.frames.aliases import ColumnName, TableLike
from copulorpe.ingestion.table import open_table
from copulorpe.smoothing.kernels import Boundary, Kernel
from copulorpe.smoothing.options import Basis, Selector, Smoothing, smoothing_options
from copulorpe.variables.axes import Line

MAX_COLUMNS = 200
Structure = Literal["auto", "mixture", "tensor", "vine"]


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
    structure : {"auto", "mixture", "tensor", "vine"}, default "auto"
        A corrected mixture, a table over the whole cube (up to 5 columns), or a vine of pairs. "auto" takes the
        one, or the blend, that suits held-out rows best. A mixture takes no start and no smoothing options.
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
    smoothing = {"kernel": kernel, "select": select, "boundary": boundary, "basis": basis, "taper": taper}
    wanted = request(
        table.names, start, structure, truncation, bandwidth=bandwidth, degree=degree, alpha=alpha, **smoothing
    )
    return fit_on_cube(table, unit_spans(table), wanted, (Line(),) * len(table.names)).copula


def request(
    names: Sequence[str], start: Any = "auto", structure: str = "auto", truncation: int | None = None, **smoothing: Any
) -> Request:
    """Check a copula's options, and settle its structure if they leave no choice."""
    dimension, options = len(names), smoothing_options(len(names), **smoothing)
    check_choice("structure", structure, get_args(Structure))
    if truncation is not None:
        check_count(truncation, "the truncation")
    if dimension > MAX_COLUMNS:
        raise InputError(f"{dimension} columns are more than the limit of {MAX_COLUMNS}; choose some with columns=")
    if isinstance(start, Copula):
        if start.dimension != dimension:
            raise InputError(f"the start has {start.dimension} columns and the data {dimension}; make them equal")
        start = start.subset(names) if set(names) == set(start.names) else start
        if structure in ("auto", "mixture") and truncation is None and isinstance(start, CorrectedCopula):
            return Request(start, "mixture", None, options)
        if not can_start_from(start):
            raise InputError("part of a copula is too slow to start from; use start='auto', or the whole copula")
        start = start.vine if isinstance(start, Blend) and not start.tensor_share else start
    elif start is not None:
        check_choice("start", start, ("auto", *FAMILY_NAMES))
        start = None if start == "auto" and options.is_manual else start
    if structure == "mixture" and (start != "auto" or truncation is not None or options != Smoothing()):
        raise InputError("a mixture chooses its own start and smoothing; leave those out, or use a tensor or a vine")
    pairs_only = isinstance(start, str) and start not in ("auto", "independence", "gaussian") and dimension > 2
    if structure == "auto":
        if pairs_only or truncation is not None or isinstance(start, VineCopula):
            structure = "vine"
        elif not isinstance(start, str):
            structure = "tensor" if dimension <= MAX_TENSOR_COLUMNS else "vine"
    if structure == "tensor" and dimension > MAX_TENSOR_COLUMNS:
        raise InputError(
            f"a tensor of {dimension} columns needs {12.0**dimension:.2g} cells even at 12 an axis, and the limit is "
            f"{MAX_TENSOR_COLUMNS} columns; use structure='vine'"
        )
    if structure == "tensor" and pairs_only:
        raise InputError(f"the start {start!r} is for pairs; use structure='vine', or start='gaussian'")
    if structure == "vine" and isinstance(start, Copula) and dimension > 2:
        start = start.vine if "vine" in start.shares else start
        if not isinstance(start, VineCopula):
            raise InputError("a vine can start only from an earlier vine; use start='auto' or structure='tensor'")
    return Request(start, structure if dimension > 1 else "vine", truncation, options)


def can_start_from(copula: Copula) -> bool:
    return not isinstance(copula.vine if isinstance(copula, Blend) else copula, SubsetCopula)
