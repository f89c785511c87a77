"""Fitting a regression by penalised likelihood.

Newton steps on the coefficients alternate with updates of their prior, which climb the marginal
likelihood. So the data set how smooth each parameter is along each predictor, and whether it varies at all.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg

from copulorpe.numerics.arrays import Array
from copulorpe.regression.additive import Additive
from copulorpe.regression.basis import Basis
from copulorpe.regression.design import Design, DesignMatrix, Group, Parameter
from copulorpe.regression.prior import Prior
from copulorpe.regression.regions import SETTINGS as REGIONS
from copulorpe.regression.regions import Residuals, find_regions

# Takes the parameters, a row each. Gives the log-likelihood of each row of data, its derivatives by the parameters,
# and roots whose products are its information: the derivatives again, unless their expected size is known.
Likelihood = Callable[[Array], tuple[Array, Array, Array]]

_LEAST_STEPS, _MOST_STEPS = 10, 60
_SETTLED = 0.15  # A step that promises fewer nats than half this is the last.
# With more pairs of predictors than the first, a surface must earn some nats; no more than the second are fitted.
_ALL_SURFACES, _MOST_SURFACES = 3, 10
_LEAST_EVIDENCE = 3.0
# The information only steers the steps and the smoothness, so a sample of the rows is enough for it.
_INFORMATION_ROWS = 40_000
_ROWS_AT_ONCE = 4096
# A coefficient of which the data determine less than this share is taken to be uncorrelated with the others.
_LEAST_FREEDOM = 0.01
# A replica's prior variances are this much larger, since structure that the data barely show is underrated.
_UNDERSMOOTHING = 3.0
# Where a variance is nearly zero, Laplace's approximation does not see that the data would forbid a far larger one.
_LARGEST_DRAW = 8.0


@dataclass(frozen=True, eq=False)
class Information:
    """The curvature of a log-likelihood: its `diagonal`, and the whole `block` of the `active` coefficients."""

    diagonal: Array
    active: Array
    block: Array

    @classmethod
    def of(cls, matrix: DesignMatrix, weights: Array, roots: Array, variances: Array) -> "Information":
        # Signs would make the curvature indefinite; on average it is the same without them.
        magnitudes = np.abs(weights) * (max(weights.sum(), 1.0) / max(np.abs(weights).sum(), 1.0))
        diagonal = matrix.project(magnitudes * roots**2, 2)
        freedom = diagonal * variances
        is_active = freedom >= min(_LEAST_FREEDOM, freedom.max())
        chances = _sampling_chances(matrix, magnitudes)
        sample = np.flatnonzero(np.diff(np.floor(np.cumsum(chances) + 0.5), prepend=0))
        block = np.zeros((is_active.sum(),) * 2)
        for rows in np.array_split(sample, math.ceil(len(sample) / _ROWS_AT_ONCE)):
            entries = matrix.entries(is_active, rows, roots[:, rows] * np.sqrt(magnitudes[rows] / chances[rows]))
            block += entries @ entries.T
        return cls(diagonal, np.flatnonzero(is_active), block)

    def solve(self, variances: Array, slope: Array) -> tuple[Array, Array]:
        """The Newton step under a prior with these variances, and the share of each coefficient that the data fix."""
        # In units of the prior widths the system is well conditioned, however small a variance becomes.
        width, kept = np.sqrt(variances), 1 / (1 + self.diagonal * variances)
        step, own = kept * width * slope, width[self.active]
        root = linalg.cholesky(self.block * np.outer(own, own) + np.eye(len(own)), check_finite=False)
        inverse = linalg.lapack.dtrtri(root)[0]
        step[self.active], kept[self.active] = inverse @ ((own * slope[self.active]) @ inverse), (inverse**2).sum(1)
        return width * step, np.maximum(1 - kept, 0)

    def log_volume(self, variances: Array) -> float:
        """Twice the log of the factor by which the data shrink the prior's volume."""
        own, rest = np.sqrt(variances[self.active]), np.delete(self.diagonal * variances, self.active)
        return float(np.linalg.slogdet(self.block * np.outer(own, own) + np.eye(len(own)))[1] + np.log1p(rest).sum())


