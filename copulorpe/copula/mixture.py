"""A tensor copula mixed with a vine. The tensor sees interactions, and the vine sees fine detail."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from copulorpe.copula.chain import Chain
from copulorpe.copula.model import Copula
from copulorpe.copula.multivariate import DENSITY_TOLERANCE
from copulorpe.copula.tensor import TensorCopula
from copulorpe.numerics.arrays import Array
from copulorpe.storage.model_file import stored
from copulorpe.variables.known import Region


@stored("tensor_vine_blend")
@dataclass(frozen=True, eq=False, repr=False)
class MixtureCopula(Copula):
    tensor: TensorCopula
    vine: Copula
    tensor_share: float
    structure = "mixture"

    @property
    def names(self) -> tuple[str, ...]:  # type: ignore[override]
        return self.tensor.names

    @property
    def pairs(self) -> Any:
        """The vine's structure, as a DataFrame."""
        return self.vine.pairs  # type: ignore[attr-defined]

    @property
    def selection(self) -> Any:
        """The tensor's selection, and each structure's share. The vine's own is in `vine.selection`."""
        shares = {"structure_share": ("structure", [self.tensor_share, 1 - self.tensor_share])}
        return (
            self.tensor.selection.assign(shares).assign_coords(structure=["tensor", "vine"]).assign_attrs(self.settings)
        )

    @property
    def settings(self) -> dict[str, Any]:
        own = {"structure": self.structure, "tensor_share": self.tensor_share}
        return {**self.vine.settings, **self.tensor.settings, **own}

    def describe(self) -> list[str]:
        parts = (("tensor", self.tensor_share, self.tensor), ("vine", 1 - self.tensor_share, self.vine))
        return [
            line
            for name, share, part in parts
            for line in (f"{name}, {share:.0%}", *(f"  {detail}" for detail in part.describe()))
        ]

    def margin_of(self, kept: tuple[int, ...]) -> Copula:
        return replace(self, tensor=self.tensor.margin_of(kept), vine=self.vine.margin_of(kept))  # type: ignore[arg-type]

    def chain(self, preferences: Sequence[int]) -> Chain:
        vine = self.vine.chain(preferences)
        return _MixtureChain(self.tensor.chain_in(vine.order), vine, self.tensor_share)

    def log_mean(self, region: Region, tolerance: float) -> tuple[Array, Array]:
        tensor, vine, error = self._parts(region, tolerance)
        return np.log(tensor + vine), error * vine / (tensor + vine)

    def _parts(self, region: Region, tolerance: float) -> tuple[Array, Array, Array]:
        tensor = self.tensor_share * np.exp(self.tensor.log_mean(region, tolerance)[0])
        log_vine, error = self.vine.log_mean(region, tolerance / (1 - self.tensor_share))
        return tensor, (1 - self.tensor_share) * np.exp(log_vine), error

    def draw_within(self, region: Region, owners: Array, rng: np.random.Generator) -> list[Array]:
        tensor, vine, _ = self._parts(region, DENSITY_TOLERANCE)
        from_tensor = rng.random(len(owners)) < np.atleast_1d(tensor / (tensor + vine))[owners]
        u = np.empty((self.dimension, len(owners)))
        for part, mine in ((self.tensor, from_tensor), (self.vine, ~from_tensor)):
            u[:, mine] = part.draw_within(region, owners[mine], rng)
        return list(u)

    def draw(self, count: int, rng: np.random.Generator) -> list[Array]:
        from_tensor, u = rng.random(count) < self.tensor_share, np.empty((self.dimension, count))
        for part, mine in ((self.tensor, from_tensor), (self.vine, ~from_tensor)):
            u[:, mine] = part.draw(int(mine.sum()), rng)
        return list(u)


class _MixtureChain(Chain):
    """`share` is the first chain's, given the columns fixed so far."""

    def __init__(self, first: Chain, second: Chain, share: float) -> None:
        self.chains, self.order, self.share = (first, second), first.order, np.array(share)

    def cdf(self, u: Array) -> tuple[Array, Array]:
        first, second = (chain.cdf(u) for chain in self.chains)
        level, density = (self.share * a + (1 - self.share) * b for a, b in zip(first, second))
        return level, density

    def fix(self, u: Array) -> None:
        first, second = (chain.cdf(u)[1] for chain in self.chains)
        self.share = self.share * first / (self.share * first + (1 - self.share) * second)
        for chain in self.chains:
            chain.fix(u)
