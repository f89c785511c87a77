"""The mixture start: Student mixtures on one or two scales, averaged, as a density on the unit cube."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp, ndtr, ndtri

from copulorpe.copula.scales import Scale
from copulorpe.mixtures.model import Boxes, Mixture, Posterior
from copulorpe.mixtures.paths import UNBOUNDED
from copulorpe.numerics.arrays import Array, log_or_minus_inf
from copulorpe.numerics.random import open_uniforms
from copulorpe.storage.records import stored
from copulorpe.variables.axes import Categories, Circle

# An interval narrower than this is as good as its middle.
_NARROWEST = 1e-4
# A line through the density has these nodes, and so many more around the components that it meets.
_FIXED_NODES, _MOVING_NODES = np.r_[0, ndtr(np.linspace(-6.5, 6.5, 140)), 1], 224


@stored("scaled_mixture")
@dataclass(frozen=True, eq=False)
class ScaledMixture:
    """A mixture whose real coordinates are the `scales` of its first `columns`. The rest are its tabulated axes."""

    columns: tuple[int, ...]
    scale_name: str
    scales: tuple[Scale, ...]
    mixture: Mixture

    def given(self, boxes: Boxes, last: int | None = None) -> Iterator[tuple[Array, Array, Posterior]]:
        """Blocks of rows: their numbers, and the mixture given them. With those comes the log of the mean density
        over each box, but for the probability of its intervals."""
        scaled, log_factor = onto_scales(boxes, self.columns, self.scales)
        for rows, posterior in self.mixture.given(scaled, None if last is None else self.columns.index(last)):
            yield rows, posterior.log_density + log_factor[rows], posterior

    def log_density(self, boxes: Boxes) -> Array:
        """For boxes without intervals on the real coordinates."""
        scaled, log_factor = onto_scales(boxes, self.columns, self.scales)
        return self.mixture.log_density(scaled) + log_factor

    def paths(self, boxes: Boxes, uniforms: Array) -> tuple[Array, Array]:
        """Points within each box, as (columns, rows, paths), and log weights whose mean is the box's mean density."""
        shape = (len(boxes), uniforms.shape[1])
        x, log_weights = np.empty((*shape, len(self.columns))), np.empty(shape)
        for rows, log_density, posterior in self.given(boxes):
            x[rows], weights = posterior.draw(uniforms if len(uniforms) == 1 else uniforms[rows])
            log_weights[rows] = log_density[:, None] + np.log(weights + 1e-300)
        u = np.empty((len(self.columns), *shape))
        for j, k in enumerate(self.columns):
            u[k] = low = boxes.low[:, k, None]
            if (boxes.high[:, k] > boxes.low[:, k]).any():
                levels = self.scales[j].backward(x[..., j]) if j < len(self.scales) else x[..., j]
                np.clip(levels, low, boxes.high[:, k, None], out=u[k])
        return u, log_weights


def _offsets(count: int) -> Array:
    """Numbers of widths from a component's centre: dense near it, reaching far, and shuffled among components."""
    order = np.argsort(np.arange(count) * (math.sqrt(5) - 1) / 2 % 1)
    return 2 * np.sinh(1.15 * ndtri((order + 0.5) / count))


def onto_scales(boxes: Boxes, columns: Sequence[int], scales: Sequence[Scale]) -> tuple[Boxes, Array]:
    """Boxes of the cube in a mixture's coordinates, and the log of what turns its density or probability into
    the mean density over them."""
    low, high, log_factor = boxes.low[:, columns], boxes.high[:, columns], np.zeros(len(boxes))
    for j, scale in enumerate(scales):
        bottom, top = low[:, j].copy(), high[:, j].copy()
        value, log_slope = scale.forward((bottom + top) / 2)
        low[:, j] = high[:, j] = value
        if (wide := top - bottom > _NARROWEST * np.minimum(top, 1 - bottom)).any():
            bottom, top = bottom[wide], top[wide]
            first = np.where(bottom > 0, scale.forward(bottom)[0], -scale.direction * UNBOUNDED)
            last = np.where(top < 1, scale.forward(top)[0], scale.direction * UNBOUNDED)
            low[wide, j], high[wide, j] = np.minimum(first, last), np.maximum(first, last)
            log_slope[wide] = -np.log(top - bottom)
        log_factor += log_slope
    return Boxes(np.ascontiguousarray(low), np.ascontiguousarray(high)), log_factor


