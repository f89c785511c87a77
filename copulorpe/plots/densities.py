"""Plots of one column: the fit over a histogram, and the two steps that make it."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from numpy.typing import ArrayLike

from copulorpe import InputError, Marginal
from copulorpe.deferred import pd, xr
from copulorpe.distributions.distribution import Distribution
from copulorpe.frames.aliases import ColumnName, FilePath, TableLike
from copulorpe.ingestion.table import Censoring, Truncation
from copulorpe.numerics.arrays import Array, effective_size
from copulorpe.plots import style
from copulorpe.plots.bands import band_of
from copulorpe.plots.column import Column, column_of, is_all_atoms
from copulorpe.plots.marks import Mark, draw_spans, mark_keys, marks_of, reaching
from copulorpe.plots.points import Observed, read_points
from copulorpe.plots.ticks import set_axis
from copulorpe.plots.view import Limits, Scale, View, view_of
from copulorpe.smoothing.binning import bin_rows
from copulorpe.variables.known import Intervals

# A curve has about a cell for each pixel. Heaps get this many bins if there are no data to choose them.
_CURVE_CELLS, _BINS = 600, 40


def marginal(
    fit: Distribution,
    data: TableLike | FilePath | None = None,
    *,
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
    """Draw a density of one column over a histogram of its data, or the probabilities of its values over bars.

    Parameters
    ----------
    fit : Distribution
        A marginal or a Johnson curve.
    data : array_like, table, histogram or path, optional
        The column's values, or a table that has it.
    weights, counts : array_like or str, optional
        Those of the rows, as in `fit_marginal`.
    censored : mapping, optional
        The flags, as in `fit_marginal`. The histogram is then the Kaplan-Meier estimate.
    truncated : mapping, optional
        The limits, as in `fit_marginal`. Each row then counts inversely to its chance of being seen.
    band : Dataset, optional
        A result of `marginal_band`.
    departures : DataFrame, optional
        A result of `departures`, whose windows with `p` under 0.05 are shaded.
    scale : {"auto", "linear", "log", "asinh"}, default "auto"
        On any scale, area is probability.
    limits : tuple, optional
        ``(low, high)`` in the column's own values, with None for an end that is left to the data.
    ax : Axes, optional
        Where to draw. By default it is a new pyplot figure.

    Returns
    -------
    Axes

    Examples
    --------
    >>> import copulorpe as cl
    >>> from matplotlib.figure import Figure
    >>> jobs = ["nurse"] * 70 + ["clerk"] * 30
    >>> ax = cl.plots.marginal(cl.fit_marginal(jobs, kind="category"), jobs, ax=Figure().subplots())
    >>> [label.get_text() for label in ax.get_xticklabels()]
    ['nurse', 'clerk']
    """
    style.require_kind(fit, (Distribution,), "a fit of one column, such as model.marginals[name]")
    column = column_of(fit, *read_points(fit, data, (), censored, weights=weights, counts=counts, truncated=truncated))
    marks = marks_of(departures, {fit.name: column})
    view = reaching(view_of(column, scale, limits), marks, fit.name, limits)
    ends = _band(band, "lower", "upper")
    return draw_alone(style.one_axes(ax), column, view, ends, marks)


def two_step(
    fit: Marginal,
    data: TableLike | FilePath | None = None,
    *,
    weights: ArrayLike | ColumnName | None = None,
    counts: ArrayLike | ColumnName | None = None,
    censored: Censoring | None = None,
    truncated: Truncation | None = None,
    band: "xr.Dataset | None" = None,
    departures: "pd.DataFrame | None" = None,
    scale: Scale = "auto",
    limits: Limits | None = None,
    axes: style.AxesLike | None = None,
) -> style.AxesArray:
    """Draw the start g, the comparison density psi and their product.

    Parameters
    ----------
    fit : Marginal
        Of a column of numbers or times.
    data : array_like, table, histogram or path, optional
        The column's values, or a table that has it.
    weights, counts : array_like or str, optional
        Those of the rows, as in `fit_marginal`.
    censored : mapping, optional
        The flags, as in `fit_marginal`. The histogram is then the Kaplan-Meier estimate.
    truncated : mapping, optional
        The limits, as in `fit_marginal`. Each row then counts inversely to its chance of being seen.
    band : Dataset, optional
        A result of `marginal_band`.
    departures : DataFrame, optional
        A result of `departures`, whose windows with `p` under 0.05 are shaded.
    scale : {"auto", "linear", "log", "asinh"}, default "auto"
        On any scale, area is probability.
    limits : tuple, optional
        ``(low, high)`` in the column's own values, with None for an end that is left to the data.
    axes : sequence of Axes, optional
        Three axes. By default they are those of a new pyplot figure.

    Returns
    -------
    ndarray of Axes
    """
    style.require_kind(fit, (Marginal,), "a result of fit_marginal, or model.marginals[name]")
    require_curve(fit)
    column = column_of(fit, *read_points(fit, data, (), censored, weights=weights, counts=counts, truncated=truncated))
    bands = _band(band, "comparison_lower", "comparison_upper"), _band(band, "lower", "upper")
    marks = marks_of(departures, {fit.name: column})
    view = reaching(replace(view_of(column, scale, limits), bars=()), marks, fit.name, limits)
    axes = style.axes_for(axes, (3,), (10.5, 3.2))
    # The two steps make the continuous part alone.
    smooth = column.points.uncensored().without(column.pins | column.heaps)
    _draw_histogram(axes[0], view, smooth)
    _draw_curve(axes[0], fit.start, column.share, view, style.ACCENT)
    draw_density(axes[2], column, view, bands[1])
    _draw_curve(axes[2], fit.start, column.share, view, style.ACCENT, linestyle="--", linewidth=1, zorder=1)
    for ax in axes[::2]:
        _finish(ax, view.title(column), view)
        ax.set_ylim(axes[2].get_ylim())

    u, low, high = map(fit.start.cdf, (smooth.values, smooth.low, smooth.high))
    bins = None if smooth.bins is None else np.unique(fit.start.cdf(smooth.bins))
    comparison = Column(fit.comparison, replace(smooth, values=u, low=low, high=high, bins=bins), fit.comparison)
    draw_density(axes[1], comparison, View(), bands[0])
    axes[1].axhline(1, color=style.ACCENT, linestyle="--", linewidth=1)
    axes[1].set_ylim(0, max(1.5, axes[1].get_ylim()[1]))
    _finish(axes[1], "$u = G(x)$", View())
    for ax, title in zip(axes, ("Start $g(x)$", r"Comparison density $\psi(u)$", r"Result $g(x)\,\psi(G(x))$")):
        ax.set_title(title, fontsize="medium", pad=14 if marks else None)
    levels = [replace(mark, ends={"u": tuple(fit.start.cdf(mark.ends[fit.name]))}) for mark in marks]
    draw_spans(axes[1], levels, "u", View())
    draw_spans(axes[2], marks, fit.name, view)
    return axes


def require_curve(fit: Marginal) -> None:
    if is_all_atoms(fit):
        raise InputError(
            f"{fit.name!r} has a probability for each of its values, and nothing was smoothed; draw it with `marginal`"
        )


def draw_alone(ax: Axes, column: Column, view: View, band: Any = None, marks: Sequence[Mark] = ()) -> Axes:
    """`draw_density` with titles and a legend."""
    draw_density(ax, column, view, band)
    _finish(ax, view.title(column), view)
    draw_spans(ax, marks, column.fit.name, view)
    handles = ax.get_legend_handles_labels()[0] + mark_keys(marks) + unseen_note([column], [view])
    ax.legend(handles=handles, frameon=False, fontsize="small")
    return ax


def draw_density(ax: Axes, column: Column, view: View, band: Any = None) -> None:
    """The histogram, band, curve and atoms, with no titles."""
    points = column.points.uncensored()
    if view.bars:
        return _draw_bars(ax, column.fit, view, points)
    edges, bars = _draw_histogram(ax, view, points.without(column.pins))
    if column.heaps:  # A curve cannot show them, so the model is drawn in the histogram's own bins.
        edges = _bin_edges(view, np.array(list(column.heaps)), column.step, _BINS) if edges is None else edges
        heights = np.diff(column.mass_below(edges)) / np.diff(view.forward(edges))
        ax.stairs(heights, edges, color=style.MODEL, linewidth=1.2 * style.pen(ax), label="Model")
        top = float(heights.max())
    else:
        top = _draw_curve(ax, column.curve, column.share, view, style.MODEL, label="Model")
    if band is not None:
        x, lower, upper, label = band
        lower, upper = lower * view.stretch(x), upper * view.stretch(x)
        ax.fill_between(x, lower, upper, color=style.MODEL, alpha=0.25, linewidth=0, label=label)
        top = max(top, min(np.nanmax(upper[view.holds(x)], initial=0), 1.5 * top))
    # A pole may leave the frame, so that the rest stays legible.
    top = max(bars, min(top, 2 * bars)) if bars else top
    ax.set_ylim(0, 1.1 * top if top and (column.heaps or not is_all_atoms(column.fit)) else 1)
    for place, share in column.pins.items():
        _draw_atom(ax, view, place, share)


def unseen_note(columns: list[Column], views: list[View]) -> list[Line2D]:
    """An entry for a legend, if some of the data lie beyond the axes."""
    shown = [view.holds(own.points.values) | np.isnan(own.points.values) for own, view in zip(columns, views)]
    if np.all(shown):
        return []
    points = columns[0].points
    beyond = np.average(~np.all(shown, axis=0), weights=np.abs(points.weights) if points.has_bins else None)
    if not beyond:
        return []
    return [style.key(f"{100 * beyond:.{2 if beyond < 0.1 else 3}g}% of rows off the axes")]


def _band(band: Any, lower: str, upper: str) -> tuple[Array, Array, Array, str] | None:
    return None if band is None else band_of(band, lower, upper)


def _finish(ax: Axes, title: str, view: View) -> None:
    set_axis(ax, "x", view, 7)
    ax.set(xlabel=title, ylabel=view.density_title())


def _draw_curve(ax: Axes, curve: Distribution, share: float, view: View, colour: str, **line: Any) -> float:
    """Means over narrow cells, which stay finite at a pole and miss no spike. Returns the highest."""
    edges = np.unique(view.edges(_CURVE_CELLS).clip(*curve.support))
    heights = share * np.diff(curve.cdf(edges)) / np.diff(view.forward(edges))
    ax.plot(view.centres(edges), heights, color=colour, **{"linewidth": 1.5 * style.pen(ax), **line})
    return float(heights.max(initial=0))


def _draw_bars(ax: Axes, fit: Distribution, view: View, points: Observed) -> None:
    heights, half = [np.diff(fit.lower_tail(view.bar_edges))], 0.4 * view.slot
    if points:
        heights.append(np.histogram(points.values, view.bar_edges, weights=points.weights)[0])
        ax.bar(view.bars, heights[1], 2 * half, color=style.BARS, label="Data")
    left, right = np.add.outer([-half, half], view.bars)
    ax.hlines(heights[0], left, right, colors=style.MODEL, linewidth=2 * style.pen(ax), label="Model")
    ax.vlines(view.bars, 0, heights[0], colors=style.MODEL, linewidth=0.6 * style.pen(ax))
    ax.set_ylim(0, 1.15 * np.max(heights))


def _draw_histogram(ax: Axes, view: View, points: Observed) -> tuple[Array | None, float]:
    """Returns the bins' edges and the highest bar."""
    shown = points[view.holds(points.values)]
    if not len(x := shown.values):
        return None, 0.0
    if points.bins is not None:
        edges = points.bins[points.bins > 0] if view.scale == "log" else points.bins
        heights = np.histogram(points.values, edges, weights=points.weights)[0] / np.diff(view.forward(edges))
        ax.stairs(heights, edges, fill=True, color=style.BARS, label="Data", zorder=0.5)
        return edges, float(heights[(edges[1:] > view.low) & (edges[:-1] < view.high)].max(initial=0))
    # The bins end where the data do, so that a sharp edge is not averaged away.
    low, high = max(view.low, shown.low.min()), min(view.high, shown.high.max())
    length = float(view.forward(high) - view.forward(low))
    filled = replace(view, low=low, high=high) if length > view.length / 50 else view
    # About the Freedman-Diaconis rule.
    spread = np.ptp(np.quantile(filled.forward(x), [0.25, 0.75])) or filled.length
    size = effective_size(shown.weights)
    count = int(np.clip(filled.length * size ** (1 / 3) / (1.5 * spread), min(1.5 * np.sqrt(size), 30) + 3, 80))
    edges = _bin_edges(filled, x, float(np.median(shown.high - shown.low)), count)
    spans = Intervals(shown.low.clip(*edges[[0, -1]]), shown.high.clip(*edges[[0, -1]]))
    heights = bin_rows([spans], [edges], shown.weights).mass / np.diff(view.forward(edges))
    ax.stairs(heights, edges, fill=True, color=style.BARS, label="Data", zorder=0.5)
    return edges, float(heights.max())


