"""A response model at points, given as arrays that broadcast. An impossible jet gets NaN."""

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
from copulorpe.response.jets import CUT_SLACK
from copulorpe.response.turn_on import Responses


@dataclass(frozen=True, eq=False)
class Reco:
    """The distribution of reco for each of some jets. `cut` is their threshold if they are the selected ones, and
    None if they are all. Methods take one value a jet."""

    density: ResponseDensity
    gen: Array
    predictors: list[Array]
    cut: Array | float | None
    slack: float

    def logpdf(self, reco: Array) -> Array:
        # At an atom this is a probability, which does not scale with gen.
        log_scale = np.where(self.density.is_atom(reco / self.gen), 0, self.predictors[0])
        is_seen = reco >= self._least * (1 - self.slack)
        return np.where(is_seen, self._responses.logpdf(reco / self.gen) - log_scale, -np.inf)

    def pdf(self, reco: Array) -> Array:
        return np.exp(self.logpdf(reco))

    def response_pdf(self, response: Array) -> Array:
        return np.asarray(np.where(self.density.is_atom(response), 1, self.gen) * self.pdf(response * self.gen))

    def comparison(self, level: Array) -> Array:
        factor = np.exp(self.density.comparison.at(self.predictors).log_ratio(ndtri(level)))
        return np.where((level >= 0) & (level <= 1), factor, 0)

    def sf(self, reco: Array) -> Array:
        return np.exp(self._log_sf(reco))

    def cdf(self, reco: Array) -> Array:
        return np.abs(np.expm1(self._log_sf(reco)))

    def ppf(self, level: Array) -> Array:
        inner = (level > 0) & (level < 1)
        reco = np.maximum(self.gen * self._responses.ppf(np.where(inner, level, 0.5)), self._least)
        return np.select([inner, level == 0, level == 1], [reco, self._least, np.inf], np.nan)

    def draw(self, event: Array, seed: int) -> Array:
        """A draw that depends on a jet's event, within which the predictors tell jets apart."""
        return self.ppf(hashed_uniforms(seed, [event, self.gen, *self.predictors[1:]]))

    def efficiency(self, _: Array) -> Array:
        return self.density.efficiency(self.predictors, self._least)

    def _log_sf(self, reco: Array) -> Array:
        return np.where(reco > self._least, self._responses.log_sf(reco / self.gen), 0)

    @cached_property
    def _responses(self) -> Responses:
        return self.density.at(self.predictors, self.cut)

    @property
    def _least(self) -> Array | float:
        return 0.0 if self.cut is None else self.cut


Method = Callable[[Reco, Array], Array]


def at_points(
    method: Method, domain: ResponseDomain, density: ResponseDensity, observed: bool, columns: Sequence[Array]
) -> Array:
    """Apply a method of `Reco` to the columns: its argument, the predictors, and perhaps each jet's own cut."""
    shape, (value, gen, *rest), valid = _flatten(columns, pt=1)
    predictors, own = [np.log(gen), *rest[: len(domain.names) - 2]], rest[len(domain.names) - 2 :]
    if own:
        valid &= (own[0] >= 0) & (own[0] < np.inf)
    cut = np.where(valid, own[0], 1.0) if own else domain.cut_at(predictors) if observed else None
    with np.errstate(over="ignore"):
        result = method(Reco(density, gen, predictors, cut, CUT_SLACK * len(own)), value)
    return np.where(valid, result, np.nan).reshape(shape)


def correction_at(inversion: Inversion, columns: Sequence[Array]) -> Array:
    """The correction factor at the columns (reco, *given)."""
    shape, (reco, *given), valid = _flatten(columns, pt=0)
    return np.where(valid, inversion.factor(np.log(reco), given), np.nan).reshape(shape)


def _flatten(columns: Sequence[Array], pt: int) -> tuple[tuple[int, ...], list[Array], Array]:
    """Broadcast and flatten, with 1 in place of every row that has a NaN or an impossible value in column `pt`."""
    columns = broadcast(*columns)
    valid = np.logical_and.reduce([columns[pt] > 0, columns[pt] < np.inf, *(~np.isnan(c) for c in columns)]).ravel()
    return columns[0].shape, [np.where(valid, column.ravel(), 1.0) for column in columns], valid
