"""The corner plot: each column's density on the diagonal, and each pair's below it."""

import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from copulorpe import JointDensity
from copulorpe.deferred import pd
from copulorpe.errors import InputError, warn
from copulorpe.frames.aliases import ColumnName, FilePath, TableLike
from copulorpe.ingestion.table import Censoring
from copulorpe.numerics.arrays import Array
from copulorpe.plots import style
from copulorpe.plots.column import Column, column_of
from copulorpe.plots.densities import draw_alone, draw_density, unseen_note
from copulorpe.plots.marks import Mark, draw_boxes, draw_spans, mark_keys, marks_of, reaching
from copulorpe.plots.pairs import pair_tables
from copulorpe.plots.panels import MOST_DOTS, Side, draw_model, draw_rows, draw_squares
from copulorpe.plots.points import read_points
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
    departures: "pd.DataFrame | None" = None,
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
    data : table, histogram or path, optional
        Rows to show. If the model was fitted with ``missing="model"``, each panel shows those that have its columns.
    columns : sequence of str, optional
        The columns to draw. By default they are the first 12.
    weights, counts : array_like or str, optional
        Those of the rows, as in `fit`.
    censored : mapping, optional
        The flags, as in `fit`. Censored rows are arrows, and the histograms are Kaplan-Meier estimates.
    departures : DataFrame, optional
        A result of `departures`, whose windows with `p` under 0.05 are marked.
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
    if columns is None and model.dimension > MOST_COLUMNS:
        warn(f"the plot shows the first {MOST_COLUMNS} of {model.dimension} columns")
    if not (places := model._positions(model.names[:MOST_COLUMNS] if columns is None else columns)):
        raise InputError("there is no column to draw; name at least one")
    names = [model.names[k] for k in places]
    points = read_points(model, data, names, censored, weights=weights, counts=counts)
    shown = [column_of(model.marginals[name], own) for name, own in zip(names, points)]
    scale_of = {own.fit.name: scales for own in shown if has_scale(own)} if isinstance(scales, str) else scales
    limits = limits or {}
    model._positions({*scale_of, *limits})  # Refuses unknown columns.
    # Smaller panels have room for fewer labels.
    most_labels = max(8, 30 // len(names))
    views = [view_of(own, scale_of.get(name, "auto"), limits.get(name), most_labels) for name, own in zip(names, shown)]
    marks = marks_of(departures, dict(zip(names, shown)))
    views = [reaching(view, marks, name, limits.get(name)) for name, view in zip(names, views)]
    axes = style.axes_for(axes, (len(names),) * 2, **_layout(shown))
    if len(names) == 1:
        draw_alone(axes[0, 0], shown[0], views[0], None, marks)
        return axes

    sides = list(map(Side.of, shown, views))
    if model.derived:  # Their copula is fitted on demand, so only that of the columns shown is asked for.
        model = model.subset(names)
        places = model._positions(names)
    tables = pair_tables(model.copula, {k: side.cells for k, side in zip(places, sides)})
    rng, ticks = np.random.default_rng(0), 5 if len(names) < 4 else 4
    dots = np.array([side.dots(rng) for side in sides])
    for (row, column), ax in np.ndenumerate(axes):
        x, y = sides[column], sides[row]
        if column > row:
            ax.set_axis_off()
            continue
        set_axis(ax, "x", x.view, ticks)
        if row == column:
            draw_density(ax, shown[row], x.view)
            draw_spans(ax, marks, names[row], x.view)
            ax.set_yticks([])
            ax.spines["left"].set_visible(False)
            continue
        set_axis(ax, "y", y.view, ticks)
        if x.view.bars and y.view.bars:
            draw_squares(ax, tables[places[column], places[row]], x, y)
        else:
            draw_rows(ax, dots[[column, row]], (x.points, y.points), (x.view, y.view))
            draw_model(ax, tables[places[column], places[row]], x, y, shares)
        draw_boxes(ax, marks, {names[column]: x.view, names[row]: y.view})
    _label(axes, list(map(View.title, views, shown)))
    _legend(axes[0, -1], shares, shown, views, marks)
    return axes


def _layout(columns: list[Column]) -> dict[str, Any]:
    """Margins that are fixed in inches. A layout engine takes longer over a hundred axes than all the drawing."""
    if (count := len(columns)) == 1:
        return {"inches": (5.5, 3.8)}
    before, after = 1.4 if any(column.coding.has_labels for column in columns) else 0.85, 0.2
    inches = before + after + count * max(1.35, 5.4 / count)
    low, high = before / inches, 1 - after / inches
    margins = {"left": low, "bottom": low, "right": high, "top": high, "wspace": 0.14, "hspace": 0.14}
    return {"inches": (inches, inches), "layout": "none", "gridspec_kw": margins}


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


def _legend(ax: Any, shares: Array, columns: list[Column], views: list[View], marks: list[Mark]) -> None:
    keys = [style.key(f"Model: {style.percents(shares.tolist())} regions", "-", color=style.MODEL)]
    if sum(bool(view.bars) for view in views) > 1:
        keys.append(style.key("Model: probability, by area", color=style.MODEL, marker="s", fillstyle="none"))
    if any(column.pins and not view.bars for column, view in zip(columns, views)):
        keys.append(style.key("Model: point mass", "-", color=style.ACCENT, marker="o", markersize=3.5))
    if points := columns[0].points:
        keys.append(style.key("Data", color="0.45", marker="." if len(points) <= MOST_DOTS else "s"))
    if len(points) <= MOST_DOTS and (points.weights < 0).any():
        keys.append(style.key("Negative weight", color=style.ACCENT, marker="x", markersize=4))
    if any(column.points.sides.any() for column in columns):
        keys.append(style.key("Censored", color=style.CENSORED, marker=">", markersize=4))
    size = "small" if len(views) < 4 else None
    handles = [*keys, *mark_keys(marks), *unseen_note(columns, views)]
    ax.legend(handles=handles, loc="upper right", frameon=False, fontsize=size)
