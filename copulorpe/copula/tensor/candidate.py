"""The tensor as a candidate for a table's copula."""

from dataclasses import replace
from functools import partial

from copulorpe.copula.candidate import Candidate, Cost, Fitted, Leader, Trial
from copulorpe.copula.problem import Problem
from copulorpe.copula.tensor.fit import TensorJob, fit_tensors, needs_em
from copulorpe.copula.tensor.lattice import MAX_TENSOR_COLUMNS
from copulorpe.copula.tensor.screening import CELLS, screen
from copulorpe.execution.rows import Block
from copulorpe.smoothing.binning import Histogram, bin_rows
from copulorpe.variables.axes import Categories, Line

# Beyond so many columns a tensor is too coarse to earn a share.
_MOST_USEFUL_COLUMNS = 4
# A table has a cell for each label, and its smoother a square of them.
MOST_LABELS = 2000
_MOST_CELLS = 2_000_000


def _job(problem: Problem) -> TensorJob:
    request = problem.request
    job = TensorJob(range(problem.dimension), problem.names, problem.axes, request.start, request.options, problem.size)
    if request.start is None:
        return job
    return replace(job, uses_em=needs_em(problem.mean_widths, problem.axes, problem.size))


def _objection(problem: Problem) -> str | None:
    if problem.dimension > MAX_TENSOR_COLUMNS:
        return f"it can have only {MAX_TENSOR_COLUMNS} columns"
    labels = max((len(axis) for axis in problem.axes if isinstance(axis, Categories)), default=0)
    if labels > MOST_LABELS:
        return f"a column has {labels:,} labels, and a table can hold {MOST_LABELS:,}"
    if labels and _job(problem).cell_count > _MOST_CELLS:
        return f"with these labels it would need {_job(problem).cell_count:,} cells, and the limit is {_MOST_CELLS:,}"
    return None


def _may_pay(problem: Problem, leader: Leader | None) -> bool:
    is_ordered = all(isinstance(axis, Line) for axis in problem.axes)
    return problem.dimension <= (_MOST_USEFUL_COLUMNS if is_ordered else 2)


def _attempt(problem: Problem) -> Trial:
    if problem.is_large and problem.dimension > 2:
        return replace(_fit(problem.on_pilot), refit=partial(_fit, problem))
    return _fit(problem)


def _fit(problem: Problem) -> Fitted:
    job = _job(problem)
    if problem.dimension == 2 and job.start is not None:
        job = replace(job, information=screen(problem.placed_rows.total(_bin_coarsely)).information)
    (fit,) = fit_tensors([job], problem.placed_rows, "binning the copula", boxes=problem.rows)
    return Fitted(problem, fit.density, fit.optimism, Cost.EXACT, left_out_gain=fit.density.gain)


def _bin_coarsely(block: Block) -> Histogram:
    return bin_rows(block.columns, [CELLS] * 2, block.weights, block.squares)


TENSOR = Candidate("tensor", _attempt, _may_pay, _objection, takes_smoother=True, is_always_kept=True)
