"""One column of a chain: the features that it offers to later ones, and the distribution that its outputs describe.

Levels are vectors with an entry for each path, and outputs have the shape (outputs, paths).
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtr, ndtri

from copulorpe.copula.mixture.scales import Scale
from copulorpe.networks.outcomes import FAR, Components, curve_biases, normalised
from copulorpe.numerics.arrays import Array
from copulorpe.numerics.random import strictly_inside
from copulorpe.storage.records import stored

# This share of a tilted proposal stays as it was, so that a poor tilt costs at most its inverse in variance.
_UNTILTED = 0.1


@dataclass(frozen=True, eq=False)
class Tilt:
    """exp(`pull` z - `stiffness` z^2 / 2): about the likelihood of the known later columns, given this one's z."""

    pull: Array
    stiffness: Array


@stored("stepped_link")
@dataclass(frozen=True, eq=False)
class Stepped:
    """A column of labels or of a few values, each of which fills the levels between two `edges`. It has a softmax."""

    edges: Array

    @property
    def feature_count(self) -> int:
        return len(self.edges) - 2

    def biases(self) -> Array:
        return np.log(self._widths[1:] / self._widths[0])

    def outcome(self, u: Array) -> Array:
        """The number of each level's value."""
        return (u >= self.edges[1]).astype(int) if len(self.edges) == 3 else self.edges[1:-1].searchsorted(u, "right")

    def coordinate(self, u: Array) -> Array:
        """A number of mean 0 and variance 1, from which correlations are taken."""
        return self._coordinates[self.outcome(u)]

    def features(self, u: Array) -> Array:
        """A centred indicator of each value but the first."""
        return (self.outcome(u) == np.arange(1, len(self._widths))[:, None]) - self._widths[1:, None]

    def log_density(self, outputs: Array, u: Array) -> Array:
        values = self.outcome(u)
        return np.log(self._chances(outputs)[values, np.arange(len(u))] / self._widths[values])

    def draw(
        self, outputs: Array, ends: tuple[Array, Array], tilt: Tilt | None, uniforms: Array
    ) -> tuple[Array, Array]:
        """Levels between the `ends`, and the logs of weights whose mean is the mean density there."""
        low = np.maximum(ends[0], self.edges[:-1, None])
        overlaps = np.maximum(np.minimum(ends[1], self.edges[1:, None]) - low, 0)
        masses = self._chances(outputs) * overlaps / self._widths[:, None]
        proposal = masses / masses.sum(axis=0)
        if tilt is not None:
            z = self._coordinates[:, None]
            tilted = normalised((np.log(proposal + 1e-300) + z * (tilt.pull - tilt.stiffness * z / 2))[None])[0][0]
            proposal = _UNTILTED * proposal + (1 - _UNTILTED) * tilted * (overlaps > 0)
        chosen, within = _pick(proposal, uniforms)
        weights = masses[chosen] / proposal[chosen] / (ends[1] - ends[0])
        return low[chosen] + within * overlaps[chosen], np.log(weights)

    def _chances(self, outputs: Array) -> Array:
        odds = np.ones((len(outputs) + 1, outputs.shape[1]))
        odds[1:] = np.exp(np.clip(outputs, -25, 25))
        return odds / odds.sum(axis=0)

    @cached_property
    def _widths(self) -> Array:
        return np.diff(self.edges)

    @cached_property
    def _coordinates(self) -> Array:
        scores = ndtri(self.edges[:-1] + self._widths / 2)
        scores -= self._widths @ scores
        return np.asarray(scores / math.sqrt(self._widths @ scores**2))


