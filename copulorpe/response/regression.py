"""Fitting the start by penalised likelihood, truncated at the threshold.

Newton steps on the coefficients alternate with updates of their prior, which climb the marginal
likelihood. So the data set how smooth each parameter is along each predictor.
"""

import itertools
import math
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import linalg, sparse
from scipy.special import expit, log_ndtr

from copulorpe.johnson.shape import LOG_ROOT_TWO_PI, normal_density_over
from copulorpe.numerics.arrays import Array
from copulorpe.response.basis import Axis, Term, gen_axis, given_axis, terms
from copulorpe.response.jets import Jets
from copulorpe.response.mesh import locate
from copulorpe.response.prior import Prior
from copulorpe.response.start import Curves, ResponseStart

# For log median, log width, skew and log tail: the shares of each axis's functions in curves and in surfaces.
_SHARES = ((1.0, 0.4), (0.7, 0.25), (0.4, 0.15), (0.4, 0.15))
# Each row's density has this added, which bounds the pull of an outlier and of a negative weight.
_LOG_FLOOR = math.log(1e-5)
_LEAST_STEPS, _MOST_STEPS = 10, 60


@dataclass(frozen=True, eq=False)
class Design:
    """Each term with its parameter and its slice of the coefficients, and the parameters' values without them."""

    axes: list[Axis]
    terms: list[tuple[int, Term, slice]]
    baseline: Array
    prior: Prior

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(axis.nodes) for axis in self.axes)

    def start(self, coefficients: Array, degrees_of_freedom: float = 0.0) -> ResponseStart:
        parts: dict[tuple[int, ...], Array] = {(): self.baseline.reshape(4, *[1] * len(self.axes)).copy()}
        for parameter, term, part in self.terms:
            values = term.values(coefficients[part])
            parts.setdefault(term.used, np.zeros((4, *values.shape)))[parameter] += values
        return ResponseStart(tuple(axis.nodes for axis in self.axes), tuple(parts.values()), degrees_of_freedom)


@dataclass(frozen=True, eq=False)
class Regression:
    """`dials` set the prior. Weights in units of `unit` add up to the effective sample size."""

    design: Design
    coefficients: Array
    dials: Array
    unit: float
    degrees_of_freedom: float = 0.0

    @property
    def start(self) -> ResponseStart:
        return self.design.start(self.coefficients, self.degrees_of_freedom)


def fit_start(jets: Jets) -> Regression:
    # Weights that were evened out over gen, or thinned, may no longer have a positive sum.
    total = max(jets.weights.sum(), np.abs(jets.weights).max())
    unit = float(jets.weights @ jets.weights / total)
    design = _design(jets, total / unit)
    coefficients, dials = map(np.zeros, design.prior.effects.shape)
    return _climb(Regression(design, coefficients, dials, unit), jets, learn=True)


def refit_start(fitted: Regression, resampled: Jets) -> Regression:
    """The fit to a bootstrap sample, at the smoothness that the original sample chose."""
    return _climb(fitted, resampled, learn=False)


def _design(jets: Jets, size: float) -> Design:
    log_gen, *given = jets.predictors
    axes = [gen_axis(log_gen, int(np.clip(size ** (1 / 3) / 2, 4, 12)))]
    axes += [given_axis(x, int(np.clip(1.2 * size ** (1 / 3), 4, 64 if len(given) == 1 else 40))) for x in given]
    low, median, high = np.quantile(np.log(jets.response), [0.1, 0.5, 0.9])
    width = max((high - low) / 2.56 or float(np.log(jets.response).std()), 1e-5)
    placed, first = [], 0
    for parameter, shares in enumerate(_SHARES):
        for term in terms(axes, *shares):
            placed.append((parameter, term, slice(first, first := first + len(term))))
    return Design(axes, placed, np.array([median, math.log(width), 0.0, math.log(0.2)]), Prior.of(placed, width))


