"""The start: an S_U curve for the response, whose four parameters are tables over the predictors."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np

from copulorpe.johnson.shape import LOG_ROOT_TWO_PI, Shape
from copulorpe.numerics.arrays import Array, along
from copulorpe.response.mesh import locate
from copulorpe.storage.model_file import stored

_LIMITS = np.array([[-200.0, -12.0, -2.0, -9.0], [200.0, 3.0, 2.0, 2.0]])


@dataclass(frozen=True, eq=False)
class Curves:
    """A curve for each of some jets."""

    location: Array
    scale: Array
    shape: Shape

    @classmethod
    def of(cls, parameters: Sequence[Array]) -> "Curves":
        log_median, log_width, skew, log_tail = parameters
        return cls(np.exp(log_median), np.exp(log_median + log_width), Shape(skew, np.exp(log_tail)))

    def score(self, response: Array) -> Array:
        return self.shape.score_and_slope((response - self.location) / self.scale)[0]

    def score_and_logpdf(self, response: Array) -> tuple[Array, Array]:
        z, slope = self.shape.score_and_slope((response - self.location) / self.scale)
        return z, -z * z / 2 - LOG_ROOT_TWO_PI - np.log(slope * self.scale)

    def value(self, z: Array) -> Array:
        return self.location + self.scale * self.shape.value(z)


@stored("response_start")
@dataclass(frozen=True, eq=False)
class ResponseStart:
    """Log location, log (scale / location), skew and log tail at the predictors' `nodes`, as a sum of `parts`.

    A part has an axis for those four parameters, then one for each predictor, of length 1 if it is ignored.
    """

    nodes: tuple[Array, ...]
    parts: tuple[Array, ...]
    degrees_of_freedom: float

    @cached_property
    def parameters(self) -> Array:
        total = reduce(np.add, self.parts)
        return np.clip(total, *(along(limit, 0, total.ndim) for limit in _LIMITS))

    def at(self, predictors: Sequence[Array]) -> Curves:
        stencil = locate(self.nodes, predictors, len(predictors[0]))
        return Curves.of([stencil.read(table) for table in self.parameters])
