"""A density that is linear between knots. Its pdf, cdf and ppf agree exactly, and each is one look-up."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from copulorpe.distributions.distribution import Distribution
from copulorpe.numerics.arrays import Array, find_cells, flat, log_or_minus_inf, midpoints, trapezoid_fraction
from copulorpe.numerics.pointwise import pointwise, where
from copulorpe.storage.records import stored
from copulorpe.variables.support import Interval

# Beyond the knots the density falls as fast as the reserve of a fit, a Student curve of four degrees of freedom.
_TAIL_POWER = 5
# The relative error of a table, and limits on the work of reaching it.
_TOLERANCE = 2e-4
_MAX_REFINEMENTS, _MOST_PARTS = 3, 12


@stored("curve")
@dataclass(frozen=True, eq=False, repr=False)
class Curve(Distribution):
    """A tabulated density. Make one with `Curve.through` or `tabulate`.

    Between an end knot and a farther end of the support lies no probability worth counting, but the
    log-density goes on falling there as a power law, so that far points can still be ranked.
    """

    _listed = (*Distribution._listed, "description")

    knots: Array
    heights: Array
    support: Interval
    name: str = "x"
    units: str = ""
    description: str = "tabulated"

    @classmethod
    def through(cls, knots: Array, heights: Array, support: Interval | None = None) -> "Curve":
        """Clip `heights` at zero and normalise them. The support defaults to the span of the knots."""
        heights = np.maximum(heights, 0)
        span = (float(knots[0]), float(knots[-1]))
        return cls(flat(knots), flat(heights / np.trapezoid(heights, knots)), support or span)

    def widened(self, support: Interval) -> "Curve":
        """On a wider support, where the density drops at once to next to nothing beyond the old ends."""
        if support == self.support:
            return self
        knots, heights, span = self.knots, self.heights, self.knots[-1] - self.knots[0]
        for end, place, side in ((-1, len(knots), 1), (0, 0, -1)):
            if support[end] != self.support[end]:
                beyond = knots[end] + side * max(abs(np.spacing(knots[end])), 1e-60 * span)
                knots, heights = np.insert(knots, place, beyond), np.insert(heights, place, 1e-12 / span)
        return replace(self, knots=knots, heights=heights, support=support)

    def scaled(self, breaks: Array, factors: Array) -> "Curve":
        """Times a step function, and normalised. `factors` hold before, between and after the sorted `breaks`."""
        knots = np.union1d(self.knots, np.clip(np.append(breaks, np.nextafter(breaks, -np.inf)), *self.knots[[0, -1]]))
        heights = self.density_and_level(knots)[0] * factors[np.searchsorted(breaks, knots, "right")]
        return replace(self, knots=knots, heights=heights / np.trapezoid(heights, knots))

    def __repr__(self) -> str:
        return f"Density of {self.name!r} on [{self.support[0]:g}, {self.support[1]:g}]: {self.description}"

    @cached_property
    def _below(self) -> Array:
        below = np.concatenate([[0], np.cumsum(midpoints(self.heights) * np.diff(self.knots))])
        return below / below[-1]

    @cached_property
    def mirrored(self) -> "Curve":
        return Curve(flat(-self.knots[::-1]), flat(self.heights[::-1]), (-self.support[1], -self.support[0]))

    def density_and_level(self, x: Array) -> tuple[Array, Array]:
        """Both from one search. The density is 0 beyond the knots."""
        cells = find_cells(self.knots, flat(x))
        density, level = _look_up(x.size, self.knots, self.heights, self._below, cells, flat(x))
        return density.reshape(x.shape), level.reshape(x.shape)

    def log_density_and_level(self, x: Array) -> tuple[Array, Array]:
        density, level = self.density_and_level(x)
        log_density = np.asarray(log_or_minus_inf(density))
        if not density.all():
            centre = self.quantile(np.array([0.5]))[0]
            low, high = self.support
            for end, beyond in ((0, (low <= x) & (x < self.knots[0])), (-1, (self.knots[-1] < x) & (x <= high))):
                farther = np.log(np.abs(x[beyond] - centre)) - log_or_minus_inf(abs(self.knots[end] - centre))
                log_density[beyond] = log_or_minus_inf(self.heights[end]) - _TAIL_POWER * farther
        return log_density, level

    def log_density(self, x: Array) -> Array:
        return self.log_density_and_level(x)[0]

    def lower_tail(self, x: Array) -> Array:
        return self.density_and_level(x)[1]

    def upper_tail(self, x: Array) -> Array:
        return self.mirrored.lower_tail(-x)

    def upper_quantile(self, p: Array) -> Array:
        return -self.mirrored.quantile(p)

    def quantile(self, q: Array) -> Array:
        cells = find_cells(self._below, flat(q))
        return _invert(q.size, self.knots, self.heights, self._below, flat(self.support), cells, flat(q)).reshape(
            q.shape
        )


def tabulate(density: Callable[[Array], Array], seeds: Array, support: Interval, error: float = 0.0) -> Curve:
    """Tabulate a density, dividing each cell between the `seeds` until a straight line fits it.

    The relative error is about 2e-4, or `error` if that is more, loosened where a cell holds next to no probability.
    """
    knots = np.unique(seeds)
    knots = np.unique(np.concatenate([knots, midpoints(knots)]))
    heights = density(knots)
    for _ in range(_MAX_REFINEMENTS):
        # A round that adds next to nothing only chases a kink.
        if len(added := _further_knots(knots, heights, max(error, _TOLERANCE))) < len(knots) / 20:
            break
        knots, first = np.unique(np.concatenate([knots, added]), return_index=True)
        heights = np.concatenate([heights, density(added)])[first]
    return Curve.through(knots, heights, support)


def _further_knots(knots: Array, heights: Array, tolerance: float) -> Array:
    """Divide each cell evenly, into as many parts as the curvature at its ends calls for."""
    widths = knots[1:] - knots[:-1]
    means = midpoints(heights)
    masses = means * widths
    with np.errstate(all="ignore"):
        slopes = (heights[1:] - heights[:-1]) / widths
        spans = widths[1:] + widths[:-1]
        bends = np.abs(slopes[1:] - slopes[:-1]) * spans / 4
        # The error of a straight line across each cell, as told by the bend at either end.
        errors = np.zeros(len(widths))
        errors[1:] = bends * (widths[1:] / spans) ** 2
        errors[:-1] = np.fmax(errors[:-1], bends * (widths[:-1] / spans) ** 2)
        allowed = tolerance * means * np.minimum(np.maximum((1e-5 / masses) ** 0.4, 1.0), 1000.0)
        rough = np.flatnonzero((errors > 1.5 * allowed) & (masses > 1e-60))
        parts = np.minimum(np.ceil(np.sqrt(1.2 * errors[rough] / allowed[rough])), _MOST_PARTS)
    which, before = np.nonzero(np.arange(1, _MOST_PARTS) < parts[:, None])
    return knots[rough[which]] + widths[rough[which]] * (before + 1) / parts[which]


@pointwise(float, float)
def _look_up(i: Any, knots: Array, heights: Array, below: Array, cells: Array, x: Array) -> tuple[Any, Any]:
    cell = cells[i]
    start = knots[cell]
    left = heights[cell]
    step = x[i] - start
    across = step / (knots[cell + 1] - start)
    density = left * (1 - across) + heights[cell + 1] * across
    level = np.minimum(below[cell] + step * (left + density) / 2, below[cell + 1])
    is_before = x[i] < knots[0]
    density = where(is_before | (x[i] > knots[-1]), 0.0, density)
    return density, where(is_before, 0.0, where(x[i] >= knots[-1], 1.0, level))


@pointwise(float)
def _invert(i: Any, knots: Array, heights: Array, below: Array, support: Array, cells: Array, q: Array) -> Any:
    cell = cells[i]
    share = (q[i] - below[cell]) / (below[cell + 1] - below[cell])
    across = trapezoid_fraction(heights[cell], heights[cell + 1], share)
    x = np.minimum(knots[cell] + across * (knots[cell + 1] - knots[cell]), knots[cell + 1])
    return where(q[i] <= 0, support[0], where(q[i] >= 1, support[1], x))
