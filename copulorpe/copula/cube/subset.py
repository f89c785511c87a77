"""Some columns of a density, with the others integrated out."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from copulorpe.copula.cube.density import CubeDensity
from copulorpe.copula.cube.profile import Profile, Section
from copulorpe.copula.cube.simulation import DENSITY_TOLERANCE, Estimate
from copulorpe.deferred import xr
from copulorpe.numerics.arrays import Array
from copulorpe.storage.records import stored
from copulorpe.variables.axes import Categories, Circle
from copulorpe.variables.known import Points, Region

T = TypeVar("T")


def margin(density: CubeDensity, kept: tuple[int, ...]) -> CubeDensity:
    """The density of the columns `kept`, in that order: in closed form if it has one, and else by integration."""
    if kept == tuple(range(density.dimension)):
        return density
    return density.closed_margin(kept) or Subset(density, kept)


@stored("subset_copula")
@dataclass(frozen=True, eq=False)
class Subset(CubeDensity):
    """Each call goes to the `whole`, with the other columns left free. What describes the fit is the whole's too."""

    whole: CubeDensity
    kept: tuple[int, ...]

    def _in_whole(self, region: Region) -> Region:
        spans = dict(zip(self.kept, region))
        return [spans.get(column) for column in range(self.whole.dimension)]

    def _renumbered(self, by_column: Mapping[int, T]) -> dict[int, T]:
        return {place: by_column[column] for place, column in enumerate(self.kept) if column in by_column}

    @property
    def names(self) -> tuple[str, ...]:  # type: ignore[override]
        return tuple(self.whole.names[column] for column in self.kept)

    @property
    def structure(self) -> str:  # type: ignore[override]
        return self.whole.structure

    @property
    def has_exact_margins(self) -> bool:
        return self.whole.has_exact_margins

    @property
    def has_uniform_margins(self) -> bool:
        return self.whole.has_uniform_margins

    @property
    def unordered_axes(self) -> Mapping[int, Categories | Circle]:
        return self._renumbered(self.whole.unordered_axes)

    @property
    def step_axes(self) -> Mapping[int, Categories]:
        return self._renumbered(self.whole.step_axes)

    @property
    def path_width(self) -> int:
        return self.whole.path_width

    def log_density(self, u: Sequence[Array]) -> Array:
        return self.log_mean([Points(column) for column in u], DENSITY_TOLERANCE).log_mean

    def log_mean(self, region: Region, tolerance: float) -> Estimate:
        return self.whole.log_mean(self._in_whole(region), tolerance)

    def paths(self, region: Region, uniforms: Array) -> tuple[Array, Array]:
        u, log_weights = self.whole.paths(self._in_whole(region), uniforms)
        return u[list(self.kept)], log_weights

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        return self.whole.draw(count, rng)[list(self.kept)]

    def draw_within(self, region: Region, owners: Array, rng: np.random.Generator) -> Array:
        return self.whole.draw_within(self._in_whole(region), owners, rng)[list(self.kept)]

    def as_conditions(self, recorded: Region) -> Region:
        conditions = self.whole.as_conditions(self._in_whole(recorded))
        return [conditions[column] for column in self.kept]

    def profile(self, region: Region, column: int, tolerance: float) -> Profile:
        return self.whole.profile(self._in_whole(region), self.kept[column], tolerance)

    def section(self, region: Region, column: int, uniforms: Array, node_count: int) -> Section:
        return self.whole.section(self._in_whole(region), self.kept[column], uniforms, node_count)

    def closed_margin(self, kept: tuple[int, ...]) -> CubeDensity:
        return margin(self.whole, tuple(self.kept[place] for place in kept))

    @property
    def shares(self) -> dict[str, float]:
        return self.whole.shares

    def part(self, structure: str) -> CubeDensity | None:
        part = self.whole.part(structure)
        return part and margin(part, self.kept)

    @property
    def settings(self) -> dict[str, Any]:
        return self.whole.settings

    @property
    def selection(self) -> "xr.Dataset":
        return self.whole.selection

    def describe(self) -> list[str]:
        hidden = self.whole.dimension - self.dimension
        return [f"{hidden} other column(s) integrated out", *self.whole.describe()] if hidden else self.whole.describe()


def whole_of(density: CubeDensity) -> CubeDensity:
    """The density that was fitted, of which this one may be a subset."""
    return density.whole if isinstance(density, Subset) else density
