"""The corner plot: each column's density on the diagonal, and each pair's below it."""

import textwrap
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from copulorpe.errors import InputError, warn
from copulorpe.joint.model import JointDensity
from copulorpe.numerics.arrays import Array
from copulorpe.plots import style
from copulorpe.plots.densities import draw_alone, draw_density, unseen_note
from copulorpe.plots.pairs import PairTables
from copulorpe.plots.panels import MOST_DOTS, Side, draw_model, draw_rows
from copulorpe.plots.points import Observed, atoms_of, points_of, read_rows
from copulorpe.plots.view import View, view_of

MOST_COLUMNS = 12


def corner(
    model: JointDensity,
    data: Any = None,
    *,
    columns: Sequence[str] | None = None,
    weights: Any = None,
    levels: Sequence[float] = (0.5, 0.8, 0.95),
    scales: str | Mapping[str, str] = "auto",
    limits: Mapping[str, Any] | None = None,
    axes: Any = None,
) -> Any:
    """Draw a joint density over its data, on a square array of axes.

    The contours enclose the shares `levels` of the probability. `scales` is "linear", "log", "asinh" or "auto",
    for all columns or by column, and `limits` maps columns to (low, high). On any scale, area is probability.
    """
    style.require_kind(model, (JointDensity,), "a result of fit")
    shares = _shares(levels)
    names = shown_columns(model, columns)
    scale_of = dict.fromkeys(names, scales) if isinstance(scales, str) else scales
    model.positions({*scale_of, *(limits or {})})
    fits = [model.marginals[name] for name in names]
    rows = None if data is None else read_rows(data, model.names, weights, names)
    points = None if rows is None else points_of(rows, fits)
    options = [(scale_of.get(name, "auto"), (limits or {}).get(name)) for name in names]
    views = [view_of(fit, points[k] if points else None, *options[k]) for k, fit in enumerate(fits)]
    if axes is None:
        from matplotlib import pyplot

        axes = corner_axes(pyplot.figure, len(names))
    axes = style.axes_for(axes, (len(names),) * 2, (0, 0))
    if len(names) == 1:
        draw_alone(axes[0, 0], fits[0], views[0], points[0] if points else None)
        return axes

    tables, places = PairTables(model.copula), model.positions(names)
    sides = [Side.of(fit, view) for fit, view in zip(fits, views)]
    dots, ticks = _dots(points or [], sides), 5 if len(names) < 4 else 4
    for (row, column), ax in np.ndenumerate(axes):
        if column > row:
            ax.set_axis_off()
            continue
        views[column].apply(ax, "x", ticks)
        if row == column:
            draw_density(ax, fits[row], views[row], points[row] if points else None)
            ax.set_yticks([])
            ax.spines["left"].set_visible(False)
        else:
            views[row].apply(ax, "y", ticks)
            if points:
                draw_rows(ax, dots[column], dots[row], points[0].weights, (views[column], views[row]))
            table = tables.table(places[column], places[row])
            draw_model(ax, table, sides[column], sides[row], shares, filled=not points or len(dots[0]) <= MOST_DOTS)
    _label(axes, [style.title_of(fit.name, fit.units) for fit in fits])
    _legend(axes[0, -1], shares, points, views, any(map(atoms_of, fits)))
    return axes


def shown_columns(model: JointDensity, columns: Sequence[str] | None) -> list[str]:
    if columns is None and model.dimension > MOST_COLUMNS:
        warn(f"the plot shows the first {MOST_COLUMNS} of {model.dimension} columns")
    names = list(model.names[:MOST_COLUMNS]) if columns is None else [model.names[k] for k in model.positions(columns)]
    if not names:
        raise InputError("there is no column to draw; name at least one")
    return names


def corner_axes(new_figure: Callable[..., Figure], count: int) -> Any:
    """Axes with margins fixed in inches. A layout engine takes longer over a hundred axes than all the drawing."""
    if count == 1:
        return new_figure(figsize=(5.5, 3.8), layout="constrained").subplots(squeeze=False)
    before, after = 0.85, 0.2
    inches = before + after + count * max(1.35, 5.4 / count)
    low, high = before / inches, 1 - after / inches
    margins = {"left": low, "bottom": low, "right": high, "top": high, "wspace": 0.14, "hspace": 0.14}
    return new_figure(figsize=(inches, inches), layout="none").subplots(count, count, gridspec_kw=margins)


def _shares(levels: Any) -> Array:
    shares = np.unique(np.asarray(levels, float))
    if not (len(shares) and shares[0] > 0 and shares[-1] < 1):
        raise InputError(f"the levels are {levels!r}; give shares of the probability, between 0 and 1")
    return shares


def _dots(columns: list[Observed], sides: list[Side]) -> list[Array]:
    """Where each row is drawn. Those on a heavy atom are spread over a narrow strip, to show how many they are."""
    rng, dots = np.random.default_rng(0), []
    for points, side in zip(columns, sides):
        x, view = points.spread(rng), side.view
        on_strip = np.isin(points.values, list(side.strips))
        x[on_strip] = view.inverse(view.forward(x[on_strip]) + view.length * rng.uniform(-0.015, 0.015, on_strip.sum()))
        dots.append(x)
    return dots


def _label(axes: Any, titles: list[str]) -> None:
    count = len(titles)
    letters = max(18, 66 // count)
    for (row, column), ax in np.ndenumerate(axes):
        ax.tick_params(labelsize="small", labelbottom=row == count - 1, labelleft=column == 0, length=2.5)
        for axis, title, outer in ((ax.xaxis, titles[column], row == count - 1), (ax.yaxis, titles[row], column == 0)):
            axis.get_offset_text().set(visible=outer, fontsize="small")
            if outer and (row or column):
                axis.set_label_text(
                    textwrap.fill(title, letters, max_lines=2, placeholder="...", break_on_hyphens=False)
                )
    for ax in axes[-1]:
        ticks = ax.xaxis.get_major_formatter()
        ticks.set_locs(ax.get_xticks())
        if ticks.get_offset():  # Such as "+1e9", which stands where a long title would.
            ax.xaxis.labelpad = 13
    axes[0, 0].figure.align_ylabels(axes[1:, 0])


def _legend(ax: Any, shares: Array, points: list[Observed] | None, views: list[View], has_atoms: bool) -> None:
    entries = {f"Model: {style.percents(shares.tolist())} regions": Line2D([], [], color=style.MODEL)}
    if has_atoms:
        entries["Model: point mass"] = Line2D([], [], color=style.ACCENT, marker="o", markersize=3.5)
    if points:
        dotted = len(points[0].values) <= MOST_DOTS
        entries["Data"] = Line2D([], [], color="0.45", linestyle="none", marker="." if dotted else "s")
        if dotted and (points[0].weights < 0).any():
            entries["Negative weight"] = Line2D([], [], color=style.ACCENT, linestyle="none", marker="x", markersize=4)
    if note := unseen_note(views, points):
        entries[note] = Line2D([], [], linestyle="none")
    ax.legend(entries.values(), entries, loc="upper right", frameon=False, fontsize="small" if len(views) < 4 else None)
