"""Setting up an axis, whose numbers may stand for labels and times or lie on a curved scale."""

import textwrap
from datetime import UTC, datetime, timedelta

import numpy as np
import pandas as pd
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, NullLocator

from copulorpe.ingestion.coding import Coding
from copulorpe.plots.style import literal
from copulorpe.plots.view import SECONDS, View

Ticks = dict[float, str]

# A longer label is cut, and labels that are closer than this are turned.
_LETTERS, _LETTERS_AN_INCH = 12, 12
_STEPS = [1, 2, 4, 5, 10]
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


def set_axis(ax: Axes, side: str, view: View, most: int) -> None:
    """Set the scale, the range and at most about so many ticks on the side "x" or "y"."""
    options = {"linear_width": view.width} if view.scale == "asinh" else {}
    if view.scale != "linear" or getattr(ax, f"get_{side}scale")() != "linear":
        getattr(ax, f"set_{side}scale")(view.scale, **options)
    getattr(ax, f"set_{side}lim")(view.low, view.high)
    axis = getattr(ax, f"{side}axis")
    axis.set_minor_locator(NullLocator())
    if side == "x" and view.coding.is_numeric and not view.period:
        most -= _long_labels(view)
    if view.coding.has_labels:
        ticks = _label_ticks(view.coding, len(view.bars), 2 * most if view.coding.ordered else len(view.bars))
    elif view.is_date:
        ticks = _date_ticks(view, most - 1)
    elif view.scale != "linear" or view.coding.kind == "time" or view.period:
        ticks = _number_ticks(view, most)
    elif 0 < len(view.bars) <= most + 1:
        return axis.set_ticks([x for x in view.bars if view.holds(x)])
    else:
        return axis.set_major_locator(MaxNLocator(most, steps=_STEPS, integer=view.coding.kind == "integer"))
    axis.set_ticks(list(ticks), list(ticks.values()))
    letters, inches = len(ticks) * max(map(len, ticks.values()), default=0), ax.bbox.width / ax.figure.dpi
    if side == "x" and view.coding.has_labels and letters > _LETTERS_AN_INCH * inches:
        for label in axis.get_ticklabels():
            label.set(rotation=45 if len(ticks) < 5 * inches else 90, rotation_mode="anchor", ha="right", va="center")


def _long_labels(view: View) -> int:
    """How many ticks to give up, so that long numbers have room side by side."""
    if view.scale != "linear":
        return not 0.01 < view.high < 3000
    digits = max(np.log10(max(-view.low, view.high)), 0) + max(-np.log10(view.length / 10), 0) + (view.low < 0) / 2
    return int(digits > 3) + int(digits > 5)


def _label_ticks(coding: Coding, shown: int, most: int) -> Ticks:
    """The first labels, of which the last stands for all that remain. Ordered ones may be thinned to `most`."""
    labels = [str(label) for label in coding.decode(np.arange(shown), plain=True)]
    if shown < len(coding.labels):
        labels[-1] = f"{len(coding.labels) - shown + 1} others"
    short = [text if len(text) <= _LETTERS else textwrap.wrap(text, _LETTERS - 1)[0] + "…" for text in labels]
    # Labels that would look alike when cut are kept whole.
    labels = [cut if short.count(cut) == 1 else whole for cut, whole in zip(short, labels)]
    return {float(k): literal(labels[k]) for k in range(0, shown, -(-shown // most))}


def _date_ticks(view: View, most: int) -> Ticks:
    """Round dates on the clocks of the column's zone."""
    zone = pd.DatetimeTZDtype(tz=view.coding.zone).tz if view.coding.zone and not view.coding.wall_clock else UTC
    locator = dates.AutoDateLocator(zone, minticks=2, maxticks=max(most + 1, 5))
    ends = [(_EPOCH + timedelta(seconds=end)).astimezone(zone) for end in (view.low, view.high)]
    days = np.asarray(locator.tick_values(*ends))
    seconds = (days - dates.date2num(_EPOCH)) * SECONDS["day"]
    inside = np.flatnonzero(view.holds(seconds))
    # A month's last tick can fall just before the next month's first.
    if len(inside) > 2:
        gaps = np.diff(seconds[inside])
        inside = inside[np.append(gaps > 0.6 * np.median(gaps), True)]
    inside = inside[:: max(-(-len(inside) // most), 1)]
    formatter = dates.ConciseDateFormatter(locator, zone, ["%Y", "%b", "%d %b", "%H:%M", "%H:%M", "%S.%f"])
    return dict(zip(seconds[inside].tolist(), formatter.format_ticks(days[inside].tolist()) if len(inside) else []))


def _number_ticks(view: View, most: int) -> Ticks:
    """Round numbers of the view's unit, or the quarters of a period."""
    unit = view.unit[1]
    plain = View(view.scale, view.low / unit, view.high / unit, view.width / unit)
    if view.period and (quarters := np.linspace(*view.period, 5) / unit)[1].is_integer():
        places = list(quarters)
    elif view.scale == "linear" or len(places := _round_numbers(plain, most)) < 2:
        places = list(MaxNLocator(most, steps=_STEPS).tick_values(plain.low, plain.high))
    return {unit * x: _number_label(x) for x in places if plain.holds(x)}


def _round_numbers(view: View, most: int) -> list[float]:
    """As many as fit of the 1, 2 and 5 of each decade."""
    smallest = view.low if view.scale == "log" else view.width
    decades = 10.0 ** np.arange(np.floor(np.log10(smallest)), np.log10(max(-view.low, view.high)) + 1)
    for steps, stride in [([1, 2, 5], 1), ([1, 3], 1), *(([1], k) for k in range(1, 300))]:
        sizes = np.outer(decades[::stride], steps).ravel()
        if view.scale == "asinh":
            sizes = sizes[view.forward(sizes) > view.length / (most + 2)]
        marks = [x for x in (*-sizes[::-1], 0.0, *sizes) if view.holds(x)]
        if len(marks) <= most:
            break
    return marks


def _number_label(x: float) -> str:
    factor, power = f"{abs(x):.6e}".split("e")
    if abs(int(power)) < 4 or float(factor) % 1:
        return f"{x:.7g}".replace("-", "\N{MINUS SIGN}")
    times = "" if float(factor) == 1 else rf"{float(factor):g}{{\times}}"
    return rf"${'-' * int(x < 0)}{times}10^{{{int(power)}}}$"
