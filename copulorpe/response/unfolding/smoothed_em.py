"""Expectation-maximisation with smoothing (EMS), in which LOrPE smooths the log of a correction to the start.

Let the spectrum be start + psi. The E step shares each measured jet among the cells of gen, which gives them n jets
where e are expected. The M step would add (n - e) / e to psi, and LOrPE smooths the result:

    psi = S (psi + (n - e) / e)

Each row of S expands about one cell, in polynomials that are orthogonal under a kernel times e. The fixed point is
found by Newton's method, whose matrix also gives the derivative of the spectrum by the counts.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from copulorpe.numerics.arrays import Array
from copulorpe.response.unfolding.likelihood import Folding
from copulorpe.response.unfolding.settings import SETTINGS
from copulorpe.response.unfolding.start import SpectrumStart
from copulorpe.smoothing.kernels import profile
from copulorpe.smoothing.polynomials import stieltjes

_MOST_ROUNDS = 40
# Newton's matrix is kept for so many steps, unless they move the spectrum far.
_STEPS_A_ROUND = 8
_LARGEST_STEP = 1.0
# The fixed point is reached when a step moves the expected counts by less than this chi-square.
_TOLERANCE = 1e-3
# The weights of the smoother follow the spectrum until it moves less than this in a round, or for so many rounds.
_SETTLED = 0.2
_REWEIGHTED_ROUNDS = 12


@dataclass(frozen=True, eq=False)
class Smoother:
    """LOrPE of excess / expected is `per_jet @ excess`, and of any other function `matrix @ values`."""

    per_jet: Array
    matrix: Array

    @classmethod
    def of(cls, log_gen: Array, expected: Array, bandwidths: Array) -> "Smoother":
        """For cells that expect so many jets, each with its own bandwidth."""
        spacing = log_gen[1] - log_gen[0]
        distances = (log_gen - log_gen[:, None]) / np.maximum(bandwidths, 0.8 * spacing)[:, None]
        exposure = expected + SETTINGS.prior_jets * spacing
        weights = profile("gaussian", distances) * exposure
        per_jet = sum(stieltjes(distances, weights, SETTINGS.degree).kernel_terms(distances, weights)) / exposure
        return cls(per_jet, per_jet * expected)


@dataclass(frozen=True, eq=False)
class Unfolded:
    """A fixed point of smoothed EM. `newton` is the LU factorisation of its matrix, I - S + (S / e) information."""

    folding: Folding
    start: SpectrumStart
    spectrum: Array
    smoother: Smoother
    newton: tuple[Array, Array]
    has_converged: bool

    @cached_property
    def derivative(self) -> Array:
        """Of the spectrum by the measured counts: (cells of gen, measured cells). The start follows them too."""
        through_start = self.start.covariance - self.smoother.matrix @ self.start.covariance
        direct = linalg.lu_solve(self.newton, self.smoother.per_jet) @ self._origins.T
        indirect = linalg.lu_solve(self.newton, through_start) @ self.folding.origins(self.start.spectrum).T
        return np.asarray(direct + indirect)

    @cached_property
    def freedom(self) -> Array:
        """How far each measured cell's expectation follows its own count. The sum is the degrees of freedom."""
        return np.asarray(np.einsum("ij,ji->i", self._origins, self.derivative) * self.folding.expected(self.spectrum))

    @cached_property
    def merits(self) -> Array:
        """The penalised log-likelihood of each measured cell."""
        return np.asarray(self.folding.log_likelihoods(self.spectrum) - SETTINGS.penalty * self.freedom)

    @cached_property
    def _origins(self) -> Array:
        return self.folding.origins(self.spectrum)


def smoothed_em(folding: Folding, start: SpectrumStart, log_gen: Array, bandwidths: Array, guess: Array) -> Unfolded:
    """The fixed point with a bandwidth for each cell of gen, sought from the spectrum `guess`."""
    spectrum = guess
    moved = np.inf
    length = 1.0
    last_step = np.zeros(len(log_gen))
    for count in range(_MOST_ROUNDS):
        if moved > _SETTLED and count < _REWEIGHTED_ROUNDS:
            smoother = Smoother.of(log_gen, folding.seen(spectrum), bandwidths)
        roughness = np.eye(len(log_gen)) - smoother.matrix
        information = folding.information(spectrum)
        newton = linalg.lu_factor(roughness + smoother.per_jet @ information)
        before = spectrum
        for _ in range(_STEPS_A_ROUND):
            residual = smoother.per_jet @ folding.gradient(spectrum) - roughness @ (spectrum - start.spectrum)
            step = linalg.lu_solve(newton, residual)
            # Where the counts fit badly, Fisher's information is too small and the steps swing to and fro.
            swings = step @ last_step < -0.5 * last_step @ last_step
            length = length / 2 if swings else min(1.2 * length, 1)
            last_step = step
            spectrum = spectrum + length * step / max(np.abs(step).max() / _LARGEST_STEP, 1)
            moved = np.abs(spectrum - before).max()
            has_converged = bool(step @ information @ step < _TOLERANCE)
            if has_converged or moved > _LARGEST_STEP / 2:
                break
        if has_converged and moved <= _SETTLED:
            break
    return Unfolded(folding, start, spectrum, smoother, newton, has_converged)


def choose_bandwidths(folding: Folding, start: SpectrumStart, log_gen: Array) -> tuple[Array, Array]:
    """A bandwidth for each cell of gen, and a guess at the spectrum that they give.

    Each constant bandwidth is scored by the penalised likelihood of the jets that come from near the cell.
    The logs of the bandwidths are averaged by those scores.
    """
    spectra: list[Array] = []
    merits = []
    tried = []
    for bandwidth in SETTINGS.bandwidths:
        guess = spectra[-1] if spectra else start.spectrum
        fit = smoothed_em(folding, start, log_gen, np.full(len(log_gen), bandwidth), guess)
        if fit.has_converged or not spectra:
            spectra.append(fit.spectrum)
            merits.append(fit.merits)
            tried.append(bandwidth)
    best = spectra[np.argmax(np.sum(merits, axis=1))]
    nearness = profile("gaussian", (log_gen - log_gen[:, None]) / SETTINGS.window)
    local = np.array(merits) @ folding.origins(best) @ nearness
    shares = np.exp(local - local.max(axis=0))
    shares /= shares.sum(axis=0)
    return np.exp(np.log(tried) @ shares), best
