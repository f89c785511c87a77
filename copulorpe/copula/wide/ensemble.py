"""The start of a wide table: Student mixtures on one or two scales, averaged with one another and with a vine."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy.special import logsumexp, ndtr

from copulorpe.copula.model import Copula
from copulorpe.copula.multivariate import DENSITY_TOLERANCE
from copulorpe.copula.wide.scaled_mixture import ScaledMixture
from copulorpe.mixtures.model import Boxes
from copulorpe.numerics.arrays import Array
from copulorpe.storage.records import stored
from copulorpe.variables.axes import Categories, Circle
from copulorpe.variables.known import Region, between

# A line through the density has these nodes, and so many more around the components that it meets.
_FIXED_NODES, _MOVING_NODES, _LEAST_NODES = np.r_[0, ndtr(np.linspace(-6.5, 6.5, 140)), 1], 224, 48


class Part(Protocol):
    """A density on the unit cube that can be part of a start. `uniforms` is (1 or rows, paths, 2 + columns)."""

    def log_density(self, boxes: Boxes) -> Array:
        """Of rows in which each value is a point, a category or free."""

    def paths(self, boxes: Boxes, uniforms: Array) -> tuple[Array, Array]:
        """Points within each box, as (columns, rows, paths), and log weights whose mean is the box's mean density."""

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Independent points, as (columns, count)."""

    def along(self, boxes: Boxes, column: int, uniforms: Array, count: int) -> tuple[Array, Callable[[Array], Array]]:
        """For each box, about `count` nodes that resolve a free column; and the log-density at any nodes."""


@stored("copula_start")
@dataclass(frozen=True, eq=False)
class CopulaPart:
    """A tensor, a vine or their blend, as part of a start."""

    copula: Copula

    def log_density(self, boxes: Boxes) -> Array:
        return self.copula.log_mean(region_of(boxes), DENSITY_TOLERANCE)[0]

    def paths(self, boxes: Boxes, uniforms: Array) -> tuple[Array, Array]:
        return self.copula.paths(region_of(boxes), uniforms)

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        return np.array(self.copula.draw(count, rng))

    def along(self, boxes: Boxes, column: int, uniforms: Array, count: int) -> tuple[Array, Callable[[Array], Array]]:
        return np.zeros((len(boxes), 0)), lambda nodes: self.copula.log_along(region_of(boxes), column, nodes)


def region_of(boxes: Boxes) -> Region:
    return list(map(between, boxes.low.T.copy(), boxes.high.T.copy()))


@stored("ensemble")
@dataclass(frozen=True, eq=False)
class Ensemble:
    """The `parts`, mixed in their `shares`. `members` counts the separately fitted mixtures pooled in them.

    Its methods are those of a `Part`.
    """

    parts: tuple[Part, ...]
    shares: Array
    members: int

    @property
    def mixtures(self) -> list[tuple[ScaledMixture, float]]:
        return [(part, share) for part, share in self._used if isinstance(part, ScaledMixture)]

    @property
    def tabulated(self) -> dict[int, Categories | Circle]:
        """The columns on which components have tables, and their axes."""
        first = self.mixtures[0][0]
        return dict(zip(first.columns[len(first.scales) :], first.mixture.axes))

    @property
    def _used(self) -> list[tuple[Part, float]]:
        return [(part, share) for part, share in zip(self.parts, self.shares.tolist()) if share]

    def with_copula(self, copula: Copula, share: float) -> "Ensemble":
        return Ensemble((*self.parts, CopulaPart(copula)), np.append(self.shares * (1 - share), share), self.members)

    def log_density(self, boxes: Boxes) -> Array:
        return logsumexp([math.log(share) + part.log_density(boxes) for part, share in self._used], axis=0)

    def paths(self, boxes: Boxes, uniforms: Array) -> tuple[Array, Array]:
        """Each part takes a run of the uniforms, in proportion to its share."""
        count, (parts, shares) = uniforms.shape[1], zip(*self._used)
        ends = np.arange(1, len(parts) + 1) + (np.cumsum(shares) * (count - len(parts))).round()
        runs = np.split(uniforms, ends[:-1].astype(int), axis=1)
        u, log_weights = zip(*(part.paths(boxes, run) for part, run in zip(parts, runs)))
        scales = [math.log(share * count / run.shape[1]) for share, run in zip(shares, runs)]
        return np.concatenate(u, axis=-1), np.hstack([w + scale for w, scale in zip(log_weights, scales)])

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        parts, shares = zip(*self._used)
        counts = rng.multinomial(count, np.divide(shares, sum(shares)))
        u = np.hstack([part.draw(int(own), rng) for part, own in zip(parts, counts)])
        return u[:, rng.permutation(count)]

    def along(self, boxes: Boxes, column: int, uniforms: Array) -> tuple[Array, Array]:
        """Nodes along a free column, a row of them for each box, and the log of the mean density at each."""
        counts = [max(round(share * _MOVING_NODES), _LEAST_NODES) for _, share in self._used]
        own, heights = zip(*(part.along(boxes, column, uniforms, n) for (part, _), n in zip(self._used, counts)))
        nodes = own[0]
        if column not in self.tabulated:
            nodes = np.sort(np.hstack([np.tile(_FIXED_NODES, (len(boxes), 1)), *own]), axis=1)
        logs = np.array([math.log(share) + at(nodes) for (_, share), at in zip(self._used, heights)])
        top = np.maximum(logs.max(axis=0), -1e300)
        return nodes, top + np.log(np.exp(logs - top).sum(axis=0) + 1e-300)
