"""The distribution of the target's score under each of some conditions, as one start gives it.

Methods take scores of shape (conditions, any number), and return that shape.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from scipy.special import ndtr

from copulorpe.conditional.scales import Scale, normal_score
from copulorpe.numerics.arrays import Array
from copulorpe.variables.known import Intervals


class Tails(Protocol):
    def tails(self, scores: Array) -> tuple[Array, Array]:
        """The chances of a lower and of a higher score. Each is accurate where it is small."""

    def log_ratio(self, scores: Array) -> Array:
        """The log of the density over the marginal's."""


class Law(Tails, Protocol):
    def __getitem__(self, conditions: Any) -> "Law": ...

    def rough_moments(self) -> tuple[Array, Array]:
        """About the mean and the mean square of the score, for each condition."""


def log_mean_ratio(law: Tails, scores: Intervals) -> Array:
    """The log of each interval's chance over its chance in the marginal; for a point, the ratio of the densities."""
    at_middle = law.log_ratio(scores.middle[:, None])[:, 0]
    if not np.any(scores.high > scores.low):
        return at_middle
    ends = np.column_stack([scores.low, scores.high])
    mass, is_resolved = _mass_between(*law.tails(ends))
    marginal_mass, is_wide = _mass_between(ndtr(ends), ndtr(-ends))
    return np.where(is_resolved & is_wide, np.log(mass) - np.log(marginal_mass), at_middle)


def _mass_between(below: Array, above: Array) -> tuple[Array, Array]:
    """The chance between two ends, from the nearer tail, and whether that difference has kept enough digits."""
    is_low = below[:, 1] < above[:, 0]
    mass = np.where(is_low, below[:, 1] - below[:, 0], above[:, 0] - above[:, 1])
    return np.maximum(mass, 1e-300), mass > 1e-10 * np.minimum(below[:, 1], above[:, 0]) + 1e-290


@dataclass(frozen=True, eq=False)
class Curves:
    """A mixture of symmetric Johnson curves on a `scale`, cut at its ends. Arrays have shape (conditions, components).

    A component makes asinh(tail t) / tail standard normal, where t = (value - location) / width.
    """

    scale: Scale
    weights: Array
    locations: Array
    widths: Array
    tail_shapes: Array

    @classmethod
    def averaged(cls, scale: Scale, members: int, *arrays: Array) -> "Curves":
        """The average of several members, each normalised within the scale. Their components lie side by side."""
        each = cls(scale, *(array.reshape(len(array) * members, -1) for array in arrays))
        weights = each.weights / (members * each._kept[:, None])
        return cls(scale, weights.reshape(arrays[0].shape), *arrays[1:])

    def __getitem__(self, conditions: Any) -> "Curves":
        arrays = (self.weights, self.locations, self.widths, self.tail_shapes)
        return Curves(self.scale, *(array[conditions] for array in arrays))

    def tails(self, scores: Array) -> tuple[Array, Array]:
        below, above = _both_tails(self._normal(self.scale.forward(scores))[0])
        below_ends, above_ends = self._at_ends
        # A curve whose centre lies beyond an end is measured from its other side, lest the difference lose its digits.
        lower = np.where(below_ends[:, :1] < 0.5, below - below_ends[:, :1], above_ends[:, :1] - above)
        upper = np.where(above_ends[:, 1:] < 0.5, above - above_ends[:, 1:], below_ends[:, 1:] - below)
        weights = (self.weights / self._kept[:, None])[:, None]
        return np.vecdot(lower, weights), np.vecdot(upper, weights)

    def log_ratio(self, scores: Array) -> Array:
        scores = np.clip(scores, self.scale.scores[1], self.scale.scores[-2])
        normal, stretched = self._normal(self.scale.forward(scores))
        heights = np.exp(-0.5 * np.minimum(normal * normal, 1300)) / np.sqrt(1 + stretched * stretched)
        density = np.vecdot(heights, (self.weights / self.widths / self._kept[:, None])[:, None])
        return np.log(density + 1e-300) + np.log(self.scale.slope(scores)) + scores**2 / 2

    def rough_moments(self) -> tuple[Array, Array]:
        low = self.scale.backward(self.locations - self.widths)
        high = self.scale.backward(self.locations + self.widths)
        weights = self.weights * self._masses / (2 * self._kept[:, None])
        return np.vecdot(low + high, weights), np.vecdot(low**2 + high**2, weights)

    def _normal(self, values: Array) -> tuple[Array, Array]:
        """Each component's normal score, and tail t. Both have shape (conditions, values, components)."""
        stretched = (values[..., None] - self.locations[:, None]) * (self.tail_shapes / self.widths)[:, None]
        return np.arcsinh(stretched) / self.tail_shapes[:, None], stretched

    @cached_property
    def _at_ends(self) -> tuple[Array, Array]:
        return _both_tails(self._normal(self.scale.values[None, [0, -1]])[0])

    @cached_property
    def _masses(self) -> Array:
        """The mass of each component within the scale."""
        below, above = self._at_ends
        return np.where(below[:, 0] < 0.5, below[:, 1] - below[:, 0], above[:, 0] - above[:, 1])

    @cached_property
    def _kept(self) -> Array:
        return np.maximum(np.vecdot(self.weights, self._masses), 1e-280)


