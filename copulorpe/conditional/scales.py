"""The target's scales.

Every start works on the target's *score*: the normal quantile of its level in the marginal. So bounds, atoms, steps and
labels need no more thought, since a value with a probability of its own is an interval of scores. A `Scale` then takes
the score to the axis on which a start puts its curves.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from copulorpe.distributions.curve import Curve
from copulorpe.marginal.model import Marginal
from copulorpe.numerics.arrays import Array
from copulorpe.storage.records import stored
from copulorpe.variables.known import Intervals

# No probability lies beyond this score, whose tail holds 6e-16.
FARTHEST = 8.0
_GRID = np.linspace(-FARTHEST, FARTHEST, 801)


def normal_score(below: Array, above: Array, farthest: float = FARTHEST) -> Array:
    """The normal quantile of the level `below`, which is 1 - `above`. It is taken from the nearer tail."""
    distance = np.minimum(-ndtri(np.maximum(np.minimum(below, above), 0)), farthest)
    return np.where(below < above, -distance, distance)


def scores_between(marginal: Marginal, low: Array, high: Array) -> Intervals:
    """The scores of the values from `low` to `high`, with both ends."""
    levels = marginal.stretch(low, high)
    above = marginal.upper_tail(high)
    first = normal_score(levels.low, above + (levels.high - levels.low))
    return Intervals(first, np.maximum(first, normal_score(levels.high, above)))


def values_at(marginal: Marginal, scores: Array) -> Array:
    """The quantiles of the marginal at these scores."""
    values = marginal.quantile(ndtr(scores))
    if (is_far := scores > 5).any():
        values[is_far] = marginal.upper_quantile(ndtr(-scores[is_far]))
    return values


def softened(marginal: Marginal) -> Marginal:
    """The marginal, with two rows' worth of a normal curve added inside its support.

    A marginal may end sharply where the rows do. But that is often only where the predictors end, and under the most
    extreme conditions half of the target lies beyond.
    """
    if marginal.periodic or not has_continuum(marginal):
        return marginal
    curve = marginal.curve
    low, centre, high = curve.quantile(np.array([0.1, 0.5, 0.9]))
    # For a normal marginal, this is a little less than its own width, so its tails stay as they are.
    width = (high - low) / 2.7
    knots = np.union1d(curve.knots, np.clip(centre + 1.1 * width * _GRID[::4], *curve.support))
    # The density drops at once beyond the curve's own ends.
    knots = np.union1d(knots, np.clip(curve.knots[[0, -1]] + np.array([-1e-6, 1e-6]) * width, *curve.support))
    normal = np.exp(-0.5 * np.minimum(((knots - centre) / width) ** 2, 1000)) / (width * math.sqrt(2 * math.pi))
    heights = curve.density_and_level(knots)[0] + min(2 / marginal.size, 0.02) * normal
    mixed = Curve.through(knots, heights, curve.support)
    return replace(marginal, curve=replace(curve, knots=mixed.knots, heights=mixed.heights))


def has_continuum(marginal: Marginal) -> bool:
    """Whether more lies outside the atoms than a trace, or than the chance of counts that were not seen."""
    return bool(marginal.atom_shares.sum() < 1 - 1e-6 and not marginal.unseen)


@stored("target_scale")
@dataclass(frozen=True, eq=False)
class Scale:
    """A smooth rising map from scores to `values`, through these points. Curves on it are cut at its two ends."""

    name: str
    scores: Array
    values: Array

    @classmethod
    def normal(cls, size: float) -> "Scale":
        """The scores themselves, on which the start inherits the marginal's peaks, bounds and tails.

        Beyond the reach of `size` rows they are stretched, so that no curve's tail outlasts the marginal's.
        """
        reach = -ndtri(0.5 / max(size, 100))
        scores = _GRID[::5]
        beyond = scores - np.clip(scores, -reach, reach)
        return cls("normal scores", scores, scores - beyond + np.sinh(0.7 * beyond) / 0.7)

    @classmethod
    def linear(cls, marginal: Marginal) -> "Scale":
        """Nearly the values themselves, on which a smooth relation stays smooth. Each atom is opened into a stretch."""
        curve = marginal.curve
        by_score = np.append(curve.quantile(ndtr(_GRID[_GRID < 0])), curve.upper_quantile(ndtr(-_GRID[_GRID >= 0])))
        lowest, highest = curve.quantile(np.array([1e-3, 1 - 1e-3]))
        by_value = np.linspace(lowest, highest, 400)
        x = np.unique(np.concatenate([by_score, by_value, curve.knots, marginal.atom_places]))
        scores = scores_between(replace(marginal, steps=None), x, x)
        openings = (scores.high - scores.low) / 2
        tops = _tamed(marginal, x) + np.cumsum(openings)
        values = np.column_stack([tops - openings, tops]).ravel()
        places = np.maximum.accumulate(np.column_stack([scores.low, scores.high]).ravel())
        # Of the points that share the lowest score, the last is the one that touches the rest.
        first = np.searchsorted(places, places[0], "right") - 1
        places, values = places[first:], values[first:]
        is_distinct = np.append(True, (np.diff(places) > 1e-9) & (np.diff(values) > 1e-11))
        places, values = places[is_distinct], values[is_distinct]
        return cls("a linear scale", places, values - np.interp(0, places, values))

    def forward(self, scores: Array) -> Array:
        return np.asarray(self._spline(self.within(scores)))

    def slope(self, scores: Array) -> Array:
        """The derivative of `forward`. It is kept off the outermost cells, at whose ends the spline may be flat."""
        return np.maximum(self._spline(np.clip(scores, self.scores[1], self.scores[-2]), 1), 1e-300)

    def backward(self, values: Array) -> Array:
        """Nearly the inverse of `forward`."""
        return np.interp(values, self.values, self.scores)

    def within(self, scores: Array) -> Array:
        return np.clip(scores, self.scores[0], self.scores[-1])

    @cached_property
    def _spline(self) -> Any:
        from scipy.interpolate import PchipInterpolator

        return PchipInterpolator(self.scores, self.values)


def _tamed(marginal: Marginal, x: Array) -> Array:
    """Values in units of about their spread. An asinh draws far ones in, and goes on straight beyond the rows."""
    curve = marginal.curve
    low, centre, high = curve.quantile(np.array([0.1, 0.5, 0.9]))
    reach = 2 * (high - low)
    unseen = min(1 / marginal.size, 0.01)
    first, last = (curve.quantile(np.array([unseen, 1 - unseen])) - centre) / reach
    relative = (x - centre) / reach
    inside = np.clip(relative, first, last)
    tamed = np.arcsinh(inside) + (relative - inside) / np.hypot(1, inside)
    typical = np.arcsinh((curve.quantile(np.linspace(0.005, 0.995, 100)) - centre) / reach)
    return np.asarray(tamed / typical.std())
