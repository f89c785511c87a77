"""The corner plot: each column's density on the diagonal, and each pair's below it."""

import textwrap
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from numpy.typing import ArrayLike

from copulorpe.distributions.distribution import Distribution
from copulorpe.errors import InputError, warn
from copulorpe.frames.aliases import ColumnName, FilePath, TableLike
from copulorpe.ingestion.table import Censoring
from copulorpe.joint.model import JointDensity
from copulorpe.numerics.arrays import Array
from copulorpe.plots import style
from copulorpe.plots.densities import draw_alone, draw_density, unseen_note
from copulorpe.plots.pairs import PairTables
from copulorpe.plots.panels import MOST_DOTS, Side, draw_model, draw_rows, draw_squares
from copulorpe.plots.parts import coding_of, pins_of
from copulorpe.plots.points import Observed, points_of, read_rows
from copulorpe.plots.ticks import set_axis
from copulorpe.plots.view import Limits, Scale, View, has_scale, view_of

MOST_COLUMNS = 12


def corner(
    model: JointDensity,
    data: TableLike | FilePath | None = None,
    *,
    columns: Sequence[ColumnName] | None = None,
    weights: ArrayLike | ColumnName | None = None,
    counts: ArrayLike | ColumnName | None = None,
    censored: Mapping[ColumnName, Censoring] | None = None,
    levels: Sequence[float] = (0.5, 0.8, 0.95),
    scales: Scale | Mapping[str, Scale] = "auto",
    limits: Mapping[str, Limits] | None = None,
    axes: style.AxesLike | None = None,
) -> style.AxesArray:
    """Draw a joint density over its data: each column on the diagonal, and each pair below it.

    Parameters
    ----------
    model : JointDensity
        A result of `fit`.
    data : table or path, optional
        Rows to show. If the model was fitted with ``missing="model"``, each panel shows those that have its columns.
    columns : sequence of str, optional
        The columns to draw. By default they are the first 12.
    weights, counts : array_like or str, optional
        Those of the rows, as in `fit`.
    censored : mapping, optional
        The flags, as in `fit`. Censored rows are arrows, and the histograms are Kaplan-Meier estimates.
    levels : sequence of float, default (0.5, 0.8, 0.95)
        The shares of the probability that the contours enclose.
    scales : {"auto", "linear", "log", "asinh"} or mapping, default "auto"
        For all columns of numbers and durations, or by column. On any scale, area is probability.
    limits : mapping, optional
        ``(low, high)`` for some columns, with None for an end that is left to the data.
    axes : array of Axes, optional
        A square array. By default it is that of a new pyplot figure.

    Returns
    -------
    ndarray of Axes

    Examples
    --------
    >>> import numpy as np
    >>> from matplotlib.figure import Figure
    >>> import copulorpe as cl
    >>> x, noise = np.random.default_rng(0).normal(size=(2, 500))
    >>> data = {"x": x, "y": x + noise}
    >>> cl.plots.corner(cl.fit(data), data, axes=Figure().subplots(2, 2)).shape
    (2, 2)
    """
    style.require_kind(model, (JointDensity,), "a result of fit")
    shares = np.unique(np.asarray(levels, float))
    if not (len(shares) and shares[0] > 0 and shares[-1] < 1):
        raise InputError(f"the levels are {levels!r}; give shares of the probability, between 0 and 1")
    names = shown_columns(model, columns)
    fits = [model.marginals[name] for name in names]
    scale_of = {fit.name: scales for fit in fits if has_scale(fit)} if isinstance(scales, str) else scales
    model.positions({*scale_of, *(limits or {})})
    rows = None if data is None else read_rows(model, data, names, censored, weights=weights, counts=counts)
    points = [] if rows is None else points_of(rows, fits)
    # Smaller panels have room for fewer labels.
    most_labels = max(8, 30 // len(names))
    views = [
        view_of(fit, points[k] if points else None, scale_of.get(name, "auto"), (limits or {}).get(name), most_labels)
        for k, (name, fit) in enumerate(zip(names, fits))
    ]
    if axes is None:
        from matplotlib import pyplot

        axes = corner_axes(pyplot.figure, fits)
    axes = style.axes_for(axes, (len(names),) * 2, (0, 0))
    if len(names) == 1:
        draw_alone(axes[0, 0], fits[0], views[0], points[0] if points else None)
        return axes

    places, sides = model.positions(names), [Side.of(fit, view) for fit, view in zip(fits, views)]
    tables = PairTables(model.copula, {k: side.cells for k, side in zip(places, sides)})
    rng, ticks = np.random.default_rng(0), 5 if len(names) < 4 else 4
    dots = np.array([side.dots(own, rng) for side, own in zip(sides, points)])
    for (row, column), ax in np.ndenumerate(axes):
        if column > row:
            ax.set_axis_off()
            continue
        set_axis(ax, "x", views[column], ticks)
        if row == column:
            draw_density(ax, fits[row], views[row], points[row] if points else None)
            ax.set_yticks([])
            ax.spines["left"].set_visible(False)
            continue
        set_axis(ax, "y", views[row], ticks)
        table, x, y = tables.table(places[column], places[row]), sides[column], sides[row]
        if x.view.bars and y.view.bars:
            draw_squares(ax, table, x, y, (points[column], points[row]) if points else None)
            continue
        if points:
            censoring = np.array([points[column].sides, points[row].sides])
            draw_rows(ax, dots[[column, row]], censoring, points[0].weights, (x.view, y.view))
        draw_model(ax, table, x, y, shares, filled=not points or len(dots[0]) <= MOST_DOTS)
    _label(axes, [view.title(fit) for fit, view in zip(fits, views)])
    _legend(axes[0, -1], shares, points, views, any(pins_of(fit) for fit, view in zip(fits, views) if not view.bars))
    return axes


def shown_columns(model: JointDensity, columns: Sequence[ColumnName] | None) -> list[str]:
    if columns is None and model.dimension > MOST_COLUMNS:
        warn(f"the plot shows the first {MOST_COLUMNS} of {model.dimension} columns")
    names = list(model.names[:MOST_COLUMNS]) if columns is None else [model.names[k] for k in model.positions(columns)]
    if not names:
        raise InputError("there is no column to draw; name at least one")
    return names


def corner_axes(new_figure: Callable[..., Figure], fits: Sequence[Distribution]) -> Any:
    """Axes with margins fixed in inches. A layout engine takes longer over a hundred axes than all the drawing."""
    if (count := len(fits)) == 1:
        return new_figure(figsize=(5.5, 3.8), layout="constrained").subplots(squeeze=False)
    before, after = 1.4 if any(coding_of(fit).has_labels for fit in fits) else 0.85, 0.2
    inches = before + after + count * max(1.35, 5.4 / count)
    low, high = before / inches, 1 - after / inches
    margins = {"left": low, "bottom": low, "right": high, "top": high, "wspace": 0.14, "hspace": 0.14}
    return new_figure(figsize=(inches, inches), layout="none").subplots(count, count, gridspec_kw=margins)


def _label(axes: Any, titles: list[str]) -> None:
    count = len(titles)
    wrapped = textwrap.TextWrapper(max(18, 66 // count), max_lines=2, placeholder="...", break_on_hyphens=False).fill
    for (row, column), ax in np.ndenumerate(axes):
        ax.tick_params(labelsize="small", labelbottom=row == count - 1, labelleft=column == 0, length=2.5)
        for axis, title, outer in ((ax.xaxis, titles[column], row == count - 1), (ax.yaxis, titles[row], column == 0)):
            axis.get_offset_text().set(visible=outer, fontsize="small")
            if outer and (row or column):
                axis.set_label_text(wrapped(title))
    for ax in axes[-1]:
        ticks = ax.xaxis.get_major_formatter()
        ticks.set_locs(ax.get_xticks())
        if ticks.get_offset():  # Such as "+1e9", which stands where a long title would.
            ax.xaxis.labelpad = 13
    axes[0, 0].figure.align_ylabels(axes[1:, 0])
    axes[0, 0].figure.align_xlabels(axes[-1])


def _legend(ax: Any, shares: Array, points: list[Observed], views: list[View], has_atoms: bool) -> None:
    mark = partial(Line2D, [], [], linestyle="none")
    entries = {f"Model: {style.percents(shares.tolist())} regions": Line2D([], [], color=style.MODEL)}
    if sum(bool(view.bars) for view in views) > 1:
        entries["Model: probability, by area"] = mark(color=style.MODEL, marker="s", fillstyle="none")
    if has_atoms:
        entries["Model: point mass"] = Line2D([], [], color=style.ACCENT, marker="o", markersize=3.5)
    if points:
        dotted = len(points[0].values) <= MOST_DOTS
        entries["Data"] = mark(color="0.45", marker="." if dotted else "s")
        if dotted and (points[0].weights < 0).any():
            entries["Negative weight"] = mark(color=style.ACCENT, marker="x", markersize=4)
        if any(own.sides.any() for own in points):
            entries["Censored"] = mark(color=style.CENSORED, marker=">", markersize=4)
    if note := unseen_note(views, points):
        entries[note] = mark()
    ax.legend(entries.values(), entries, loc="upper right", frameon=False, fontsize="small" if len(views) < 4 else None)
