"""The places and the text of ticks, for axes whose numbers stand for labels and times or lie on a curved scale."""

import textwrap
from collections.abc import Sequence
from datetime import timedelta

import numpy as np
from matplotlib import dates

from copulorpe.ingestion.coding import Coding
from copulorpe.plots.style import literal

Ticks = dict[float, str]

_SECONDS = {"year": 31_557_600, "day": 86_400, "hour": 3600, "minute": 60, "second": 1}
_LETTERS = 12


def time_unit(seconds: float) -> tuple[str, int]:
    """The longest unit of which a span holds a few, and its seconds."""
    return next((unit for unit in _SECONDS.items() if seconds >= 3 * unit[1]), ("second", 1))


def label_ticks(coding: Coding, shown: int, most: int) -> Ticks:
    """The first labels, of which the last stands for all that remain. Ordered ones may be thinned to `most`."""
    labels = [str(label) for label in coding.decode(np.arange(shown), plain=True)]
    if shown < len(coding.labels):
        labels[-1] = f"{len(coding.labels) - shown + 1} others"
    short = [text if len(text) <= _LETTERS else textwrap.wrap(text, _LETTERS - 1)[0] + "…" for text in labels]
    # Labels that would look alike when cut are kept whole.
    labels = [cut if short.count(cut) == 1 else whole for cut, whole in zip(short, labels)]
    return {float(k): literal(labels[k]) for k in range(0, shown, -(-shown // most))}


def date_ticks(coding: Coding, low: float, high: float, most: int) -> tuple[Ticks, str]:
    """Round dates on the clocks of the column's zone, and where they start unless they show a year."""
    import pandas as pd

    zone = pd.DatetimeTZDtype(tz=coding.zone if coding.zone and not coding.wall_clock else "UTC").tz
    epoch = pd.Timestamp(0, tz="UTC").to_pydatetime()
    locator = dates.AutoDateLocator(zone, minticks=2, maxticks=max(most + 1, 5))
    ends = [(epoch + timedelta(seconds=end)).astimezone(zone) for end in (low, high)]
    days = locator.tick_values(*ends)
    seconds = (np.asarray(days) - dates.date2num(epoch)) * _SECONDS["day"]
    inside = np.flatnonzero((low <= seconds) & (seconds <= high))
    # A month's last tick can fall just before the next month's first.
    if len(inside) > 2:
        gaps = np.diff(seconds[inside])
        inside = inside[np.append(gaps > 0.6 * np.median(gaps), True)]
    inside = inside[:: max(-(-len(inside) // most), 1)]
    formatter = dates.ConciseDateFormatter(locator, zone, ["%Y", "%b", "%d %b", "%H:%M", "%H:%M", "%S.%f"])
    labels = formatter.format_ticks(np.asarray(days)[inside].tolist()) if len(inside) else []
    start = "" if high - low > 2 * _SECONDS["year"] else f"from {ends[0]:%Y-%m-%d}"
    return dict(zip(seconds[inside].tolist(), labels)), start


def number_ticks(places: Sequence[float], unit: float = 1) -> Ticks:
    return {unit * x: number_label(x) for x in places}


def number_label(x: float, _: object = None) -> str:
    factor, power = f"{abs(x):.6e}".split("e")
    if abs(int(power)) < 4 or float(factor) % 1:
        return f"{x:.7g}".replace("-", "\N{MINUS SIGN}")
    times = "" if float(factor) == 1 else rf"{float(factor):g}{{\times}}"
    return rf"${'-' * int(x < 0)}{times}10^{{{int(power)}}}$"
