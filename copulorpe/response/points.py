"""A response model at points. Each function takes arrays that broadcast, and gives NaN for an impossible jet."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtri

from copulorpe.numerics.arrays import Array, broadcast
from copulorpe.numerics.random import hashed_uniforms
from copulorpe.response.calibration import Inversion
from copulorpe.response.density import ResponseDensity
from copulorpe.response.domain import ResponseDomain
from copulorpe.response.table import CUT_SLACK
from copulorpe.response.turn_on import Responses


@dataclass(frozen=True, eq=False)
class Query:
    """Some jets. `cut` is their threshold if they are the selected ones, and None if they are all."""

    density: ResponseDensity
    gen: Array
    predictors: list[Array]
    cut: Array | float | None
    slack: float

    @cached_property
    def responses(self) -> Responses:
        return self.density.at(self.predictors, self.cut)

    @property
    def least(self) -> Array | float:
        return 0.0 if self.cut is None else self.cut


# Takes the jets, and a value for each.
Rule = Callable[[Query, Array], Array]


def at_points(
    rule: Rule, domain: ResponseDomain, density: ResponseDensity, observed: bool, columns: Sequence[Array]
) -> Array:
    """Apply a rule to the columns: a value, the predictors, and perhaps each jet's own cut."""
    shape, (value, gen, *rest), valid = _flatten(columns, pt=1)
    predictors, own = [np.log(gen), *rest[: len(domain.names) - 2]], rest[len(domain.names) - 2 :]
    if own:
        valid &= (own[0] >= 0) & (own[0] < np.inf)
    cut = np.where(valid, own[0], 1.0) if own else domain.cut_at(predictors) if observed else None
    with np.errstate(over="ignore"):
        result = rule(Query(density, gen, predictors, cut, CUT_SLACK * len(own)), value)
    return np.where(valid, result, np.nan).reshape(shape)


def logpdf(jets: Query, reco: Array) -> Array:
    # At an atom this is a probability, which does not scale with gen.
    log_scale = np.where(jets.density.is_atom(reco / jets.gen), 0, jets.predictors[0])
    return np.where(reco >= jets.least * (1 - jets.slack), jets.responses.logpdf(reco / jets.gen) - log_scale, -np.inf)


def pdf(jets: Query, reco: Array) -> Array:
    return np.exp(logpdf(jets, reco))


def response_pdf(jets: Query, response: Array) -> Array:
    return np.asarray(np.where(jets.density.is_atom(response), 1, jets.gen) * pdf(jets, response * jets.gen))


def comparison(jets: Query, level: Array) -> Array:
    return np.where((level >= 0) & (level <= 1), jets.density.comparison.at(jets.predictors).density(ndtri(level)), 0)


def sf(jets: Query, reco: Array) -> Array:
    return np.exp(_log_sf(jets, reco))


def cdf(jets: Query, reco: Array) -> Array:
    return np.abs(np.expm1(_log_sf(jets, reco)))


def _log_sf(jets: Query, reco: Array) -> Array:
    return np.where(reco > jets.least, jets.responses.log_sf(reco / jets.gen), 0)


def ppf(jets: Query, level: Array) -> Array:
    inner = (level > 0) & (level < 1)
    reco = np.maximum(jets.gen * jets.responses.ppf(np.where(inner, level, 0.5)), jets.least)
    return np.select([inner, level == 0, level == 1], [reco, jets.least, np.inf], np.nan)


def draw_by_event(seed: int, jets: Query, event: Array) -> Array:
    return ppf(jets, hashed_uniforms(seed, [event, jets.gen, *jets.predictors[1:]]))


def efficiency(jets: Query, _: Array) -> Array:
    return np.asarray(np.exp(np.minimum(jets.responses.log_efficiency, 0)) * jets.density.matched(jets.predictors))


def correction(inversion: Inversion, columns: Sequence[Array]) -> Array:
    """The correction factor at the columns (reco, *given)."""
    shape, (reco, *given), valid = _flatten(columns, pt=0)
    return np.where(valid, inversion.factor(np.log(reco), given), np.nan).reshape(shape)


def _flatten(columns: Sequence[Array], pt: int) -> tuple[tuple[int, ...], list[Array], Array]:
    """Broadcast and flatten, with 1 in place of every row that has a NaN or an impossible value in column `pt`."""
    columns = broadcast(*columns)
    valid = np.logical_and.reduce([columns[pt] > 0, columns[pt] < np.inf, *(~np.isnan(c) for c in columns)]).ravel()
    return columns[0].shape, [np.where(valid, column.ravel(), 1.0) for column in columns], valid
