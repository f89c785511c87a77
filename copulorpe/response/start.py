"""The start: an S_U curve for the square root of the response, whose parameters vary with the predictors.

A calorimeter counts quanta, so its response is nearer to symmetric under a square root than as it is. Under
a logarithm an S_U curve would have no mean.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from copulorpe.base.arrays import Array
from copulorpe.base.storage import stored
from copulorpe.johnson.shape import LOG_ROOT_TWO_PI, Shape
from copulorpe.response.mesh import locate


# Added under the square root, in medians, so that the density stays finite at a response of 0.
OFFSET = 0.25


@dataclass(frozen=True, eq=False)
class Curves:
    """A curve for each of some jets. `width` is the relative width of the response at its median."""

    median: Array
    width: Array
    shape: Shape

    @classmethod
    def of(cls, parameters: Sequence[Array]) -> "Curves":
        log_median, log_width, skew, log_tail = parameters
        return cls(np.exp(log_median), np.exp(log_width), Shape(skew, np.exp(log_tail)))

    def standardise(self, response: Array) -> tuple[Array, Array]:
        """The standard Johnson variable, and the root of which it is a linear function, 1 at the median."""
        root = np.sqrt((np.maximum(response, 0) / self.median + OFFSET) / (1 + OFFSET))
        return (root - 1) * (2 + 2 * OFFSET) / self.width, root

    def score(self, response: Array) -> Array:
        return self.shape.score_and_slope(self.standardise(response)[0])[0]

    def score_and_logpdf(self, response: Array) -> tuple[Array, Array]:
        y, root = self.standardise(response)
        z, slope = self.shape.score_and_slope(y)
        return z, -z * z / 2 - LOG_ROOT_TWO_PI - np.log(slope * root * self.width * self.median)

    def value(self, z: Array) -> Array:
        root = np.maximum(1 + self.shape.value(z) * self.width / (2 + 2 * OFFSET), 0)
        return self.median * (root * root * (1 + OFFSET) - OFFSET)


@stored
@dataclass(frozen=True, eq=False)
class ResponseStart:
    """`parameters` holds log median, log width, skew and log tail at the predictors' `nodes`."""

    nodes: tuple[Array, ...]
    parameters: Array
    degrees_of_freedom: float

    def at(self, predictors: Sequence[Array]) -> Curves:
        stencil = locate(self.nodes, predictors, len(predictors[0]))
        return Curves.of([stencil.read(table) for table in self.parameters])
