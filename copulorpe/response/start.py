"""The start: an S_U curve for the response, whose parameters vary with the predictors, and its likelihood."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import expit, log_ndtr, ndtr

from copulorpe.johnson.shape import LOG_ROOT_TWO_PI, Shape, normal_density_over
from copulorpe.numerics.arrays import Array
from copulorpe.regression.additive import Additive
from copulorpe.regression.basis import Basis, bulk_range, column_basis, cosine_basis
from copulorpe.regression.design import Parameter
from copulorpe.response.jets import Jets, Labels
from copulorpe.response.turn_on import REACH, TurnOn, threshold_nodes
from copulorpe.storage.records import stored

_OUTPUTS = 5
# The nodes of gen are even in pT to the power of minus this, because a response changes fastest at low pT.
_WARP = 0.4
# Limits that keep the arithmetic finite: on the log of a turn-on's width over its middle, and on the curve's shape.
_WIDTH_LIMITS = (-7.0, 1.0)
_LIMITS = np.array([[-200.0, -12.0, -2.0, -9.0], [200.0, 3.0, 2.0, 2.0]])[:, :, None]
# Each jet's density has this added, which bounds the pull of an outlier and of a negative weight.
_LOG_FLOOR = math.log(1e-5)
# Quadrature over a turn-on while fitting: the nodes, if it is no wider than the response; and a negligible loss.
_NODES, _NO_LOSS = 12, 1e-4


@dataclass(frozen=True, eq=False)
class Curves:
    """A curve for each of some jets."""

    location: Array
    scale: Array
    shape: Shape

    @classmethod
    def of(cls, parameters: Array, softness: Array) -> "Curves":
        log_factor, log_width, skew, log_tail = np.clip(parameters[:4], *_LIMITS)
        location = np.exp(log_factor) + parameters[4] * softness
        return cls(location, np.exp(log_factor + log_width), Shape(skew, np.exp(log_tail)))

    @classmethod
    def at(cls, start: Additive, predictors: Sequence[Array]) -> "Curves":
        return cls.of(start(predictors), softness(start.nodes[0], predictors[0]))

    def score(self, response: Array) -> Array:
        return self.shape.score_and_slope((response - self.location) / self.scale)[0]

    def score_and_logpdf(self, response: Array) -> tuple[Array, Array]:
        z, slope = self.shape.score_and_slope((response - self.location) / self.scale)
        return z, -z * z / 2 - LOG_ROOT_TWO_PI - np.log(slope * self.scale)

    def score_and_gradient(self, response: Array) -> tuple[Array, Array]:
        return self.shape.score_and_gradient((response - self.location) / self.scale)

    def value(self, z: Array) -> Array:
        return self.location + self.scale * self.shape.value(z)


@stored("response_start")
@dataclass(frozen=True, eq=False)
class ResponseStart(Additive):
    """Its outputs are the log of a factor, log (scale / factor), skew, log tail, and an offset. The location is
    the factor plus the offset times `softness`, as pile-up adds the same energy to a jet of any pT."""

    degrees_of_freedom: float

    @classmethod
    def of(cls, function: Additive, degrees_of_freedom: float) -> "ResponseStart":
        return cls(function.nodes, tuple(part[:_OUTPUTS] for part in function.parts), degrees_of_freedom)


def turn_on_of(function: Additive, relative: bool) -> TurnOn | None:
    """The turn-on, if a fitted function has its two outputs after the start's."""
    if len(constants := function.parts[0].ravel()) == _OUTPUTS:
        return None
    middle, ratio = np.exp(constants[-2]), np.exp(np.clip(constants[-1], *_WIDTH_LIMITS))
    return TurnOn(float(middle), float(middle * ratio), relative)


def softness(nodes: Array, log_gen: Array) -> Array:
    """The gen of the first node over that of each jet, held constant beyond the nodes."""
    return np.asarray(np.exp(nodes[0] - np.clip(log_gen, nodes[0], nodes[-1])))


def bases_of(predictors: Sequence[Array], size: float, labels: Sequence[Labels]) -> list[Basis]:
    """The bases of log pT and of the given columns, for an effective number of jets."""
    log_pt, *given = predictors
    count, (low, high) = int(np.clip(size ** (1 / 3) / 2, 4, 12)), bulk_range(log_pt)
    nodes = low - np.log1p(np.linspace(0, 1, 3 * count) * math.expm1(-_WARP * (high - low))) / _WARP
    others = [column_basis(x, size, len(own)) for x, own in zip(given, labels)]
    return [cosine_basis(nodes, count, log_pt, symmetric=False), *others]


def start_parameters(jets: Jets, turn_on: bool) -> list[Parameter]:
    """The outputs of a `ResponseStart`, and perhaps a turn-on's."""
    low, median, high = np.quantile(np.log(jets.response), [0.1, 0.5, 0.9])
    width = max((high - low) / 2.56 or float(np.log(jets.response).std()), 1e-5)
    offset = 0.25 * width * math.exp(median)
    return [
        Parameter(median, 1.0, 0.25 * width, 1.0, 0.4, leading=True),
        Parameter(math.log(width), 2.0, 0.15, 0.7, 0.25),
        Parameter(0.0, 0.5, 0.03, 0.4, 0.15),
        Parameter(math.log(0.2), 2.0, 0.15, 0.4, 0.15),
        Parameter(0.0, offset, offset, 0.4, 0.15, is_offset=True),
        *(turn_on_parameters(jets, jets.turn_on_unit) if turn_on else []),
    ]


