"""Johnson's curves as automatic starts, with parameters that may be any real numbers."""

from collections.abc import Callable

import numpy as np
from scipy.special import ndtr

from copulorpe.marginal.families.classic import normal_pdf
from copulorpe.marginal.families.family import Family, ScaleName, shifted
from copulorpe.numerics.arrays import Array


def _unbounded(y: Array, log_rate: Array, lean: Array) -> tuple[Array, Array]:
    """The normal score z and dy/dz. The prior keeps the rate off 0, so the plain formula has digits enough."""
    rate, stretch = np.exp(log_rate), np.cosh(lean)
    angle = np.arcsinh(rate * stretch * y + np.sinh(lean))
    return (angle - lean) / rate, np.cosh(angle) / stretch


def _bounded(y: Array, log_left: Array, log_right: Array | float = -np.inf) -> tuple[Array, Array]:
    """The same for a curve whose ends lie at -1 / left and 1 / right."""
    left, right = np.exp(log_left), np.exp(log_right)
    above, below = np.maximum(1 + left * y, 0), np.maximum(1 - right * y, 0)
    return np.log(above / below) / (left + right), above * below


def _family(name: str, scale: ScaleName, score_of: Callable[..., tuple[Array, Array]], *initial: float) -> Family:
    def pdf(y: Array, *shape: Array) -> Array:
        score, slope = score_of(y, *shape)
        return normal_pdf(score) / slope

    return shifted(name, scale, lambda y, *shape: ndtr(-score_of(y, *shape)[0]), pdf, *initial)


FAMILIES = (
    _family("Johnson SU", "linear", _unbounded, -0.7, 0.0),
    _family("Johnson SL", "linear", _bounded, -1.8),
    _family("Johnson SB", "linear", _bounded, -1.5, -2.0),
    _family("log Johnson SU", "log", _unbounded, -0.7, 0.0),
)
