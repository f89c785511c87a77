"""The vine as a candidate for a table's copula."""

from dataclasses import replace
from functools import partial

import numpy as np

from copulorpe.copula.candidate import Candidate, Cost, Fitted, Leader, Trial
from copulorpe.copula.problem import Problem
from copulorpe.copula.tensor.candidate import MOST_LABELS
from copulorpe.copula.tensor.fit import needs_em
from copulorpe.copula.vine.density import Vine
from copulorpe.copula.vine.fit import SETTINGS, fit_vine
from copulorpe.variables.axes import Categories, Line

# A table that has more unordered columns than this number and than this share is left to the other candidates.
_MOST_UNORDERED = 2
_MOST_UNORDERED_SHARE = 0.1
# In a table of fewer rows than this, a vine does not catch up with mixtures that gain so many nats a value more than a
# Gaussian copula. Such a table has clusters or ridges.
_FEW_ROWS = 2000
_CLUSTERED = 0.1
# A vine of no more columns than this is quick to fit and to walk.
_FEW_COLUMNS = 4


def _objection(problem: Problem) -> str | None:
    labels = max((len(axis) for axis in problem.axes if isinstance(axis, Categories)), default=0)
    if labels > MOST_LABELS and problem.dimension > 1:
        return f"a column has {labels:,} labels, and the table of a pair can hold {MOST_LABELS:,}"
    return None


def _may_pay(problem: Problem, leader: Leader | None) -> bool:
    if leader is None:
        return True
    if problem.dimension == 2:
        # The vine of a pair is its tensor.
        return False
    if problem.request.has_start_or_smoother:
        return True
    unordered = sum(not isinstance(axis, Line) for axis in problem.axes)
    if unordered > max(_MOST_UNORDERED, _MOST_UNORDERED_SHARE * problem.dimension):
        return False
    is_clustered = leader.gain - problem.gaussian_information > _CLUSTERED * problem.dimension
    return not (problem.size < _FEW_ROWS and is_clustered and leader.cost > Cost.EXACT)


def _sketch(problem: Problem) -> Vine | None:
    """The first tree, which shows the strongest pairs. A pair has no need of it, nor has a table of many labels."""
    if problem.dimension == 2 or not all(isinstance(axis, Line) for axis in problem.axes):
        return None
    one_tree = replace(problem, request=replace(problem.request, truncation=1))
    return fit_vine(one_tree, spreads_ties=False).density


def _attempt(problem: Problem) -> Trial:
    """If the whole fit would be slow, the first attempt reads only the pilot, and spreads ties evenly."""
    has_wide_ties = needs_em(problem.mean_tie_widths, [Line()] * problem.dimension, problem.size)
    is_slow = problem.is_large or (has_wide_ties and problem.dimension > _FEW_COLUMNS)
    if problem.request.structure == "vine" or not is_slow:
        return _fit(problem, spreads_ties=True)
    first = _fit(problem.on_pilot if problem.is_large else problem, spreads_ties=False)
    return replace(first, refit=partial(_fit, problem, spreads_ties=True))


def _fit(problem: Problem, *, spreads_ties: bool) -> Fitted:
    fit = fit_vine(problem, spreads_ties=spreads_ties)
    return Fitted(problem, fit.density, fit.optimism, _cost(problem, fit.density))


def _cost(problem: Problem, vine: Vine) -> Cost:
    """A vine is exact for rows of points. For others it must walk paths through all its pairs."""
    dependent = {column for edge, _ in vine.dependent for column in edge.columns}
    has_labels = any(not isinstance(problem.axes[column], Line) for column in dependent)
    # Every row must be integrated over its ties, once several columns have wide ones.
    tied_columns = sum(np.diff(problem.ties[column]).max(initial=0) > SETTINGS.wide_tie for column in dependent)
    if not (problem.placer or has_labels or tied_columns > 1):
        return Cost.EXACT
    return Cost.SIMULATED if len(dependent) <= _FEW_COLUMNS else Cost.WALKED


VINE = Candidate("vine", _attempt, _may_pay, _objection, takes_smoother=True, is_always_kept=True, sketch=_sketch)
