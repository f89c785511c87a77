"""A systematic variation: the response with another scale and another resolution."""

import math
from dataclasses import dataclass

import numpy as np

from copulorpe.errors import InputError
from copulorpe.numerics.arrays import Array
from copulorpe.response.start import Curves
from copulorpe.storage.records import stored

# A factor beyond these is likelier a percentage, or a shift, than a variation.
_LEAST_FACTOR, _MOST_FACTOR = 0.2, 5.0
_TINY = 1e-30


@stored("response_variation")
@dataclass(frozen=True)
class Variation:
    """A response r becomes scale * m * (r / m) ** resolution, where m is its median.

    A power widens the response as a stretch about m would, and keeps it positive.
    """

    scale: float
    resolution: float

    @classmethod
    def checked(cls, scale: object, resolution: object) -> "Variation":
        return cls(_checked_factor("scale", scale), _checked_factor("resolution", resolution))

    def after(self, earlier: "Variation | None") -> "Variation":
        """The one variation that does both."""
        if earlier is None:
            return self
        return Variation(self.scale * earlier.scale, self.resolution * earlier.resolution)

    def __str__(self) -> str:
        return f"scale times {self.scale:g}, resolution times {self.resolution:g}"


@dataclass(frozen=True, eq=False)
class VariedCurves:
    """`Curves` of the varied response. `median` is each jet's, before the variation."""

    curves: Curves
    median: Array
    variation: Variation

    def score(self, response: Array) -> Array:
        return self.curves.score(self._nominal(response))

    def score_and_logpdf(self, response: Array) -> tuple[Array, Array]:
        z, log_density = self.curves.score_and_logpdf(self._nominal(response))
        power = 1 / self.variation.resolution
        log_slope = math.log(power / self.variation.scale) + (power - 1) * np.log(self._relative(response))
        return z, log_density + log_slope

    def value(self, z: Array) -> Array:
        relative = np.maximum(self.curves.value(z), 0) / self.median
        return np.asarray(self.variation.scale * self.median * relative**self.variation.resolution)

    def _relative(self, response: Array) -> Array:
        """A varied response over its median."""
        return np.maximum(response / (self.variation.scale * self.median), _TINY)

    def _nominal(self, response: Array) -> Array:
        """What a varied response was before."""
        return np.asarray((response > 0) * self.median * self._relative(response) ** (1 / self.variation.resolution))


def _checked_factor(name: str, value: object) -> float:
    is_number = isinstance(value, int | float | np.integer | np.floating) and not isinstance(value, bool)
    factor = float(value) if is_number else math.nan  # type: ignore[arg-type]
    if not _LEAST_FACTOR <= factor <= _MOST_FACTOR:
        shown = "an array" if np.ndim(value) else repr(value)  # type: ignore[arg-type]
        raise InputError(
            f"{name} is {shown}; give one factor from {_LEAST_FACTOR:g} to {_MOST_FACTOR:g}, such as 1.02 for 2% more"
        )
    return factor
