"""Fitting a Johnson curve to a sample."""

import math
from dataclasses import replace
from functools import partial
from typing import Literal, get_args

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr

from copulorpe.errors import InputError, check_choice, warn
from copulorpe.execution.rows import Block
from copulorpe.frames.aliases import ColumnName, TableLike
from copulorpe.ingestion.table import Table, open_table
from copulorpe.johnson.distribution import FREE_PARAMETERS, Johnson
from copulorpe.johnson.likelihood import cells_of, curve_of, maximise
from copulorpe.johnson.matching import match_moments, match_quantiles
from copulorpe.johnson.sample import Sample, tidy_sample
from copulorpe.johnson.shape import Shape
from copulorpe.numerics.arrays import Array, midpoints
from copulorpe.smoothing.binning import bin_rows
from copulorpe.variables.known import Points
from copulorpe.variables.support import REAL_LINE, Interval, Support, as_interval

Method = Literal["mle", "moments", "quantiles"]
_UNBINNED_ROWS = 1 << 14
_CELLS = 4096
# A search starts with every value within so many scales, unless the curve has the long tails of S_U.
_FIRST_REACH = 20


def fit_johnson(
    x: TableLike,
    *,
    method: Method = "mle",
    support: Support = None,
    weights: ArrayLike | ColumnName | None = None,
    family: Literal["auto", "normal", "sl", "su", "sb"] = "auto",
    missing: Literal["raise", "drop"] = "raise",
) -> Johnson:
    """Fit a Johnson curve to one column.

    Isolated values far beyond the rest are left out with a warning. Over 16,384 rows are first binned, in one pass.

    Parameters
    ----------
    x : array_like or table
        One column, in memory or on dask.
    method : {"mle", "moments", "quantiles"}, default "mle"
        Whether to maximise the likelihood, match the moments or match four quantiles.
    support : tuple, optional
        The bounds ``(low, high)``, with None for an open side. The curve is truncated to them.
    weights : array_like or str, optional
        A weight for each row, or the name of their column. Only their ratios count, and some may be negative.
    family : {"auto", "normal", "sl", "su", "sb"}, default "auto"
        The normal, the lognormal S_L, the unbounded S_U or the bounded S_B. With "mle", "auto" chooses by the
        Bayesian information criterion.
    missing : {"raise", "drop"}, default "raise"
        What to do with rows that have gaps.

    Returns
    -------
    Johnson

    Examples
    --------
    >>> import numpy as np
    >>> import copulorpe as cl
    >>> cl.fit_johnson(np.random.default_rng(0).lognormal(0, 0.5, 2000)).family
    'sl'
    """
    check_choice("method", method, get_args(Method))
    check_choice("family", family, ("auto", *FREE_PARAMETERS))
    table = open_table(x, None, weights, missing, _UNBINNED_ROWS)
    if len(table.names) != 1:
        raise InputError(f"a Johnson curve describes one column, but there are {len(table.names)}; pass one of them")
    name, interval = table.names[0], as_interval(support, table.names[0])
    table.check_support([interval])
    try:
        sample = tidy_sample(*_summary(table), table.size)
        curve = _fit(sample, table.size, method, family, interval)
    except InputError as error:
        raise InputError(f"column {name!r}: {error}") from None
    if len(sample.strays):
        farthest = sample.strays[np.argmax(np.abs(sample.strays - sample.centre))]
        warn(f"column {name!r}: the fit leaves out isolated values far beyond the rest, as far out as {farthest:g}")
    values = (sample.y - (curve.location - sample.centre) / sample.spread) * sample.spread / curve.scale
    ends = Shape(curve.skew, curve.tail).ends
    if (excluded := sample.shares @ ((values < ends[0] * (1 + 1e-9)) | (values > ends[1] * (1 + 1e-9)))) > 0:
        warn(
            f"column {name!r}: the curve lives on [{curve.support[0]:g}, {curve.support[1]:g}], "
            f"so {100 * excluded:.2g}% of the rows have no density; use method='mle'"
        )
    return replace(curve, name=name, units=table.units[0])


def fit_weighted(
    x: Array, weights: Array | None, size: float, *, family: str = "auto", support: Interval = REAL_LINE
) -> Johnson:
    """The likeliest curve for finite values inside `support`, which may summarise a sample of effective size `size`.

    An S_L or S_B curve may end inside `support`: its own `support` says where. It need not reach stray
    values, which are left out in silence.
    """
    return _fit(tidy_sample(x, weights, size), size, "mle", family, support)


def _fit(sample: Sample, size: float, method: str, family: str, support: Interval) -> Johnson:
    bounds = ((support[0] - sample.centre) / sample.spread, (support[1] - sample.centre) / sample.spread)
    if method == "mle":
        curve = _most_likely(sample, size, family, bounds)
    else:
        curve = (match_moments if method == "moments" else match_quantiles)(sample, family, bounds)
    location, scale = sample.centre + sample.spread * curve.location, sample.spread * curve.scale
    return Johnson(location, scale, curve.skew, curve.tail, support)


def _most_likely(sample: Sample, size: float, family: str, support: Interval) -> Johnson:
    cells = cells_of(sample, support, size)
    low, high = sample.quantiles(ndtr(np.array([-1.0, 1.0])))
    # Exact for a lognormal, whose median is 0 here.
    skew = math.log((high + 1e-3) / (1e-3 - low))
    best, best_merit = Johnson(), -math.inf
    for name in FREE_PARAMETERS if family == "auto" else [family]:
        width = 0.0 if name == "su" else math.log(max(1.0, np.abs(sample.y).max() / _FIRST_REACH))
        theta, likelihood = maximise(cells, name, np.array([0.0, width, skew, 0.5]))
        merit = likelihood - len(theta) * math.log(max(size, 8)) / 2
        if merit > best_merit:
            best, best_merit = curve_of(name, theta), merit
    if math.isinf(best_merit):
        raise InputError(f"no curve of family {family!r} gives every value a density; try family='su'")
    # On a bound of the support, a curve may stop inside the outermost cell, just short of its value.
    stretch = max((sample.y[[0, -1]] - best.location) / best.scale / Shape(best.skew, best.tail).ends) + 1e-12
    return replace(best, scale=best.scale * max(stretch, 1.0))


def _summary(table: Table) -> tuple[Array, Array | None]:
    """The rows of a small table, else the mean and weight of the rows in each of many narrow cells."""
    x = table.pilot.columns[0]
    if table.pilot_is_whole:
        return x, table.pilot.weights
    inner = np.quantile(x, ndtr(np.linspace(-3.5, 3.5, _CELLS)))
    centre, low, high = inner[_CELLS // 2], table.lowest[0], table.highest[0]
    spread = (inner[-1] - inner[0]) / 7 or (high - low) / 1e6
    first, last = np.arcsinh((np.array([low, high]) - centre) / spread)
    outer = centre + spread * np.sinh(np.linspace(first, last, _CELLS // 4))
    edges = np.unique(np.r_[low, inner, outer[1:-1], high].clip(low, high))
    mass, moment = table.rows.total(partial(_cell_sums, edges, centre))
    filled = mass != 0
    means = np.where(mass > 0, centre + moment / np.where(filled, mass, 1), midpoints(edges))
    return np.clip(means, edges[:-1], edges[1:])[filled], mass[filled]


def _cell_sums(edges: Array, centre: float, block: Block) -> list[Array]:
    x, weights = block.columns[0], block.weights_or_ones
    return [bin_rows([Points(x)], [edges], factor).mass for factor in (weights, weights * (x - centre))]