@stored("smooth_link")
@dataclass(frozen=True, eq=False)
class Smooth:
    """An ordered column of many values. It has a mixture of so many Johnson `curves` on a `scale`."""

    scale: Scale
    curves: int

    feature_count = 2

    def biases(self) -> Array:
        return curve_biases(self.curves)

    def outcome(self, u: Array) -> Array:
        return self.coordinate(u).astype(np.float32)

    def coordinate(self, u: Array) -> Array:
        return self.scale.forward(u)[0]

    def features(self, u: Array) -> Array:
        """The coordinate, and the level in standard units."""
        return np.array([self.coordinate(u), self.scale.direction * math.sqrt(12) * (u - 0.5)])

    def log_density(self, outputs: Array, u: Array) -> Array:
        z, log_slope = self.scale.forward(u)
        return np.log(_Mixture.of(outputs).density(z)) + log_slope

    def draw(
        self, outputs: Array, ends: tuple[Array, Array], tilt: Tilt | None, uniforms: Array
    ) -> tuple[Array, Array]:
        """Levels between the `ends`, and the logs of weights whose mean is the mean density there."""
        mixture = _Mixture.of(outputs)
        proposal = mixture if tilt is None else mixture.tilted(tilt)
        if np.all(ends[1] - ends[0] >= 1):
            z = proposal.draw(uniforms)
            log_weights = np.zeros(len(z))
        else:
            first = np.where(ends[0] > 0, self.coordinate(ends[0]), -FAR * self.scale.direction)
            last = np.where(ends[1] < 1, self.coordinate(ends[1]), FAR * self.scale.direction)
            z, mass = proposal.draw_between(np.minimum(first, last), np.maximum(first, last), uniforms)
            log_weights = np.log(mass / (ends[1] - ends[0]))
        if tilt is not None:
            log_weights += np.log(mixture.density(z)) - np.log(proposal.density(z))
        return strictly_inside(np.clip(self.scale.backward(z), *ends)), log_weights


Link = Stepped | Smooth


@dataclass(frozen=True, eq=False)
class _Mixture:
    """Johnson curves as in `Components`, with arrays of shape (curves, paths)."""

    weights: Array
    locations: Array
    widths: Array
    tails: Array

    @classmethod
    def of(cls, outputs: Array) -> "_Mixture":
        curves = Components.of(np.asarray(outputs, float)[None])
        return cls(normalised(curves.logits)[0][0], curves.locations[0], np.exp(curves.log_scales[0]), curves.tails[0])

    def density(self, z: Array) -> Array:
        normal, stretched = self._normal(z)
        heights = np.exp(-0.5 * np.minimum(normal * normal, 1200)) / np.sqrt(2 * math.pi * (1 + stretched * stretched))
        return np.sum(self.weights * heights / self.widths, axis=0)

    def tilted(self, tilt: Tilt) -> "_Mixture":
        """About the product with the tilt, as if each curve were normal; beside a share of the mixture as it is."""
        precisions = self.widths**-2 + tilt.stiffness
        locations = (self.locations * self.widths**-2 + tilt.pull) / precisions
        widths = precisions**-0.5
        log_evidence = ((locations / widths) ** 2 - (self.locations / self.widths) ** 2) / 2
        weights = normalised((np.log(self.weights * widths / self.widths) + log_evidence)[None])[0][0]
        own = (_UNTILTED * self.weights, self.locations, self.widths, self.tails)
        new = ((1 - _UNTILTED) * weights, locations, widths, self.tails)
        return _Mixture(*map(np.concatenate, zip(own, new)))

    def draw(self, uniforms: Array) -> Array:
        chosen, within = _pick(self.weights, uniforms)
        return self._value(chosen, ndtri(strictly_inside(within)))

    def draw_between(self, low: Array, high: Array, uniforms: Array) -> tuple[Array, Array]:
        """Draws, and the mass between the ends."""
        bottom = self._normal(low)[0]
        # An interval above a curve's centre is mirrored, so that its mass keeps its digits.
        sides = np.where(bottom > 0, -1.0, 1.0)
        starts = ndtr(sides * bottom)
        spans = ndtr(sides * self._normal(high)[0]) - starts
        masses = self.weights * np.abs(spans) + 1e-290
        total = masses.sum(axis=0)
        chosen, within = _pick(masses / total, uniforms)
        normal = sides[chosen] * ndtri(np.clip(starts[chosen] + within * spans[chosen], 1e-300, 1 - 1e-16))
        return np.clip(self._value(chosen, normal), low, high), total

    def _normal(self, z: Array) -> tuple[Array, Array]:
        stretched = self.tails * (z - self.locations) / self.widths
        return np.arcsinh(stretched) / self.tails, stretched

    def _value(self, chosen: tuple[Array, Array], normal: Array) -> Array:
        tails = self.tails[chosen]
        return self.locations[chosen] + self.widths[chosen] * np.sinh(tails * normal) / tails


def _pick(chances: Array, uniforms: Array) -> tuple[tuple[Array, Array], Array]:
    """An index into `chances`, of shape (choices, paths), and what is left of each uniform as a new one."""
    through = chances.copy()
    for choice in range(1, len(chances)):
        through[choice] += through[choice - 1]
    levels = uniforms * through[-1]
    chosen = (np.sum(through[:-1] < levels, axis=0), np.arange(len(uniforms)))
    return chosen, np.clip(1 - (through[chosen] - levels) / chances[chosen], 1e-15, 1 - 1e-12)
