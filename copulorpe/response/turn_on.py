"""A gradual selection: the chance of keeping a jet is an error function of its reco.

That is the same as a second threshold, drawn for each jet from a normal distribution. So everything about it is
an average over sharp cuts.
"""

from dataclasses import dataclass
from functools import cache, cached_property
from typing import Protocol

import numpy as np
from numpy.polynomial.legendre import leggauss
from scipy.special import log_ndtr, ndtr, ndtri

from copulorpe.numerics.arrays import Array, log_or_minus_inf
from copulorpe.storage.records import stored

# Thresholds more than this many widths from the middle are neglected, so a few jets in a million are always kept.
REACH = 4.5
_NODES = 28
_MOST_STEPS, _TOLERANCE = 50, 1e-10


class Responses(Protocol):
    """The distribution of the response of selected jets, for each of some jets. Methods take one value a jet."""

    @property
    def log_efficiency(self) -> Array:
        """The log of the chance of being selected."""

    def log_kept(self, response: Array) -> Array:
        """The log of that chance, for a jet that has this response."""

    def logpdf(self, response: Array) -> Array:
        """Callers blank it below the cut, where they can compare without rounding."""

    def log_sf(self, response: Array) -> Array: ...

    def ppf(self, level: Array | float) -> Array: ...


@stored("response_turn_on")
@dataclass(frozen=True)
class TurnOn:
    """`middle` and `width` are in the units of reco, or if `relative`, in units of each jet's own threshold."""

    middle: float
    width: float
    relative: bool

    def on(self, sharp: Responses, gen: Array, cut: Array | float) -> "TurnedOn":
        unit = (cut if self.relative else 1) / gen
        return TurnedOn(sharp, cut / gen, self.middle * unit, np.maximum(self.width * unit, 1e-100))

    def thresholds(self, reco: Array, cut: Array, levels: Array) -> Array:
        """Quantiles of the threshold that each selected jet passed. Given a draw of it, the cut is sharp."""
        middle, width = (x * (cut if self.relative else 1) for x in (self.middle, self.width))
        return np.asarray(np.clip(middle + width * ndtri(levels * ndtr((reco - middle) / width)), cut, reco))


@dataclass(frozen=True, eq=False)
class TurnedOn:
    """Jets that pass a `sharp` cut and then a turn-on, all in units of the response."""

    sharp: Responses
    cut: Array
    middle: Array
    width: Array

    @property
    def log_efficiency(self) -> Array:
        return np.asarray(self.sharp.log_efficiency + self._log_mass)

    def log_kept(self, response: Array) -> Array:
        return np.asarray(self.sharp.log_kept(response) + self._log_turned_on(response))

    def logpdf(self, response: Array) -> Array:
        return np.asarray(self.sharp.logpdf(response) + self._log_turned_on(response) - self._log_mass)

    def log_sf(self, response: Array) -> Array:
        return np.minimum(self._log_above(np.maximum(response, self.cut)) - self._log_mass, 0)

    def ppf(self, level: Array | float) -> Array:
        """Newton's method, between the quantiles with no turn-on and with a sharp cut at its end."""
        target, low = log_or_minus_inf(1 - level), self.sharp.ppf(level)
        beyond = self.sharp.log_sf(self.middle + REACH * self.width) + target
        high = np.maximum(self.sharp.ppf(np.clip(-np.expm1(beyond), 1e-16, 1 - 1e-15)), low)
        high = np.maximum(high, (beyond < -30) * 10 * (self.middle + REACH * self.width))
        x = np.clip(self.middle, low, high)
        for _ in range(_MOST_STEPS):
            log_sf = self.log_sf(x)
            if (settled := (np.abs(log_sf - target) < _TOLERANCE) | (high - low < _TOLERANCE * x)).all():
                break
            low, high = np.where(log_sf > target, x, low), np.where(log_sf > target, high, x)
            guess = x + (log_sf - target) * np.exp(np.minimum(log_sf - self.logpdf(x), 300))
            x = np.where(settled, x, np.where((low < guess) & (guess < high), guess, (low + high) / 2))
        return np.asarray(x)

    def _log_turned_on(self, response: Array) -> Array:
        return np.asarray(log_ndtr(np.maximum((response - self.middle) / self.width, -REACH)))

    @cached_property
    def _log_mass(self) -> Array:
        return self._log_above(self.cut)

    def _log_above(self, response: Array) -> Array:
        """The chance of exceeding both this response and the random threshold."""
        least = (response - self.middle) / self.width
        total = self._log_turned_on(response) + self.sharp.log_sf(response)
        if (least < REACH).any():
            for share, node in zip(*threshold_nodes(least, _NODES)):
                total = np.logaddexp(
                    total, log_or_minus_inf(share) + self.sharp.log_sf(self.middle + self.width * node)
                )
        return np.asarray(total)


_legendre = cache(leggauss)


def threshold_nodes(least: Array, count: int) -> tuple[Array, Array]:
    """Shares and nodes, a row each, for averaging over standard normal thresholds above `least`."""
    places, weights = _legendre(count)
    low = np.clip(least, -REACH, REACH)
    nodes = low + np.outer((places + 1) / 2, REACH - low)
    shares = weights[:, None] * np.exp(-nodes * nodes / 2)
    return shares * (ndtr(-low) * (least < REACH) / shares.sum(axis=0)), nodes
