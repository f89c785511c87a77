"""Student mixtures as densities on the unit cube, through a scale on each ordered column."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtri

from copulorpe.copula.cube import regions
from copulorpe.copula.cube.average import Average
from copulorpe.copula.cube.density import CubeDensity
from copulorpe.copula.cube.profile import Section
from copulorpe.copula.cube.simulation import Estimate
from copulorpe.copula.mixture.scales import Scale
from copulorpe.deferred import xr
from copulorpe.mixtures.boxes import UNBOUNDED, Boxes
from copulorpe.mixtures.model import Mixture
from copulorpe.mixtures.posterior import Posterior
from copulorpe.numerics.arrays import Array, common_shape
from copulorpe.storage.records import stored
from copulorpe.variables.axes import Categories, Circle
from copulorpe.variables.known import Points, Region, row_count

# An interval that is narrower than this share of its distance from the far end of the axis is as good as its middle.
_NARROWEST = 1e-4


@stored("scaled_mixture")
@dataclass(frozen=True, eq=False)
class ScaledMixture(CubeDensity):
    """The density mixture(z) * prod_j |dz_j / du_j|, where z_j is the scale of the level u_j.

    Attributes
    ----------
    columns : tuple of int
        The place in the cube of each of the mixture's coordinates. The real ones come first, and then those on which
        each component has a table.
    scale_name : str
        What the scales are, in words.
    scales : tuple of Scale
        The scale of each real coordinate.
    """

    names: tuple[str, ...]
    columns: tuple[int, ...]
    scale_name: str
    scales: tuple[Scale, ...]
    mixture: Mixture

    structure = "mixture"

    @property
    def unordered_axes(self) -> Mapping[int, Categories | Circle]:
        return dict(zip(self.columns[len(self.scales) :], self.mixture.axes))

    @property
    def step_axes(self) -> Mapping[int, Categories]:
        return {column: axis for column, axis in self.unordered_axes.items() if isinstance(axis, Categories)}

    def given(self, boxes: Boxes, last: int | None = None) -> Iterator[tuple[Array, Array, Posterior]]:
        """The mixture given the points of each row, block by block. The free column `last` is left for a section.

        Each item is the rows' numbers, the log of their mean density but for the probability of their intervals, and
        the posterior.
        """
        scaled, log_jacobian = onto_scales(boxes, self.columns, self.scales)
        for rows, posterior in self.mixture.given(scaled, None if last is None else self.columns.index(last)):
            yield rows, posterior.log_density + log_jacobian[rows], posterior

    def log_density(self, u: Sequence[Array]) -> Array:
        return self._closed_form([Points(column) for column in u]).reshape(common_shape(u))

    def _closed_form(self, region: Region) -> Array:
        """The log of the mean density over rows in which no real coordinate lies in an interval."""
        scaled, log_jacobian = onto_scales(regions.as_boxes(region), self.columns, self.scales)
        return self.mixture.log_density(scaled) + log_jacobian

    def integrate(self, region: Region, tolerance: float) -> Estimate:
        log_mean = np.empty(row_count(region))
        error = np.zeros(row_count(region))
        real_columns = [None if k in self.unordered_axes else span for k, span in enumerate(region)]
        needs_paths = np.broadcast_to(regions.has_interval(real_columns), log_mean.shape)
        if not needs_paths.all():
            log_mean[~needs_paths] = self._closed_form(regions.take(region, ~needs_paths))
        if needs_paths.any():
            log_mean[needs_paths], error[needs_paths] = super().integrate(regions.take(region, needs_paths), tolerance)
        return Estimate(log_mean, error)

    def paths(self, region: Region, uniforms: Array) -> tuple[Array, Array]:
        boxes = regions.as_boxes(region)
        uniforms = uniforms[..., : self.path_width]
        shape = (len(boxes), uniforms.shape[1])
        z = np.empty((*shape, self.dimension))
        log_weights = np.empty(shape)
        for rows, log_density, posterior in self.given(boxes):
            z[rows], weights = posterior.draw(uniforms if len(uniforms) == 1 else uniforms[rows])
            log_weights[rows] = log_density[:, None] + np.log(weights + 1e-300)
        u = np.empty((self.dimension, *shape))
        for coordinate, column in enumerate(self.columns):
            low = boxes.low[:, column, None]
            high = boxes.high[:, column, None]
            if not (high > low).any():
                u[column] = low
            elif coordinate < len(self.scales):
                np.clip(self.scales[coordinate].backward(z[..., coordinate]), low, high, out=u[column])
            else:
                np.clip(z[..., coordinate], low, high, out=u[column])
        return u, log_weights

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        z = self.mixture.sample(count, rng)
        u = np.empty_like(z)
        for coordinate, column in enumerate(self.columns):
            is_real = coordinate < len(self.scales)
            u[column] = self.scales[coordinate].backward(z[coordinate]) if is_real else z[coordinate]
        return u

    def section(self, region: Region, column: int, uniforms: Array, node_count: int) -> Section:
        boxes = regions.as_boxes(region)
        uniforms = uniforms[..., : self.path_width]
        coordinate = self.columns.index(column)
        if coordinate >= len(self.scales):
            return self._tabulated_section(boxes, coordinate - len(self.scales), uniforms)
        scale = self.scales[coordinate]
        nodes = np.empty((len(boxes), node_count))
        blocks = []
        for rows, log_density, posterior in self.given(boxes, column):
            curves = posterior.along(coordinate, uniforms)
            nodes[rows] = scale.backward(curves.around(_offsets(node_count)))
            blocks.append((rows, log_density, curves))

        def log_heights(u: Array) -> Array:
            z, result = scale.forward(u)
            for rows, log_density, curves in blocks:
                result[rows] += log_density[:, None] + np.log(curves.density(z[rows]) + 1e-300)
            return result

        return Section(nodes, log_heights)

    def _tabulated_section(self, boxes: Boxes, axis: int, uniforms: Array) -> Section:
        def log_heights(u: Array) -> Array:
            result = np.empty(u.shape)
            for rows, log_density, posterior in self.given(boxes):
                # On a tabulated axis, all the rows have the same nodes.
                heights = self.mixture.cells.heights_at(posterior.table_heights(uniforms), axis, u[0])
                result[rows] = log_density[:, None] + np.log(heights + 1e-300)
            return result

        return Section(np.zeros((len(boxes), 0)), log_heights)


@stored("ensemble")
@dataclass(frozen=True, eq=False)
class Ensemble(Average):
    """An average of `ScaledMixture` parts, with an account of the search that found them.

    Attributes
    ----------
    members : int
        How many separately fitted mixtures were pooled in the parts.
    search : dict
        A column for each property of the mixtures that were tried.
    """

    members: int
    search: dict[str, Any]

    @property
    def mixtures(self) -> list[ScaledMixture]:
        return [part for part, _ in self.used if isinstance(part, ScaledMixture)]

    def part(self, structure: str) -> CubeDensity | None:
        return self if structure == self.structure else None

    @property
    def settings(self) -> dict[str, Any]:
        components = sum(len(part.mixture.weights) for part in self.mixtures)
        return {"structure": self.structure, "members": self.members, "components": components}

    @property
    def selection(self) -> "xr.Dataset":
        return xr.Dataset({f"member_{name}": ("member", np.array(values)) for name, values in self.search.items()})

    def describe(self) -> list[str]:
        scales = " and ".join(dict.fromkeys(part.scale_name for part in self.mixtures))
        return [f"{self.settings['components']:,} Student components in {self.members} fits, on {scales}"]


def _offsets(count: int) -> Array:
    """Distances from a component's centre, in its widths: dense near it, and reaching far.

    They are shuffled by the golden ratio, so that each component gets some of every size.
    """
    order = np.argsort(np.arange(count) * (math.sqrt(5) - 1) / 2 % 1)
    return 2 * np.sinh(1.15 * ndtri((order + 0.5) / count))


def onto_scales(boxes: Boxes, columns: Sequence[int], scales: Sequence[Scale]) -> tuple[Boxes, Array]:
    """Boxes of the cube in a mixture's coordinates, and a log factor for each.

    The factor turns the mixture's density, or probability, into the mean density over the box. It has the slope of the
    scale for each point, and one over the width for each interval.
    """
    low = boxes.low.T[list(columns)]
    high = boxes.high.T[list(columns)]
    log_factor = np.zeros(len(boxes))
    for coordinate, scale in enumerate(scales):
        bottom = low[coordinate].copy()
        top = high[coordinate].copy()
        value, log_slope = scale.forward((bottom + top) / 2)
        low[coordinate] = value
        high[coordinate] = value
        wide = top - bottom > _NARROWEST * np.minimum(top, 1 - bottom)
        if wide.any():
            bottom = bottom[wide]
            top = top[wide]
            first = np.where(bottom > 0, scale.forward(bottom)[0], -scale.direction * UNBOUNDED)
            last = np.where(top < 1, scale.forward(top)[0], scale.direction * UNBOUNDED)
            low[coordinate, wide] = np.minimum(first, last)
            high[coordinate, wide] = np.maximum(first, last)
            log_slope[wide] = -np.log(top - bottom)
        log_factor += log_slope
    return Boxes(np.ascontiguousarray(low.T), np.ascontiguousarray(high.T)), log_factor
