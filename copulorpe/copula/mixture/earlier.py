"""An earlier fit that had mixtures, as a candidate: its start is taken as it is, and corrected again."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from copulorpe.copula.candidate import Candidate, Cost, Fitted, Leader, Trial
from copulorpe.copula.cube.corrected import Corrected
from copulorpe.copula.cube.density import CubeDensity
from copulorpe.copula.cube.subset import Subset, margin, whole_of
from copulorpe.copula.mixture.density import Ensemble, ScaledMixture
from copulorpe.copula.problem import Problem
from copulorpe.variables.axes import Categories, Line

# The labels' shares count as unchanged while no edge between them has moved by more than this.
_SAME_EDGES = 1e-6


def _may_pay(problem: Problem, leader: Leader | None) -> bool:
    return problem.request.earlier is not None


def _keeps_its_labels(problem: Problem) -> bool:
    """Whether the earlier fit has the same share for each label.

    If not, the margins of the other columns have probably changed too, and its copula may no longer suit.
    """
    assert problem.request.earlier is not None
    earlier_axes = problem.request.earlier.unordered_axes
    # The sample's axes count an ordered column of very few values as labels too, as the mixtures did.
    for column, axis in enumerate(problem.sample.axes):
        old = earlier_axes.get(column)
        if not (isinstance(axis, Categories) and isinstance(old, Categories)):
            continue
        if len(old) != len(axis) or np.abs(old.edges - axis.edges).max() > _SAME_EDGES:
            return False
    return True


def _objection(problem: Problem) -> str | None:
    earlier = problem.request.earlier
    if earlier is None:
        return None
    for column, axis in enumerate(problem.axes):
        old = earlier.unordered_axes.get(column)
        if not isinstance(axis, Line) and type(old) is not type(axis):
            return f"it took column {problem.names[column]!r} for another kind of column"
        if isinstance(axis, Categories) and isinstance(old, Categories) and len(old) > len(axis):
            return f"column {problem.names[column]!r} had more labels in it"
    return None


def _attempt(problem: Problem) -> Trial:
    earlier = problem.request.earlier
    assert earlier is not None
    whole = whole_of(earlier)
    assert isinstance(whole, Corrected)
    kept = earlier.kept if isinstance(earlier, Subset) else tuple(range(earlier.dimension))
    start = whole.start
    mixtures = start.part("mixture")
    # Only the mixtures can be moved to new shares of the labels, or be quick with columns left out.
    if isinstance(mixtures, Ensemble) and (len(kept) < whole.dimension or not _keeps_its_labels(problem)):
        axes = {old: axis for old, axis in zip(kept, problem.axes) if isinstance(axis, Categories)}
        start = replace(mixtures, parts=tuple(_on_axes(part, axes) for part in mixtures.parts))
    return Fitted(problem, margin(start, kept), 0.0, Cost.SIMULATED)


def _on_axes(part: CubeDensity, axes: Mapping[int, Categories]) -> CubeDensity:
    """The same mixture on new stretches for its labels. Each label keeps its posterior over the components.

    A label that is new comes after the old ones, and begins independent of the other columns.
    """
    assert isinstance(part, ScaledMixture)
    mixture = part.mixture
    new_axes = []
    tables = []
    for place, (column, old) in enumerate(part.unordered_axes.items()):
        heights = mixture.heights[mixture.cells.first[place] : mixture.cells.first[place + 1]]
        axis = axes.get(column, old)
        if isinstance(axis, Categories):
            heights = np.pad(heights, [(0, len(axis) - len(heights)), (0, 0)], constant_values=1)
        new_axes.append(axis)
        tables.append(heights)
    weights = mixture.weights
    for place, axis in enumerate(new_axes):
        if isinstance(axis, Categories):
            totals = np.diff(axis.edges) @ tables[place]
            tables[place] = tables[place] / totals
            weights = weights * totals
    heights = np.vstack(tables) if tables else mixture.heights
    moved = replace(mixture, weights=weights / weights.sum(), axes=tuple(new_axes), heights=heights)
    return replace(part, mixture=moved)


def with_earlier_settled(problem: Problem) -> Problem:
    """An earlier fit counts as the structure that was named, unless its labels' shares have changed.

    Fresh candidates then compete with it. If it cannot serve at all it is named too, so that the selector says why.
    """
    if problem.request.earlier is None:
        return problem
    can_serve = _objection(problem) is None
    if can_serve and not _keeps_its_labels(problem):
        return problem
    return replace(problem, request=replace(problem.request, structure=EARLIER.structure))


EARLIER = Candidate("earlier fit", _attempt, _may_pay, _objection)
