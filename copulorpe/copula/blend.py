"""The default copula: a tensor, a vine and a corrected mixture, mixed in the shares that held-out rows favour.

The tensor sees interactions of a few columns, the vine sees fine detail in pairs, and the mixture sees clusters, ridges
and curved dependence among many columns.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import logsumexp, softmax

from copulorpe.copula.chain import Chain
from copulorpe.copula.model import Copula, ProfileChain
from copulorpe.copula.multivariate import DENSITY_TOLERANCE
from copulorpe.copula.profile import Profile
from copulorpe.copula.tensor import TensorCopula
from copulorpe.numerics.arrays import Array, broadcast
from copulorpe.storage.records import stored
from copulorpe.variables.known import Region

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr


@stored("blend")
@dataclass(frozen=True, eq=False, repr=False)
class Blend(Copula):
    """A part is None if it was not fitted. One that earned no share is kept for its `pairs` or `selection`."""

    tensor: TensorCopula | None
    vine: Copula | None
    mixture: Copula | None = None
    tensor_share: float = 0.0
    mixture_share: float = 0.0

    @property
    def shares(self) -> dict[str, float]:
        """The weight of each part that was fitted."""
        shares = (self.mixture_share, self.tensor_share, round(1 - self.tensor_share - self.mixture_share, 12))
        return {name: share for name, share in zip(("mixture", "tensor", "vine"), shares) if getattr(self, name)}

    @property
    def names(self) -> tuple[str, ...]:  # type: ignore[override]
        return self._parts[0].names

    @property
    def structure(self) -> str:  # type: ignore[override]
        return self._parts[0].structure if len(self._parts) == 1 else "mixture"

    @property
    def has_exact_margins(self) -> bool:  # type: ignore[override]
        return not self.mixture_share

    @property
    def pairs(self) -> "pd.DataFrame":
        """The vine's structure, with a row for each pair."""
        return self.vine.pairs  # type: ignore[union-attr]

    @property
    def trees(self) -> int:
        """The number of the vine's trees."""
        return self.vine.trees  # type: ignore[union-attr]

    @property
    def corrections(self) -> "pd.DataFrame":
        """The mixture's factors on pairs and triples."""
        return self.mixture.corrections  # type: ignore[union-attr]

    @property
    def selection(self) -> "xr.Dataset":
        """Each structure's share, with the selection of the tensor (or else of the vine) and of the mixture."""
        parts = {name: self.shares[name] for name in ("tensor", "vine", "mixture") if name in self.shares}
        selection = getattr(self, next(iter(parts))).selection.assign(self.mixture.selection if self.mixture else {})
        selection["structure_share"] = ("structure", list(parts.values()))
        return selection.assign_coords(structure=list(parts)).assign_attrs(self.settings)

    @property
    def settings(self) -> dict[str, Any]:
        parts = {k: v for part in (self.vine, self.tensor, self.mixture) if part for k, v in part.settings.items()}
        return {**parts, "structure": self.structure, **{f"{name}_share": share for name, share in self.shares.items()}}

    def describe(self) -> list[str]:
        lines = []
        for name, share in self.shares.items():
            details = [f"  {line}" for line in getattr(self, name).describe()]
            lines += [f"{name}, {share:.0%}", *details] if share else [f"{name}: tried, and not needed"]
        return lines

    def margin_of(self, kept: tuple[int, ...]) -> Copula:
        return replace(self, **{name: getattr(self, name).margin_of(kept) for name in self.shares})

    def chain(self, preferences: Sequence[int]) -> Chain:
        if len(self._parts) == 1:
            return self._parts[0].chain(preferences)
        # The last part is the vine, if there is one, and only it has orders that it cannot follow.
        last = self._parts[-1].chain(preferences)
        if self.mixture_share or not self.tensor or isinstance(last, ProfileChain):
            return ProfileChain(self, last.order)
        return _BlendChain(self.tensor.chain_in(last.order), last, self.tensor_share)

    def cell_masses(self, cells: int) -> tuple[Array, Array]:
        return self._parts[0].cell_masses(cells) if len(self._parts) == 1 else super().cell_masses(cells)

    def log_mean(self, region: Region, tolerance: float) -> tuple[Array, Array]:
        if len(self._parts) == 1:
            return self._parts[0].log_mean(region, tolerance)
        logs, errors = self._log_means(region, tolerance)
        return logsumexp(logs, axis=0), np.linalg.norm(errors * softmax(np.maximum(logs, -1e300), axis=0), axis=0)

    def profile(self, region: Region, column: int) -> Profile:
        """On the nodes of the first part, which is the finest."""
        if self.has_exact_margins and len(self._parts) > 1:
            return super().profile(region, column)
        first = self._parts[0].profile(region, column)
        logs = [first.log_heights, *(part.log_along(region, column, first.nodes) for part in self._parts[1:])]
        return Profile(first.nodes, np.logaddexp.reduce(np.log(self._weights)[:, None, None] + broadcast(*logs)))

    def draw_within(self, region: Region, owners: Array, rng: np.random.Generator) -> list[Array]:
        if len(self._parts) == 1:
            return self._parts[0].draw_within(region, owners, rng)
        logs = self._log_means(region, DENSITY_TOLERANCE)[0].reshape(len(self._parts), -1)
        which = np.argmax(logs[:, owners] + rng.gumbel(size=(len(logs), len(owners))), axis=0)
        u = np.empty((self.dimension, len(owners)))
        for k, part in enumerate(self._parts):
            u[:, which == k] = part.draw_within(region, owners[which == k], rng)
        return list(u)

    def draw(self, count: int, rng: np.random.Generator) -> list[Array]:
        if len(self._parts) == 1:
            return self._parts[0].draw(count, rng)
        which, u = rng.choice(len(self._parts), count, p=self._weights), np.empty((self.dimension, count))
        for k, part in enumerate(self._parts):
            u[:, which == k] = part.draw(int(np.sum(which == k)), rng)
        return list(u)

    @property
    def _parts(self) -> list[Copula]:
        return [getattr(self, name) for name, share in self.shares.items() if share > 0]

    @property
    def _weights(self) -> Array:
        return np.array([share for share in self.shares.values() if share > 0])

    def _log_means(self, region: Region, tolerance: float) -> tuple[Array, Array]:
        """Each part's, with its share. A lesser part may be rougher."""
        found = [part.log_mean(region, tolerance / share**0.5) for part, share in zip(self._parts, self._weights)]
        logs = np.array(broadcast(*(np.log(share) + own for share, (own, _) in zip(self._weights, found))))
        return logs, np.array([np.broadcast_to(error, logs.shape[1:]) for _, error in found])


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
