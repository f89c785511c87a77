"""A tensor copula mixed with a vine. The tensor sees interactions, and the vine sees fine detail."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from copulorpe.copula.chain import Chain
from copulorpe.copula.model import Copula, ProfileChain
from copulorpe.copula.multivariate import DENSITY_TOLERANCE
from copulorpe.copula.tensor import TensorCopula
from copulorpe.numerics.arrays import Array
from copulorpe.storage.records import stored
from copulorpe.variables.known import Region

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr


@stored("tensor_vine_blend")
@dataclass(frozen=True, eq=False, repr=False)
class Blend(Copula):
    """A part that earned no share is kept for its `pairs` or its `selection`."""

    tensor: TensorCopula
    vine: Copula
    tensor_share: float

    @property
    def shares(self) -> dict[str, float]:
        return {"tensor": self.tensor_share, "vine": round(1 - self.tensor_share, 12)}

    @property
    def names(self) -> tuple[str, ...]:  # type: ignore[override]
        return self.tensor.names

    @property
    def structure(self) -> str:  # type: ignore[override]
        return self._only.structure if self._only else "mixture"

    @property
    def pairs(self) -> "pd.DataFrame":
        """The vine's structure, with a row for each pair."""
        return self.vine.pairs

    @property
    def trees(self) -> int:
        """The number of the vine's trees."""
        return self.vine.trees

    @property
    def selection(self) -> "xr.Dataset":
        """The tensor's selection, and each structure's share. The vine's own is in `vine.selection`."""
        selection = self.tensor.selection.assign(structure_share=("structure", list(self.shares.values())))
        return selection.assign_coords(structure=list(self.shares)).assign_attrs(self.settings)

    @property
    def settings(self) -> dict[str, Any]:
        own = {"structure": self.structure, "tensor_share": self.tensor_share}
        return {**self.vine.settings, **self.tensor.settings, **own}

    @property
    def profile_nodes(self) -> Array:
        return (self._only or self.vine).profile_nodes

    @property
    def chain_width(self) -> int:
        return self.tensor.chain_width + self.vine.chain_width

    def describe(self) -> list[str]:
        parts = [(name, share, getattr(self, name).describe()) for name, share in self.shares.items() if share]
        return [line for name, share, own in parts for line in (f"{name}, {share:.0%}", *(f"  {s}" for s in own))]

    def margin_of(self, kept: tuple[int, ...]) -> Copula:
        return replace(self, tensor=self.tensor.margin_of(kept), vine=self.vine.margin_of(kept))  # type: ignore[arg-type]

    def chain(self, preferences: Sequence[int]) -> Chain:
        if self._only:
            return self._only.chain(preferences)
        vine = self.vine.chain(preferences)
        if isinstance(vine, ProfileChain):
            return ProfileChain(self, vine.order)
        return _BlendChain(self.tensor.chain_in(vine.order), vine, self.tensor_share)

    def cell_masses(self, cells: int) -> tuple[Array, Array]:
        return self._only.cell_masses(cells) if self._only else super().cell_masses(cells)

    def log_mean(self, region: Region, tolerance: float) -> tuple[Array, Array]:
        if self._only:
            return self._only.log_mean(region, tolerance)
        tensor, vine, error = self._means(region, tolerance)
        return np.log(tensor + vine), error * vine / (tensor + vine)

    def draw_within(self, region: Region, owners: Array, rng: np.random.Generator) -> list[Array]:
        if self._only:
            return self._only.draw_within(region, owners, rng)
        tensor, vine, _ = self._means(region, DENSITY_TOLERANCE)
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

    @property
    def _only(self) -> Copula | None:
        """The part that has the whole weight, if one has."""
        return {0: self.vine, 1: self.tensor}.get(self.tensor_share)  # type: ignore[call-overload]

    def _means(self, region: Region, tolerance: float) -> tuple[Array, Array, Array]:
        tensor = self.tensor_share * np.exp(self.tensor.log_mean(region, tolerance)[0])
        log_vine, error = self.vine.log_mean(region, tolerance / (1 - self.tensor_share))
        return tensor, (1 - self.tensor_share) * np.exp(log_vine), error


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