def turn_on_parameters(jets: Jets, unit: Array | float, width: float = 0.12) -> list[Parameter]:
    """The logs of a turn-on's middle, and of its width over that. It is first sought among the softest jets."""
    return [Parameter(math.log(np.quantile(jets.reco / unit, 0.03)), 0.5), Parameter(math.log(width), 0.7)]


@dataclass(frozen=True, eq=False)
class StartLikelihood:
    """The density of the jets that were selected. Two parameters beyond the start's own are a turn-on, which is
    measured in `unit`. `typical` is the log of a typical response."""

    jets: Jets
    typical: float
    softness: Array
    unit: Array | float = 1.0

    @classmethod
    def of(cls, jets: Jets, bases: Sequence[Basis], parameters: Sequence[Parameter]) -> "StartLikelihood":
        soft = softness(bases[0].nodes, jets.predictors[0])
        return cls(jets.unrounded(), parameters[0].baseline, soft, jets.turn_on_unit)

    def __call__(self, parameters: Array) -> tuple[Array, Array, Array]:
        curves = Curves.of(parameters, self.softness)
        skew, tail, y = curves.shape.skew, curves.shape.tail, (self.jets.response - curves.location) / curves.scale
        z, gradient = curves.shape.score_and_gradient(y)
        line = 1 + skew * y
        slope_squared = line * line + tail * y * y
        bend = (skew * line + tail * y) / slope_squared
        log_density = -(z * z + np.log(slope_squared)) / 2 - np.log(curves.scale) - LOG_ROOT_TWO_PI
        scores = np.zeros_like(parameters)
        scores[:4] = [bend, bend * y - 1, -line * y / slope_squared, -y * y / (2 * slope_squared)]
        scores[:4] -= z * gradient
        if len(parameters) > _OUTPUTS:
            log_density += self._turn_on(curves, parameters, scores)
        else:
            z, gradient = curves.score_and_gradient(self.jets.least_response)
            log_efficiency = log_ndtr(-z)
            scores[:4] += gradient * normal_density_over(z, log_efficiency)
            log_density -= log_efficiency
        # From location, log scale and tail to the parameters.
        scores[4] = scores[0] * self.softness / curves.scale
        scores[0] = scores[0] * (curves.location - parameters[4] * self.softness) / curves.scale + scores[1]
        scores[3] *= tail
        floor = _LOG_FLOOR - self.typical
        scores *= expit(log_density - floor)
        return np.logaddexp(log_density, floor), scores, scores

    def _turn_on(self, curves: Curves, parameters: Array, scores: Array) -> Array:
        """The log of each jet's chance of being kept, over that chance's mean. Its derivatives go into `scores`."""
        middle = np.exp(np.clip(parameters[-2], -200, 200)) * self.unit / self.jets.gen
        ratio = np.exp(np.clip(parameters[-1], *_WIDTH_LIMITS))
        width, own = middle * ratio, (self.jets.response / middle - 1) / ratio
        log_kept = log_ndtr(np.maximum(own, -REACH))
        scores[-2:] -= (own > -REACH) * normal_density_over(own, log_kept) * np.array([own + 1 / ratio, own])

        near = np.flatnonzero(ndtr(curves.score(np.maximum(middle + 2 * width, self.jets.least_response))) > _NO_LOSS)
        curves, middle, width = Curves.of(parameters[:, near], self.softness[near]), middle[near], width[near]
        cut = self.jets.least_response[near]
        least, (z, gradient) = np.maximum((cut - middle) / width, -REACH), curves.score_and_gradient(cut)
        breadth = np.median(width / curves.scale) if len(near) else 1
        # The mean chance is that of passing a threshold which is normal, but no lower than the sharp cut.
        shares, nodes = threshold_nodes(least, _NODES * int(np.clip(np.round(breadth), 1, 4)))
        efficiency, slopes = ndtr(least) * ndtr(-z), np.zeros((len(scores), len(near)))
        slopes[:4] = ndtr(least) * normal_density_over(z, 0) * gradient
        for share, node in zip(shares, nodes):
            threshold = middle + width * node
            z, gradient = curves.score_and_gradient(threshold)
            efficiency += share * ndtr(-z)
            pull = share * normal_density_over(z, 0) * gradient
            slopes[:4] += pull
            # Raising a threshold is lowering the curve.
            slopes[-2:] -= pull[0] / curves.scale * np.array([threshold, width * node])
        efficiency = np.maximum(efficiency, 1e-200)
        scores[:, near] += slopes / efficiency
        log_kept[near] -= np.log(efficiency)
        return np.asarray(log_kept)
