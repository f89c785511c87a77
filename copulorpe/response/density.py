"""The start times the comparison density: the distribution of the response, on arrays."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from copulorpe.numerics.arrays import Array, log_or_minus_inf
from copulorpe.response.atoms import ResponseAtom, WithAtom, is_on
from copulorpe.response.comparison import Corrections, ResponseComparison
from copulorpe.response.start import Curves, ResponseStart
from copulorpe.storage.model_file import stored


@stored("response_density")
@dataclass(frozen=True, eq=False)
class ResponseDensity:
    start: ResponseStart
    comparison: ResponseComparison
    atoms: tuple[ResponseAtom, ...] = ()

    def at(self, predictors: Sequence[Array], threshold: float = 0.0) -> "Responses | WithAtom":
        """The distributions of jets with these predictors (log gen first), given that they pass `threshold`."""
        cut = threshold * np.exp(-predictors[0])
        curves, corrections = self.start.at(predictors), self.comparison.at(predictors)
        observed: Responses | WithAtom = Responses(curves, corrections, cut)
        whole: Responses | WithAtom = Responses(curves, corrections, 0 * cut)
        for atom in self.atoms:
            observed = atom.added_to(observed, whole.log_sf(cut), predictors)
            whole = atom.added_to(whole, 0 * cut, predictors)
        return observed

    def is_atom(self, response: Array) -> Array | bool:
        return bool(self.atoms) and is_on([atom.value for atom in self.atoms], response)

    def efficiency(self, predictors: Sequence[Array], threshold: float) -> Array:
        """The chance of passing `threshold`."""
        whole = self.at(predictors)
        return np.exp(whole.log_sf(threshold * np.exp(-predictors[0])))


@dataclass(frozen=True, eq=False)
class Responses:
    """A distribution for each of some jets. Each method takes and gives one value a jet."""

    curves: Curves
    corrections: Corrections
    cut: Array

    @cached_property
    def _log_mass(self) -> Array:
        return self.corrections.log_sf(self.curves.score(self.cut))

    def logpdf(self, response: Array) -> Array:
        """The density above the cut; callers blank it below, where they can compare without rounding."""
        z, log_start = self.curves.score_and_logpdf(response)
        return log_start + np.log(self.corrections.density(z)) - self._log_mass

    def log_sf(self, response: Array) -> Array:
        return np.minimum(self.corrections.log_sf(self.curves.score(response)) - self._log_mass, 0)

    def ppf(self, level: Array | float) -> Array:
        score = self.corrections.score(log_or_minus_inf(1 - level) + self._log_mass)
        return np.maximum(self.curves.value(score), self.cut)
