"""The whole start: several parts, mixed in the shares that left-out rows chose."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from copulorpe.conditional.laws import Blend
from copulorpe.conditional.mixture_start import MixtureStart
from copulorpe.conditional.network_start import NetworkStart
from copulorpe.conditional.predictors import Predictor
from copulorpe.conditional.sample import Sample
from copulorpe.numerics.arrays import Array
from copulorpe.storage.records import stored

Part = NetworkStart | MixtureStart
# The conditions that are evaluated at once, whose arrays then stay near the cache.
BATCH_ROWS = 2048


@stored("conditional_start")
@dataclass(frozen=True, eq=False)
class Start:
    """Each of the `parts` has a member for each of the `folds`. What their `shares` leave of 1 goes to the marginal."""

    parts: tuple[Part, ...]
    shares: Array
    folds: int

    def at(self, predictors: Sequence[Predictor], x: Array, fold: int | None = None) -> Blend:
        """Under the conditions `x`, as (predictors, conditions). A `fold` picks the members that left it out."""
        return Blend([part.at(predictors, x, fold) for part in self.parts], self.shares, x.shape[1])

    def left_out(self, predictors: Sequence[Predictor], sample: Sample) -> Iterator[tuple[Array, Blend]]:
        """Batches of the rows' numbers, each with the start as the members that did not see those rows give it."""
        folds = sample.folds(self.folds)
        for fold in np.unique(folds).tolist():
            own = np.flatnonzero(folds == fold)
            for rows in np.split(own, range(BATCH_ROWS, len(own), BATCH_ROWS)):
                yield rows, self.at(predictors, sample.x[:, rows], fold)

    def named_shares(self) -> dict[str, float]:
        shares: dict[str, float] = {}
        for part, share in zip(self.parts, self.shares.tolist()):
            shares[part.description] = shares.get(part.description, 0.0) + share
        shares["the marginal"] = 1 - float(self.shares.sum())
        return {name: share for name, share in sorted(shares.items(), key=lambda item: -item[1]) if share > 1e-4}
