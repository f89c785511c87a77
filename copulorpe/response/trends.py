"""Regressions with one output: the chance of a yes, and the typical size of a positive column."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import expit, log_expit

from copulorpe.numerics.arrays import Array
from copulorpe.response.additive import Additive
from copulorpe.response.basis import Basis
from copulorpe.response.design import Parameter
from copulorpe.response.jets import Jets
from copulorpe.response.regression import Regression, climb, effective_weights, regress

# Only the broad trend of sizes is wanted, and this many show it.
_MOST_SIZES = 20_000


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


def fit_chance(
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


def fit_size(
    bases: Sequence[Basis], predictors: Sequence[Array], sizes: Array, ignored: Sequence[int] = ()
) -> Additive:
    """The log of the mean of some positive numbers, as a function of the predictors."""
    some = slice(None, None, 1 + len(sizes) // _MOST_SIZES)
    predictors, logs, ones = [x[some] for x in predictors], np.log(sizes[some]), np.ones(len(sizes))[some]
    spread = float(np.clip(logs.std(), 1e-3, 1))

    def normal(parameters: Array) -> tuple[Array, Array, Array]:
        residuals = (logs - parameters) / spread
        return -(residuals[0] ** 2) / 2, residuals / spread, ones[None] / spread

    def gamma(parameters: Array) -> tuple[Array, Array, Array]:
        ratios = np.exp(np.minimum(logs - parameters, 50))
        return -(parameters + ratios)[0] / spread**2, (ratios - 1) / spread**2, ones[None] / spread

    # The mean of the logs is found first, because it is found in one step however steep the sizes are.
    parameter = Parameter(float(logs.mean()), 3.0, max(float(logs.std()), spread), 1.0, 0.4)
    first = regress(bases, [parameter], predictors, ones, normal, ignored=ignored)
    return climb(first.design, predictors, ones, gamma, first).function
