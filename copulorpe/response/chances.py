"""The chances that go with a response: of each atom, of having a partner, and of being a fake."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit, log_expit

from copulorpe.errors import warn
from copulorpe.numerics.arrays import Array
from copulorpe.response.additive import Additive
from copulorpe.response.atoms import ResponseAtom, is_on
from copulorpe.response.basis import Basis, bases_of
from copulorpe.response.density import ResponseDensity
from copulorpe.response.design import Parameter
from copulorpe.response.domain import ResponseDomain
from copulorpe.response.jets import Jets
from copulorpe.response.reading import Reading
from copulorpe.response.regression import Regression, effective_weights, regress
from copulorpe.response.weights import Levelling

# A predictor that more than this share of the jets without a partner lack cannot explain them.
_MOST_UNKNOWN = 0.05


@dataclass(frozen=True, eq=False)
class Chance:
    """A logistic regression, and the jets that it was fitted to."""

    fit: Regression
    jets: Jets
    predictors: Sequence[Array]
    weights: Array

    def replica(self, counts: Array | float, rng: np.random.Generator) -> Additive:
        """The log-odds when each jet is counted so many times."""
        design = self.fit.design
        pull = design.project(design.spread(self.predictors), (counts - 1) * self.weights * self.fit.scores)
        return self.fit.replica(pull, rng)


@dataclass(frozen=True, eq=False)
class Chances:
    atoms: dict[float, Chance]
    matching: Chance | None = None
    fakes: Chance | None = None

    def added_to(
        self, density: ResponseDensity, log_odds: Callable[[Chance], Additive] = lambda chance: chance.fit.function
    ) -> ResponseDensity:
        atoms = tuple(ResponseAtom(value, log_odds(chance)) for value, chance in self.atoms.items())
        matching, fakes = (log_odds(chance) if chance else None for chance in (self.matching, self.fakes))
        return replace(density, atoms=atoms, matching=matching, fakes=fakes)


def fit_chances(
    domain: ResponseDomain, density: ResponseDensity, bases: Sequence[Basis], reading: Reading, sample: Jets
) -> Chances:
    atoms: dict[float, Chance] = {}
    for k, value in enumerate(reading.atoms):
        # Each atom is fitted to the jets that could have shown it, less those on the atoms that are added later.
        jets = reading.levelled(sample.matched)
        jets = jets.take(~is_on(reading.atoms[k + 1 :], jets.response) & (value * jets.gen >= jets.cut))
        rest, yes = density.at(jets.predictors, jets.cut), is_on([value], jets.response)
        offset = np.maximum(rest.log_kept(np.full(len(jets), value)), -30) - rest.log_efficiency
        atoms[value] = _fit_chance(bases, jets, jets.predictors, jets.weights, yes, offset=offset)
        density = Chances(atoms).added_to(density)
    if not domain.has_unmatched:
        return Chances(atoms)
    return Chances(atoms, _fit_matching(domain, density, reading.with_cut(sample)), _fit_fakes(domain, sample))


def _fit_matching(domain: ResponseDomain, density: ResponseDensity, sample: Jets) -> Chance | None:
    """A generated jet is seen if it has a partner and that passes the selection, whose chance `density` gives."""
    jets = sample.take(~np.isnan(sample.gen))
    if (seen := ~np.isnan(jets.reco)).all():
        reco = domain.names[0]
        warn(f"no row has NaN in {reco!r}, so no jet counts as lost; keep those rows, or leave out unmatched=")
        return None
    jets, unknown = _completed(domain, jets, ~seen)
    # Whether a jet has a cut of its own must not tell whether it was seen.
    cut = domain.cut_at(jets.predictors) if np.isnan(jets.cut).any() else jets.cut
    bases = bases_of(jets.predictors, len(jets), domain.labels)
    weights = Levelling.of(bases, jets.predictors, jets.weights, unknown)(jets.predictors, jets.weights)
    ceiling = density.selected(jets.predictors, cut)
    return _fit_chance(bases, jets, jets.predictors, weights, seen, ceiling=ceiling, ignored=unknown)


def _fit_fakes(domain: ResponseDomain, sample: Jets) -> Chance | None:
    """The first predictor is log reco."""
    jets = sample.take(~np.isnan(sample.reco))
    if not (is_fake := np.isnan(jets.gen)).any():
        return None
    jets, unknown = _completed(domain, jets, is_fake)
    predictors, weights = [np.log(jets.reco), *jets.given], jets.weights * jets.stands_for
    bases = bases_of(predictors, len(jets), domain.labels)
    weights = Levelling.of(bases, predictors, weights, unknown)(predictors, weights)
    return _fit_chance(bases, jets, predictors, weights, is_fake, ignored=unknown)


def _completed(domain: ResponseDomain, jets: Jets, alone: Array) -> tuple[Jets, Sequence[int]]:
    """The jets with typical values in their gaps, and the predictors that those that are `alone` lack."""
    unknown = [j for j, x in enumerate(jets.given, 1) if np.isnan(x).sum() > _MOST_UNKNOWN * alone.sum()]
    return jets.filled(domain.typical), unknown


def _fit_chance(
    bases: Sequence[Basis],
    jets: Jets,
    predictors: Sequence[Array],
    weights: Array,
    yes: Array,
    *,
    offset: Array | float = 0.0,
    ceiling: Array | float = 1.0,
    ignored: Sequence[int] = (),
) -> Chance:
    """The chance of `yes` is `ceiling` times the logistic function of the fit plus `offset`."""
    weights, ceiling = effective_weights(weights), np.clip(ceiling, 1e-12, 1 - 1e-12)

    def likelihood(parameters: Array) -> tuple[Array, Array, Array]:
        # The limit bounds what a negative weight can gain.
        odds = np.clip(parameters[0] + offset, -12, 12)
        chance = ceiling * expit(odds)
        slope = expit(-odds) / (1 - chance)
        logs = np.where(yes, log_expit(odds), np.log1p(-chance))
        return logs, (slope * (yes - chance))[None], (slope * np.sqrt(chance * (1 - chance)))[None]

    share = float(np.clip(np.abs(weights) @ yes / np.sum(np.abs(weights) * ceiling), 0.01, 0.99))
    parameter = Parameter(math.log(share / (1 - share)), 3.0, 0.5, 0.7, 0.25)
    fit = regress(bases, [parameter], predictors, weights, likelihood, ignored=ignored)
    return Chance(fit, jets, predictors, weights)
