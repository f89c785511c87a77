"""A density seen through a rising map of some of its axes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from copulorpe.copula.cube import regions
from copulorpe.copula.cube.density import CubeDensity
from copulorpe.copula.cube.profile import Profile
from copulorpe.copula.cube.simulation import DENSITY_TOLERANCE, Estimate
from copulorpe.execution.rows import Block
from copulorpe.numerics.arrays import Array
from copulorpe.storage.records import stored
from copulorpe.variables.axes import Categories, Circle
from copulorpe.variables.known import Points, Region

# The knots of a rising map of [0, 1], and its values there.
LevelMap = tuple[Array, Array]

# A profile has nodes this far to each side of a knot, where the density jumps.
BESIDE_JUMP = 1e-9


@stored("relevelled")
@dataclass(frozen=True, eq=False)
class Relevelled(CubeDensity):
    """The density inner(T(u)) * prod_j T_j'(u_j). Each T_j is linear between knots, and acts on an ordered column.

    `maps` holds, for each column that is mapped, its place, its knots on [0, 1], and the values of T_j there.
    """

    inner: CubeDensity
    maps: tuple[tuple[int, Array, Array], ...]

    @property
    def names(self) -> tuple[str, ...]:  # type: ignore[override]
        return self.inner.names

    @property
    def structure(self) -> str:  # type: ignore[override]
        return self.inner.structure

    @property
    def unordered_axes(self) -> Mapping[int, Categories | Circle]:
        mapped = {column for column, _, _ in self.maps}
        return {column: axis for column, axis in self.inner.unordered_axes.items() if column not in mapped}

    @property
    def path_width(self) -> int:
        return self.inner.path_width

    def inward(self, region: Region) -> tuple[Region, Array]:
        """The region on the inner levels, and the log of the mean of prod_j T_j' over it."""
        inner = list(region)
        log_jacobian = np.zeros(())
        for column, knots, values in self.maps:
            span = region[column]
            if span is not None:
                mapped = span.map(partial(_interpolated, knots, values))
                width = span.high - span.low
                mean_slope = (mapped.high - mapped.low) / np.maximum(width, 1e-300)
                slope = np.where(width > BESIDE_JUMP, mean_slope, _slope(knots, values, span.middle))
                log_jacobian = log_jacobian + np.log(slope)
                inner[column] = mapped
        return inner, log_jacobian

    def _outward(self, u: Array) -> Array:
        for column, knots, values in self.maps:
            u[column] = np.interp(u[column], values, knots)
        return u

    def log_density(self, u: Sequence[Array]) -> Array:
        return self.log_mean([Points(column) for column in u], DENSITY_TOLERANCE).log_mean

    def log_mean(self, region: Region, tolerance: float) -> Estimate:
        inner, log_jacobian = self.inward(region)
        log_mean, error = self.inner.log_mean(inner, tolerance)
        return Estimate(log_mean + log_jacobian, error)

    def paths(self, region: Region, uniforms: Array) -> tuple[Array, Array]:
        inner, log_jacobian = self.inward(region)
        u, log_weights = self.inner.paths(inner, uniforms)
        return self._outward(u), log_weights + log_jacobian[..., None]

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        return self._outward(self.inner.draw(count, rng))

    def draw_within(self, region: Region, owners: Array, rng: np.random.Generator) -> Array:
        return self._outward(self.inner.draw_within(self.inward(region)[0], owners, rng))

    def as_conditions(self, recorded: Region) -> Region:
        conditions = list(self.inner.as_conditions(self.inward(recorded)[0]))
        for column, _, _ in self.maps:
            span = recorded[column]
            condition = conditions[column]
            if span is not None and condition is not None:
                conditions[column] = regions.at_middle(span, condition.high == condition.low)
        return conditions

    def profile(self, region: Region, column: int, tolerance: float) -> Profile:
        inner, log_jacobian = self.inward(region)
        profile = self.inner.profile(inner, column, tolerance)
        nodes = profile.nodes
        log_heights = profile.log_heights
        for mapped, knots, values in self.maps:
            if mapped == column:
                beside = np.add.outer(knots[1:-1], [-BESIDE_JUMP, BESIDE_JUMP]).ravel()
                nodes = np.sort(np.hstack([np.interp(nodes, values, knots), np.tile(beside, (len(nodes), 1))]), axis=1)
                log_heights = profile.log_heights_at(np.interp(nodes, knots, values))
                log_heights += np.log(_slope(knots, values, nodes))
        return Profile(nodes, log_heights + log_jacobian[..., None])


def moved_block(maps: Mapping[int, LevelMap], block: Block) -> Block:
    """Rows on the cube, with the levels of some columns sent through their maps."""
    columns = list(block.columns)
    for column, (knots, values) in maps.items():
        columns[column] = columns[column].map(partial(_interpolated, knots, values))
    return Block(columns, block.weights, block.squares)


def _interpolated(knots: Array, values: Array, u: Array) -> Array:
    """A map that is linear between its knots, at the levels u."""
    return np.interp(u, knots, values)


def _slope(knots: Array, values: Array, u: Array) -> Array:
    return (np.diff(values) / np.diff(knots))[np.searchsorted(knots[1:-1], u, "right")]
