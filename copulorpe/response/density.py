"""The start times the comparison density, with the selection and any atoms: the response's distribution, on arrays."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import expit

from copulorpe.correction.staged import Comparison, Corrections
from copulorpe.numerics.arrays import Array, log_or_minus_inf
from copulorpe.regression.additive import Additive
from copulorpe.response.atoms import ResponseAtom, WithAtom, is_on
from copulorpe.response.start import Curves, ResponseStart
from copulorpe.response.turn_on import Responses, TurnOn
from copulorpe.response.variation import Variation, VariedCurves
from copulorpe.storage.records import stored


@stored("response_density")
@dataclass(frozen=True, eq=False)
class ResponseDensity:
    """`matching` is the log-odds that a generated jet has a reconstructed partner at all, and `fakes` that a
    reconstructed jet has no generated one. The first predictor of `fakes` is log reco."""

    start: ResponseStart
    comparison: Comparison
    atoms: tuple[ResponseAtom, ...] = ()
    turn_on: TurnOn | None = None
    matching: Additive | None = None
    fakes: Additive | None = None
    variation: Variation | None = None

    def at(self, predictors: Sequence[Array], cut: Array | float | None = None) -> Responses:
        """The distributions of jets with these predictors (log gen first): those that are selected, given each
        one's `cut` on reco, or with None, all."""
        corrections = self.comparison.at(predictors)
        curves = self._curves(predictors, corrections)
        gen = np.exp(predictors[0])
        responses: Responses = Truncated(curves, corrections, np.zeros(len(gen)) if cut is None else cut / gen)
        if cut is not None and self.turn_on is not None:
            responses = self.turn_on.on(responses, gen, cut)
        for atom in self.atoms:
            responses = WithAtom(responses, atom.value, atom.log_odds(predictors)[0])
        return responses

    def varied(self, variation: Variation) -> "ResponseDensity":
        """The selection stays as it is. An atom follows the scale, and has no width to vary."""
        atoms = tuple(atom.scaled(variation.scale) for atom in self.atoms)
        return replace(self, atoms=atoms, variation=variation.after(self.variation))

    def is_atom(self, response: Array) -> Array | bool:
        return bool(self.atoms) and is_on([atom.value for atom in self.atoms], response)

    def selected(self, predictors: Sequence[Array], cut: Array | float) -> Array:
        """The chance of passing the threshold and the turn-on."""
        return np.exp(np.minimum(self.at(predictors, cut).log_efficiency, 0))

    def efficiency(self, predictors: Sequence[Array], cut: Array | float) -> Array:
        """The chance of having a partner that is selected."""
        return self.selected(predictors, cut) * (1.0 if self.matching is None else expit(self.matching(predictors)[0]))

    def _curves(self, predictors: Sequence[Array], corrections: Corrections) -> Curves | VariedCurves:
        curves = Curves.at(self.start, predictors)
        if self.variation is None:
            return curves
        median = Truncated(curves, corrections, np.zeros(len(predictors[0]))).ppf(0.5)
        return VariedCurves(curves, median, self.variation)


@dataclass(frozen=True, eq=False)
class Truncated:
    """The corrected curves above a sharp cut."""

    curves: Curves | VariedCurves
    corrections: Corrections
    cut: Array

    @cached_property
    def log_efficiency(self) -> Array:
        """A curve's mass below zero is no part of the response."""
        return np.asarray(self._log_mass - self.corrections.log_sf(self.curves.score(np.zeros(len(self.cut)))))

    @cached_property
    def _log_mass(self) -> Array:
        return self.corrections.log_sf(self.curves.score(self.cut))

    def log_kept(self, response: Array) -> Array:
        # The cut has been through a logarithm and back.
        return log_or_minus_inf(1.0 * (response >= self.cut * (1 - 1e-14)))

    def logpdf(self, response: Array) -> Array:
        z, log_start = self.curves.score_and_logpdf(response)
        return np.asarray(log_start + self.corrections.log_ratio(z) - self._log_mass)

    def log_sf(self, response: Array) -> Array:
        return np.minimum(self.corrections.log_sf(self.curves.score(response)) - self._log_mass, 0)

    def ppf(self, level: Array | float) -> Array:
        score = self.corrections.score_at_sf(log_or_minus_inf(1 - level) + self._log_mass)
        return np.maximum(self.curves.value(score), self.cut)
