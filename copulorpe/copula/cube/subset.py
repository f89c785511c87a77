"""Some columns of a copula that has no closed form for them. The others are integrated out at each call."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from copulorpe.copula.cube.chain import Chain
from copulorpe.copula.cube.profile import Profile
from copulorpe.copula.model import Copula, ProfileChain
from copulorpe.numerics.arrays import Array
from copulorpe.storage.records import stored
from copulorpe.variables.known import Region


@stored("subset_copula")
@dataclass(frozen=True, eq=False, repr=False)
class SubsetCopula(Copula):
    """What describes the fit is that of the `whole`."""

    whole: Copula
    kept: tuple[int, ...]

    @property
    def names(self) -> tuple[str, ...]:  # type: ignore[override]
        return tuple(self.whole.names[k] for k in self.kept)

    @property
    def structure(self) -> str:  # type: ignore[override]
        return self.whole.structure

    @property
    def has_exact_margins(self) -> bool:  # type: ignore[override]
        return self.whole.has_exact_margins

    @property
    def shares(self) -> dict[str, float]:
        return self.whole.shares

    @property
    def pairs(self) -> Any:
        return self.whole.pairs

    @property
    def trees(self) -> int:
        return self.whole.trees

    def gains(self) -> list[tuple[tuple[str, ...], float]]:
        return self.whole.gains()

    def part(self, structure: str) -> Copula:
        return self.whole.part(structure).margin_of(self.kept)

    @property
    def selection(self) -> Any:
        return self.whole.selection

    @property
    def settings(self) -> dict[str, Any]:
        return self.whole.settings

    def describe(self) -> list[str]:
        return [f"{self.whole.dimension - self.dimension} other column(s) integrated out", *self.whole.describe()]

    def margin_of(self, kept: tuple[int, ...]) -> Copula:
        return self.whole.margin_of(tuple(self.kept[k] for k in kept))

    def chain(self, preferences: Sequence[int]) -> Chain:
        return ProfileChain(self, tuple(np.argsort(preferences, kind="stable").tolist()))

    def log_mean(self, region: Region, tolerance: float) -> tuple[Array, Array]:
        return self.whole.log_mean(self._in_whole(region), tolerance)

    def as_conditions(self, recorded: Region) -> Region:
        return self.whole.as_conditions(recorded)

    def profile(self, region: Region, column: int, tolerance: float) -> Profile:
        return self.whole.profile(self._in_whole(region), self.kept[column], tolerance)

    def draw_within(self, region: Region, owners: Array, rng: np.random.Generator) -> Array:
        return self.whole.draw_within(self._in_whole(region), owners, rng)[list(self.kept)]

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        return self.whole.draw(count, rng)[list(self.kept)]

    def _in_whole(self, region: Region) -> Region:
        spans = dict(zip(self.kept, region))
        return [spans.get(k) for k in range(self.whole.dimension)]
