"""Fitting a Johnson curve to a sample."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from copulorpe.errors import InputError, check_choice, warn
from copulorpe.frames.aliases import ColumnName, TableLike
from copulorpe.ingestion.histograms import Binned, is_histogram, read_histogram, refuse_row_options
from copulorpe.ingestion.table import open_table
from copulorpe.johnson.covariance import covariance_of
from copulorpe.johnson.distribution import FREE_PARAMETERS, Johnson
from copulorpe.johnson.likelihood import most_likely
from copulorpe.johnson.matching import match_moments, match_quantiles
from copulorpe.johnson.sample import UNBINNED_ROWS, Sample, binned_sample, table_sample
from copulorpe.numerics.arrays import Array
from copulorpe.smoothing.binning import Histogram
from copulorpe.variables.support import Interval, Support, as_interval

Method = Literal["mle", "moments", "quantiles"]
_METHODS = {"mle": most_likely, "moments": match_moments, "quantiles": match_quantiles}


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
    x : array_like, table or histogram
        One column, in memory or on dask. A histogram is NumPy's ``(counts, edges)`` or one of hist, boost-histogram
        or uproot, and the curve is truncated to its edges.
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
        With its `parameters`, their `errors` and their `covariance`.

    Examples
    --------
    >>> import numpy as np
    >>> import copulorpe as cl
    >>> cl.fit_johnson(np.random.default_rng(0).lognormal(0, 0.5, 2000)).family
    'sl'
    """
    check_choice("method", method, _METHODS)
    check_choice("family", family, ("auto", *FREE_PARAMETERS))
    if is_histogram(x):
        refuse_row_options({"weights": weights})
        if method != "mle":
            raise InputError(f"a histogram does not show the {method} of its rows; use method='mle'")
        histogram = read_histogram(x)
        name = histogram.names[0]
        units = histogram.axes[0].units
        edges, sums = _within_support(histogram, support)
        interval = (float(edges[0]), float(edges[-1]))
        make_sample: Callable[[], Sample] = partial(binned_sample, edges, sums)
    else:
        table = open_table(x, None, weights, missing, UNBINNED_ROWS)
        if len(table.names) != 1:
            raise InputError(
                f"a Johnson curve describes one column, but there are {len(table.names)}; pass one of them"
            )
        name = table.names[0]
        units = table.units[0]
        interval = as_interval(support, name)
        table.check_support([interval])
        make_sample = partial(table_sample, table)
    try:
        sample = make_sample()
        curve = fit_sample(sample, method, family, interval)
    except InputError as error:
        raise InputError(f"column {name!r}: {error}") from None
    if len(sample.strays):
        farthest = sample.strays[np.argmax(np.abs(sample.strays - sample.centre))]
        warn(f"column {name!r}: the fit leaves out isolated values far beyond the rest, as far out as {farthest:g}")
    low, high = curve.support
    if method != "mle" and (excluded := sample.shares @ ((sample.x < low) | (sample.x > high))):
        warn(
            f"column {name!r}: the curve lives on [{low:g}, {high:g}], "
            f"so {100 * excluded:.2g}% of the rows have no density; use method='mle'"
        )
    return replace(curve, name=name, units=units, _covariance=covariance_of(curve, sample, method))


def _within_support(histogram: Binned, support: Support) -> tuple[Array, Histogram]:
    """The edges and the sums of the bins that a declared support leaves. It must leave all that are filled."""
    name = histogram.names[0]
    interval = as_interval(support, name)
    edges = np.clip(histogram.edges, *interval)
    is_inside = np.diff(edges) > 0
    if histogram.contents[~is_inside].any():
        raise InputError(f"the histogram of {name!r} has filled bins outside the support; widen it, or cut them off")
    return np.unique(edges), Histogram(histogram.contents[is_inside], histogram.variances[is_inside])


def fit_sample(sample: Sample, method: Method, family: str, support: Interval) -> Johnson:
    """The curve in the data's units. One of S_L or S_B may end inside `support`, and need not reach the strays."""
    bounds = ((support[0] - sample.centre) / sample.spread, (support[1] - sample.centre) / sample.spread)
    curve = _METHODS[method](sample, family, bounds)
    location, scale = sample.centre + sample.spread * curve.location, sample.spread * curve.scale
    return Johnson(location, scale, curve.skew, curve.tail, support)
