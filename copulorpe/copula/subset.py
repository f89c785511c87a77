"""Some columns of a copula that has no closed form for them. The others are integrated out at each call."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from copulorpe.copula.chain import Chain
from copulorpe.copula.model import Copula, ProfileChain
from copulorpe.copula.profile import Profile
from copulorpe.numerics.arrays import Array
from copulorpe.storage.model_file import stored
from copulorpe.variables.known import Region

# These describe the fit, and so are those of the whole copula.
_OF_THE_WHOLE = ("shares", "mixture_share", "tensor_share", "pairs", "trees", "corrections")


@stored("subset_copula")
@dataclass(frozen=True, eq=False, repr=False)
class SubsetCopula(Copula):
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
    def tensor(self) -> Copula:
        """These columns of the whole copula's tensor."""
        return self.whole.tensor.margin_of(self.kept)

    @property
    def vine(self) -> Copula:
        """These columns of the whole copula's vine."""
        return self.whole.vine.margin_of(self.kept)

    def __getattr__(self, name: str) -> Any:
        if name in _OF_THE_WHOLE:
            return getattr(self.whole, name)
        raise AttributeError(f"this part of a copula has no {name!r}")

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

    def draw_within(self, region: Region, owners: Array, rng: np.random.Generator) -> list[Array]:
        u = self.whole.draw_within(self._in_whole(region), owners, rng)
        return [u[k] for k in self.kept]

    def draw(self, count: int, rng: np.random.Generator) -> list[Array]:
        u = self.whole.draw(count, rng)
        return [u[k] for k in self.kept]

    def _in_whole(self, region: Region) -> Region:
        spans = dict(zip(self.kept, region))
        return [spans.get(k) for k in range(self.whole.dimension)]
