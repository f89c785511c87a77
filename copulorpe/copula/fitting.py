"""Fitting copulas: from options and rows on the unit cube to the structure that suits them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from copulorpe.copula.boxes import bin_against, mean_density, mean_widths
from copulorpe.copula.families import FAMILY_NAMES
from copulorpe.copula.inputs import refuse_functions, unit_spans
from copulorpe.copula.lattice import MAX_TENSOR_COLUMNS, lattice_for
from copulorpe.copula.mixture import MixtureCopula
from copulorpe.copula.model import Copula
from copulorpe.copula.screening import CELLS, screen
from copulorpe.copula.stacking import likelihood
from copulorpe.copula.subset import SubsetCopula
from copulorpe.copula.tensor_fit import Scored, fit_tensor
from copulorpe.copula.vine import VineCopula
from copulorpe.copula.vine_fit import fit_vine
from copulorpe.errors import InputError, check_choice, check_count
from copulorpe.execution.rows import Block, Rows
from copulorpe.execution.threads import serial_blas
from copulorpe.ingestion.table import Table, open_table
from copulorpe.numerics.arrays import Array
from copulorpe.smoothing.binning import Histogram, bin_rows
from copulorpe.smoothing.options import Smoothing, smoothing_options
from copulorpe.variables.axes import Axis, Line

MAX_COLUMNS = 200
_MAX_MIXED_COLUMNS = 4
# A tensor is refitted once for each of these that the mean width of a column's boxes exceeds.
_WIDE_BOXES = (0.06, 0.15, 0.3)


@dataclass(frozen=True, eq=False)
class Request:
    """How a copula is to be fitted. `structure` is "auto" only if the data are to decide."""

    start: Any
    structure: str
    truncation: int | None
    options: Smoothing


def fit_copula(
    u: Any,
    *,
    weights: Any = None,
    start: Any = "auto",
    structure: str = "auto",
    bandwidth: Any = None,
    degree: Any = None,
    kernel: str = "quadweight",
    select: str = "auto",
    boundary: str = "truncate",
    basis: str = "tensor",
    taper: Sequence[float] | None = None,
    alpha: float = 0.5,
    truncation: int | None = None,
    missing: str = "raise",
) -> Copula:
    """Estimate a copula density from points of the unit cube: an (n, d) array or a table, in memory or on dask.

    `structure` is "tensor" (up to 5 columns), "vine", or "auto", which for 3 and 4 columns mixes the two.
    `start` is "auto", None for plain LOrPE, a family's name or an earlier fit. A `bandwidth` or `degree`
    given with "auto" means plain LOrPE. `truncation` is the most trees that a vine may have.
    docs/options.md explains the rest.

    >>> from scipy.special import ndtr
    >>> z = np.random.default_rng(0).multivariate_normal([0, 0], [[1, 0.7], [0.7, 1]], 5000)
    >>> print(f"{fit_copula(ndtr(z)).kendall_tau():.1f}")
    0.5
    """
    table = open_table(u, None, weights, missing)
    if len(table.names) < 2:
        raise InputError("a copula needs at least 2 columns; give an (n, d) array or a table")
    smoothing = {"kernel": kernel, "select": select, "boundary": boundary, "basis": basis, "taper": taper}
    wanted = request(
        table.names, start, structure, truncation, bandwidth=bandwidth, degree=degree, alpha=alpha, **smoothing
    )
    return fit_on_cube(table, unit_spans(table), wanted, (Line(),) * len(table.names))


def request(
    names: Sequence[str], start: Any = "auto", structure: str = "auto", truncation: int | None = None, **smoothing: Any
) -> Request:
    """Check a copula's options, and settle its structure if they leave no choice."""
    dimension, options = len(names), smoothing_options(len(names), **smoothing)
    check_choice("structure", structure, ("auto", "tensor", "vine"))
    if truncation is not None:
        check_count(truncation, "the truncation")
    if dimension > MAX_COLUMNS:
        raise InputError(f"{dimension} columns are more than the limit of {MAX_COLUMNS}; choose some with columns=")
    if isinstance(start, Copula):
        if start.dimension != dimension:
            raise InputError(f"the start has {start.dimension} columns and the data {dimension}; make them equal")
        start = start.subset(names) if set(names) == set(start.names) else start
        if not can_start_from(start):
            raise InputError("part of a vine is too slow to start from; use start='auto', or the whole vine")
    elif start is not None:
        check_choice("start", start, ("auto", *FAMILY_NAMES))
        start = None if start == "auto" and options.is_manual else start
    pairs_only = isinstance(start, str) and start not in ("auto", "independence", "gaussian") and dimension > 2
    if structure == "auto":
        if pairs_only or truncation is not None or isinstance(start, VineCopula) or dimension == 1:
            structure = "vine"
        elif not isinstance(start, str):
            structure = "tensor" if dimension <= MAX_TENSOR_COLUMNS else "vine"
        elif not 2 < dimension <= _MAX_MIXED_COLUMNS:
            structure = "tensor" if dimension == 2 else "vine"
    if structure == "tensor" and dimension > MAX_TENSOR_COLUMNS:
        raise InputError(
            f"a tensor of {dimension} columns needs {12.0**dimension:.2g} cells even at 12 an axis, and the limit is "
            f"{MAX_TENSOR_COLUMNS} columns; use structure='vine'"
        )
    if structure == "tensor" and pairs_only:
        raise InputError(f"the start {start!r} is for pairs; use structure='vine', or start='gaussian'")
    if structure == "vine" and isinstance(start, Copula) and dimension > 2:
        start = getattr(start, "vine", start)
        if not isinstance(start, VineCopula):
            raise InputError("a vine can start only from an earlier vine; use start='auto' or structure='tensor'")
    return Request(start, structure if dimension > 1 else "vine", truncation, options)


