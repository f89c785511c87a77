"""The start of a wide table: Student mixtures on one or two scales, averaged with one another and with a vine."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy.special import ndtr, ndtri

from copulorpe.copula.cube.simulation import DENSITY_TOLERANCE, scaled
from copulorpe.copula.mixture.density import ScaledMixture
from copulorpe.copula.model import Copula
from copulorpe.mixtures.bells import Bells
from copulorpe.mixtures.model import Boxes
from copulorpe.numerics.arrays import Array
from copulorpe.numerics.interpolation import locate, node_weights
from copulorpe.numerics.random import strictly_inside
from copulorpe.storage.records import stored
from copulorpe.variables.axes import Categories, Circle
from copulorpe.variables.known import Points, Region, between

# A line through the density has these nodes, and so many more around the components that it meets.
_FIXED_NODES, _MOVING_NODES, _LEAST_NODES = np.r_[0, ndtr(np.linspace(-6.5, 6.5, 140)), 1], 224, 48
# The width of a kernel over paths, in their own spread and before the usual fifth root of their number.
_KERNEL_WIDTH = 0.8


class Part(Protocol):
    """A density on the unit cube that can be part of a start. `uniforms` is (1 or rows, paths, 2 + columns)."""

    def log_density(self, boxes: Boxes) -> Array:
        """Of rows in which each value is a point, a category or free."""

    def paths(self, boxes: Boxes, uniforms: Array) -> tuple[Array, Array]:
        """Points within each box, as (columns, rows, paths), and log weights whose mean is the box's mean density."""

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Independent points, as (columns, count)."""

    def along(self, boxes: Boxes, column: int, uniforms: Array, count: int) -> tuple[Array, Callable[[Array], Array]]:
        """For each box, about `count` nodes that resolve a free column; and the log-density at any nodes.

        A `count` of 0 marks a tabulated column, whose nodes are the same for all boxes.
        """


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
        return self.copula.draw(count, rng)

    def along(self, boxes: Boxes, column: int, uniforms: Array, count: int) -> tuple[Array, Callable[[Array], Array]]:
        region = region_of(boxes)
        known = [None if np.all(span.high - span.low >= 1) else span for span in region if span]
        if not self.copula.within([*known[:column], Points(boxes.low[:, column]), *known[column + 1 :]]).hidden:
            return np.zeros((len(boxes), 0)), lambda nodes: self.copula.log_along(region, column, nodes)
        # An integral at every node would take seconds, so the copula's paths are smoothed instead.
        u, log_weights = self.copula.paths(region, uniforms)
        (weights, top), density = scaled(log_weights), _smoothed if count else _binned
        weights /= weights.shape[1]
        return np.zeros((len(boxes), 0)), lambda nodes: top + np.log(density(u[column], weights, nodes) + 1e-300)


def _smoothed(u: Array, weights: Array, nodes: Array) -> Array:
    """For each row, a kernel estimate in normal scores, drawn in so that it keeps the paths' mean and spread."""
    z, at, shares = ndtri(strictly_inside(u)), ndtri(strictly_inside(nodes)), weights / weights.sum(axis=1)[:, None]
    mean = np.vecdot(shares, z)[:, None]
    spread = np.sqrt(np.vecdot(shares, (z - mean) ** 2))[:, None] + 1e-3
    width = _KERNEL_WIDTH * np.vecdot(shares, shares)[:, None] ** 0.2
    bells = Bells(weights, mean + (z - mean) * np.sqrt(1 - width**2), np.broadcast_to(width * spread, z.shape), 120)
    return bells.density(at) * np.exp(at**2 / 2) * math.sqrt(2 * math.pi)


def _binned(u: Array, weights: Array, nodes: Array) -> Array:
    """For each row, the density on nodes that all rows share, by linear binning, which keeps categories apart."""
    stencil = locate([nodes[0]], [u.ravel()], u.size)
    places = stencil.index + nodes.shape[1] * np.repeat(np.arange(len(u)), u.shape[1])
    sums = np.bincount(places.ravel(), (stencil.share * weights.ravel()).ravel(), nodes.size)
    return sums.reshape(nodes.shape) / node_weights(nodes[0])


def _log_sum(logs: list[Array]) -> Array:
    """SciPy's `logsumexp`, without its overhead."""
    top = np.maximum(np.max(logs, axis=0), -1e300)
    return top + np.log(np.exp(logs - top).sum(axis=0) + 1e-300)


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
        return _log_sum([math.log(share) + part.log_density(boxes) for part, share in self._used])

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
        moving = column not in self.tabulated
        counts = [moving * max(round(share * _MOVING_NODES), _LEAST_NODES) for _, share in self._used]
        own, heights = zip(*(part.along(boxes, column, uniforms, n) for (part, _), n in zip(self._used, counts)))
        nodes = own[0]
        if moving:
            nodes = np.sort(np.hstack([np.tile(_FIXED_NODES, (len(boxes), 1)), *own]), axis=1)
        return nodes, _log_sum([math.log(share) + at(nodes) for (_, share), at in zip(self._used, heights)])
