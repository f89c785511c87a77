"""The parametric shapes that an automatic start is drawn from, with unconstrained parameters."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from copulorpe.numerics.arrays import Array

Function = Callable[..., Any]


@dataclass(frozen=True)
class Family:
    """`sf` and `pdf` take z on the named scale, then the parameters, all of which broadcast."""

    name: str
    scale: str
    sf: Function
    pdf: Function
    initial: tuple[float, ...]


def _normal_sf(z: Array) -> Array:
    return special.ndtr(-z)


def _normal_pdf(z: Array) -> Array:
    return np.exp(-z * z / 2) / np.sqrt(2 * np.pi)


def _student_sf(z: Array, log_df: Array) -> Array:
    return special.stdtr(np.exp(log_df), -z)


def student_pdf(z: Array, log_df: Any) -> Array:
    df = np.exp(log_df)
    return np.exp(-(df + 1) / 2 * np.log1p(z * z / df) - special.betaln(0.5, df / 2)) / np.sqrt(df)


def _power_sf(z: Array, log_power: Array) -> Array:
    power = np.exp(log_power)
    tail = special.gammaincc(1 / power, np.abs(z) ** power / 2) / 2
    return np.where(z > 0, tail, 1 - tail)


def _power_pdf(z: Array, log_power: Array) -> Array:
    power = np.exp(log_power)
    return np.exp(-(np.abs(z) ** power) / 2 - special.gammaln(1 + 1 / power)) / 2 ** (1 + 1 / power)


def _gamma_sf(t: Array, log_shape: Any) -> Array:
    """With unit mean."""
    return special.gammaincc(np.exp(log_shape), np.exp(log_shape) * np.maximum(t, 0))


def _gamma_pdf(t: Array, log_shape: Any) -> Array:
    shape = np.exp(log_shape)
    return np.where(t > 0, np.exp(shape * (log_shape - t) + (shape - 1) * np.log(t) - special.gammaln(shape)), 0)


def _beta_pdf(t: Array, log_a: Array, log_b: Array) -> Array:
    a, b = np.exp(log_a), np.exp(log_b)
    return np.exp((a - 1) * np.log(t) + (b - 1) * np.log1p(-np.minimum(t, 1 - 2e-16)) - special.betaln(a, b))


# Johnson's maps to a normal score, written to pass through 0 with unit slope: the parameters then stay
# apart near the normal limit. Each returns the score and its slope.
def _unbounded(z: Array, log_bend: Array, skew: Array) -> tuple[Array, Array]:
    bend = np.exp(log_bend)
    inner = bend * z * np.cosh(skew) + np.sinh(skew)
    return (np.arcsinh(inner) - skew) / bend, np.cosh(skew) / np.hypot(1, inner)


def _bounded(z: Array, log_left: Array, log_right: Any = -40.0) -> tuple[Array, Array]:
    left, right = np.exp(log_left), np.exp(log_right)
    below, above = np.clip(1 + left * z, 1e-100, 1e100), np.clip(1 - right * z, 1e-100, 1e100)
    return np.log(below / above) / (left + right), 1 / (below * above)


def _johnson(score: Function) -> tuple[Function, Function]:
    def pdf(z: Array, *shape: Array) -> Array:
        normal, slope = score(z, *shape)
        return _normal_pdf(normal) * slope

    return lambda z, *shape: _normal_sf(score(z, *shape)[0]), pdf


def _shifted(name: str, scale: str, sf: Function, pdf: Function, *shape: float) -> Family:
    """A shape with a free location and width."""
    return Family(
        name,
        scale,
        lambda z, place, log_width, *shape: sf((z - place) / np.exp(log_width), *shape),
        lambda z, place, log_width, *shape: pdf((z - place) / np.exp(log_width), *shape) / np.exp(log_width),
        (0.0, 0.0, *shape),
    )


def _anchored(name: str, sf: Function, pdf: Function, *shape: float) -> Family:
    """A shape that begins at the lower bound, with a free width."""
    free = _shifted(name, "distance", sf, pdf)
    sf, pdf = (partial(lambda f, t, *rest: f(t, 0.0, *rest), f) for f in (free.sf, free.pdf))
    return Family(name, "distance", sf, pdf, (0.3, *shape))


_LOGISTIC = (lambda z: special.expit(-z), lambda z: special.expit(z) * special.expit(-z))
_SMALLEST = (lambda z: np.exp(-np.exp(z)), lambda z: np.exp(z - np.exp(z)))
_LARGEST = (lambda z: -np.expm1(-np.exp(-z)), lambda z: np.exp(-z - np.exp(-z)))
_LOMAX = (
    lambda t, k: np.exp(-np.exp(k) * np.log1p(t * np.exp(-k))),
    lambda t, k: np.exp(-(np.exp(k) + 1) * np.log1p(t * np.exp(-k))),
)

FAMILIES = (
    _shifted("normal", "linear", _normal_sf, _normal_pdf),
    _shifted("Student", "linear", _student_sf, student_pdf, 1.5),
    _shifted("exponential power", "linear", _power_sf, _power_pdf, 0.7),
    _shifted("Johnson SU", "linear", *_johnson(_unbounded), -0.7, 0.0),
    _shifted("Johnson SL", "linear", *_johnson(_bounded), -1.8),
    _shifted("Johnson SB", "linear", *_johnson(_bounded), -1.5, -2.0),
    _shifted("lognormal", "log", _normal_sf, _normal_pdf),
    _shifted("log-logistic", "log", *_LOGISTIC),
    _shifted("Weibull", "log", *_SMALLEST),
    _shifted("Frechet", "log", *_LARGEST),
    _shifted("log Johnson SU", "log", *_johnson(_unbounded), -0.7, 0.0),
    _shifted("logit-normal", "logit", _normal_sf, _normal_pdf),
    _anchored("exponential", lambda t: np.exp(-t), lambda t: np.exp(-t)),
    _anchored("half-normal", _normal_sf, _normal_pdf),
    _anchored("gamma", _gamma_sf, _gamma_pdf, 0.7),
    _anchored("Lomax", *_LOMAX, 1.0),
    Family("uniform", "unit", lambda t: 1 - t, np.ones_like, ()),
    Family("beta", "unit", lambda t, a, b: special.betainc(np.exp(b), np.exp(a), 1 - t), _beta_pdf, (0.4, 0.7)),
)
