"""A Student mixture as a density on the unit cube, through a scale on each of its real coordinates."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from copulorpe.copula.mixture.scales import Scale
from copulorpe.mixtures.model import Boxes, Mixture, Posterior
from copulorpe.mixtures.paths import UNBOUNDED
from copulorpe.numerics.arrays import Array
from copulorpe.numerics.random import open_uniforms
from copulorpe.storage.records import stored
from copulorpe.variables.axes import Categories

# An interval narrower than this is as good as its middle.
_NARROWEST = 1e-4
_CIRCLE_NODES, _CATEGORY_NODES = 385, 64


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
        scaled, log_factor = onto_scales(boxes, self.columns, self.scales)
        return self.mixture.log_density(scaled) + log_factor

    def paths(self, boxes: Boxes, uniforms: Array) -> tuple[Array, Array]:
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

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        whole = Boxes(np.zeros((1, len(self.columns))), np.ones((1, len(self.columns))))
        return self.paths(whole, open_uniforms(rng, (1, count, len(self.columns) + 2)))[0][:, 0]

    def along(self, boxes: Boxes, column: int, uniforms: Array, count: int) -> tuple[Array, Callable[[Array], Array]]:
        place = self.columns.index(column)
        if place >= len(self.scales):
            return self._along_table(boxes, place - len(self.scales), uniforms)
        blocks = [(rows, log, posterior.along(place, uniforms)) for rows, log, posterior in self.given(boxes, column)]
        nodes, scale = np.empty((len(boxes), count)), self.scales[place]
        for rows, _, bells in blocks:
            nodes[rows] = scale.backward(bells.around(_offsets(count)))

        def log_heights(u: Array) -> Array:
            z, result = scale.forward(u)
            for rows, log_density, bells in blocks:
                result[rows] += log_density[:, None] + np.log(bells.density(z[rows]) + 1e-300)
            return result

        return nodes, log_heights

    def _along_table(self, boxes: Boxes, axis: int, uniforms: Array) -> tuple[Array, Callable[[Array], Array]]:
        kind, cells = self.mixture.axes[axis], self.mixture.cells
        nodes = np.linspace(0, 1, _CIRCLE_NODES)
        if isinstance(kind, Categories):
            across = np.linspace(1e-6, 1 - 1e-6, max(2, _CATEGORY_NODES // len(kind)))
            nodes = (kind.edges[:-1, None] + across * np.diff(kind.edges)[:, None]).ravel()

        def log_heights(u: Array) -> Array:
            result = np.empty(u.shape)
            for rows, log_density, posterior in self.given(boxes):
                heights = cells.heights_at(posterior.table_heights(uniforms), axis, u[0])
                result[rows] = log_density[:, None] + np.log(heights + 1e-300)
            return result

        return np.tile(nodes, (len(boxes), 1)), log_heights


def _offsets(count: int) -> Array:
    """Numbers of widths from a component's centre: dense near it, reaching far, and shuffled among components."""
    order = np.argsort(np.arange(count) * (math.sqrt(5) - 1) / 2 % 1)
    return 2 * np.sinh(1.15 * ndtri((order + 0.5) / count))


def onto_scales(boxes: Boxes, columns: Sequence[int], scales: Sequence[Scale]) -> tuple[Boxes, Array]:
    """Boxes of the cube in a mixture's coordinates, and the log of what turns its density or probability into
    the mean density over them."""
    low, high, log_factor = boxes.low.T[list(columns)], boxes.high.T[list(columns)], np.zeros(len(boxes))
    for j, scale in enumerate(scales):
        bottom, top = low[j].copy(), high[j].copy()
        value, log_slope = scale.forward((bottom + top) / 2)
        low[j] = high[j] = value
        if (top > bottom).any() and (wide := top - bottom > _NARROWEST * np.minimum(top, 1 - bottom)).any():
            bottom, top = bottom[wide], top[wide]
            first = np.where(bottom > 0, scale.forward(bottom)[0], -scale.direction * UNBOUNDED)
            last = np.where(top < 1, scale.forward(top)[0], scale.direction * UNBOUNDED)
            low[j, wide], high[j, wide] = np.minimum(first, last), np.maximum(first, last)
            log_slope[wide] = -np.log(top - bottom)
        log_factor += log_slope
    return Boxes(np.ascontiguousarray(low.T), np.ascontiguousarray(high.T)), log_factor
