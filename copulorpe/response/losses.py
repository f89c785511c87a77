"""Jets without a partner: the chance that a generated jet has one, and that a reconstructed jet is a fake."""

from collections.abc import Sequence

import numpy as np

from copulorpe.numerics.arrays import Array
from copulorpe.response.basis import bases_of
from copulorpe.response.density import ResponseDensity
from copulorpe.response.domain import ResponseDomain
from copulorpe.response.jets import Jets
from copulorpe.response.trends import Chance, fit_chance
from copulorpe.response.weights import Levelling

# A predictor that more than this share of the jets without a partner lack cannot explain them.
_MOST_UNKNOWN = 0.05


def fit_matching(domain: ResponseDomain, density: ResponseDensity, sample: Jets) -> Chance:
    """A generated jet is seen if it has a partner and that passes the selection, whose chance `density` gives."""
    jets = sample.take(~np.isnan(sample.gen))
    seen = ~np.isnan(jets.reco)
    jets, unknown = _completed(domain, jets, ~seen)
    # Whether a jet has a cut of its own must not tell whether it was seen.
    cut = domain.cut_at(jets.predictors) if np.isnan(jets.cut).any() else jets.cut
    bases = bases_of(jets.predictors, len(jets), domain.labels)
    weights = Levelling.of(bases, jets.predictors, jets.weights, unknown)(jets.predictors, jets.weights)
    ceiling = density.selected(jets.predictors, cut)
    return fit_chance(bases, jets, jets.predictors, weights, seen, ceiling=ceiling, ignored=unknown)


def fit_fakes(domain: ResponseDomain, sample: Jets) -> Chance | None:
    """The first predictor is log reco."""
    jets = sample.take(~np.isnan(sample.reco))
    if not (is_fake := np.isnan(jets.gen)).any():
        return None
    jets, unknown = _completed(domain, jets, is_fake)
    predictors, weights = [np.log(jets.reco), *jets.given], jets.weights * jets.stands_for
    bases = bases_of(predictors, len(jets), domain.labels)
    weights = Levelling.of(bases, predictors, weights, unknown)(predictors, weights)
    return fit_chance(bases, jets, predictors, weights, is_fake, ignored=unknown)


def reco_quantiles(sample: Jets) -> Array:
    """Even quantiles of the reco of all reconstructed jets, by which the fakes' share is averaged over a bin."""
    jets = sample.take(~np.isnan(sample.reco))
    weights = np.abs(jets.weights / np.abs(jets.weights).max()) * jets.stands_for
    return np.quantile(jets.reco, np.linspace(0, 1, 101), weights=weights, method="inverted_cdf")


def _completed(domain: ResponseDomain, jets: Jets, alone: Array) -> tuple[Jets, Sequence[int]]:
    """The jets with typical values in their gaps, and the predictors that those that are `alone` lack."""
    unknown = [j for j, x in enumerate(jets.given, 1) if np.isnan(x).sum() > _MOST_UNKNOWN * alone.sum()]
    return jets.filled(domain.typical), unknown
