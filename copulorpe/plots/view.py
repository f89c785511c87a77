"""The range and scale on which a column is shown, chosen so that tails and outliers do not squash the bulk."""

from dataclasses import dataclass, field, replace
from datetime import date, timedelta
from typing import Any, Literal, TypeAlias, get_args

import numpy as np

from copulorpe.distributions.distribution import Distribution
from copulorpe.errors import InputError, check_choice
from copulorpe.ingestion.coding import Coding
from copulorpe.numerics.arrays import Array, midpoints
from copulorpe.plots import style
from copulorpe.plots.parts import bars_of, coding_of, continuous_part, heaps_of, pins_of, step_of
from copulorpe.plots.points import Observed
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
        return np.r_[self.bars[0] - self.slot / 2, midpoints(np.array(self.bars)), self.bars[-1] + self.slot / 2]

    @property
    def bar_ends(self) -> Array:
        """The last value that each bar holds."""
        return np.append(self.bars[:-1], np.inf if self.coding.has_labels else self.bars[-1])

    def on_bars(self, x: Array) -> Array:
        return np.minimum(x, self.bars[-1]) if self.coding.has_labels else x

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

    def title(self, fit: Distribution) -> str:
        if self.is_date:
            ticks_show_years = self.high - self.low > 2 * SECONDS["year"]
            return style.title_of(fit.name, "" if ticks_show_years else f"from {self.coding.show(self.low)[:10]}")
        return style.title_of(fit.name, f"{self.unit[0]}s" if self.unit[0] else fit.units)

    def density_title(self) -> str:
        if self.bars:
            return "Probability"
        titles = {"linear": "Density" + f" per {self.unit[0]}" * bool(self.unit[0]), "log": "Density per decade"}
        return titles.get(self.scale, f"Density of asinh(x / {self.width / self.unit[1]:g})")


def view_of(
    fit: Distribution, points: Observed | None, scale: str = "auto", limits: Any = None, most_labels: int = 30
) -> View:
    """The axis that suits the data, or the model if there are none. `limits` may have None for either end."""
    check_choice("scale", scale, get_args(Scale))
    view = View(coding=coding_of(fit), period=fit.support if getattr(fit, "periodic", False) else None)
    if not has_scale(fit) and scale in ("log", "asinh"):
        raise InputError(f"{fit.name!r} holds categories, dates or angles, which have no {scale} scale; leave it out")
    if view.coding.has_labels and limits is not None:
        raise InputError(f"{fit.name!r} holds categories, which have no limits; leave them out")
    if view.coding.kind == "time" and isinstance(limits, tuple | list):
        limits = [None if end is None else fit.encode(end) for end in limits]
    given, bars = as_interval(limits, fit.name), bars_of(fit)
    if len(bars) and scale in ("auto", "linear"):
        view = replace(view, bars=tuple(bars[: most_labels if view.coding.kind == "category" else None].tolist()))
        low, high = view.bars[0] - 0.6 * view.slot, view.bars[-1] + 0.6 * view.slot
    elif view.period:
        low, high = continuous_part(fit)[0].support
    else:
        view, (low, high) = _scaled(view, fit, points, scale if has_scale(fit) else "linear", given)
    low, high = (float(end if np.isfinite(end) else own) for end, own in zip(given, (low, high)))
    if not low < high:
        raise InputError(f"the limits of {fit.name!r} leave nothing to show; give both ends")
    return replace(view, low=low, high=high)


def has_scale(fit: Distribution) -> bool:
    """Whether a log or an asinh axis can mean anything."""
    coding = coding_of(fit)
    return not (coding.has_labels or View(coding=coding).is_date or getattr(fit, "periodic", False))


def _scaled(view: View, fit: Distribution, points: Observed | None, scale: str, given: Interval) -> tuple[View, Array]:
    """The view with its scale, and the range that suits it."""
    x, atoms = _typical_values(fit, points), np.array(list(pins_of(fit)))
    positive = min(np.quantile(x, 0.002), *atoms, given[0] if np.isfinite(given[0]) else 1) > 0
    if scale == "log" and (not (x > 0).any() or -np.inf < given[0] <= 0):
        raise InputError(f"a log scale cannot show {fit.name!r} at 0 or below; use the scale 'asinh'")
    width = _linear_width(x)
    if scale == "auto":
        curved = View("log" if positive else "asinh", width=width)
        room, curved_room = _bulk_share(x), _bulk_share(curved.forward(x))
        scale = curved.scale if room < _ROOMY and curved_room > _WORTH_CURVING * room else "linear"
    plain = View(scale, width=width)
    if scale == "log":
        x, atoms = x[x > 0], atoms[atoms > 0]
    support = np.array(fit.support) + np.array([-0.5, 0.5]) * step_of(fit)
    ends = plain.inverse(_range(plain.forward(x), plain.forward(atoms), plain.forward(support)))
    return replace(view, scale=scale, width=width), ends


def _typical_values(fit: Distribution, points: Observed | None) -> Array:
    """Sorted values of equal weight, pins apart."""
    if points is not None:
        points = points.present()
        kept = ~points.is_pinned & (points.weights > 0)
        x, weights = points.spread(np.random.default_rng(0))[kept], points.weights[kept]
        if len(x) >= 8 and np.ptp(x) > 0:
            return np.quantile(x, cell_centres(len(x)), weights=weights, method="inverted_cdf")
    if heaps_of(fit):
        x = fit.quantile(cell_centres(2000))
        if len(x := x[~np.isin(x, list(pins_of(fit)))]) >= 8 and np.ptp(x) > 0:
            return x
    return continuous_part(fit)[0].ppf(cell_centres(500))


def _linear_width(x: Array) -> float:
    """Of an asinh scale. If the bulk straddles zero it must lie in the linear part, or one peak would look like two."""
    sizes = np.abs(x[x != 0])
    straddles = 0.05 < np.mean(x < 0) < 0.95
    return float(f"{2 * np.quantile(sizes, 0.7) if straddles else np.quantile(sizes, 0.1):.0e}")


def _bulk_share(t: Array) -> float:
    # Two values at each end are passed over, so that a lone outlier does not decide the scale.
    tail = min(max(0.002, 2 / len(t)), 0.2)
    low, high = np.quantile(t, [tail, 1 - tail])
    half = len(t) // 2
    return float(np.min(t[half:] - t[: len(t) - half]) / (high - low)) if high > low else 1.0


def _range(t: Array, atoms: Array, support: Array) -> Array:
    tail = min(max(0.02, 2 / len(t)), 0.2)
    far_low, near_low, first, third, near_high, far_high = np.quantile(t, [5e-4, tail, 0.25, 0.75, 1 - tail, 1 - 5e-4])
    fence = _FENCE * (third - first)
    # The last few values are shown too, if they are a small sample's or cost little room.
    near = np.inf if len(t) < 2000 else 0.15 * (far_high - far_low)
    far_low, far_high = far_low - near, far_high + near
    shown = t[(t >= min(near_low, max(far_low, first - fence))) & (t <= max(near_high, min(far_high, third + fence)))]
    low, high = (shown[0], shown[-1]) if shown[-1] > shown[0] else (t[0], t[-1])
    # A code such as -999 would squash the rest; the legend counts it among what is not shown.
    atoms = atoms[(atoms > low - 2 * (high - low)) & (atoms < high + 2 * (high - low))]
    margin = (high - low) * (0.04 + 0.5 / np.sqrt(len(t)))
    low, high = max(low - margin, min(support[0], low)), min(high + margin, max(support[1], high))
    room = 0.07 * (high - low)
    return np.array([min([low, *(atoms - room)]), max([high, *(atoms + room)])])