def _climb(fit: Regression, jets: Jets, *, learn: bool) -> Regression:
    design, coefficients, dials = fit.design, fit.coefficients, fit.dials
    spread = locate([axis.nodes for axis in design.axes], jets.predictors, len(jets)).matrix()
    weights = jets.weights / fit.unit
    # Signs would make the curvature indefinite; on average it is the same without them.
    magnitudes = np.abs(weights) * (max(weights.sum(), 1.0) / max(np.abs(weights).sum(), 1.0))

    def evaluate(trial: Array) -> tuple[float, Array]:
        parameters = np.ascontiguousarray((spread @ design.start(trial).parameters.reshape(4, -1).T).T)
        log_density, scores = log_density_and_scores(jets, parameters)
        log_floor = _LOG_FLOOR - design.baseline[0]
        return float(weights @ np.logaddexp(log_density, log_floor)), scores * expit(log_density - log_floor)

    likelihood, scores = evaluate(coefficients)
    length = 1.0
    for count in range(1, _MOST_STEPS + 1):
        gradient, information = _derivatives(design, spread, scores, weights, magnitudes)
        width = np.sqrt(design.prior.variances(dials))
        # In units of the prior widths the system is well conditioned, however small a variance becomes.
        covariance = _inverse(information * np.outer(width, width) + np.eye(len(width)))
        freedom = 1 - np.diag(covariance)
        slope = width * gradient - coefficients / width
        step = covariance @ slope
        gain, step = float(step @ slope), width * step
        merit = likelihood - np.square(coefficients / width).sum() / 2
        length = min(1.0, 2 * length)
        for _ in range(20):
            trial = coefficients + length * step
            trial_likelihood, trial_scores = evaluate(trial)
            if trial_likelihood - np.square(trial / width).sum() / 2 >= merit + 0.2 * length * gain:
                break
            length /= 2
        else:
            break
        coefficients, likelihood, scores = trial, trial_likelihood, trial_scores
        if learn:
            dials = design.prior.improve(dials, coefficients, freedom)
        if gain < 0.05 and (count >= _LEAST_STEPS or not learn):
            break
    return Regression(design, coefficients, dials, fit.unit, float(freedom.sum()))


def _inverse(matrix: Array) -> Array:
    return linalg.cho_solve(linalg.cho_factor(matrix, check_finite=False), np.eye(len(matrix)), check_finite=False)


def log_density_and_scores(jets: Jets, parameters: Array) -> tuple[Array, Array]:
    """Each row's truncated log-density, and its derivatives by the four parameters."""
    curves = Curves.of(list(parameters))
    skew, tail = curves.shape.skew, curves.shape.tail
    y = (jets.response - curves.location) / curves.scale
    z, gradient = curves.shape.score_and_gradient(y)
    line = 1 + skew * y
    slope_squared = line * line + tail * y * y
    bend = (skew * line + tail * y) / slope_squared
    log_density = -(z * z + np.log(slope_squared)) / 2 - parameters[0] - parameters[1] - LOG_ROOT_TWO_PI
    scores = np.array([bend, bend * y - 1, -line * y / slope_squared, -y * y / (2 * slope_squared)]) - z * gradient
    z, gradient = curves.shape.score_and_gradient((jets.cut - curves.location) / curves.scale)
    log_efficiency = log_ndtr(-z)
    scores += gradient * normal_density_over(z, log_efficiency)
    # From location, log scale and tail to the parameters.
    scores[0] = scores[0] * curves.location / curves.scale + scores[1]
    scores[3] *= tail
    return log_density - log_efficiency, scores


def _derivatives(
    design: Design, spread: sparse.csr_array, scores: Array, weights: Array, magnitudes: Array
) -> tuple[Array, Array]:
    """The log-likelihood's gradient, and the outer-product information with each row moved onto its nodes."""

    @cache
    def margin(parameters: tuple[int, ...], used: frozenset[int]) -> Array:
        """The pull on one parameter, or the stiffness of two, summed over the axes not used."""
        if unused := set(range(len(design.axes))) - used:
            return margin(parameters, used | {max(unused)}).sum(axis=max(unused), keepdims=True)
        rows = weights if len(parameters) == 1 else magnitudes * scores[parameters[1]]
        return (spread.T @ (rows * scores[parameters[0]])).reshape(design.shape)

    information = np.empty((len(design.prior.log_variance),) * 2)
    for (a, left, rows), (b, right, columns) in itertools.combinations_with_replacement(design.terms, 2):
        information[rows, columns] = left.gram(right, margin((a, b), frozenset(left.used + right.used)))
        information[columns, rows] = information[rows, columns].T
    gradient = [term.project(margin((parameter,), frozenset(term.used))) for parameter, term, _ in design.terms]
    margin.cache_clear()
    return np.concatenate(gradient), information
