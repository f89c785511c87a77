"""The density of a chain. At a point it is exact, and over a region it is averaged over paths down the chain."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy.special import logsumexp, ndtr

from copulorpe.copula.autoregressive.links import Link, Stepped, Tilt
from copulorpe.copula.cube import regions
from copulorpe.copula.cube.corrected import NARROW
from copulorpe.copula.cube.density import CubeDensity
from copulorpe.copula.cube.profile import Profile, Section
from copulorpe.mixtures.boxes import Boxes
from copulorpe.networks.masking import Degrees, Unfolding
from copulorpe.networks.network import forward
from copulorpe.numerics.arrays import Array, broadcast, midpoints
from copulorpe.numerics.random import open_uniforms, strictly_inside
from copulorpe.storage.records import stored
from copulorpe.variables.axes import Categories, Circle
from copulorpe.variables.known import Points, Region, row_count

# The paths that go down the chain together, whose arrays then stay near the cache.
_BATCH = 4096
# A first look along a column has these nodes. It shows where a section needs more.
_ROUGH_NODES = ndtr(np.linspace(-4.5, 4.5, 64))


@stored("chain_copula")
@dataclass(frozen=True, eq=False)
class Autoregression(CubeDensity):
    """The product of each column's density given the columns before it in `order`, whose `links` are in that order.

    Attributes
    ----------
    layers : tuple of ndarray
        The masked network. One whose only hidden unit is the constant is a chain of linear regressions.
    correlations : ndarray
        Those of the links' coordinates. They steer hidden columns toward what is known of later ones.
    axes : tuple
        For each column in the table's order, its axis if that is unordered, and else None.
    """

    names: tuple[str, ...]
    order: tuple[int, ...]
    links: tuple[Link, ...]
    layers: tuple[Array, ...]
    correlations: Array
    axes: tuple[Categories | Circle | None, ...]

    structure = "chain"

    @cached_property
    def unordered_axes(self) -> Mapping[int, Categories | Circle]:
        return {column: axis for column, axis in enumerate(self.axes) if axis is not None}

    @cached_property
    def step_axes(self) -> Mapping[int, Categories]:
        links = zip(self.order, self.links)
        return {column: Categories(link.edges) for column, link in links if isinstance(link, Stepped)}

    def log_density(self, u: Sequence[Array]) -> Array:
        columns = broadcast(*u)
        levels = np.array([columns[column].ravel() for column in self.order])
        total = np.zeros(levels.shape[1])
        for first in range(0, len(total), _BATCH):
            batch = levels[:, first : first + _BATCH]
            outputs = forward(self.layers, features_of(self.links, batch)[None]).outputs[0]
            own_outputs = np.split(outputs, np.flatnonzero(np.diff(self._degrees.outputs)) + 1)
            for link, own, own_levels in zip(self.links, own_outputs, batch):
                total[first : first + _BATCH] += link.log_density(own, own_levels)
        return total.reshape(columns[0].shape)

    def paths(self, region: Region, uniforms: Array) -> tuple[Array, Array]:
        boxes = regions.as_boxes(region)
        count = uniforms.shape[1]
        u = np.empty((self.dimension, len(boxes), count))
        log_weights = np.empty((len(boxes), count))
        uniforms = np.broadcast_to(uniforms, (len(boxes), *uniforms.shape[1:]))
        step = max(_BATCH // count, 1)
        for rows in (slice(first, first + step) for first in range(0, len(boxes), step)):
            u[list(self.order), rows], log_weights[rows] = self._walk(boxes[rows], uniforms[rows])
        return u, log_weights

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        u = np.empty((self.dimension, count))
        whole_cube = Boxes(np.zeros((1, self.dimension)), np.ones((1, self.dimension)))
        for first in range(0, count, _BATCH):
            uniforms = open_uniforms(rng, (1, min(_BATCH, count - first), self.dimension))
            u[list(self.order), first : first + _BATCH] = self._walk(whole_cube, uniforms)[0][:, 0]
        return u

    def section(self, region: Region, column: int, uniforms: Array, node_count: int) -> Section:
        rows = row_count(region)
        is_closed = self.has_closed_section(region, column)
        if column in self.step_axes:
            edges = self.step_axes[column].edges
            if is_closed:
                heights = np.broadcast_to(self.log_mean_along(region, column, midpoints(edges)), (rows, len(edges) - 1))
            else:
                heights = np.column_stack([self._log_mean_at(region, column, at, uniforms) for at in midpoints(edges)])
            return Section(np.zeros((rows, 0)), partial(_step_heights, edges, heights))
        if not (is_closed and node_count):
            return super().section(region, column, uniforms, node_count)
        nodes = np.tile(_ROUGH_NODES, (rows, 1))
        # Halving the logs widens the peaks, so that their flanks get nodes too.
        rough = Profile(nodes, self.log_mean_along(region, column, nodes) / 2)
        levels = np.tile((np.arange(node_count) + 0.5) / node_count, rows)
        nodes = rough.ppf(np.repeat(np.arange(rows), node_count), levels).reshape(rows, node_count)
        return Section(nodes, partial(self.log_mean_along, region, column))

    def describe(self) -> list[str]:
        width = self.layers[0].shape[1]
        if width > 1:
            return [f"a masked network of {width} units"]
        return [f"sparse regressions with {np.count_nonzero(np.abs(self.layers[-1][..., 1:]) > 0.01):,} coefficients"]

    @cached_property
    def _degrees(self) -> Degrees:
        return degrees_of(self.links, self.layers[0].shape[1])

    def _log_mean_at(self, region: Region, column: int, level: float, uniforms: Array) -> Array:
        fixed = list(region)
        fixed[column] = Points(np.full(row_count(region), level))
        return np.asarray(logsumexp(self.paths(fixed, uniforms)[1], axis=1) - np.log(uniforms.shape[1]))

    def _walk(self, boxes: Boxes, uniforms: Array) -> tuple[Array, Array]:
        """Paths through some boxes: their levels in the chain's order, as (columns, rows, paths), and log weights.

        This is sequential importance sampling. Each hidden column is drawn from its own regression, tilted by a normal
        guess at the likelihood of the later columns that are known. For normal columns all weights are then equal.
        """
        rows, count, _ = uniforms.shape
        lows = boxes.low.T[list(self.order)]
        highs = boxes.high.T[list(self.order)]
        middles = (lows + highs) / 2
        is_known = np.array(list(map(_is_known, self.links, lows, highs)))
        coordinates = np.array([link.coordinate(middle) for link, middle in zip(self.links, middles)]) * is_known
        coordinates = np.repeat(coordinates[..., None], count, axis=2)

        network = Unfolding(self.layers, self._degrees, rows * count)
        u = np.repeat(middles, count, axis=1)
        log_weights = np.zeros(rows * count)
        for place, link in enumerate(self.links):
            outputs = network.outputs()
            is_wide = highs[place] - lows[place] > 1e-9
            if not is_wide.all():
                log_weights += np.where(np.repeat(is_wide, count), 0, link.log_density(outputs, u[place]))
            if is_wide.any():
                wide = slice(None) if is_wide.all() else np.repeat(is_wide, count)
                ends = (np.repeat(lows[place, is_wide], count), np.repeat(highs[place, is_wide], count))
                tilt = self._tilt(place, is_known, coordinates, is_wide)
                u[place, wide], own = link.draw(outputs[:, wide], ends, tilt, uniforms[is_wide, :, place].ravel())
                log_weights[wide] += own
                if is_known[place:].any():
                    coordinates[place] = link.coordinate(u[place]).reshape(rows, count)
            network.settle(link.features(u[place]))
        return strictly_inside(u).reshape(-1, rows, count), log_weights.reshape(rows, count)

    def _tilt(self, place: int, is_known: Array, coordinates: Array, wanted: Array) -> Tilt | None:
        """The tilt of one column on the paths of the `wanted` rows. `coordinates` has shape (columns, rows, paths).

        It is the ratio of two normal densities of this column: given the earlier and the known later columns, and
        given the earlier ones alone.
        """
        later = is_known[place + 1 :, wanted].T & ~is_known[place, wanted, None]
        if not later.any():
            return None
        patterns, which = np.unique(later, axis=0, return_inverse=True)
        earlier = np.arange(place + 1)
        differences = np.zeros((len(patterns), self.dimension))
        differences[:, earlier] -= self._precision_row(earlier, place)
        for difference, pattern in zip(differences, patterns):
            seen = np.append(earlier, place + 1 + np.flatnonzero(pattern))
            difference[seen] += self._precision_row(seen, place)
        differences = differences[which.ravel()]
        stiffness = np.maximum(differences[:, place], 0)
        differences[:, place] = 0
        pull = -np.einsum("rc,crp->rp", differences, coordinates if wanted.all() else coordinates[:, wanted])
        return Tilt(pull.ravel(), np.repeat(stiffness, coordinates.shape[2]))

    def _precision_row(self, places: Array, place: int) -> Array:
        return np.linalg.solve(self.correlations[np.ix_(places, places)], 1.0 * (places == place))


def features_of(links: Sequence[Link], levels: Array) -> Array:
    """The network's inputs, as (features, rows), for levels of shape (links, rows)."""
    return np.vstack([np.ones(levels.shape[1]), *(link.features(u) for link, u in zip(links, levels))])


def degrees_of(links: Sequence[Link], width: int) -> Degrees:
    return Degrees.of([link.feature_count for link in links], [len(link.biases()) for link in links], width)


def _is_known(link: Link, low: Array, high: Array) -> Array:
    """Whether each interval is so narrow that its middle can steer the paths."""
    if isinstance(link, Stepped):
        return np.asarray(link.outcome(low + 1e-9) >= link.outcome(high - 1e-9))
    # An interval in a tail is about as telling as its middle.
    return np.asarray(high - low < 3 * NARROW)


def _step_heights(edges: Array, heights: Array, nodes: Array) -> Array:
    return np.take_along_axis(heights, edges[1:-1].searchsorted(nodes, "right"), 1)
