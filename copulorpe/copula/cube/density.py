"""The one protocol for a density on the unit cube. Every structure and every wrapper speaks it."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from copulorpe.copula.cube import regions
from copulorpe.copula.cube.chain import Chain, in_order_of
from copulorpe.copula.cube.profile import Profile, ProfileChain, Section, fixed_nodes, section_from_paths
from copulorpe.copula.cube.simulation import (
    DENSITY_TOLERANCE,
    Estimate,
    draw_by_rejection,
    is_for_probability,
    mean_weights,
    warn_if_rough,
)
from copulorpe.deferred import xr
from copulorpe.numerics.arrays import Array
from copulorpe.variables.axes import Categories, Circle
from copulorpe.variables.known import Intervals, Points, Region, flattened, row_count, shape_of

# The numbers of paths for a density, and for a probability. Each is tried only where the last fell short.
_DENSITY_PATHS = (128, 512)
_PROBABILITY_PATHS = (512, 4096, 32768)


class CubeDensity(ABC):
    """A density on the unit cube, on bare arrays.

    A subclass must give `names`, `structure` and `log_density`. Every other method has a default that is right for
    any density, mostly by importance sampling. A subclass overrides those that it can do faster or exactly.

    Densities of discrete rows, boxes, subsets and conditionals are all one question: the mean density over a `Region`.
    A *path* is a point within one row's region, with an importance weight whose expectation is that mean.

    One column given the others comes in three forms. A `profile` tabulates its density on nodes. A `section` is a
    quicker profile, as a function, for use inside a corrected density. A `chain` gives every column in turn.

    Attributes
    ----------
    names : tuple of str
        The names of the columns.
    structure : str
        The name of this kind of density, as `Copula.shares` shows it.
    """

    names: tuple[str, ...]
    structure: str

    @abstractmethod
    def log_density(self, u: Sequence[Array]) -> Array:
        """The log-density at points inside the cube. `u` has an array for each column, and they broadcast."""

    # What is known of the density's form.

    @property
    def dimension(self) -> int:
        return len(self.names)

    @property
    def has_exact_margins(self) -> bool:
        """Whether every margin is exactly uniform. If not, the fit multiplies the density by factors."""
        return False

    @property
    def has_uniform_margins(self) -> bool:
        """Whether every margin is uniform, exactly or to within a stated error."""
        return self.has_exact_margins

    @property
    def unordered_axes(self) -> Mapping[int, Categories | Circle]:
        """The columns that the density treats as categories or circles."""
        return {}

    @property
    def step_axes(self) -> Mapping[int, Categories]:
        """The columns across each of whose categories the density is constant."""
        return {}

    @property
    def path_width(self) -> int:
        """How many uniform numbers one path takes."""
        return self.dimension + 2

    # Means over regions.

    def log_mean(self, region: Region, tolerance: float) -> Estimate:
        """The log of the mean density over each row's region, and its relative standard error.

        The region's ends broadcast, and the results have their shape. Where the mean is simulated, paths are added
        until the error is below `tolerance`, or until there are too many.
        """
        region = regions.categories_as_points(region, self.step_axes)
        if all(isinstance(span, Points) for span in region):
            return Estimate(self.log_density(regions.middles(region)), np.zeros(()))
        shape = shape_of(region)
        region = flattened(region, shape)
        log_mean = np.zeros(row_count(region))
        error = np.zeros(row_count(region))
        at_points = regions.is_point(region)
        if at_points.any():
            log_mean[at_points] = self.log_density(regions.middles(regions.take(region, at_points)))
        # Under uniform margins, the mean is 1 wherever only one column is limited.
        fewest_limited = 2 if self.has_uniform_margins else 1
        pending = ~at_points & (regions.limited_columns(region) >= fewest_limited)
        if pending.any():
            log_mean[pending], error[pending] = self.integrate(regions.take(region, pending), tolerance)
        return Estimate(log_mean.reshape(shape), error.reshape(shape))

    def integrate(self, region: Region, tolerance: float) -> Estimate:
        """The part of `log_mean` that needs an integral. Here the region's ends are vectors."""
        counts = _PROBABILITY_PATHS if is_for_probability(tolerance) else _DENSITY_PATHS
        rows = np.arange(row_count(region))
        return mean_weights(partial(self._paths_of_rows, region), rows, self.path_width, counts, tolerance)

    def paths(self, region: Region, uniforms: Array) -> tuple[Array, Array]:
        """Paths through each row of a region whose ends are vectors.

        `uniforms` has the shape (1 or rows, paths, `path_width`). The result is the points, as (columns, rows, paths),
        and their log weights, as (rows, paths). By default the points are spread evenly.
        """
        boxes = regions.as_boxes(region)
        low = boxes.low.T[:, :, None]
        high = boxes.high.T[:, :, None]
        u = low + (high - low) * np.moveaxis(uniforms[..., : self.dimension], -1, 0)
        return u, self.log_density(list(u))

    def _paths_of_rows(self, region: Region, rows: Array, uniforms: Array) -> tuple[Array, Array]:
        return self.paths(regions.take(region, rows), uniforms)

    # Draws.

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Independent points, as (columns, count)."""
        whole_cube = [Intervals(np.zeros(1), np.ones(1))] * self.dimension
        return self.draw_within(whole_cube, np.zeros(count, int), rng)

    def draw_within(self, region: Region, owners: Array, rng: np.random.Generator) -> Array:
        """A point from the region of each row that is listed in `owners`, as (columns, owners)."""
        paths = partial(self._paths_of_rows, flattened(region, shape_of(region)))
        return draw_by_rejection(paths, owners, (self.dimension, self.path_width), rng)

    # One column given the others.

    def as_conditions(self, recorded: Region) -> Region:
        """The region to condition on, given the one that some rows' recorded values fill."""
        return recorded

    def profile(self, region: Region, column: int, tolerance: float) -> Profile:
        """The density along a free column, for each row of a region whose ends are vectors.

        Where paths are simulated, they are added until their mean weight has the relative standard error `tolerance`.
        """
        nodes = self.profile_nodes(column)
        all_nodes = np.tile(nodes, (row_count(region), 1))
        log_heights = self.log_mean_along(region, column, nodes)
        return Profile(all_nodes, np.broadcast_to(log_heights, all_nodes.shape))

    def profile_nodes(self, column: int) -> Array:
        """Places along a column, between which the density is close to linear."""
        return fixed_nodes(self.unordered_axes.get(column), is_step=column in self.step_axes)

    def log_mean_along(self, region: Region, column: int, nodes: Array) -> Array:
        """`log_mean` with one column put at each of the `nodes`, which are (nodes,) or (rows, nodes)."""
        along = [span and span[:, None] for span in region]
        along[column] = Points(nodes)
        log_heights, error = self.log_mean(along, DENSITY_TOLERANCE)
        if error.any():
            masses = np.exp(log_heights - log_heights.max(axis=-1, keepdims=True)) * np.gradient(nodes, axis=-1)
            warn_if_rough(np.average(error, axis=-1, weights=masses))
        return log_heights

    def section(self, region: Region, column: int, uniforms: Array, node_count: int) -> Section:
        """A quick profile, as a function, for a density that is the start of a corrected one.

        It may offer about `node_count` nodes of its own for each row. It may simulate with the paths of `uniforms`.
        """
        if self.has_closed_section(region, column):
            return Section(np.zeros((row_count(region), 0)), partial(self.log_mean_along, region, column))
        # An integral at every node would take seconds, so one set of paths is smoothed instead.
        u, log_weights = self.paths(region, uniforms)
        return section_from_paths(u[column], log_weights, is_binned=node_count == 0)

    def has_closed_section(self, region: Region, column: int) -> bool:
        """Whether the density along a column needs no simulation."""
        others = [span for k, span in enumerate(regions.categories_as_points(region, self.step_axes)) if k != column]
        return all(isinstance(span, Points) for span in others)

    def chain(self, preferences: Sequence[int]) -> Chain:
        """The columns' conditional distributions in turn. Lower preferences come earlier, as far as is possible."""
        return ProfileChain(self.profile, in_order_of(preferences))

    # Pairs and subsets.

    def closed_margin(self, kept: tuple[int, ...]) -> "CubeDensity | None":
        """The density of some columns, if it has a closed form. `subset.margin` falls back on integration."""
        return None

    def cell_masses(self) -> tuple[Sequence[Array], Array] | None:
        """For a pair that is a table: the edges of fine cells on each axis, and the probability of each cell."""
        return None

    # What the user is told.

    @property
    def shares(self) -> dict[str, float]:
        """The weight of each structure that was fitted."""
        return {self.structure: 1.0}

    def part(self, structure: str) -> "CubeDensity | None":
        """The part that has this structure, before any factors, if one was fitted."""
        return self if structure == self.structure else None

    def gains(self) -> list[tuple[tuple[str, ...], float]]:
        """The columns of each LOrPE factor on a pair or a triple, and its gain in nats a row."""
        return []

    @property
    def settings(self) -> dict[str, Any]:
        """What was chosen, as text and numbers."""
        return {"structure": self.structure}

    @property
    def selection(self) -> "xr.Dataset":
        """The criterion over everything that was tried."""
        return xr.Dataset(attrs=self.settings)

    def describe(self) -> list[str]:
        """A few lines for the printed model."""
        return []
