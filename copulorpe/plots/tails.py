"""The tail plot: the chance of exceeding each value, on a log scale, over the share of rows that do."""

from dataclasses import replace
from functools import partial
from typing import Any, Literal

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike
from scipy.special import betaincinv

from copulorpe.deferred import pd, xr
from copulorpe.distributions.distribution import Distribution
from copulorpe.errors import check_choice
from copulorpe.execution.rows import Block
from copulorpe.frames.aliases import ColumnName, FilePath, TableLike
from copulorpe.ingestion.histograms import is_histogram
from copulorpe.ingestion.table import Censoring, Table, Truncation
from copulorpe.numerics.arrays import Array
from copulorpe.plots import style
from copulorpe.plots.bands import band_of
from copulorpe.plots.column import Column, column_of
from copulorpe.plots.marks import draw_spans, mark_keys, marks_of
from copulorpe.plots.points import Observed, open_rows, points_of, read_points
from copulorpe.plots.ticks import set_axis
from copulorpe.plots.view import Limits, Scale, View, has_scale, view_of

# The plot runs from the median outward. With no rows, it ends at the second probability.
_FIRST_LEVEL, _LAST_LEVEL = 0.5, 1e-5
_LEVEL_OF_ROWS = 0.9
# About this many of the most extreme rows get a dot each, and the others are thinned.
_MOST_DOTS = 300
# A tail that reaches this many times as far as its tenth does is heavy, and gets a curved scale.
_HEAVY = 12


