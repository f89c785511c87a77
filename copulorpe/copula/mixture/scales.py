"""The scales on which a mixture sees the axes of the unit cube."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtr, ndtri

from copulorpe.numerics.arrays import Array, find_cells, flat
from copulorpe.numerics.random import strictly_inside
from copulorpe.storage.records import stored

_KNOTS = 1000
# Beyond the data, the values go on at this slope against the normal score, so that they cover the whole line.
_OUTER_SLOPE = 0.5
_FARTHEST_SCORE = 9.0
# Values are drawn in beyond this many times their 10-90% range, lest outliers squeeze the rest.
_LINEAR_REACH = 2.0
# A gap is cut to this many times the span of so many values beside it, lest clusters that it parts become points.
_WIDEST_GAP = 100.0
_BESIDE = 100


@stored("scale")
@dataclass(frozen=True, eq=False)
class Scale:
    """A rising map from levels to the real line: straight between `values`, given at the normal `scores`.

    A `direction` of -1 then mirrors the line.
    """

    scores: Array
    values: Array
    direction: int = 1

    @classmethod
    def normal(cls) -> "Scale":
        """Normal scores, in which a Gaussian copula is one normal."""
        ends = np.array([-_FARTHEST_SCORE, _FARTHEST_SCORE])
        return cls(ends, ends)

    @classmethod
    def linear(cls, u: Array, x: Array) -> "Scale":
        """Nearly the values x themselves, whose levels are u. It keeps the ridges and clusters that ranks bend."""
        x = _without_vast_gaps(x)
        low, middle, high = np.quantile(x, [0.1, 0.5, 0.9])
        values = np.arcsinh((x - middle) / (_LINEAR_REACH * (high - low) or np.ptp(x) or 1))
        values = (values - values.mean()) / (values.std() or 1)
        scores, first = np.unique(ndtri(strictly_inside(u)), return_index=True)
        values = np.maximum.accumulate(values[first])
        # The knots lie evenly along the curve, by a length that counts its score, its value and its rank.
        length = scores + values + np.linspace(0, 4, len(scores))
        nearest = np.interp(np.linspace(length[0], length[-1], _KNOTS), length, np.arange(len(length)))
        knots = np.unique(nearest.round().astype(int))
        scores = np.r_[-_FARTHEST_SCORE, scores[knots], _FARTHEST_SCORE]
        values = np.pad(values[knots], 1, mode="edge")
        values[[0, -1]] += _OUTER_SLOPE * (scores[[0, -1]] - scores[[1, -2]])
        # A trace of the scores keeps the map rising through ties.
        return cls(scores, values + 1e-9 * scores)

    @cached_property
    def _slopes(self) -> Array:
        return np.diff(self.values) / np.diff(self.scores)

    @cached_property
    def _log_slopes(self) -> Array:
        return np.log(self._slopes * math.sqrt(2 * math.pi))

    def forward(self, u: Array) -> tuple[Array, Array]:
        """The values, and the log of their slope against the level."""
        score = ndtri(strictly_inside(u))
        # The fitted rows lie on knots. Each takes the slope on its inner side, so that mirroring changes nothing.
        cell = _cells(self.scores, score * (1 - 1e-9))
        value = self.values[cell] + self._slopes[cell] * (score - self.scores[cell])
        return self.direction * value, self._log_slopes[cell] + score * score / 2

    def backward(self, z: Array) -> Array:
        """The levels of these values."""
        z = self.direction * z
        cell = _cells(self.values, z)
        return strictly_inside(ndtr(self.scores[cell] + (z - self.values[cell]) / self._slopes[cell]))


def _cells(knots: Array, x: Array) -> Array | int:
    return 0 if len(knots) == 2 else find_cells(knots, flat(x)).reshape(x.shape)


def _without_vast_gaps(x: Array) -> Array:
    """The values, less a constant, with each gap between neighbours cut to a width that those beside it set."""
    values, place = np.unique(x, return_inverse=True)
    if len(values) < 2 * _BESIDE:
        return x
    padded = np.pad(values, _BESIDE, mode="edge")
    spans = padded[_BESIDE:] - padded[:-_BESIDE]
    beside = np.maximum(spans[: len(values) - 1], spans[_BESIDE + 1 :])
    return np.r_[0, np.cumsum(np.minimum(np.diff(values), _WIDEST_GAP * beside))][place]
