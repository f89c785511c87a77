"""Marking a result of `departures` on a plot."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Patch, Rectangle

from copulorpe.errors import InputError
from copulorpe.inference.departures import UNSEEN_LABEL
from copulorpe.plots import style
from copulorpe.plots.column import Column
from copulorpe.plots.view import View
from copulorpe.variables.support import Interval

# Windows that chance explains more easily than this are not marked.
_SIGNIFICANT = 0.05
_EXCESS, _DEFICIT = "#C1121F", "#7B3294"


@dataclass(frozen=True)
class Mark:
    """A window, as the lowest and the highest code of each of its columns, and its local significance."""

    ends: Mapping[str, Interval]
    sigma: float

    @property
    def colour(self) -> str:
        return _EXCESS if self.sigma > 0 else _DEFICIT


def marks_of(departures: Any, columns: Mapping[str, Column]) -> list[Mark]:
    """The significant windows that lie on these columns."""
    if departures is None:
        return []
    if not {"columns", "low", "high", "sigma", "p"} <= set(getattr(departures, "columns", ())):
        raise InputError(f"departures is a {type(departures).__name__} without windows; give a result of departures")
    searched = {name for names in departures["columns"] for name in names}
    if len(columns) == len(searched) == 1:
        # A curve that has no name of its own was searched under that of the data.
        columns = dict(zip(searched, columns.values()))
    marks = []
    for row in departures[departures["p"] < _SIGNIFICANT].to_dict("records"):
        if set(row["columns"]) <= set(columns) and not any(end is UNSEEN_LABEL for end in row["high"]):
            sides = zip(row["columns"], row["low"], row["high"])
            ends = {columns[name].fit.name: _coded(columns[name], low, high) for name, low, high in sides}
            marks.append(Mark(ends, row["sigma"]))
    return marks


def draw_spans(ax: Axes, marks: Sequence[Mark], name: str, view: View) -> None:
    """Shade the windows of one column from the bottom of the axes to the top."""
    for mark in marks:
        if set(mark.ends) == {name} and (ends := _shown(mark.ends[name], view)):
            ax.axvspan(*ends, facecolor=(mark.colour, 0.13), edgecolor=(mark.colour, 0.5), linewidth=0.5, zorder=0.7)
            middle = float(view.centres(np.array(ends))[0])
            _write_sigma(ax, mark, (middle, 1), ax.get_xaxis_transform())


def draw_boxes(ax: Axes, marks: Sequence[Mark], views: Mapping[str, View]) -> None:
    """Outline the windows of a pair. `views` holds the horizontal column and then the vertical one."""
    for mark in marks:
        if set(mark.ends) != set(views):
            continue
        across, up = (_shown(mark.ends[name], view) for name, view in views.items())
        if across and up:
            corner = (across[0], up[0])
            look: dict[str, Any] = {"facecolor": (mark.colour, 0.08), "edgecolor": mark.colour, "zorder": 4}
            ax.add_patch(Rectangle(corner, across[1] - across[0], up[1] - up[0], linewidth=style.pen(ax), **look))
            _write_sigma(ax, mark, (float(next(iter(views.values())).centres(np.array(across))[0]), up[1]), "data")


def mark_keys(marks: Sequence[Mark]) -> list[Patch]:
    """Entries for a legend."""
    labels = {_EXCESS: "Too many rows", _DEFICIT: "Too few rows"}
    used = [colour for colour in labels if any(mark.colour == colour for mark in marks)]
    return [Patch(facecolor=(colour, 0.13), edgecolor=colour, label=labels[colour]) for colour in used]


def reaching(view: View, marks: Sequence[Mark], name: str, limits: Any) -> View:
    """The view, widened to show the windows that have too many rows. An end that the user set stays."""
    ends = [end for mark in marks if mark.sigma > 0 for end in mark.ends.get(name, ()) if np.isfinite(end)]
    ends = [end for end in ends if view.scale != "log" or end > 0]
    if not ends or view.bars or view.period:
        return view
    margin = 0.04 * view.length
    lowest, highest = view.inverse(view.forward([min(ends), max(ends)]) + np.array([-margin, margin]))
    given_low, given_high = limits or (None, None)
    return replace(
        view,
        low=float(lowest) if given_low is None and min(ends) < view.low else view.low,
        high=float(highest) if given_high is None and max(ends) > view.high else view.high,
    )


def _coded(column: Column, low: Any, high: Any) -> Interval:
    """A window of discrete values takes in half a step on each side."""
    first = -np.inf if low is None else float(column.coding.codes(low, column.fit.name))
    last = np.inf if high is None else float(column.coding.codes(high, column.fit.name))
    return first - column.step / 2, last + column.step / 2


def _shown(ends: Interval, view: View) -> Interval | None:
    low = max(ends[0], view.low)
    high = min(ends[1], view.high)
    return (low, high) if low <= high else None


def _write_sigma(ax: Axes, mark: Mark, place: tuple[float, float], frame: Any) -> None:
    text = f"${mark.sigma:+.1f}\\sigma$"
    look: dict[str, Any] = {"color": mark.colour, "fontsize": "x-small", "horizontalalignment": "center", "zorder": 5}
    ax.annotate(text, place, xycoords=frame, xytext=(0, 2), textcoords="offset points", **look)
