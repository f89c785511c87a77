"""Neyman's smooth test of whether a start suffices, that is, of whether the comparison density is 1."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import orth
from scipy.special import chdtrc

from copulorpe.distributions.curve import Curve
from copulorpe.distributions.line_shapes import LineShape
from copulorpe.errors import InputError, check_count
from copulorpe.frames.aliases import ColumnName, TableLike
from copulorpe.johnson.distribution import FREE_PARAMETERS, Johnson
from copulorpe.marginal.column import summarise
from copulorpe.marginal.fitting import one_column, prepared, request
from copulorpe.marginal.histograms import KnownBins
from copulorpe.marginal.scipy_starts import scipy_parameters, truncated_cdf
from copulorpe.marginal.starts import HasDensity, NamedStart, fitted_start, is_to_be_fitted, tabulate_start, unwrapped
from copulorpe.marginal.summary import Summary
from copulorpe.numerics.arrays import Array, midpoints
from copulorpe.smoothing.binning import Histogram
from copulorpe.variables.support import Interval, Support

# Cells enough to resolve the polynomials, and rows enough in each for the chi-squared law.
_MAX_TERMS, _MAX_CELLS, _ROWS_A_CELL = 12, 100, 5
# The relative step of numerical derivatives.
_NUDGE = 1e-5


@dataclass(frozen=True)
class SmoothTest:
    """The result of `smooth_test`.

    Attributes
    ----------
    statistic : float
        If the start is right, this is chi-squared with `terms` degrees of freedom.
    terms : int
        The number of departures that were tested.
    pvalue : float
        The chance of a statistic as large, if the start is right.
    start : distribution
        The start that was tested, with any fitted parameters.
    """

    statistic: float
    terms: int
    pvalue: float
    start: Any


def smooth_test(
    x: TableLike,
    start: NamedStart | HasDensity = "johnson",
    *,
    support: Support = None,
    weights: ArrayLike | ColumnName | None = None,
    terms: int = 4,
    fitted: bool = False,
    atoms: Sequence[float] | bool | None = None,
    missing: Literal["raise", "drop"] = "raise",
) -> SmoothTest:
    """Test a start against smooth departures. A small `pvalue` says that a LOrPE correction is needed.

    Parameters
    ----------
    x : array_like, table or histogram
        One column, in memory or on dask. The start of a histogram is truncated to its edges.
    start : str or distribution, default "johnson"
        "johnson", one of its families, "crystal ball", "double crystal ball", "voigt" or a SciPy family is fitted to
        `x`, and the test allows for that. A distribution with its parameters is taken as given.
    support : tuple, optional
        The bounds ``(low, high)``, with None for an open side.
    weights : array_like or str, optional
        A weight for each row, or the name of their column.
    terms : int, default 4
        The number of departures to test, up to 12. A histogram of few bins may show fewer.
    fitted : bool, default False
        Whether the parameters of a given distribution came from `x`.
    atoms : sequence of float or bool, optional
        Point masses, which the test leaves out. By default they are looked for, and False refuses them.
    missing : {"raise", "drop"}, default "raise"
        What to do with rows that have gaps.

    Returns
    -------
    SmoothTest
        The `statistic`, its `terms` and `pvalue`, and the `start`.

    Examples
    --------
    >>> import numpy as np
    >>> import copulorpe as cl
    >>> x = np.random.default_rng(0).exponential(size=500)
    >>> cl.smooth_test(x, "normal").pvalue < 0.001
    True
    """
    if start is None or (isinstance(start, str) and start == "auto"):
        raise InputError("the smooth test needs one named start; give 'johnson', a family or a distribution")
    if check_count(terms, "terms", 1) > _MAX_TERMS:
        raise InputError(f"terms is {terms}; give at most {_MAX_TERMS}")
    table = one_column(x, weights, missing)
    if table.pilot_is_whole and len(np.unique(table.pilot.columns[0])) < 3:
        raise InputError(f"{table.names[0]!r} has only two values, which give a curve no shape to test; leave it out")
    name, wanted = table.names[0], request(table, 0, support, atoms, start=start)
    summary = summarise(prepared(table, [wanted]), [wanted])[0].summary
    fitted = fitted or is_to_be_fitted(start)
    start = unwrapped(fitted_start(start, summary, wanted.support, name))
    curve = tabulate_start(start, summary, wanted.support, name, fitted=fitted)

    cells = int(np.clip(summary.size / _ROWS_A_CELL, terms + 8, _MAX_CELLS))
    # The test is linear in the weights, so negative ones need not be cancelled.
    summary = replace(summary, histogram=summary.signed or summary.histogram)
    if isinstance(summary.rounding, KnownBins):
        cuts, histogram = _merged_bins(summary, curve)
        levels = np.concatenate([[0], curve.lower_tail(cuts), [1]])
    else:
        levels = np.linspace(0, 1, cells + 1)
        cuts = curve.quantile(levels[1:-1])
        histogram = summary.rebinned(curve.lower_tail(summary.edges), cells)
    changes = _cdf_changes(start, curve.support, cuts) if fitted and len(cuts) else []
    terms = min(terms, len(cuts) - len(changes))
    if terms < 1:
        raise InputError(f"the histogram of {name!r} has too few well-filled bins to test this start; give finer ones")
    directions = _directions(np.reshape(changes, (-1, len(cuts))), levels, terms)
    # Each cell's variance follows the weights of its own rows.
    weight = np.where(histogram.mass > 0, histogram.square / np.maximum(histogram.mass, 1e-300), 1 / summary.size)
    variances = weight * np.diff(levels) if summary.signed is None else histogram.square
    components = histogram.mass @ directions
    statistic = float(components @ np.linalg.solve((directions.T * variances) @ directions, components))
    return SmoothTest(statistic, terms, float(chdtrc(terms, statistic)), start)


def _merged_bins(summary: Summary, curve: Curve) -> tuple[Array, Histogram]:
    """The inner edges and the sums of a histogram's own bins, merged until the curve expects some rows in each."""
    levels = curve.lower_tail(summary.edges)
    least = max(_ROWS_A_CELL / summary.size, 0.5 / _MAX_CELLS)
    firsts = [0]
    while (following := int(np.searchsorted(levels, levels[firsts[-1]] + least))) < len(levels):
        if levels[following] > 1 - least:
            break
        firsts.append(following)
    sums = (np.add.reduceat(values, firsts) for values in (summary.histogram.mass, summary.histogram.square))
    return summary.edges[firsts[1:]], Histogram(*sums)