def tail(
    fit: Distribution,
    data: TableLike | FilePath | None = None,
    *,
    side: Literal["upper", "lower"] = "upper",
    weights: ArrayLike | ColumnName | None = None,
    counts: ArrayLike | ColumnName | None = None,
    censored: Censoring | None = None,
    truncated: Truncation | None = None,
    band: "xr.Dataset | None" = None,
    departures: "pd.DataFrame | None" = None,
    scale: Scale = "auto",
    limits: Limits | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the probability beyond each value on a log scale, over the share of the rows that lie there.

    Parameters
    ----------
    fit : Distribution
        A marginal or a Johnson curve.
    data : array_like, table, histogram or path, optional
        The column's values, or a table that has it.
    side : {"upper", "lower"}, default "upper"
        The survival function, or the CDF.
    weights, counts : array_like or str, optional
        Those of the rows, as in `fit_marginal`.
    censored, truncated : mapping, optional
        As in `fit_marginal`. The dots then allow for them, as the Kaplan-Meier estimate does.
    band : Dataset, optional
        A result of `marginal_band`, which gives the fit's own uncertainty. Without it, the band is where each dot
        lies 90% of the time if the fit is right. That one needs exact rows of equal weight.
    departures : DataFrame, optional
        A result of `departures`, whose windows with `p` under 0.05 are shaded.
    scale : {"auto", "linear", "log", "asinh"}, default "auto"
        That of the values. A power tail is straight on a log scale, and an exponential one on a linear scale.
    limits : tuple, optional
        ``(low, high)`` in the column's own values, with None for an end that is left to the data.
    ax : Axes, optional
        Where to draw. By default it is a new pyplot figure.

    Returns
    -------
    Axes

    Examples
    --------
    >>> import numpy as np
    >>> from matplotlib.figure import Figure
    >>> import copulorpe as cl
    >>> x = np.random.default_rng(0).pareto(2, 1000)
    >>> cl.plots.tail(cl.fit_marginal(x, support=(0, None)), x, ax=Figure().subplots()).get_yscale()
    'log'
    """
    style.require_kind(fit, (Distribution,), "a fit of one column, such as model.marginals[name]")
    check_choice("side", side, ("upper", "lower"))
    fit.require_distances("a tail")
    sign = 1 if side == "upper" else -1
    options: dict[str, Any] = {"weights": weights, "counts": counts, "truncated": truncated}
    # Only a table of exact rows can be read again, and has a known noise.
    is_exact = not (censored or truncated or is_histogram(data))
    table = open_rows(fit, data, **options) if is_exact else None
    (points,) = points_of(fit, table) if is_exact else read_points(fit, data, (), censored, **options)
    places, shares = _shares_beyond(points, table, sign)
    last_level = min(shares.min() / 4, 0.01) if len(shares) else _LAST_LEVEL

    column = column_of(fit, points)
    view = _view(column, places, sign, last_level, scale, limits)
    x = view.edges(400)
    marks = marks_of(departures, {fit.name: column})
    survival = None if band is None else band_of(band, "survival_lower", "survival_upper")
    ax = style.one_axes(ax)
    if survival is not None:
        at, lower, upper, label = survival
        ends = (lower, upper) if sign > 0 else (1 - upper, 1 - lower)
        ax.fill_between(at, *ends, color=style.MODEL, alpha=0.25, linewidth=0, label=label)
    elif table is not None and np.isclose(table.size, table.count):
        _draw_noise(ax, fit, table.count, sign)
    ax.plot(
        x,
        fit.upper_tail(x) if sign > 0 else fit.lower_tail(x),
        color=style.MODEL,
        linewidth=1.2,
        zorder=3,
        label="Model",
    )
    if len(shares):
        ax.plot(places, shares, "o", color=style.POINTS, markersize=2.5, markeredgewidth=0, label="Data")
    draw_spans(ax, marks, fit.name, view)
    set_axis(ax, "x", view, 7)
    ax.set(yscale="log", ylim=(last_level, 1), xlabel=view.title(column))
    ax.set_ylabel(f"Probability of a {'higher' if sign > 0 else 'lower'} value")
    handles = ax.get_legend_handles_labels()[0] + mark_keys(marks)
    ax.legend(handles=handles, frameon=False, fontsize="small", loc="lower left" if sign > 0 else "lower right")
    return ax


def _shares_beyond(points: Observed, table: Table | None, sign: int) -> tuple[Array, Array]:
    """Values from the median outward, and the share of the rows at or beyond each."""
    if not len(points):
        return np.zeros(0), np.zeros(0)
    rows = points[points.weights != 0].uncensored()
    # A bin's rows lie beyond its inner edge.
    inner = (rows.low if sign > 0 else rows.high) if rows.has_bins else rows.values
    outward, which = np.unique(sign * inner, return_inverse=True)
    masses = np.bincount(which, rows.weights)
    # Censored rows past the last exact one, and bins past a histogram's range, lie beyond every place.
    shares = np.cumsum(masses[::-1])[::-1] + (rows.above if sign > 0 else rows.below)
    ranks = np.geomspace(1, len(outward), 8 * _MOST_DOTS)
    kept = len(outward) - np.unique(ranks.round().astype(int))[::-1]
    outward, shares = outward[kept], shares[kept]
    if table is not None and not table.pilot_is_whole:
        # The sample that is shown misses most of the extreme rows, so one more pass finds them.
        counted, extremes = table.rows.total(partial(_beyond, sign, outward))
        total = counted.sum()
        top = extremes.values[::-1]
        inside = outward < top[0]
        shares = np.r_[np.cumsum(counted[::-1])[::-1][1:][inside], np.cumsum(extremes.weights)[::-1]] / total
        outward = np.r_[outward[inside], top]
    shown = (shares > 0) & (shares <= max(_FIRST_LEVEL * 1.2, shares[-1]))
    return sign * outward[shown], shares[shown]


class _Extremes:
    """The largest values of some rows, in falling order, with their weights. Adding two merges them."""

    def __init__(self, values: Array, weights: Array) -> None:
        largest = np.argsort(-values)[:_MOST_DOTS]
        self.values = values[largest]
        self.weights = weights[largest]

    def __add__(self, other: "_Extremes") -> "_Extremes":
        return _Extremes(np.r_[self.values, other.values], np.r_[self.weights, other.weights])


def _beyond(sign: int, places: Array, block: Block) -> list[Any]:
    """The weight below the first place and from each place to the next, and the most extreme rows."""
    x = sign * block.columns[0]
    counted = np.bincount(np.searchsorted(places, x, "right"), block.weights_or_ones, len(places) + 1)
    return [counted, _Extremes(x, block.weights_or_ones)]


def _draw_noise(ax: Axes, fit: Distribution, rows: int, sign: int) -> None:
    """The level beyond the k-th most extreme of n rows is Beta(k, n + 1 - k), if the fit is right."""
    ranks = np.unique(np.geomspace(1, rows, 200).round())
    beyond = [betaincinv(ranks, rows + 1 - ranks, (1 + side * _LEVEL_OF_ROWS) / 2) for side in (-1, 1)]
    outer, inner = (fit.quantile(1 - level if sign > 0 else level) for level in beyond)
    label = f"{style.percents([_LEVEL_OF_ROWS])} range of the dots"
    ax.fill_betweenx(ranks / rows, outer, inner, color="0.88", linewidth=0, label=label)


def _view(column: Column, places: Array, sign: int, last_level: float, scale: str, limits: Any) -> View:
    """An axis from the median to the farthest row, or to where the fit leaves the plot if that is farther."""
    levels = np.array([_FIRST_LEVEL, 0.1, 3 * last_level])
    first, tenth, last = column.fit.quantile(1 - levels if sign > 0 else levels)
    last = sign * np.max(sign * places, initial=sign * last)
    if scale == "auto":
        is_heavy = has_scale(column) and abs(last - first) > _HEAVY * abs(tenth - first) > 0
        is_heavy &= abs(first) < _HEAVY * abs(tenth - first)
        scale = "linear" if not is_heavy else "log" if min(first, last) > 0 else "asinh"
    view = replace(view_of(column, scale, limits), bars=())
    ends = view.forward(np.sort([first, last]))
    if scale == "log" and min(first, last) <= 0:
        ends[0] = view.forward(view.low)
    margin = 0.05 * (np.ptp(ends) or view.length)
    low, high = view.inverse(ends + np.array([-margin, margin]))
    given_low, given_high = limits or (None, None)
    return replace(
        view,
        low=float(low) if given_low is None else view.low,
        high=float(high) if given_high is None else view.high,
    )