@stored("mixture_ensemble")
@dataclass(frozen=True, eq=False)
class Ensemble:
    """The `parts`, mixed in their `shares`. `members` counts the separately fitted mixtures pooled in them."""

    parts: tuple[ScaledMixture, ...]
    shares: Array
    members: int

    @property
    def components(self) -> int:
        return sum(len(part.mixture.weights) for part in self.parts)

    @property
    def tabulated(self) -> dict[int, Categories | Circle]:
        """The columns on which components have tables, and their axes."""
        first = self.parts[0]
        return dict(zip(first.columns[len(first.scales) :], first.mixture.axes))

    @property
    def shapes(self) -> dict[str, float]:
        """The share of each scale."""
        names = np.array([part.scale_name for part in self.parts])
        return {name: float(self.shares[names == name].sum()) for name in dict.fromkeys(names.tolist())}

    def log_density(self, boxes: Boxes) -> Array:
        return logsumexp([part.log_density(boxes) for part in self.parts], axis=0, b=self.shares[:, None])

    def paths(self, boxes: Boxes, uniforms: Array) -> tuple[Array, Array]:
        """As a part's `paths`. Each part takes a run of the uniforms, in proportion to its share."""
        count = uniforms.shape[1]
        ends = np.arange(1, len(self.parts) + 1) + (np.cumsum(self.shares) * (count - len(self.parts))).round()
        runs = np.split(uniforms, ends[:-1].astype(int), axis=1)
        u, log_weights = zip(*(part.paths(boxes, run) for part, run in zip(self.parts, runs)))
        scales = [math.log(share * count / run.shape[1]) for share, run in zip(self.shares, runs)]
        return np.concatenate(u, axis=-1), np.hstack([w + scale for w, scale in zip(log_weights, scales)])

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Independent points, as (columns, count)."""
        dimension, which = len(self.parts[0].columns), rng.choice(len(self.parts), count, p=self.shares)
        whole, u = Boxes(np.zeros((1, dimension)), np.ones((1, dimension))), np.empty((dimension, count))
        for k, part in enumerate(self.parts):
            mine = np.flatnonzero(which == k)
            u[:, mine] = part.paths(whole, open_uniforms(rng, (1, len(mine), dimension + 2)))[0][:, 0]
        return u

    def along(self, boxes: Boxes, column: int, uniforms: Array) -> tuple[Array, Array]:
        """Nodes along a free column, a row of them for each box, and the log of the mean density at each."""
        first = self.parts[0]
        place = first.columns.index(column)
        if place >= len(first.scales):
            return self._along_table(boxes, column, place - len(first.scales), uniforms)
        blocks = [
            (part, share, rows, log_density, posterior.along(place, uniforms))
            for part, share in zip(self.parts, self.shares)
            for rows, log_density, posterior in part.given(boxes, column)
        ]
        offsets = {
            part: _offsets(max(round(share * _MOVING_NODES), 48)) for part, share in zip(self.parts, self.shares)
        }
        around = {part: np.empty((len(boxes), len(offsets[part]))) for part in self.parts}
        for part, _, rows, _, bells in blocks:
            around[part][rows] = part.scales[place].backward(bells.around(offsets[part]))
        nodes = np.sort(np.hstack([np.tile(_FIXED_NODES, (len(boxes), 1)), *around.values()]), axis=1)
        log_heights = np.full(nodes.shape, -np.inf)
        for part, share, rows, log_density, bells in blocks:
            z, log_slope = part.scales[place].forward(nodes[rows])
            own = math.log(share) + log_density[:, None] + log_slope + log_or_minus_inf(bells.density(z))
            log_heights[rows] = np.logaddexp(log_heights[rows], own)
        return nodes, log_heights

    def _along_table(self, boxes: Boxes, column: int, axis: int, uniforms: Array) -> tuple[Array, Array]:
        kind, cells = self.parts[0].mixture.axes[axis], self.parts[0].mixture.cells
        nodes = np.linspace(0, 1, 385)
        if isinstance(kind, Categories):
            inset = 1e-6 * np.diff(kind.edges)
            nodes = np.column_stack([kind.edges[:-1] + inset, kind.edges[1:] - inset]).ravel()
        log_heights = np.full((len(boxes), len(nodes)), -np.inf)
        for part, share in zip(self.parts, self.shares):
            for rows, log_density, posterior in part.given(boxes):
                heights = share * cells.heights_at(posterior.table_heights(uniforms), axis, nodes)
                log_heights[rows] = np.logaddexp(log_heights[rows], log_density[:, None] + np.log(heights + 1e-300))
        return np.tile(nodes, (len(boxes), 1)), log_heights
