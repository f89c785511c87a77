"""The range and scale on which a column is shown, chosen so that tails and outliers do not squash the bulk."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FixedLocator, FuncFormatter, MaxNLocator, NullLocator

from copulorpe.distributions.distribution import Distribution
from copulorpe.errors import InputError, check_choice
from copulorpe.numerics.arrays import Array, midpoints
from copulorpe.plots.points import Observed, atoms_of, continuous_part
from copulorpe.smoothing.filters import cell_centres
from copulorpe.variables.support import as_interval

SCALES = ("auto", "linear", "log", "asinh")
# A linear axis is kept if the densest half of the data fills this much of it.
_ROOMY = 0.125
# The range ends at most so many interquartile ranges beyond a quartile, unless that cuts off over 2%.
_FENCE = 5


@dataclass(frozen=True)
class View:
    """An axis. On paper, distance goes with `forward`. An "asinh" scale is linear within `width` of zero."""

    scale: str
    low: float = 0.0
    high: float = 1.0
    width: float = 1.0

    def forward(self, x: Any) -> Array:
        if self.scale == "log":
            return np.log10(np.maximum(x, 1e-300))
        return np.arcsinh(np.divide(x, self.width)) if self.scale == "asinh" else np.asarray(x)

    def inverse(self, t: Array) -> Array:
        return 10.0**t if self.scale == "log" else self.width * np.sinh(t) if self.scale == "asinh" else t

    def stretch(self, x: Array) -> Array:
        """dx / d forward(x): the factor that keeps the area under a density equal to probability."""
        if self.scale == "linear":
            return np.ones_like(x)
        return np.log(10) * x if self.scale == "log" else np.hypot(x, self.width)

    @property
    def length(self) -> float:
        return float(self.forward(self.high) - self.forward(self.low))

    def edges(self, cells: int) -> Array:
        return self.inverse(self.forward(self.low) + np.linspace(0, self.length, cells + 1))

    def centres(self, edges: Array) -> Array:
        return self.inverse(midpoints(self.forward(edges)))

    def holds(self, x: Any) -> Any:
        return (self.low <= x) & (x <= self.high)

    def density_title(self) -> str:
        titles = {"linear": "Density", "log": "Density per decade"}
        return titles.get(self.scale, f"Density of asinh(x / {self.width:g})")

    def apply(self, ax: Axes, side: str, ticks: int) -> None:
        """Set the scale, the range and at most about so many ticks on the side "x" or "y"."""
        getattr(ax, f"set_{side}scale")(self.scale, **({"linear_width": self.width} if self.scale == "asinh" else {}))
        getattr(ax, f"set_{side}lim")(self.low, self.high)
        axis = getattr(ax, f"{side}axis")
        if side == "x" and (self._digits() > 3 if self.scale == "linear" else not 0.01 < self.high < 3000):
            ticks -= 1
        axis.set_minor_locator(NullLocator())
        axis.set_major_locator(MaxNLocator(ticks, steps=[1, 2, 4, 5, 10]))
        if self.scale != "linear":
            axis.set_major_formatter(FuncFormatter(_tick_label))
            if len(marks := self._round_numbers(ticks)) > 1:
                axis.set_major_locator(FixedLocator(marks))

    def _digits(self) -> float:
        """About how long a tick's label is."""
        return max(np.log10(max(-self.low, self.high)), 0) + max(-np.log10(self.length / 10), 0) + (self.low < 0) / 2

    def _round_numbers(self, most: int) -> list[float]:
        smallest = self.low if self.scale == "log" else self.width
        decades = 10.0 ** np.arange(np.floor(np.log10(smallest)), np.log10(max(-self.low, self.high)) + 1)
        for steps, stride in [([1, 2, 5], 1), ([1, 3], 1), *(([1], k) for k in range(1, 300))]:
            sizes = np.outer(decades[::stride], steps).ravel()
            if self.scale == "asinh":
                sizes = sizes[self.forward(sizes) > self.length / (most + 2)]
            marks = [x for x in (*-sizes[::-1], 0.0, *sizes) if self.holds(x)]
            if len(marks) <= most:
                break
        return marks


def view_of(fit: Distribution, points: Observed | None, scale: str = "auto", limits: Any = None) -> View:
    """The axis that suits the data, or the model if there are none. `limits` may have None for either end."""
    check_choice("scale", scale, SCALES)
    given = as_interval(limits, fit.name)
    x = _typical_values(fit, points)
    atoms = np.array(list(atoms_of(fit)))
    positive = min(np.quantile(x, 0.002), *atoms, given[0] if np.isfinite(given[0]) else 1) > 0
    if scale == "log" and (not (x > 0).any() or -np.inf < given[0] <= 0):
        raise InputError(f"a log scale cannot show {fit.name!r} at 0 or below; use the scale 'asinh'")
    width = _linear_width(x)
    if scale == "auto":
        curved = View("log" if positive else "asinh", width=width)
        linear = _bulk_share(x)
        scale = curved.scale if linear < _ROOMY and _bulk_share(curved.forward(x)) > 2.2 * linear else "linear"
    view = View(scale, width=width)
    if scale == "log":
        x, atoms = x[x > 0], atoms[atoms > 0]
    low, high = view.inverse(_range(view.forward(x), view.forward(atoms), view.forward(np.array(fit.support))))
    low, high = (float(end if np.isfinite(end) else own) for end, own in zip(given, (low, high)))
    if not low < high:
        raise InputError(f"the limits of {fit.name!r} leave nothing to show; give both ends")
    return replace(view, low=low, high=high)


def _tick_label(x: float, _: Any) -> str:
    factor, power = f"{abs(x):.6e}".split("e")
    if abs(int(power)) < 4 or float(factor) % 1:
        return f"{x:.7g}".replace("-", "\N{MINUS SIGN}")
    times = "" if float(factor) == 1 else rf"{float(factor):g}{{\times}}"
    return rf"${'-' * int(x < 0)}{times}10^{{{int(power)}}}$"


def _typical_values(fit: Distribution, points: Observed | None) -> Array:
    """Sorted values of the continuous part, of equal weight."""
    if points is not None:
        kept = ~points.is_atom & (points.weights > 0)
        x, weights = points.spread(np.random.default_rng(0))[kept], points.weights[kept]
        if points.values.min() > 0:  # Rounding alone should not rule out a log scale.
            x = np.maximum(x, points.values.min() / 2)
        if len(x) >= 8 and np.ptp(x) > 0:
            return np.quantile(x, cell_centres(len(x)), weights=weights, method="inverted_cdf")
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
