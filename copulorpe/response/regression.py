"""Fitting the start by penalised likelihood, truncated at the threshold.

Newton steps on the coefficients alternate with MacKay's updates of each group's prior variance, which
climb the marginal likelihood. So the data set how smooth each parameter is along each predictor.
"""

import itertools
import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, sparse
from scipy.special import expit, log_ndtr

from copulorpe.base.arrays import Array
from copulorpe.johnson.shape import LOG_ROOT_TWO_PI, normal_density_over
from copulorpe.response.basis import Axis, Term, gen_axis, given_axis, terms
from copulorpe.response.jets import Jets
from copulorpe.response.mesh import locate
from copulorpe.response.start import Curves, ResponseStart

# For location, log scale, skew and log tail: the shares of each axis's functions in curves and in surfaces,
_SHARES = ((1.0, 0.4), (0.7, 0.25), (0.4, 0.15), (0.4, 0.15))
# the prior width of the constant, the expected size of a variation (the location's in scales), and hard limits.
_CONSTANT_WIDTHS = np.array([1.0, 2.0, 0.5, 2.0])
_VARIATIONS = np.array([0.25, 0.15, 0.05, 0.25])
_LIMITS = np.array([[-np.inf, -12.0, -2.0, -9.0], [np.inf, 3.0, 2.0, 2.0]])[:, :, None]
# How many coefficients' worth of trust those expected sizes get.
_TRUST = 0.3
# Each row's density has this added, which bounds the pull of an outlier and of a negative weight.
_LOG_FLOOR = math.log(1e-5)
_MAX_STEPS = 60
_PAIRS = list(itertools.combinations_with_replacement(range(4), 2))


@dataclass(frozen=True, eq=False)
class Design:
    """Each term with its parameter and its slice of the coefficients, and each coefficient's group."""

    axes: list[Axis]
    terms: list[tuple[int, Term, slice]]
    baseline: Array
    groups: Array
    expected: Array
    is_learned: Array

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(axis.nodes) for axis in self.axes)

    def tables(self, coefficients: Array) -> Array:
        tables = np.repeat(self.baseline[:, None], math.prod(self.shape), axis=1)
        for parameter, term, part in self.terms:
            tables[parameter] += term.values(coefficients[part])
        return np.clip(tables, *_LIMITS)


@dataclass(frozen=True, eq=False)
class Regression:
    design: Design
    coefficients: Array
    variances: Array
    degrees_of_freedom: float = 0.0

    @property
    def start(self) -> ResponseStart:
        tables = self.design.tables(self.coefficients).reshape(4, *self.design.shape)
        return ResponseStart(tuple(axis.nodes for axis in self.design.axes), tables, self.degrees_of_freedom)


def fit_start(jets: Jets) -> Regression:
    design = _design(jets)
    first = Regression(design, np.zeros(len(design.groups)), design.expected)
    return _climb(first, jets, _unit_of_weight(jets.weights), learn=True)


def refit_start(fitted: Regression, original: Jets, resampled: Jets) -> Regression:
    """The fit to a bootstrap sample, at the smoothness that the original sample chose."""
    return _climb(fitted, resampled, _unit_of_weight(original.weights), learn=False)


def _unit_of_weight(weights: Array) -> float:
    """Weights in this unit add up to the effective sample size."""
    return float(weights @ weights / weights.sum())


def _design(jets: Jets) -> Design:
    log_gen, *given = jets.predictors
    detail = (jets.weights.sum() / _unit_of_weight(jets.weights)) ** (1 / 3)
    axes = [gen_axis(log_gen, int(np.clip(detail / 2, 4, 12)))]
    axes += [given_axis(x, int(np.clip(1.2 * detail, 4, 64 if len(given) == 1 else 40))) for x in given]
    low, median, high = np.quantile(np.log(jets.response), [0.1, 0.5, 0.9])
    scale = (high - low) / 2.56 or float(np.log(jets.response).std())
    placed, labels, first = [], [], 0
    for parameter, shares in enumerate(_SHARES):
        for term in terms(axes, *shares):
            placed.append((parameter, term, slice(first, first := first + len(term.groups))))
            labels.append(4 * term.groups + parameter)
    names, examples, groups = np.unique(np.concatenate(labels), return_index=True, return_inverse=True)
    is_learned, parameter_of = names >= 4, names % 4
    widths = np.where(is_learned, (_VARIATIONS * [scale, 1, 1, 1])[parameter_of], _CONSTANT_WIDTHS[parameter_of])
    widths *= np.concatenate([term.sizes for _, term, _ in placed])[examples]
    return Design(axes, placed, np.array([median, math.log(scale), 0.0, math.log(0.2)]), groups, widths**2, is_learned)


def _climb(fit: Regression, jets: Jets, unit: float, *, learn: bool) -> Regression:
    design, coefficients, variances = fit.design, fit.coefficients, fit.variances
    spread = locate([axis.nodes for axis in design.axes], jets.predictors, len(jets)).matrix()
    weights = jets.weights / unit
    # Signs would make the curvature indefinite; on average it is the same without them.
    magnitudes = np.abs(weights) * (max(weights.sum(), 1.0) / np.abs(weights).sum())

    def evaluate(trial: Array) -> tuple[float, Array]:
        parameters = np.ascontiguousarray((spread @ design.tables(trial).T).T)
        log_density, scores = _log_density(jets, parameters, _LOG_FLOOR - design.baseline[0])
        return float(weights @ log_density), scores

    likelihood, scores = evaluate(coefficients)
    freedom, length = np.zeros(len(coefficients)), 1.0
    for count in range(_MAX_STEPS):
        gradient, information = _derivatives(design, spread, scores, weights, magnitudes)
        width = np.sqrt(variances[design.groups])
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
            squares, used = np.bincount(design.groups, coefficients**2), np.bincount(design.groups, freedom)
            learned = (squares + _TRUST * design.expected) / (used + _TRUST)
            variances = np.where(design.is_learned, learned, variances)
        if gain < 0.05 and (count >= 8 or not learn):
            break
    return replace(fit, coefficients=coefficients, variances=variances, degrees_of_freedom=float(freedom.sum()))


def _inverse(matrix: Array) -> Array:
    return linalg.cho_solve(linalg.cho_factor(matrix, check_finite=False), np.eye(len(matrix)), check_finite=False)


def _log_density(jets: Jets, parameters: Array, log_floor: float) -> tuple[Array, Array]:
    """Each row's floored log-density, and its derivatives by the four parameters."""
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
    log_density -= log_efficiency
    scores += gradient * normal_density_over(z, log_efficiency)
    scores[0] = scores[0] * curves.location / curves.scale + scores[1]
    scores[3] *= tail
    return np.logaddexp(log_density, log_floor), scores * expit(log_density - log_floor)


def _derivatives(
    design: Design, spread: sparse.csr_array, scores: Array, weights: Array, magnitudes: Array
) -> tuple[Array, Array]:
    """The log-likelihood's gradient, and the outer-product information with each row moved onto its nodes."""
    gather = spread.T
    pull = [(gather @ (weights * score)).reshape(design.shape) for score in scores]
    stiffness = {(a, b): (gather @ (magnitudes * scores[a] * scores[b])).reshape(design.shape) for a, b in _PAIRS}
    information = np.empty((len(design.groups),) * 2)
    for (a, left, rows), (b, right, columns) in itertools.combinations_with_replacement(design.terms, 2):
        information[rows, columns] = left.gram(right, stiffness[a, b])
        information[columns, rows] = information[rows, columns].T
    return np.concatenate([term.project(pull[parameter]) for parameter, term, _ in design.terms]), information