def can_start_from(copula: Copula) -> bool:
    return not isinstance(getattr(copula, "vine", copula), SubsetCopula)


def fit_on_cube(table: Table, to_spans: Callable[[Block], Block], wanted: Request, axes: Sequence[Axis]) -> Copula:
    """Fit the table's rows, which `to_spans` sends to points or boxes of the unit cube."""
    refuse_functions(table)
    rows = table.rows.map(to_spans)
    with serial_blas():
        fit_as_vine = partial(fit_vine, rows, table.names, table.size, wanted.start, wanted.options, wanted.truncation)
        if wanted.structure == "vine":
            return fit_as_vine().copula
        pilot = to_spans(table.pilot)
        widths = mean_widths(pilot)
        tensor = _fit_tensor(rows, widths, table, wanted)
        if wanted.structure == "tensor":
            return tensor.copula
        return _mixed(tensor, fit_as_vine(), pilot, widths, table.size)


def _fit_tensor(rows: Rows, widths: Sequence[float], table: Table, wanted: Request) -> Scored:
    dimension, plain = len(table.names), wanted.start is None
    information = screen(rows.total(partial(_bin, CELLS))).information if dimension == 2 and not plain else 0.0
    lattice = lattice_for(dimension, table.size, information, plain=plain)
    histogram = rows.total(partial(_bin, lattice.edges), "binning the copula")
    fit = fit_tensor(histogram, lattice, table.names, wanted.start, wanted.options)
    # Even spreading over a wide box dilutes dependence. Spreading as the last fit does is a step of EM.
    for _ in range(0 if plain else int(np.searchsorted(_WIDE_BOXES, max(widths)))):
        inside = fit.copula.table[(slice(1, -1),) * dimension]
        spread = rows.total(partial(bin_against, fit.copula, widths, lattice.edges), "spreading tied rows")
        histogram = Histogram(spread.mass * inside, spread.square * inside)
        fit = fit_tensor(histogram, lattice, table.names, wanted.start, wanted.options)
    return fit


def _bin(cells: int | Array, block: Block) -> Histogram:
    return bin_rows(block.columns, [cells] * len(block.columns), block.weights, block.squares)


def _mixed(tensor: Scored, vine: Scored, pilot: Block, widths: Sequence[float], size: float) -> Copula:
    """The mixture with the best likelihood, once each part's density is cut to what left-out rows would get."""
    first, second = (mean_density(fit.copula, widths, pilot) * np.exp(-fit.optimism / size) for fit in (tensor, vine))
    shares = np.linspace(0, 1, 21)
    weights = np.ones(len(first)) if pilot.weights is None else pilot.weights
    scores = [likelihood(s * first + (1 - s) * second, weights, size) for s in shares]
    share = round(float(shares[np.argmax(scores)]), 2)
    return (
        vine.copula if share == 0 else tensor.copula if share == 1 else MixtureCopula(tensor.copula, vine.copula, share)
    )