def _both_tails(normal: Array) -> tuple[Array, Array]:
    nearer = ndtr(-np.abs(normal))
    farther = 1 - nearer
    is_low = normal < 0
    return np.where(is_low, nearer, farther), np.where(is_low, farther, nearer)


@dataclass(frozen=True, eq=False)
class Chances:
    """The `chances` of labels, as (conditions, labels). Label k fills the levels between `edges` k and k + 1."""

    edges: Array
    chances: Array

    def __getitem__(self, conditions: Any) -> "Chances":
        return Chances(self.edges, self.chances[conditions])

    def tails(self, scores: Array) -> tuple[Array, Array]:
        labels = self._labels(scores)
        across = (ndtr(scores) - self.edges[labels]) / np.diff(self.edges)[labels]
        own = np.take_along_axis(self.chances, labels, 1)
        through = np.take_along_axis(np.cumsum(self.chances, axis=1), labels, 1)
        onward = np.take_along_axis(np.cumsum(self.chances[:, ::-1], axis=1)[:, ::-1], labels, 1)
        return through - own * (1 - across), onward - own * across

    def log_ratio(self, scores: Array) -> Array:
        labels = self._labels(scores)
        return np.log(np.take_along_axis(self.chances, labels, 1) / np.diff(self.edges)[labels])

    def rough_moments(self) -> tuple[Array, Array]:
        middles = (self.edges[:-1] + self.edges[1:]) / 2
        scores = normal_score(middles, 1 - middles)
        return self.chances @ scores, self.chances @ scores**2 + 0.1

    def _labels(self, scores: Array) -> Array:
        return np.searchsorted(self.edges[1:-1], ndtr(scores), "right")


@dataclass(frozen=True, eq=False)
class Blend:
    """The average of some `laws` in these `shares`. What the shares leave of 1 goes to the marginal itself."""

    laws: Sequence[Law]
    shares: Array
    conditions: int

    def __getitem__(self, conditions: Any) -> "Blend":
        return Blend([law[conditions] for law in self.laws], self.shares, len(np.arange(self.conditions)[conditions]))

    def tails(self, scores: Array) -> tuple[Array, Array]:
        below = self._marginal_share * ndtr(scores)
        above = self._marginal_share * ndtr(-scores)
        for share, law in zip(self.shares, self.laws):
            own_below, own_above = law.tails(scores)
            below += share * own_below
            above += share * own_above
        return below, above

    def log_ratio(self, scores: Array) -> Array:
        total = np.full(scores.shape, math.log(self._marginal_share))
        for share, law in zip(self.shares, self.laws):
            total = np.logaddexp(total, math.log(share) + law.log_ratio(scores))
        return total

    def rough_moments(self) -> tuple[Array, Array]:
        mean = np.zeros(self.conditions)
        square = np.full(self.conditions, self._marginal_share)
        for share, law in zip(self.shares, self.laws):
            own_mean, own_square = law.rough_moments()
            mean += share * own_mean
            square += share * own_square
        return mean, square

    @property
    def _marginal_share(self) -> float:
        return max(1 - float(self.shares.sum()), 1e-12)