def _bin_edges(view: View, x: Array, step: float, count: int) -> Array:
    """About `count` bins, each of a whole number of steps if the values are rounded."""
    length = view.high - view.low
    if view.scale != "linear" or step < length / count / 10:
        return view.edges(count)
    width = step * max(round(length / count / step), 1)
    values, counts = np.unique(x, return_counts=True)
    first = view.low + (values[np.argmax(counts)] + step / 2 - view.low + step / 4) % step - step / 4
    return np.unique([view.low, *np.arange(first + width, view.high - width / 2, width), view.high])


def _draw_atom(ax: Axes, view: View, place: float, share: float) -> None:
    """A point mass has no density, so its pin's height is its probability, as a share of the axes' height."""
    frame, height = ax.get_xaxis_transform(), 0.92 * share
    text = f"{share:.1%}" if share < 0.095 else f"{share:.0%}"
    if view.holds(place):
        ax.plot([place] * 2, [0, height], "-o", color=style.ACCENT, markevery=[1], markersize=3.5, transform=frame)
    else:
        text, place = f"{text} at\n{view.coding.show(place)}", float(np.clip(place, view.low, view.high))
    left = view.forward(place) - view.forward(view.low) < 0.5 * view.length
    ax.annotate(
        text,
        (place, height),
        xycoords=frame,
        annotation_clip=False,
        xytext=(-3 if left else 3, 4),
        textcoords="offset points",
        horizontalalignment="left" if left else "right",
        color=style.ACCENT,
        fontsize="small",
        bbox={"facecolor": "white", "edgecolor": "none", "alpha": 0.7, "pad": 0.5},
    )
