"""The Johnson shape that has a given skewness and kurtosis."""

import math
from collections.abc import Callable

from scipy.optimize import brentq

from copulorpe.errors import InputError
from copulorpe.johnson.shape import Shape

# Nearer than this to the lognormal line, the quadrature cannot tell the sides apart.
_ON_THE_LINE = 1e-11
_MAX_RATE = {"su": 5.0, "sb": 200.0}


def lognormal_shape(skewness: float) -> Shape:
    # The root of the cubic skewness = v^3 + 3 v, where v^2 = exp(skew^2) - 1.
    variation = 2 * math.sinh(math.asinh(skewness / 2) / 3)
    return Shape(math.copysign(math.sqrt(math.log1p(variation**2)), skewness), 0.0)


def shape_with(skewness: float, kurtosis: float) -> Shape:
    """Two nested searches, each monotone: the rate sets the kurtosis, and at each rate the lean sets the skewness."""
    if not kurtosis > skewness**2 + 1:
        raise InputError(
            f"no density has skewness {skewness:g} and kurtosis {kurtosis:g}: the kurtosis must exceed "
            f"skewness^2 + 1 = {skewness**2 + 1:g} (a normal's is 3, so add 3 to an excess kurtosis)"
        )
    lognormal = lognormal_shape(skewness)
    w = math.exp(lognormal.rate**2)
    line = w**4 + 2 * w**3 + 3 * w**2 - 3
    if abs(kurtosis - line) <= _ON_THE_LINE * line:
        return lognormal
    family, side = ("su", 1) if kurtosis > line else ("sb", -1)

    def at_rate(rate: float) -> Shape:
        def excess(lean: float) -> float:
            return _leaning(family, rate, lean).moments()[2] - abs(skewness)

        limit = min(40 + 4 * rate**2, 40 + 12 * rate, 600)
        return _leaning(family, rate, _rising_root(excess, 0.0, limit) if skewness else 0.0)

    def overshoot(rate: float) -> float:
        return side * ((at_rate(rate).moments()[3] if rate > lognormal.rate else line) - kurtosis)

    shape = at_rate(_rising_root(overshoot, lognormal.rate, _MAX_RATE[family]))
    reached = shape.moments()
    if not (math.isclose(reached[3], kurtosis, rel_tol=1e-7) and abs(reached[2] - abs(skewness)) < 1e-6 * reached[3]):
        raise InputError(
            f"skewness {skewness:g} and kurtosis {kurtosis:g} are too extreme for a Johnson curve in double "
            f"precision; give a kurtosis nearer to {line:g}"
        )
    return Shape(math.copysign(shape.skew, skewness), shape.tail)


def _leaning(family: str, rate: float, lean: float) -> Shape:
    """Symmetric at lean 0, and lognormal as the lean grows."""
    gap = (rate / math.cosh(lean / 2)) ** 2
    return Shape(rate * math.tanh(lean / 2), gap if family == "su" else -gap / 2)


def _rising_root(function: Callable[[float], float], low: float, limit: float) -> float:
    """Where a rising function crosses zero above `low`, or the nearer end if it does not before `limit`."""
    if function(low) >= 0:
        return low
    high = low + 0.5
    while function(high) < 0:
        if high >= limit:
            return high
        low, high = high, min(2 * high, limit)
    return float(brentq(function, low, high, xtol=1e-14, rtol=1e-14))
