"""The map between a standard Johnson variable y and its normal score z, for the whole system at once.

Johnson's own parameters run off to infinity at the lognormal line and at the normal point. Here y is 0
and has slope 1 at z = 0, and two finite numbers give the slope elsewhere:

    tail > 0, S_U:   dy/dz = sqrt((1 + skew y)^2 + tail y^2)
    tail < 0, S_B:   dy/dz = 1 + skew y + tail y^2 / 2

At tail = 0 both are the lognormal S_L, and with skew = 0 too the normal.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from copulorpe.numerics.arrays import Array, log_or_minus_inf
from copulorpe.variables.support import Interval

LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2


@dataclass(frozen=True)
class Shape:
    """`skew` and `tail` are numbers, or for many S_U curves at once, arrays."""

    skew: Any
    tail: Any

    @cached_property
    def family(self) -> str:
        if np.ndim(self.tail) or self.tail > 0:
            return "su"
        return "sb" if self.tail < 0 else "sl" if self.skew**2 else "normal"

    @cached_property
    def rate(self) -> Any:
        """1 / delta in Johnson's notation."""
        return (self.skew**2 + self.tail * self._tail_factor) ** 0.5

    @property
    def _tail_factor(self) -> int:
        return 1 if self.family == "su" else -2

    @cached_property
    def sides(self) -> tuple[Any, Any]:
        """(1 + skew / rate) / 2 and (1 - skew / rate) / 2, the smaller one free of cancellation."""
        if self.family == "normal":
            return 0.5, 0.5
        larger = (1 + abs(self.skew) / self.rate) / 2
        smaller = abs(self.tail * self._tail_factor) / (4 * self.rate**2 * larger)
        right, left = self.skew >= 0, self.skew < 0
        return right * larger + left * smaller, left * larger + right * smaller

    @cached_property
    def ends(self) -> Interval:
        if self.family == "su":
            return -math.inf, math.inf
        up, down = (side * self.rate for side in self.sides)
        return -1 / up if up else -math.inf, 1 / down if down else math.inf

    def value(self, z: Array) -> Array:
        """y at the normal score z."""
        if self.family == "normal":
            return z
        (up, down), u = self.sides, self.rate * z
        with np.errstate(over="ignore", divide="ignore"):
            if self.family == "su":
                return (up * np.expm1(u) - down * np.expm1(-u)) / self.rate
            decay = np.exp(-np.abs(u))
            divisor = np.where(u > 0, down + up * decay, up + down * decay)
            return -np.sign(u) * np.expm1(-np.abs(u)) / (self.rate * divisor)

    def score_and_slope(self, y: Array) -> tuple[Array, Array]:
        """z, which is infinite beyond the ends, and dy/dz."""
        if self.family == "normal":
            return y, np.ones_like(y)
        score_of = unbounded_score if self.family == "su" else bounded_score
        score, slope = score_of(np.clip(y, -1e150, 1e150), self.rate, *self.sides)
        return np.where(np.isinf(y), y, score), slope

    def score_and_gradient(self, y: Array) -> tuple[Array, Array]:
        """z, and its derivatives by location (in scales), log scale, skew and tail; 0 where z is infinite."""
        score, slope = self.score_and_slope(y)
        inside = np.isfinite(score)
        y, z, slope = np.where(inside, y, 0), np.where(inside, score, 0), np.where(inside, slope, np.inf)
        u = self.rate * z
        chord = (z if self.family == "normal" else 2 * np.sinh(u / 2) / self.rate) ** 2
        small, square = np.abs(u) < 0.05, u * u
        series = 1 / 12 + square * (1 / 240 + square / 10080)
        by_rate_squared = z * z * z * np.where(small, series, (np.sinh(u) - u) / np.where(small, 1, 2 * u * square))
        if self.family == "su":
            chord = chord / slope
            by_rate_squared -= chord * y / 4
        by_skew = 2 * self.skew * by_rate_squared - chord / 2
        return score, np.array([-1 / slope, -y / slope, by_skew, by_rate_squared * self._tail_factor])

    def moments(self, low: float = -math.inf, high: float = math.inf) -> tuple[float, float, float, float]:
        """Mean, standard deviation, skewness and kurtosis of y for low < z < high, by Simpson's rule."""
        # The fourth power of an exponential tail moves the integrand's peak out to z = 4 rate.
        reach = 9 + min(4 * self.rate, 25)
        low, high = max(low, min(high, 0) - reach), min(high, max(low, 0) + reach)
        panels = int(np.clip((high - low) * max(25, 2 * self.rate), 200, 20_000))
        z = np.linspace(low, high, 2 * panels + 1)
        weights = np.exp((np.min(z * z) - z * z) / 2) * np.r_[1, np.tile([4, 2], panels)[:-1], 1]
        weights /= weights.sum()
        return weighted_moments(self.value(z), weights)


def unbounded_score(y: Array, rate: Array, up: Array, down: Array) -> tuple[Array, Array]:
    """The normal score z and dy/dz of an S_U curve with this `rate` and these `sides`. All broadcast."""
    scaled = y * rate
    shifted = scaled + (up - down)
    slope = np.sqrt(shifted * shifted + 4 * up * down)
    # The plain logarithm loses its digits where z is small.
    half, far = scaled / (1 + slope), np.log(slope + np.abs(shifted))
    near = np.abs(half) < 0.5
    far = np.where(shifted > 0, far - np.log(2 * up), np.log(2 * down) - far)
    return np.where(near, 2 * np.arctanh(half * near), far) / rate, slope


def bounded_score(y: Array, rate: Array, up: Array, down: Array) -> tuple[Array, Array]:
    """The same for an S_B curve, or for an S_L curve if one of the sides is 0."""
    above, below = np.maximum(up * rate * y, -1), np.maximum(-down * rate * y, -1)
    with np.errstate(divide="ignore"):
        return (np.log1p(above) - np.log1p(below)) / rate, (1 + above) * (1 + below)


def weighted_moments(x: Array, shares: Array) -> tuple[float, float, float, float]:
    """Mean, standard deviation, skewness and kurtosis of values whose shares add up to 1."""
    mean = shares @ x
    std = np.sqrt(shares @ (x - mean) ** 2)
    standard = (x - mean) / std
    square = standard * standard
    return float(mean), float(std), float(shares @ (square * standard)), float(shares @ (square * square))


def log_normal_mass(low: Array | float, high: Array | float) -> Array:
    """log P(low < Z < high) for a standard normal Z, accurate in both tails."""
    outer, inner = log_ndtr(np.minimum(low, np.negative(high))), log_ndtr(np.minimum(high, np.negative(low)))
    with np.errstate(invalid="ignore", divide="ignore"):
        return np.where(np.isneginf(inner), -np.inf, inner + np.log(-np.expm1(np.minimum(outer - inner, 0))))


def truncated_normal_ppf(q: Array, low: Array | float, high: Array | float) -> Array:
    """Quantiles of a standard normal variable kept between `low` and `high`."""
    mass = log_normal_mass(low, high)
    below = np.logaddexp(log_ndtr(low), log_or_minus_inf(q) + mass)
    above = np.logaddexp(log_ndtr(np.negative(high)), log_or_minus_inf(1 - q) + mass)
    return np.where(below < above, 1, -1) * ndtri_exp(np.minimum(below, above))


def normal_density_over(z: Array, log_mass: Array | float) -> Array:
    """The standard normal density divided by a probability that may be too small to hold."""
    return np.exp(-z * z / 2 - LOG_ROOT_TWO_PI - log_mass)
