"""Comparing a histogram with a model, within the range of its bins."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from copulorpe.errors import InputError, listing
from copulorpe.inference.comparisons import Layout, count_draws, views_of
from copulorpe.inference.hypotheses import Hypothesis, Variable
from copulorpe.inference.rulers import Ruler, pair_levels, ruler_at
from copulorpe.inference.scan import Comparison, Tally
from copulorpe.ingestion.histograms import Binned, BinnedAxis, read_histogram
from copulorpe.numerics.arrays import Array

# If the bins leave out less probability than this, their range cuts off nothing.
_NEGLIGIBLE = 1e-9


def compare_histogram(hypothesis: Hypothesis, data: Any, rng: np.random.Generator) -> list[Comparison]:
    """The comparisons of each axis and each pair of axes. The model is truncated to the histogram's range."""
    if hypothesis.levels is not None:
        raise InputError("a model of one column given others is checked row by row; give rows, not a histogram")
    histogram = read_histogram(data, [v.name for v in hypothesis.variables] if hypothesis.has_names else None)
    if len(histogram.axes) != len(hypothesis.variables):
        raise InputError(
            f"the model has {len(hypothesis.variables)} column(s), and the histogram has the axes "
            f"{listing(histogram.names)}; project it on as many"
        )
    variables = [replace(variable, name=name) for variable, name in zip(hypothesis.variables, histogram.names)]
    centres = [_centres(variable, axis) for variable, axis in zip(variables, histogram.axes)]
    fine = list(map(_ruler, variables, histogram.axes, centres))
    layout = _layout(fine, histogram.size)
    bins = [codes.ravel() for codes in np.meshgrid(*centres, indexing="ij")]
    sums = layout.count(bins, [histogram.contents.ravel(), histogram.variances.ravel(), _negative(histogram).ravel()])

    has_laws = variables[0].law is not None
    is_exact = has_laws and (len(fine) == 1 or all(_outside(ruler) < _NEGLIGIBLE for ruler in fine))
    drawn = []
    if hypothesis.draw is not None and not (is_exact and len(fine) == 1):
        truncated = replace(hypothesis, draw=partial(_draw_inside, hypothesis.draw, fine))
        drawn = count_draws(truncated, layout, histogram.size, rng)

    comparisons = []
    rows = max(round(histogram.size), 1)
    for k, view in enumerate(layout.views):
        rulers = [layout.rulers[place] for place in view]
        draws = 0 if is_exact and len(view) == 1 else int(drawn[k].sum())
        masses = _inside(rulers[0]) if is_exact and len(view) == 1 else drawn[k]
        if not masses.sum() > 0:
            raise InputError("the model has no probability within the histogram's range; check its units")
        comparisons.append(Comparison(rulers, Tally(*sums[k]), masses / masses.sum(), rows, draws))
    return comparisons


def _centres(variable: Variable, axis: BinnedAxis) -> Array:
    if not variable.coding.has_labels:
        return variable.coding.codes(axis.values, variable.name)
    codes = variable.coding.codes(axis.values, variable.name, strict=False)
    return np.nan_to_num(codes, nan=len(variable.coding.labels))


def _ruler(variable: Variable, axis: BinnedAxis, centres: Array) -> Ruler:
    """A cell for each bin."""
    if variable.coding.has_labels:
        return ruler_at(variable, np.zeros(len(variable.coding.labels)), centres, centres)
    edges = np.union1d(centres - 0.5, centres + 0.5) if axis.edges is None else axis.edges
    if variable.step and variable.law is not None:
        # A bin holds its lower edge, and the last one holds its upper edge too.
        origin = variable.law.quantile(np.array([0.5]))[0]
        steps = np.round((edges - origin) / variable.step, 9)
        halves = np.r_[np.ceil(steps[:-1]) - 0.5, np.floor(steps[-1]) + 0.5]
        return Ruler(variable, np.unique(origin + variable.step * halves), is_bounded=True)
    return Ruler(variable, np.r_[np.nextafter(edges[:-1], -np.inf), edges[-1]], is_bounded=True)


def _layout(fine: Sequence[Ruler], size: float) -> Layout:
    """For the sides of pairs, neighbouring bins are merged if they are many."""
    singles, pairs = views_of(len(fine), is_conditional=False)
    coarse = []
    for ruler in fine if pairs else ():
        most = len(pair_levels(size, len(pairs))) + 2
        kept = np.unique(np.linspace(0, len(ruler.cuts) - 1, most).round().astype(int))
        coarse.append(ruler if ruler.variable.coding.has_labels else replace(ruler, cuts=ruler.cuts[kept]))
    return Layout.of(dict(zip(singles, fine)), coarse, pairs)


def _negative(histogram: Binned) -> Array:
    """The summed size of the negative weights in each bin, which a histogram does not record.

    Positive weights alone give each bin a content of at least its standard error. If every bin has that, there are
    taken to be no others. Otherwise all weights are taken to have one size: the ratio of variance to content in the
    purer bins, which is its lower quartile.
    """
    contents = histogram.contents
    variances = histogram.variances
    if np.all(contents >= 0.999 * np.sqrt(variances)):
        return np.zeros(contents.shape)
    positive = contents > 0
    ratios = variances[positive] / contents[positive]
    size = np.quantile(ratios, 0.25, weights=contents[positive], method="inverted_cdf")
    gross = np.maximum(variances / size, np.abs(contents))
    return (gross - contents) / 2


def _inside(ruler: Ruler) -> Array:
    """The probability of each cell, or 0 beyond the histogram's range."""
    return np.r_[0, ruler.probabilities[1:-1], 0] if ruler.is_bounded else ruler.probabilities


def _outside(ruler: Ruler) -> float:
    return float(ruler.probabilities[[0, -1]].sum()) if ruler.is_bounded else 0.0


def _draw_inside(
    draw: Callable[[int, np.random.Generator], Sequence[Array]],
    rulers: Sequence[Ruler],
    count: int,
    rng: np.random.Generator,
) -> list[Array]:
    rows = draw(count, rng)
    is_inside = np.ones(count, bool)
    for ruler, codes in zip(rulers, rows):
        if ruler.is_bounded:
            is_inside &= (ruler.cuts[0] < codes) & (codes <= ruler.cuts[-1])
    return [codes[is_inside] for codes in rows]