def _directions(gradient: Array, levels: Array, terms: int) -> Array:
    """The combinations of low polynomials in the level that no change of the start's parameters can imitate.

    `gradient` is (parameters, cells - 1), the changes of the CDF at the inner `levels`. The result is (cells, terms).
    Times the root of each cell's probability, functions that are uncorrelated become orthogonal vectors.
    """
    roots = np.sqrt(np.diff(levels))
    changes = np.diff(np.pad(gradient, ((0, 0), (1, 1))), axis=1) / roots
    absorbed = orth(np.vstack([roots, changes / np.linalg.norm(changes, axis=1, keepdims=True)]).T, 1e-6)
    degree = terms + absorbed.shape[1] - 1
    polynomials = np.linalg.qr(roots[:, None] * np.polynomial.legendre.legvander(2 * midpoints(levels) - 1, degree))[0]
    left = np.linalg.svd(polynomials - absorbed @ (absorbed.T @ polynomials), full_matrices=False)[0]
    return left[:, :terms] / roots[:, None]


def _cdf_changes(start: Any, support: Interval, x: Array) -> list[Array]:
    """How a small change in each parameter moves the CDF of the start, which is truncated to the support."""
    here = truncated_cdf(start.cdf, support, x)
    changes = [truncated_cdf(other.cdf, support, x) - here for other in _nudged(start)]
    # A parameter that changes nothing, such as an exponential's location under truncation, is not free.
    return [change for change in changes if np.abs(change).max() > 1e-10]


def _nudged(start: Any) -> list[Any]:
    """A copy of the start for each of its parameters, with that one moved a little."""
    if isinstance(start, Johnson):
        # The tail moves away from 0, so that the curve stays in its family.
        units = {"location": start.scale, "scale": start.scale, "skew": 1, "tail": np.sign(start.tail)}
        free = list(units)[: FREE_PARAMETERS[start.family]]
        return [replace(start, **{name: getattr(start, name) + _NUDGE * units[name]}) for name in free]
    if isinstance(start, LineShape):
        own = start.parameters
        steps = {name: _NUDGE * (own["sigma"] if name in ("mu", "gamma") else own[name]) for name in own}
        return [replace(start, _parameters=own | {name: own[name] + steps[name]}) for name in own]
    if not hasattr(start, "dist"):
        raise InputError("fitted=True needs a named start or a frozen SciPy distribution; test other fits on new data")
    given = scipy_parameters(start)
    names = list(given)
    units = {name: given["scale"] if name in ("loc", "scale") else max(abs(given[name]), 0.1) for name in names}
    return [start.dist(**given | {name: given[name] + _NUDGE * units[name]}) for name in names]