def _sampling_chances(matrix: DesignMatrix, weights: Array) -> Array:
    """A row is sampled by its leverage, or a rare category would be missed and get steps that are far too long."""
    if len(weights) <= _INFORMATION_ROWS:
        return np.ones(len(weights))
    leverage = np.zeros(len(weights))
    for basis, x in zip(matrix.design.bases, matrix.predictors):
        cell = np.searchsorted(basis.nodes[:: 1 + len(basis.nodes) // 20], x)
        leverage = np.maximum(leverage, weights / np.bincount(cell, weights)[cell].clip(1e-300))
    return np.minimum(_INFORMATION_ROWS * leverage / leverage.sum(), 1)


@dataclass(frozen=True, eq=False)
class Regression:
    """A fit. `evidence` is the log of its marginal likelihood, and `freedom` the share of each coefficient that the
    data determine. `weights` add up to the effective number of rows, and `scores` and `roots` are a `Likelihood`'s."""

    design: Design
    prior: Prior
    coefficients: Array
    hyperparameters: Array
    information: Information
    freedom: Array
    evidence: float
    predictors: Sequence[Array]
    weights: Array
    scores: Array
    roots: Array

    @cached_property
    def function(self) -> Additive:
        return self.design.function(self.coefficients)

    def with_all_rows(self, gradient: Array, weights: Array) -> "Regression":
        """One Newton step with the gradient of a whole table, for which the fitted rows stand with these weights."""
        fit, matrix = self, DesignMatrix(self.design, self.predictors)
        # More rows allow more detail, so the prior is learned again, and more coefficients become active.
        for count in range(_LEAST_STEPS):
            variances = self.prior.variances(fit.hyperparameters)
            if count % 3 == 0:
                information = Information.of(matrix, weights, self.roots, variances)
            step, freedom = information.solve(variances, gradient - self.coefficients / variances)
            learned = self.prior.improve(fit.hyperparameters, self.coefficients + step, freedom)
            fit = replace(fit, coefficients=self.coefficients + step, hyperparameters=learned, freedom=freedom)
        return replace(fit, information=information)

    def replica(self, change: Array, rng: np.random.Generator) -> Additive:
        """The fit to a resample that makes this `change` to the gradient, to first order.

        What smoothing removed is missing from every resample too. So a replica also draws its smoothness from
        what the data allow, and is shrunk toward a draw from that prior instead of toward zero (Wahba, 1983).
        """
        fitted = self.prior.variances(self.hyperparameters)
        drawn = self.prior.variances(self.prior.draw(self.hyperparameters, self.freedom, rng))
        variances = _UNDERSMOOTHING * np.minimum(drawn, _LARGEST_DRAW * fitted)
        gradient = change + self.coefficients / fitted
        centre = np.sqrt(variances) * rng.normal(size=len(variances))
        step = self.information.solve(variances, gradient - (self.coefficients - centre) / variances)[0]
        return self.design.function(self.coefficients + step)


def effective_scale(weights: Array, stands_for: Array | float = 1.0) -> float:
    """The factor by which weights add up to the effective sample size. Once thinned, their sum may not be positive."""
    return float(max(np.sum(weights * stands_for), np.abs(weights).max()) / np.sum(weights**2 * stands_for))


def regress(
    bases: Sequence[Basis],
    parameters: Sequence[Parameter],
    predictors: Sequence[Array],
    weights: Array,
    likelihood: Likelihood,
    *,
    ignored: Sequence[int] = (),
) -> Regression:
    """Fit a curve in each predictor that is not `ignored`, and the surfaces that the data call for."""
    used = [j for j in range(len(bases)) if j not in ignored]
    pairs: list[Group] = list(itertools.combinations(used, 2))
    design = Design(bases, parameters, [(), *((j,) for j in used), *pairs * (len(pairs) <= _ALL_SURFACES)])
    fit = fit_terms(design, predictors, weights, likelihood)
    if len(pairs) <= _ALL_SURFACES:
        return fit
    gains = {pair: _score_test(fit, pair) for pair in pairs}
    # The curves of two predictors that matter can hide much of their surface from the test.
    mattering = {j for j in used if j == 0 or _predictor_evidence(fit, j) > _LEAST_EVIDENCE}
    hopeful = [pair for pair in pairs if gains[pair] > _LEAST_EVIDENCE or mattering.issuperset(pair)]
    chosen = sorted(sorted(hopeful, key=lambda pair: -gains[pair] - _LEAST_EVIDENCE * (0 in pair))[:_MOST_SURFACES])
    design = replace(design, groups=[*design.groups, *chosen])
    return fit_terms(design, predictors, weights, likelihood, fit) if chosen else fit


def with_regions(fit: Regression, likelihood: Likelihood) -> Regression:
    """The fit again with any narrow regions in which the first parameter depends otherwise on the main predictor."""
    bases = list(fit.design.bases)
    groups = list(fit.design.groups)
    for j, (basis, x) in enumerate(zip(bases, fit.predictors)):
        if j and basis.usual and (functions := find_regions(basis, x, _residuals(fit, j))).size:
            bases[j] = basis.with_regions(functions, x)
            groups += [] if (0, j) in groups else [(0, j)]
    if not any(basis.regions for basis in bases):
        return fit
    refit = fit_terms(replace(fit.design, bases=bases, groups=groups), fit.predictors, fit.weights, likelihood, fit)
    return refit if refit.evidence > fit.evidence + REGIONS.least_evidence else fit


def _residuals(fit: Regression, predictor: int) -> Residuals:
    """What is left of the first parameter without its curve in a predictor, and its surface with the main one."""
    function = fit.function
    parts = [
        part[:1] for part, group in zip(function.parts, fit.design.groups) if group in {(predictor,), (0, predictor)}
    ]
    fitted = Additive(function.nodes, tuple(parts))(fit.predictors)[0]
    main = fit.design.bases[0]
    line = np.interp(fit.predictors[0], main.nodes, main.functions[:, 0])
    information = np.abs(fit.weights) * fit.roots[0] ** 2
    # Rows with negative weights take information away.
    information *= fit.weights.sum() / np.abs(fit.weights).sum()
    score = fit.weights * fit.scores[0] + information * fitted
    return Residuals(score, information, (fit.weights * fit.scores[0]) ** 2, line)


def _predictor_evidence(fit: Regression, predictor: int) -> float:
    """The nats that a predictor's terms add to the marginal likelihood, by the ratio of Savage and Dickey."""
    kept = np.maximum(1 - fit.freedom, 1e-12)
    nats = (fit.coefficients**2 / fit.prior.variances(fit.hyperparameters) / kept + np.log(kept)) / 2
    return float(sum(nats[term.place].sum() for term in fit.design.terms if predictor in term.group))


def _score_test(fit: Regression, pair: Group) -> float:
    """The nats that a pair's surfaces would add to the marginal likelihood, at the best of a few sizes."""
    extra = DesignMatrix(replace(fit.design, groups=[pair]), fit.predictors)
    gradient = extra.project(fit.weights * fit.scores)
    curvature = extra.project(fit.weights**2 * fit.roots**2, 2)
    variances = np.exp(Prior.of(extra.design).log_variance) * np.logspace(-2, 3, 6)[:, None]
    gains = gradient**2 * variances / (1 + curvature * variances) - np.log1p(curvature * variances)
    return float(gains.sum(axis=1).max() / 2)


def fit_terms(
    design: Design,
    predictors: Sequence[Array],
    weights: Array,
    likelihood: Likelihood,
    earlier: Regression | None = None,
    most_steps: int = _MOST_STEPS,
) -> Regression:
    """Fit these terms, going on from an `earlier` fit of some of them."""
    prior, matrix, weights = Prior.of(design), DesignMatrix(design, predictors), weights * effective_scale(weights)
    coefficients, hyperparameters = map(np.zeros, prior.effects.shape)
    if earlier is not None:
        known = {(term.parameter, term.group): term for term in earlier.design.terms}
        for term in design.terms:
            if before := known.get((term.parameter, term.group)):
                # The functions that a basis has gained are its first.
                shared = tuple(slice(-count, None) for count in before.shape)
                table = coefficients[term.place].reshape(term.shape)
                table[shared] = earlier.coefficients[before.place].reshape(before.shape)
        learned = dict(zip(earlier.prior.names, earlier.hyperparameters))
        hyperparameters = np.array([learned.get(name, 0.0) for name in prior.names])

    def evaluate(trial: Array) -> tuple[float, Array, Array]:
        logs, scores, roots = likelihood(matrix.values(trial))
        return float(weights @ logs), scores, roots

    total, scores, roots = evaluate(coefficients)
    length, due = 1.0, 1.0
    for count in range(1, most_steps + 1):
        variances = prior.variances(hyperparameters)
        # The information costs the most, and settles the soonest.
        if count >= due or length < 0.5:
            information, due = Information.of(matrix, weights, roots, variances), 1.4 * count
        slope = matrix.project(weights * scores) - coefficients / variances
        step, freedom = information.solve(variances, slope)
        gain, merit = float(step @ slope), total - coefficients**2 @ (0.5 / variances)
        length = min(1.0, 2 * length)
        for _ in range(20):
            trial = coefficients + length * step
            outcome = evaluate(trial)
            if outcome[0] - trial**2 @ (0.5 / variances) >= merit + 0.2 * length * gain:
                break
            length /= 2
        else:
            break
        coefficients, (total, scores, roots) = trial, outcome
        if (gain < _SETTLED and count >= _LEAST_STEPS) or count == most_steps:
            break
        hyperparameters = prior.improve(hyperparameters, coefficients, freedom)
    penalty = coefficients**2 @ (1 / variances) + hyperparameters @ hyperparameters
    evidence = float(total - (penalty + information.log_volume(variances)) / 2)
    return Regression(
        design, prior, coefficients, hyperparameters, information, freedom, evidence, predictors, weights, scores, roots
    )
