"""Point masses in the response, as when a failed reconstruction copies gen into reco."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import log_expit

from copulorpe.errors import warn
from copulorpe.marginal.ties import find_atoms
from copulorpe.numerics.arrays import Array, log_or_minus_inf
from copulorpe.regression.additive import Additive
from copulorpe.response.jets import Jets
from copulorpe.response.turn_on import Responses
from copulorpe.storage.records import stored

# A quotient gives back the factor of a product only to a few units in the last place.
_DIGITS = 12


@stored("response_atom")
@dataclass(frozen=True, eq=False)
class ResponseAtom:
    """A response of exactly `value`, with its `log_odds` before the selection."""

    value: float
    log_odds: Additive

    def scaled(self, factor: float) -> "ResponseAtom":
        return ResponseAtom(float(_rounded(np.array(self.value * factor))), self.log_odds)


@dataclass(frozen=True, eq=False)
class WithAtom:
    """Jets whose response is `value` with these `log_odds` before the selection, and otherwise follows `rest`."""

    rest: Responses
    value: float
    log_odds: Array

    @cached_property
    def log_efficiency(self) -> Array:
        return np.logaddexp(self._log_seen, log_expit(-self.log_odds) + self.rest.log_efficiency)

    def log_kept(self, response: Array) -> Array:
        return self.rest.log_kept(response)

    def logpdf(self, response: Array) -> Array:
        continuous = np.log1p(-self._share) + self.rest.logpdf(response)
        return np.where(is_on([self.value], response), log_or_minus_inf(self._share), continuous)

    def log_sf(self, response: Array) -> Array:
        ahead = log_or_minus_inf(self._share * (_rounded(response) < self.value))
        return np.minimum(np.logaddexp(np.log1p(-self._share) + self.rest.log_sf(response), ahead), 0)

    def ppf(self, level: Array | float) -> Array:
        share = self._share
        below = (1 - share) * -np.expm1(self.rest.log_sf(np.full(len(share), self.value)))
        within = (level - share * (level > below)) / (1 - share)
        on_atom = (below < level) & (within * (1 - share) <= below)
        return np.where(on_atom, self.value, self.rest.ppf(within.clip(1e-16, 1 - 1e-16)))

    @cached_property
    def _log_seen(self) -> Array:
        return np.asarray(log_expit(self.log_odds) + self.log_kept(np.full(len(self.log_odds), self.value)))

    @cached_property
    def _share(self) -> Array:
        return np.minimum(np.exp(self._log_seen - self.log_efficiency), 1 - 1e-12)


def is_on(values: Sequence[float], response: Array) -> Array:
    return np.isin(_rounded(response), values)


def off_atoms(values: Sequence[float], jets: Jets) -> Jets:
    return jets.take(~is_on(values, jets.response)) if values else jets


def find_response_atoms(names: Sequence[str], jets: Jets) -> list[float]:
    """The point masses of the response, with a warning."""
    values, counts = np.unique(_rounded(jets.response), return_counts=True)
    # Where most values are tied, that is rounding.
    if np.median(counts) > 1 or not (atoms := find_atoms(values, counts).tolist()):
        return []
    # A ratio of rounded values is often exactly 1 by chance: about one step of reco over the response's width.
    recos = np.unique(jets.reco)
    chance = np.median(np.diff(np.log(recos))) / np.ptp(np.quantile(values, [0.25, 0.75]))
    if len(recos) < 0.8 * len(jets) and counts.max() < 5 * chance * len(jets):
        return []
    share, listed = np.average(is_on(atoms, jets.response), weights=jets.stands_for), ", ".join(f"{x:g}" for x in atoms)
    warn(f"{names[0]!r} / {names[1]!r} has a point mass at {listed} ({share:.1%} of the jets), modelled as an atom")
    return list(atoms)


def _rounded(response: Array) -> Array:
    with np.errstate(over="ignore"):
        return np.round(response, _DIGITS)
