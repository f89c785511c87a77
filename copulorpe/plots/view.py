"""The range and scale on which a column is shown, chosen so that tails and outliers do not squash the bulk."""

from dataclasses import dataclass, field, replace
from datetime import date, timedelta
from typing import Any, Literal, TypeAlias, get_args

import numpy as np

from copulorpe.errors import InputError, check_choice
from copulorpe.ingestion.coding import Coding
from copulorpe.numerics.arrays import Array, midpoints
from copulorpe.plots import style
from copulorpe.plots.column import Column
from copulorpe.smoothing.filters import cell_centres
from copulorpe.variables.support import Interval, as_interval

Scale: TypeAlias = Literal["auto", "linear", "log", "asinh"]
Limit: TypeAlias = float | str | date | timedelta | np.datetime64 | np.timedelta64 | None
Limits: TypeAlias = tuple[Limit, Limit]

# A linear axis is kept if the densest half of the data fills this much of it, or unless a curved one gives that half
# so many times the room.
_ROOMY, _WORTH_CURVING = 0.125, 2.2
# The range ends at most so many interquartile ranges beyond a quartile, unless that cuts off over 2%.
_FENCE = 5
SECONDS = {"year": 31_557_600, "day": 86_400, "hour": 3600, "minute": 60, "second": 1}


@dataclass(frozen=True)
class View:
    """An axis. On paper, distance goes with `forward`. An "asinh" scale is linear within `width` of zero.

    `bars` are the places of the values, if each has a bar. Of many unordered categories, the last bar holds the rest.
    """

    scale: str = "linear"
    low: float = 0.0
    high: float = 1.0
    width: float = 1.0
    coding: Coding = field(default_factory=Coding)
    bars: tuple[float, ...] = ()
    period: Interval | None = None

    @property
    def unit(self) -> tuple[str, int]:
        """The name and the seconds of the unit in which times are shown: the longest of which a few fit."""
        if self.coding.kind != "time":
            return "", 1
        span = self.high - self.low if self.scale == "linear" else self.width * 10
        return next((unit for unit in SECONDS.items() if span >= 3 * unit[1]), ("second", 1))

    @property
    def is_date(self) -> bool:
        return self.coding.kind == "time" and not self.coding.dtype.startswith("timedelta")

    @property
    def slot(self) -> float:
        """The room of one bar."""
        return float(np.diff(self.bars).min())

    @property
    def bar_edges(self) -> Array:
        last = np.inf if self.coding.has_labels else self.bars[-1] + self.slot / 2
        return np.r_[self.bars[0] - self.slot / 2, midpoints(np.array(self.bars)), last]

    def forward(self, x: Any) -> Array:
        if self.scale == "log":
            return np.log10(np.maximum(x, 1e-300))
        return np.arcsinh(np.divide(x, self.width)) if self.scale == "asinh" else np.divide(x, self.unit[1])

    def inverse(self, t: Array) -> Array:
        if self.scale == "log":
            return 10.0**t
        return self.width * np.sinh(t) if self.scale == "asinh" else t * self.unit[1]

    def stretch(self, x: Array) -> Array:
        """dx / d forward(x): the factor that keeps the area under a density equal to probability."""
        if self.scale == "linear":
            return np.full_like(x, self.unit[1])
        return np.log(10) * x if self.scale == "log" else np.hypot(x, self.width)

    @property
    def length(self) -> float:
        return float(self.forward(self.high) - self.forward(self.low))

    def edges(self, cells: int) -> Array:
        return self.inverse(self.forward(self.low) + np.linspace(0, self.length, cells + 1))

    def centres(self, edges: Array) -> Array:
        return self.inverse(midpoints(self.forward(edges)))

    def holds(self, x: Any) -> Any:
        return (self.low <= x) & ((x <= self.high) | self.coding.has_labels)

    def title(self, column: Column) -> str:
        units = f"{self.unit[0]}s" if self.unit[0] else column.fit.units
        if self.is_date:
            ticks_show_years = self.high - self.low > 2 * SECONDS["year"]
            units = "" if ticks_show_years else f"from {self.coding.show(self.low)[:10]}"
        return style.title_of(column.fit.name, units)

    def density_title(self) -> str:
        if self.bars:
            return "Probability"
        titles = {"linear": "Density" + f" per {self.unit[0]}" * bool(self.unit[0]), "log": "Density per decade"}
        return titles.get(self.scale, f"Density of asinh(x / {self.width / self.unit[1]:g})")


