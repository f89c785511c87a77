"""The textbook families, with parameters that may be any real numbers."""

from typing import Any

import numpy as np
from scipy import special

from copulorpe.marginal.families.family import Family, anchored, shifted
from copulorpe.numerics.arrays import Array


def _normal_sf(z: Array) -> Array:
    return special.ndtr(-z)


def normal_pdf(z: Array) -> Array:
    return np.exp(-z * z / 2) / np.sqrt(2 * np.pi)


def _student_sf(z: Array, log_df: Array) -> Array:
    return special.stdtr(np.exp(log_df), -z)


def student_pdf(z: Array, log_df: Any) -> Array:
    df = np.exp(log_df)
    return np.exp(-(df + 1) / 2 * np.log1p(z * z / df) - special.betaln(0.5, df / 2)) / np.sqrt(df)


def _power_sf(z: Array, log_power: Array) -> Array:
    power = np.exp(log_power)
    # SciPy's complement is ten times as slow here, and the likelihood does not need its last digits.
    tail = (1 - special.gammainc(1 / power, np.abs(z) ** power / 2)) / 2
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


_SMALLEST = (lambda z: np.exp(-np.exp(z)), lambda z: np.exp(z - np.exp(z)))
_LOMAX = (
    lambda t, k: np.exp(-np.exp(k) * np.log1p(t * np.exp(-k))),
    lambda t, k: np.exp(-(np.exp(k) + 1) * np.log1p(t * np.exp(-k))),
)

FAMILIES = (
    shifted("normal", "linear", _normal_sf, normal_pdf),
    shifted("Student", "linear", _student_sf, student_pdf, 1.5),
    shifted("exponential power", "linear", _power_sf, _power_pdf, 0.7),
    shifted("lognormal", "log", _normal_sf, normal_pdf),
    shifted("Weibull", "log", *_SMALLEST),
    anchored("exponential", lambda t: np.exp(-t), lambda t: np.exp(-t)),
    anchored("half-normal", _normal_sf, normal_pdf),
    anchored("gamma", _gamma_sf, _gamma_pdf, 0.7),
    anchored("Lomax", *_LOMAX, 1.0),
    Family("uniform", "unit", lambda t: 1 - t, np.ones_like, ()),
    Family("beta", "unit", lambda t, a, b: special.betainc(np.exp(b), np.exp(a), 1 - t), _beta_pdf, (0.4, 0.7)),
)
