"""A tensor copula mixed with a vine. The tensor sees interactions, and the vine sees fine detail."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from copulorpe.copula.cube.chain import Chain
from copulorpe.copula.cube.simulation import DENSITY_TOLERANCE
from copulorpe.copula.model import Copula, ProfileChain
from copulorpe.numerics.arrays import Array
from copulorpe.storage.records import stored
from copulorpe.variables.known import Region


@stored("tensor_vine_blend", tensor="_tensor", vine="_vine", tensor_share="_share")
@dataclass(frozen=True, eq=False, repr=False)
class Blend(Copula):
    """`_share` is the tensor's. A part that earned none is kept for its `pairs` or its `selection`."""

    _tensor: Copula
    _vine: Copula
    _share: float

    @property
    def shares(self) -> dict[str, float]:
        return {"tensor": self._share, "vine": round(1 - self._share, 12)}

    def part(self, structure: str) -> Copula:
        return self._tensor if structure == "tensor" else self._vine

    @property
    def names(self) -> tuple[str, ...]:  # type: ignore[override]
        return self.tensor.names

    @property
    def structure(self) -> str:  # type: ignore[override]
        return self._only.structure if self._only else "mixture"

    @property
    def selection(self) -> Any:
        """The tensor's selection, and each structure's share. The vine's own is in `vine.selection`."""
        selection = self.tensor.selection.assign(structure_share=("structure", list(self.shares.values())))
        return selection.assign_coords(structure=list(self.shares)).assign_attrs(self.settings)

    @property
    def settings(self) -> dict[str, Any]:
        return {**self.vine.settings, **self.tensor.settings, "structure": self.structure, "tensor_share": self._share}

    @property
    def profile_nodes(self) -> Array:
        return (self._only or self.vine).profile_nodes

    @property
    def chain_width(self) -> int:
        return self.tensor.chain_width + self.vine.chain_width

    def describe(self) -> list[str]:
        parts = [(name, share, self.part(name).describe()) for name, share in self.shares.items() if share]
        return [line for name, share, own in parts for line in (f"{name}, {share:.0%}", *(f"  {s}" for s in own))]

    def margin_of(self, kept: tuple[int, ...]) -> Copula:
        return Blend(self.tensor.margin_of(kept), self.vine.margin_of(kept), self._share)

    def chain(self, preferences: Sequence[int]) -> Chain:
        if self._only:
            return self._only.chain(preferences)
        vine = self.vine.chain(preferences)
        if isinstance(vine, ProfileChain):
            return ProfileChain(self, vine.order)
        return _BlendChain(self.tensor.chain(np.argsort(vine.order).tolist()), vine, self._share)

    def cell_masses(self, cells: int) -> tuple[Array, Array]:
        return self._only.cell_masses(cells) if self._only else super().cell_masses(cells)

    def log_mean(self, region: Region, tolerance: float) -> tuple[Array, Array]:
        if self._only:
            return self._only.log_mean(region, tolerance)
        tensor, vine, error = self._means(region, tolerance)
        return np.log(tensor + vine), error * vine / (tensor + vine)

    def draw_within(self, region: Region, owners: Array, rng: np.random.Generator) -> Array:
        if self._only:
            return self._only.draw_within(region, owners, rng)
        tensor, vine, _ = self._means(region, DENSITY_TOLERANCE)
        from_tensor = rng.random(len(owners)) < np.atleast_1d(tensor / (tensor + vine))[owners]
        u = np.empty((self.dimension, len(owners)))
        for part, mine in ((self.tensor, from_tensor), (self.vine, ~from_tensor)):
            u[:, mine] = part.draw_within(region, owners[mine], rng)
        return u

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        from_tensor, u = rng.random(count) < self._share, np.empty((self.dimension, count))
        for part, mine in ((self.tensor, from_tensor), (self.vine, ~from_tensor)):
            u[:, mine] = part.draw(int(mine.sum()), rng)
        return u

    @property
    def _only(self) -> Copula | None:
        """The part that has the whole weight, if one has."""
        return None if 0 < self._share < 1 else self.tensor if self._share else self.vine

    def _means(self, region: Region, tolerance: float) -> tuple[Array, Array, Array]:
        tensor = self._share * np.exp(self.tensor.log_mean(region, tolerance)[0])
        log_vine, error = self.vine.log_mean(region, tolerance / (1 - self._share))
        return tensor, (1 - self._share) * np.exp(log_vine), error


class _BlendChain(Chain):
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
