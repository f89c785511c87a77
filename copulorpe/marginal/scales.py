"""The scales on which a start's shape is drawn. Each is standardised, so fits are blind to units."""

from dataclasses import dataclass, replace

import numpy as np

from copulorpe.marginal.summary import Summary
from copulorpe.numerics.arrays import Array
from copulorpe.variables.support import Interval

# Seen from farther than this many interquartile ranges, a bound does not shape the data.
_NEAR = 20


@dataclass(frozen=True)
class Scale:
    """z = (link(x) - centre) / spread, where the link is x, log(x - low), a logit, or an inverse sinh."""

    link: str
    low: float
    high: float
    centre: float = 0.0
    spread: float = 1.0

    def __call__(self, x: Array) -> Array:
        if self.link == "asinh":
            x = np.arcsinh((2 * x - self.low - self.high) / (self.high - self.low))
        elif self.link != "linear":
            with np.errstate(divide="ignore"):
                x = np.log(x - self.low) - (np.log(self.high - x) if self.link == "logit" else 0)
        return (x - self.centre) / self.spread

    def slope(self, x: Array) -> Array | float:
        if self.link == "linear":
            return 1 / self.spread
        if self.link == "asinh":
            return 2 / (self.spread * np.hypot(2 * x - self.low - self.high, self.high - self.low))
        return (1 / (x - self.low) + (1 / (self.high - x) if self.link == "logit" else 0)) / self.spread


def should_mirror(summary: Summary, support: Interval) -> bool:
    """Whether the nearer bound is the upper or, if neither is near, the longer tail is the lower."""
    tenth, lower, median, upper, ninetieth = summary.quantile([0.1, 0.25, 0.5, 0.75, 0.9])
    below, above = median - support[0], support[1] - median
    if min(below, above) <= _NEAR * (upper - lower):
        return bool(above < below)
    return bool(ninetieth - median < median - tenth)


def scales_for(summary: Summary, support: Interval) -> dict[str, Scale]:
    """The scales that suit a support, for data that need no mirroring."""
    low, high = support
    quartiles = summary.quantile([0.25, 0.5, 0.75])
    # Data piled on a bound have a quartile there, where a logarithm fails.
    quartiles = np.clip(quartiles, low + 1e-100 * np.ptp(quartiles), np.nextafter(high, low))
    quartiles[0] = max(quartiles[0], np.nextafter(low, high))
    median, width = quartiles[1], quartiles[2] - quartiles[0]

    def standardised(scale: Scale) -> Scale:
        lower, middle, upper = scale(quartiles)
        return replace(scale, centre=middle, spread=(upper - lower) / 1.349)

    scales = {"linear": standardised(Scale("linear", low, high))}
    if median - low > _NEAR * width:
        return scales | {"asinh": standardised(Scale("asinh", median - width, median + width))}
    scales |= {"distance": Scale("linear", low, high, low, median - low), "log": standardised(Scale("log", low, high))}
    if high - median <= _NEAR * width:
        scales |= {
            "unit": Scale("linear", low, high, low, high - low),
            "logit": standardised(Scale("logit", low, high)),
        }
    return scales
