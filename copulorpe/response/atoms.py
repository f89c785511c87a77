"""Point masses in the response, as when a failed reconstruction copies gen into reco."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit

from copulorpe.errors import warn
from copulorpe.execution.rows import Block
from copulorpe.ingestion.table import Table
from copulorpe.marginal.ties import find_atoms
from copulorpe.numerics.arrays import Array, log_or_minus_inf
from copulorpe.response.basis import bulk_range
from copulorpe.storage.model_file import stored

_DEGREE = 4
# A quotient gives back the factor of a product only to a few units in the last place.
_DIGITS = 12


@stored("response_atom")
@dataclass(frozen=True, eq=False)
class ResponseAtom:
    """Before the threshold, the log-odds of `value` are a Legendre series in each predictor, over its `ranges`."""

    value: float
    ranges: Array
    coefficients: Array

    def added_to(self, rest: Any, log_efficiency: Array, predictors: Sequence[Array]) -> "WithAtom":
        """`rest` is the distribution of the other jets above the cut, and `log_efficiency` their chance to be there."""
        odds = _features(self.ranges, predictors) @ self.coefficients - log_efficiency
        return WithAtom(rest, self.value, expit(odds).clip(0, 1 - 1e-12) * (self.value >= rest.cut), rest.cut)


@dataclass(frozen=True, eq=False)
class WithAtom:
    """The methods of `Responses`, where each jet has the chance `share` of exactly `value`."""

    rest: Any
    value: float
    share: Array
    cut: Array

    def logpdf(self, response: Array) -> Array:
        continuous = np.log1p(-self.share) + self.rest.logpdf(response)
        return np.where(is_on([self.value], response), log_or_minus_inf(self.share), continuous)

    def log_sf(self, response: Array) -> Array:
        ahead = log_or_minus_inf(self.share * (_rounded(response) < self.value))
        return np.minimum(np.logaddexp(np.log1p(-self.share) + self.rest.log_sf(response), ahead), 0)

    def ppf(self, level: Array | float) -> Array:
        below = (1 - self.share) * -np.expm1(self.rest.log_sf(np.full(len(self.share), self.value)))
        within = (level - self.share * (level > below)) / (1 - self.share)
        return np.where(
            (below < level) & (within * (1 - self.share) <= below),
            self.value,
            self.rest.ppf(within.clip(1e-16, 1 - 1e-16)),
        )


def is_on(values: Sequence[float], response: Array) -> Array:
    return np.isin(_rounded(response), values)


def set_atoms_aside(table: Table) -> tuple[list[float], Table]:
    """The point masses of the response, with a warning, and the table of the other jets."""
    response = _rounded(table.pilot.columns[0] / table.pilot.columns[1])
    values, counts = np.unique(response, return_counts=True)
    # Where most values are tied, that is rounding.
    if np.median(counts) > 1 or not (atoms := find_atoms(values, counts).tolist()):
        return [], table
    # A ratio of rounded values is often exactly 1 by chance: about one step of reco over the response's width.
    recos = np.unique(table.pilot.columns[0])
    chance = np.median(np.diff(np.log(recos))) / np.ptp(np.quantile(values, [0.25, 0.75]))
    if len(recos) < 0.8 * len(response) and counts.max() < 5 * chance * len(response):
        return [], table
    share, listed = np.isin(response, atoms).mean(), ", ".join(f"{atom:g}" for atom in atoms)
    warn(
        f"{table.names[0]!r} / {table.names[1]!r} has a point mass at {listed} ({share:.1%} of the jets), "
        "modelled as an atom"
    )
    others = partial(_without, atoms)
    pilot = others(table.pilot)
    count = table.count - round(share * table.count)
    return atoms, replace(table, rows=table.rows.map(others), pilot=pilot, count=count, size=table.size * (1 - share))


def fit_atom(value: float, jets: Any, log_efficiency: Array) -> ResponseAtom:
    """Logistic regression on the jets that could have shown the value. `jets` holds no atom that is added later."""
    ranges, visible = np.array([bulk_range(x) for x in jets.predictors]), value >= jets.cut
    features, hit = _features(ranges, jets.predictors)[visible], is_on([value], jets.response)[visible]
    weights = jets.weights[visible] * jets.weights.sum() / np.sum(jets.weights**2)
    # A normal prior, tighter for higher degrees, also bounds the likelihood under signed weights.
    precision = np.r_[0.01, np.tile(np.arange(1, _DEGREE + 1) ** 2 / 2, len(ranges))]

    def loss(coefficients: Array) -> tuple[float, Array]:
        odds = features @ coefficients - log_efficiency[visible]
        penalty = precision * coefficients
        deviance = weights @ (np.logaddexp(0, odds) - hit * odds)
        return deviance + penalty @ coefficients / 2, (weights * (expit(odds) - hit)) @ features + penalty

    return ResponseAtom(value, ranges, minimize(loss, np.zeros(len(precision)), jac=True, method="BFGS").x)


def _rounded(response: Array) -> Array:
    with np.errstate(over="ignore"):
        return np.round(response, _DIGITS)


def _without(atoms: Sequence[float], block: Block) -> Block:
    return block.take(~is_on(atoms, block.columns[0] / block.columns[1]))


def _features(ranges: Array, predictors: Sequence[Array]) -> Array:
    scaled = [np.clip((2 * x - low - high) / (high - low), -1, 1) for x, (low, high) in zip(predictors, ranges)]
    series = [np.polynomial.legendre.legvander(x, _DEGREE) for x in scaled]
    return np.hstack([series[0], *(terms[:, 1:] for terms in series[1:])])