def view_of(column: Column, scale: str = "auto", limits: Any = None, most_labels: int = 30) -> View:
    """The axis that suits the data, or the model if there are none. `limits` may have None for either end."""
    check_choice("scale", scale, get_args(Scale))
    view, name = View(coding=column.coding, period=column.period), column.fit.name
    if not has_scale(column) and scale in ("log", "asinh"):
        raise InputError(f"{name!r} holds categories, dates or angles, which have no {scale} scale; leave it out")
    if view.coding.has_labels and limits is not None:
        raise InputError(f"{name!r} holds categories, which have no limits; leave them out")
    if view.coding.kind == "time" and isinstance(limits, tuple | list):
        limits = [None if end is None else column.fit.encode(end) for end in limits]
    given = as_interval(limits, name)
    if column.bars and scale in ("auto", "linear"):
        view = replace(view, bars=column.bars[: most_labels if view.coding.kind == "category" else None])
        low, high = view.bars[0] - 0.6 * view.slot, view.bars[-1] + 0.6 * view.slot
    elif view.period:
        low, high = column.curve.support
    else:
        x = _typical_values(column)
        curved = _scale_for(column, x, scale if has_scale(column) else "linear", given[0])
        view, (low, high) = replace(view, scale=curved.scale, width=curved.width), _range(column, x, curved)
    low, high = (float(end if np.isfinite(end) else own) for end, own in zip(given, (low, high)))
    if not low < high:
        raise InputError(f"the limits of {name!r} leave nothing to show; give both ends")
    return replace(view, low=low, high=high)


def has_scale(column: Column) -> bool:
    """Whether a log or an asinh axis can mean anything."""
    return not (column.coding.has_labels or View(coding=column.coding).is_date or column.period)


def _typical_values(column: Column) -> Array:
    """Sorted values of equal weight, pins apart: those of the data if they are enough, and else the model's."""
    points = column.points[~np.isnan(column.points.values)]
    kept = ~np.isin(points.values, list(column.pins)) & (points.weights > 0)
    if points.bins is not None:
        below = np.cumsum([0, *np.histogram(points.values[kept], points.bins, weights=points.weights[kept])[0]])
        return np.interp(cell_centres(1999) * below[-1], below, points.bins)
    if len(x := points.spread(np.random.default_rng(0))[kept]) >= 8 and np.ptp(x) > 0:
        return np.quantile(x, cell_centres(len(x)), weights=points.weights[kept], method="inverted_cdf")
    if column.heaps:
        x = column.fit.quantile(cell_centres(2000))
        if len(x := x[~np.isin(x, list(column.pins))]) >= 8 and np.ptp(x) > 0:
            return x
    return column.curve.quantile(cell_centres(500))


def _scale_for(column: Column, x: Array, scale: str, limit: float) -> View:
    """The scale that suits the values x, on an axis that begins at `limit` if that is finite."""
    if scale == "log" and (not (x > 0).any() or -np.inf < limit <= 0):
        raise InputError(f"a log scale cannot show {column.fit.name!r} at 0 or below; use the scale 'asinh'")
    # If the bulk straddles zero it must lie in the linear part of an asinh scale, or one peak would look like two.
    sizes, straddles = np.abs(x[x != 0]), 0.05 < np.mean(x < 0) < 0.95
    width = float(f"{2 * np.quantile(sizes, 0.7) if straddles else np.quantile(sizes, 0.1):.0e}")
    if scale == "auto":
        positive = min(np.quantile(x, 0.002), *column.pins, limit if np.isfinite(limit) else 1) > 0
        curved, room = View("log" if positive else "asinh", width=width), _bulk_share(x)
        scale = curved.scale if room < _ROOMY and _bulk_share(curved.forward(x)) > _WORTH_CURVING * room else "linear"
    return View(scale, width=width)


def _without_tails(t: Array, share: float) -> Array:
    """The ends of the values, less a share or at least two on each side, so that a lone outlier decides nothing."""
    tail = min(max(share, 2 / len(t)), 0.2)
    return np.quantile(t, [tail, 1 - tail])


def _bulk_share(t: Array) -> float:
    """How much of their range the densest half of the sorted values fills."""
    (low, high), half = _without_tails(t, 0.002), len(t) // 2
    return float(np.min(t[half:] - t[: len(t) - half]) / (high - low)) if high > low else 1.0


def _range(column: Column, x: Array, view: View) -> Array:
    """The ends of an axis for the sorted values x and the pins, on the scale of `view`."""
    t, pins = (view.forward(v[v > 0] if view.scale == "log" else v) for v in (x, np.array(list(column.pins))))
    near_low, near_high = _without_tails(t, 0.02)
    far_low, first, third, far_high = np.quantile(t, [5e-4, 0.25, 0.75, 1 - 5e-4])
    fence = _FENCE * (third - first)
    # The last few values are shown too, if they are a small sample's or cost little room.
    near = np.inf if len(t) < 2000 else 0.15 * (far_high - far_low)
    far_low, far_high = max(far_low - near, first - fence), min(far_high + near, third + fence)
    shown = t[(t >= min(near_low, far_low)) & (t <= max(near_high, far_high))]
    low, high = (shown[0], shown[-1]) if shown[-1] > shown[0] else (t[0], t[-1])
    # A code such as -999 would squash the rest; the legend counts it among what is not shown.
    pins = pins[(pins > low - 2 * (high - low)) & (pins < high + 2 * (high - low))]
    margin = (high - low) * (0.04 + 0.5 / np.sqrt(len(t)))
    bounds = view.forward(np.array(column.fit.support) + np.array([-0.5, 0.5]) * column.step)
    low, high = max(low - margin, min(bounds[0], low)), min(high + margin, max(bounds[1], high))
    room = 0.07 * (high - low)
    return view.inverse(np.array([min([low, *(pins - room)]), max([high, *(pins + room)])]))
