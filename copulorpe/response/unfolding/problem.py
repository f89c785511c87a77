"""Setting up an unfolding: the weights, the share of each group of jets, and where the spectrum ends."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import softmax

from copulorpe.numerics.arrays import Array
from copulorpe.response.density import ResponseDensity
from copulorpe.response.unfolding.likelihood import Folding
from copulorpe.response.unfolding.measured import Measured
from copulorpe.response.unfolding.migration import Lattice, migration
from copulorpe.response.unfolding.settings import SETTINGS
from copulorpe.response.unfolding.smoothed_em import smoothed_em
from copulorpe.response.unfolding.start import SpectrumStart, fit_start

# A cell with so many effective jets shows the size of their weights.
_WELL_FILLED = 10
# The ends are compared at this bandwidth.
_TRIAL_BANDWIDTH = 0.15


@dataclass(frozen=True, eq=False)
class Problem:
    """The measured jets, and the response that links them to a spectrum.

    Attributes
    ----------
    seen, with_fakes : ndarray (groups, cells of reco, cells of gen)
        As `migration` gives them, and 0 in the cells that are not used.
    shares : ndarray (groups, cells of gen)
        The share of each group among the generated jets.
    ends : (float, float)
        The log gen between which there are jets.
    simulated : float
        The effective number of jets to which the response was fitted.
    """

    measured: Measured
    lattice: Lattice
    seen: Array
    with_fakes: Array
    shares: Array
    ends: tuple[float, float]
    simulated: float

    @classmethod
    def of(cls, density: ResponseDensity, measured: Measured, simulated: float, ends: Sequence[Array]) -> "Problem":
        """`ends` are the values of log gen at which the spectrum might begin, and those at which it might stop."""
        lattice = Lattice.around(density, measured)
        by_class = migration(density, measured.typical, lattice, measured.edges)
        seen, with_fakes = (np.tensordot(measured.mixture, own, 1) * measured.is_used[..., None] for own in by_class)
        sizes = np.sqrt(measured.variances.sum(axis=1))
        shares = np.outer(sizes / sizes.sum(), np.ones(len(lattice.centres)))
        problem = cls(measured, lattice, seen, with_fakes, shares, (lattice.edges[0], lattice.edges[-1]), simulated)
        return problem._with_best_ends(ends)._with_fitted_shares()

    @cached_property
    def jet_weight(self) -> Array:
        """The weight of one effective jet in each cell of reco: the variance of a count over its mean."""
        contents = self.measured.contents.sum(axis=0)
        variances = self.measured.variances.sum(axis=0)
        filled = np.flatnonzero((contents > 0) & (contents**2 >= _WELL_FILLED * variances))
        if not len(filled):
            return np.full(len(contents), variances.sum() / contents.sum())
        return np.exp(np.interp(np.arange(len(contents)), filled, np.log(variances[filled] / contents[filled])))

    @cached_property
    def unit(self) -> Array:
        """The weight that counts as one jet in the likelihood, in each cell of reco.

        No cell counts for more jets than were simulated, since the response is not known better than that.
        """
        return np.asarray(self.jet_weight + np.maximum(self.measured.contents.sum(axis=0), 0) / self.simulated)

    @cached_property
    def kernel(self) -> Array:
        """From a spectrum's heights to the expected contents: (groups, cells of reco, cells of gen)."""
        return np.asarray(self.with_fakes * self.shares[:, None] * self.lattice.widths(self.ends))

    @cached_property
    def folding(self) -> Folding:
        """Its measured cells are those of each group in turn."""
        kernel = self.kernel / self.unit[:, None]
        return Folding(kernel.reshape(-1, kernel.shape[-1]), (self.measured.contents / self.unit).ravel())

    @cached_property
    def start(self) -> SpectrumStart:
        return fit_start(self.folding, self.lattice.centres)

    @property
    def efficiency(self) -> Array:
        """The chance that a jet of each cell of gen is among the counts."""
        return np.asarray(np.sum(self.seen.sum(axis=1) * self.shares, axis=0))

    def _with_fitted_shares(self) -> "Problem":
        """Each group gets a start of its own, since forward jets, for one, have a steeper spectrum."""
        if len(self.shares) == 1:
            return self
        kernels = self.with_fakes * self.lattice.widths(self.ends) / self.unit[:, None]
        foldings = map(Folding, kernels, self.measured.contents / self.unit)
        spectra = [fit_start(own, self.lattice.centres, self.start.spectrum).spectrum for own in foldings]
        return replace(self, shares=softmax(spectra, axis=0))

    def _with_best_ends(self, candidates: Sequence[Array]) -> "Problem":
        """Simulated jets begin and stop at some gen. No smooth spectrum has such a step, so it is tried on its own."""
        best = self._with_fitted_shares()
        merit = best._merit()
        for side, values in enumerate(candidates):
            for value in values[(self.lattice.centres[0] < values) & (values < self.lattice.centres[-1])]:
                ends = (value, best.ends[1]) if side == 0 else (best.ends[0], value)
                trial = replace(best, ends=ends)
                if (own := trial._merit() - SETTINGS.end_evidence) > merit:
                    best = trial
                    merit = own + SETTINGS.end_evidence
        return best

    def _merit(self) -> float:
        """The penalised log-likelihood of a flexible spectrum. The groups are pooled, which is quicker."""
        if not self.kernel.any():
            return -np.inf
        folding = Folding(self.kernel.sum(axis=0) / self.unit[:, None], self.measured.contents.sum(axis=0) / self.unit)
        log_gen = self.lattice.centres
        start = fit_start(folding, log_gen)
        fit = smoothed_em(folding, start, log_gen, np.full(len(log_gen), _TRIAL_BANDWIDTH), start.spectrum)
        return float(fit.merits.sum())
