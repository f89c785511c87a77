"""The chances that go with a response: of each atom, of having a partner, and of being a fake."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from copulorpe.errors import warn
from copulorpe.numerics.arrays import Array
from copulorpe.regression.additive import Additive
from copulorpe.regression.design import DesignMatrix
from copulorpe.regression.families import fit_log_odds
from copulorpe.regression.fitting import Regression
from copulorpe.response.atoms import ResponseAtom, is_on
from copulorpe.response.density import ResponseDensity
from copulorpe.response.domain import ResponseDomain
from copulorpe.response.jets import Jets
from copulorpe.response.start import bases_of
from copulorpe.response.weights import without_trend

# A predictor that more than this share of the jets without a partner lack cannot explain them.
_MOST_UNKNOWN = 0.05


def with_chances(
    densities: Sequence[ResponseDensity],
    domain: ResponseDomain,
    sample: Jets,
    atoms: Sequence[float],
    seeds: Sequence[int],
    rng: np.random.Generator,
) -> Sequence[ResponseDensity]:
    """Complete a density, and after it the replicas whose resamples have these seeds."""

    def log_odds(fit: Regression, jets: Jets) -> Iterator[tuple[ResponseDensity, Additive]]:
        matrix = DesignMatrix(fit.design, fit.predictors)
        changes = (matrix.project((jets.resample(seed) - 1) * fit.weights * fit.scores) for seed in seeds)
        return zip(densities, [fit.function, *(fit.replica(change, rng) for change in changes)])

    for k, value in enumerate(atoms):
        fitted = log_odds(*_fit_atom(domain, densities[0], sample.matched, value, atoms[k + 1 :]))
        densities = [replace(density, atoms=(*density.atoms, ResponseAtom(value, own))) for density, own in fitted]
    if np.isnan(sample.reco).any():
        fitted = log_odds(*_fit_matching(domain, densities[0], sample.take(~np.isnan(sample.gen))))
        densities = [replace(density, matching=own) for density, own in fitted]
    elif domain.has_unmatched:
        reco = domain.names[0]
        warn(f"no row has NaN in {reco!r}, so no jet counts as lost; keep those rows, or leave out unmatched=")
    if np.isnan(sample.gen).any():
        fitted = log_odds(*_fit_fakes(domain, sample.take(~np.isnan(sample.reco))))
        densities = [replace(density, fakes=own) for density, own in fitted]
    return densities


def _fit_atom(
    domain: ResponseDomain, density: ResponseDensity, jets: Jets, value: float, later: Sequence[float]
) -> tuple[Regression, Jets]:
    """An atom is fitted to the jets that could have shown it, less those on the atoms that are added `later`."""
    bases = bases_of(jets.predictors, len(jets), domain.labels)
    jets = jets.take(~is_on(later, jets.response) & (value * jets.gen >= jets.cut))
    weights = without_trend(bases, jets.predictors, jets.weights)
    rest = density.at(jets.predictors, jets.cut)
    offset = np.maximum(rest.log_kept(np.full(len(jets), value)), -30) - rest.log_efficiency
    return fit_log_odds(bases, jets.predictors, weights, is_on([value], jets.response), offset=offset), jets


def _fit_matching(domain: ResponseDomain, density: ResponseDensity, generated: Jets) -> tuple[Regression, Jets]:
    """A generated jet is seen if it has a partner and that passes the selection, whose chance `density` gives."""
    is_seen, jets = ~np.isnan(generated.reco), generated.filled(domain.typical)
    unknown = _unknown(generated, ~is_seen)
    # Whether a jet has a cut of its own must not tell whether it was seen.
    cut = domain.cut_at(jets.predictors) if np.isnan(jets.cut).any() else jets.cut
    bases = bases_of(jets.predictors, len(jets), domain.labels)
    weights = without_trend(bases, jets.predictors, jets.weights, unknown)
    ceiling = density.selected(jets.predictors, cut)
    return fit_log_odds(bases, jets.predictors, weights, is_seen, ceiling=ceiling, ignored=unknown), jets


def _fit_fakes(domain: ResponseDomain, reconstructed: Jets) -> tuple[Regression, Jets]:
    """The first predictor is log reco."""
    is_fake, jets = np.isnan(reconstructed.gen), reconstructed.filled(domain.typical)
    unknown = _unknown(reconstructed, is_fake)
    predictors, weights = [np.log(jets.reco), *jets.given], jets.weights * jets.stands_for
    bases = bases_of(predictors, len(jets), domain.labels)
    weights = without_trend(bases, predictors, weights, unknown)
    return fit_log_odds(bases, predictors, weights, is_fake, ignored=unknown), jets


def _unknown(jets: Jets, is_alone: Array) -> list[int]:
    """The predictors that the jets without a partner lack."""
    return [j for j, x in enumerate(jets.given, 1) if np.isnan(x).sum() > _MOST_UNKNOWN * is_alone.sum()]
