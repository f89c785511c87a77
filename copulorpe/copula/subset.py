"""Some columns of a vine that do not form a vine themselves. The others are integrated out at each call."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from copulorpe.copula.chain import Chain
from copulorpe.copula.model import Copula
from copulorpe.copula.multivariate import DENSITY_TOLERANCE
from copulorpe.numerics.arrays import Array
from copulorpe.storage.model_file import stored
from copulorpe.variables.known import Intervals, Known, Points, Region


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
    def selection(self) -> Any:
        return self.whole.selection

    @property
    def pairs(self) -> Any:
        """The structure of the whole vine."""
        return self.whole.pairs  # type: ignore[attr-defined]

    @property
    def settings(self) -> dict[str, Any]:
        return self.whole.settings

    def describe(self) -> list[str]:
        return [f"{self.whole.dimension - self.dimension} other column(s) integrated out", *self.whole.describe()]

    def margin_of(self, kept: tuple[int, ...]) -> Copula:
        return self.whole.margin_of(tuple(self.kept[k] for k in kept))

    def chain(self, preferences: Sequence[int]) -> Chain:
        return _RatioChain(self, tuple(np.argsort(preferences, kind="stable").tolist()))

    def log_mean(self, region: Region, tolerance: float) -> tuple[Array, Array]:
        return self.whole.log_mean(self._in_whole(region), tolerance)

    def draw_within(self, region: Region, owners: Array, rng: np.random.Generator) -> list[Array]:
        u = self.whole.draw_within(self._in_whole(region), owners, rng)
        return [u[k] for k in self.kept]

    def draw(self, count: int, rng: np.random.Generator) -> list[Array]:
        u = self.whole.draw(count, rng)
        return [u[k] for k in self.kept]

    def _in_whole(self, region: Region) -> Region:
        spans = dict(zip(self.kept, region))
        return [spans.get(k) for k in range(self.whole.dimension)]


class _RatioChain(Chain):
    """Conditional distributions as ratios of integrals."""

    def __init__(self, copula: Copula, order: tuple[int, ...]) -> None:
        self.copula, self.order = copula, order
        self.fixed: dict[int, Known] = {}

    def cdf(self, u: Array) -> tuple[Array, Array]:
        if not self.fixed:
            return u, np.ones(())
        below, above = u * self._mean(Intervals(np.zeros(()), u)), (1 - u) * self._mean(Intervals(u, np.ones(())))
        return below / (below + above), self._mean(Points(u)) / (below + above)

    def fix(self, u: Array) -> None:
        self.fixed[self.order[len(self.fixed)]] = Points(u)

    def _mean(self, span: Known) -> Array:
        spans = {**self.fixed, self.order[len(self.fixed)]: span}
        return np.exp(self.copula.log_mean([spans.get(k) for k in range(len(self.order))], DENSITY_TOLERANCE)[0])
