"""Regressions of one parameter: for a chance, and for the mean of positive numbers."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.special import expit, log_expit

from copulorpe.numerics.arrays import Array
from copulorpe.regression.additive import Additive
from copulorpe.regression.basis import Basis
from copulorpe.regression.design import Parameter
from copulorpe.regression.fitting import Regression, fit_terms, regress

# Only the broad trend of a mean is wanted, and this many rows show it.
_MOST_ROWS = 20_000


def fit_log_odds(
    bases: Sequence[Basis],
    predictors: Sequence[Array],
    weights: Array,
    yes: Array,
    *,
    offset: Array | float = 0.0,
    ceiling: Array | float = 1.0,
    ignored: Sequence[int] = (),
) -> Regression:
    """The chance of `yes` is `ceiling` times the logistic function of the fit plus `offset`."""
    ceiling = np.clip(ceiling, 1e-12, 1 - 1e-12)

    def likelihood(parameters: Array) -> tuple[Array, Array, Array]:
        # The limit bounds what a negative weight can gain.
        odds = np.clip(parameters[0] + offset, -12, 12)
        chance = ceiling * expit(odds)
        slope = expit(-odds) / (1 - chance)
        logs = np.where(yes, log_expit(odds), np.log1p(-chance))
        return logs, (slope * (yes - chance))[None], (slope * np.sqrt(chance * (1 - chance)))[None]

    share = float(np.clip(np.abs(weights) @ yes / np.sum(np.abs(weights) * ceiling), 0.01, 0.99))
    parameter = Parameter(math.log(share / (1 - share)), 3.0, 0.5, 0.7, 0.25)
    return regress(bases, [parameter], predictors, weights, likelihood, ignored=ignored)


def fit_log_mean(
    bases: Sequence[Basis], predictors: Sequence[Array], values: Array, ignored: Sequence[int] = ()
) -> Additive:
    """The log of the mean of some positive values, by gamma regression."""
    some = slice(None, None, 1 + len(values) // _MOST_ROWS)
    predictors, logs, ones = [x[some] for x in predictors], np.log(values[some]), np.ones(len(values))[some]
    spread = float(np.clip(logs.std(), 1e-3, 1))

    def normal(parameters: Array) -> tuple[Array, Array, Array]:
        residuals = (logs - parameters) / spread
        return -(residuals[0] ** 2) / 2, residuals / spread, ones[None] / spread

    def gamma(parameters: Array) -> tuple[Array, Array, Array]:
        ratios = np.exp(np.minimum(logs - parameters, 50))
        return -(parameters + ratios)[0] / spread**2, (ratios - 1) / spread**2, ones[None] / spread

    # The mean of the logs is found first, because it is found in one step however steep the values are.
    parameter = Parameter(float(logs.mean()), 3.0, max(float(logs.std()), spread), 1.0, 0.4)
    first = regress(bases, [parameter], predictors, ones, normal, ignored=ignored)
    return fit_terms(first.design, predictors, ones, gamma, first).function
