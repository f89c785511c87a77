"""How the jets of a table enter a fit, in its sample and in each later pass."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr

from copulorpe.distributions.bootstrap import poisson_counts
from copulorpe.marginal.rounding import Rounding
from copulorpe.numerics.arrays import Array
from copulorpe.response.additive import Additive
from copulorpe.response.atoms import is_on
from copulorpe.response.basis import Basis
from copulorpe.response.counting import Grid, Levels
from copulorpe.response.design import Design, Parameter
from copulorpe.response.jets import Jets
from copulorpe.response.start import Curves, StartLikelihood, softness, turn_on_of
from copulorpe.response.weights import Levelling
from copulorpe.smoothing.binning import Histogram


@dataclass(frozen=True, eq=False)
class Reading:
    """`found` is a threshold that was not declared."""

    atoms: Sequence[float]
    levelling: Levelling
    has_own_cuts: bool
    by_event: bool
    found: float | None = None
    rounding: Rounding | None = None

    def __call__(self, jets: Jets) -> Jets:
        """The jets to which the continuous part of the response is fitted."""
        jets = self.levelled(jets.matched)
        return jets.take(~is_on(self.atoms, jets.response)) if self.atoms else jets

    def levelled(self, jets: Jets) -> Jets:
        return replace(self.with_cut(jets), weights=self.levelling(jets.predictors, jets.weights))

    def with_cut(self, jets: Jets) -> Jets:
        return jets if self.found is None else replace(jets, cut=np.full(len(jets), self.found))

    def counts(self, jets: Jets, seed: int | None) -> Array | float:
        """How often each jet appears in the resample that has this seed."""
        return 1.0 if seed is None else poisson_counts(jets.uniforms(seed, by_event=self.by_event))

    def likelihood(self, jets: Jets, bases: Sequence[Basis], parameters: Sequence[Parameter]) -> StartLikelihood:
        soft, unit = softness(bases[0].nodes, jets.predictors[0]), jets.cut if self.has_own_cuts else 1.0
        return StartLikelihood(jets.unrounded(self.rounding), parameters[0].baseline, soft, unit)

    def pulls(self, design: Design, coefficients: Array, seeds: Sequence[int], block: Jets) -> list[Array]:
        """The gradient of the start's log-likelihood, and how each resample changes it. Blocks' results add up."""
        jets = self(block)
        spread = design.spread(jets.predictors)
        scores = self.likelihood(jets, design.bases, design.parameters)(design.values(spread, coefficients))[1]
        scores *= jets.weights
        changes = (design.project(spread, scores * (self.counts(jets, seed) - 1)) for seed in seeds)
        return [design.project(spread, scores), *changes]

    def levels(self, start: Additive, seed: int | None, block: Jets) -> Levels:
        """Where the jets of a resample, or with no seed all, lie in the start."""
        jets = self(block)
        spans, curves = jets.spans(self.rounding), Curves.at(start, jets.predictors)
        turn_on = turn_on_of(start, self.has_own_cuts)
        cut = jets.cut if turn_on is None else turn_on.thresholds(spans.low, jets.cut, jets.uniforms(1))

        def level(reco: Array) -> Array:
            return np.asarray(ndtr(curves.score(reco / jets.gen)))

        return Levels(jets.predictors, spans.map(level), level(cut), jets.weights * self.counts(jets, seed))

    def histograms(self, grid: Grid, start: Additive, seed: int | None, block: Jets) -> list[Histogram]:
        return grid.count(self.levels(start, seed, block))
