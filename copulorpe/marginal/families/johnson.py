"""Johnson's curves as automatic starts, with parameters that may be any real numbers."""

from collections.abc import Callable

import numpy as np
from scipy.special import expit, ndtr

from copulorpe.johnson.shape import bounded_score, normal_density_over, unbounded_score
from copulorpe.marginal.families.family import Family, shifted
from copulorpe.numerics.arrays import Array


def _unbounded(y: Array, log_rate: Array, lean: Array) -> tuple[Array, Array]:
    return unbounded_score(y, np.exp(log_rate), expit(2 * lean), expit(-2 * lean))


def _bounded(y: Array, log_left: Array, log_right: Array | float = -np.inf) -> tuple[Array, Array]:
    """The ends lie at -1 / left and 1 / right."""
    left, right = np.exp(log_left), np.exp(log_right)
    return bounded_score(y, rate := left + right, left / rate, right / rate)


def _family(name: str, scale: str, score_of: Callable[..., tuple[Array, Array]], *initial: float) -> Family:
    def pdf(y: Array, *shape: Array) -> Array:
        score, slope = score_of(y, *shape)
        return normal_density_over(score, 0.0) / slope

    return shifted(name, scale, lambda y, *shape: ndtr(-score_of(y, *shape)[0]), pdf, *initial)


FAMILIES = (
    _family("Johnson SU", "linear", _unbounded, -0.7, 0.0),
    _family("Johnson SL", "linear", _bounded, -1.8),
    _family("Johnson SB", "linear", _bounded, -1.5, -2.0),
    _family("log Johnson SU", "log", _unbounded, -0.7, 0.0),
)
