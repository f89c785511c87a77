"""The covariance of a fitted Johnson curve's parameters, for each method of fitting."""

import math
from dataclasses import dataclass, replace

import numpy as np

from copulorpe.distributions.likelihood import (
    Grouped,
    ParametricFamily,
    grouped,
    jacobian,
    parameter_covariance,
    sandwich_covariance,
)
from copulorpe.johnson.distribution import FREE_PARAMETERS, Johnson
from copulorpe.johnson.matching import MATCHED_LEVELS
from copulorpe.johnson.sample import Sample
from copulorpe.johnson.shape import Shape, log_normal_mass
from copulorpe.numerics.arrays import Array

# The width of a prior so faint that it only marks what the data leave free.
_PRIOR_WIDTH = 10.0


@dataclass(frozen=True)
class Neighbours:
    """The curves of one family around a fitted one, at which theta is 0.

    theta holds the changes of the location (in scales), the log of the scale, the skew and the log of the tail, as far
    as the family has them.
    """

    fitted: Johnson

    def curve(self, theta: Array) -> Johnson:
        location, scale, shape = self._parts(theta)
        return replace(self.fitted, location=location, scale=scale, skew=shape.skew, tail=shape.tail)

    def masses(self, theta: Array, edges: Array) -> Array:
        location, scale, shape = self._parts(theta)
        scores = shape.score_and_slope((edges - location) / scale)[0]
        log_masses = log_normal_mass(scores[:-1], scores[1:])
        return np.exp(log_masses - log_masses.max())

    def family(self) -> ParametricFamily:
        count = FREE_PARAMETERS[self.fitted.family]
        widths = np.full(count, _PRIOR_WIDTH)
        return ParametricFamily(self.masses, lambda theta: self.curve(theta).parameters, np.zeros(count), widths)

    def _parts(self, theta: Array) -> tuple[float, float, Shape]:
        shift, log_stretch, more_skew, log_tail_factor = np.append(
            theta.clip(-50, 50), np.zeros(4 - len(theta))
        ).tolist()
        shape = Shape(self.fitted.skew + more_skew, self.fitted.tail * math.exp(log_tail_factor))
        return self.fitted.location + self.fitted.scale * shift, self.fitted.scale * math.exp(log_stretch), shape


def grouped_sample(sample: Sample, curve: Johnson) -> Grouped:
    low, high = (sample.x, sample.x) if sample.bins is None else sample.bins
    return grouped(low, high, sample.shares, sample.squares, curve.truncation)


def covariance_of(curve: Johnson, sample: Sample, method: str) -> Array:
    """The covariance of `curve.parameters`, given its family. Those that the family fixes have none."""
    neighbours = Neighbours(curve)
    family = neighbours.family()
    theta = family.prior_centre
    if method == "mle":
        return sandwich_covariance(family, grouped_sample(sample, curve), theta)
    slopes, influences = (_of_moments if method == "moments" else _of_quantiles)(neighbours, sample, theta)
    influences = influences - (influences @ sample.shares)[:, None]
    # The delta method: a row moves the matched statistics by its influence, and theta follows by least squares.
    moves = np.linalg.pinv(slopes.T) @ influences
    return parameter_covariance(family, theta, (moves * sample.squares) @ moves.T)


def _of_moments(neighbours: Neighbours, sample: Sample, theta: Array) -> tuple[Array, Array]:
    """The derivatives of the curve's raw moments, (parameters, moments), and their values by row, (moments, rows)."""

    def raw_moments(theta: Array) -> Array:
        mean, std, skewness, kurtosis = neighbours.curve(theta).moments()
        mean = (mean - sample.centre) / sample.spread
        std = std / sample.spread
        central = [1, 0, std**2, skewness * std**3, kurtosis * std**4]
        return np.array([sum(math.comb(k, j) * central[j] * mean ** (k - j) for j in range(k + 1)) for k in orders])

    orders = range(1, len(theta) + 1)
    return jacobian(raw_moments, theta), np.array([sample.y**k for k in orders])


def _of_quantiles(neighbours: Neighbours, sample: Sample, theta: Array) -> tuple[Array, Array]:
    """The same for the matched quantiles. A row above one raises it, in inverse proportion to the density there."""
    densities = neighbours.fitted.density_at(neighbours.fitted.quantile(MATCHED_LEVELS))
    is_above = sample.y > sample.quantiles(MATCHED_LEVELS)[:, None]
    slopes = jacobian(lambda theta: neighbours.curve(theta).quantile(MATCHED_LEVELS), theta)
    return slopes, is_above / densities[:, None]
