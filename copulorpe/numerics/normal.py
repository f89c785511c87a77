"""The normal CDF and its inverse, for use inside compiled loops, where SciPy's cannot be cached."""

import math

import numpy as np
from scipy.special import ndtri

from copulorpe.numerics.arrays import compiled

# The quantile is smooth in r = sqrt(-2 log p), so cubics through a short table give it to 1e-9.
_FIRST, _STEP = math.sqrt(2 * math.log(2)), 1 / 64
_RADII = _FIRST + _STEP * np.arange(2320)
_SCORES = ndtri(np.exp(-(_RADII**2) / 2))
_SLOPES = -_STEP * _RADII * math.sqrt(2 * math.pi) * np.exp((_SCORES**2 - _RADII**2) / 2)


@compiled
def normal_cdf(z: float) -> float:
    return math.erfc(-z / math.sqrt(2)) / 2


@compiled(fastmath=True)
def normal_quantile(level: float) -> float:
    place = max(math.sqrt(-2 * math.log(max(min(level, 1 - level), 1e-300))) - _FIRST, 0.0) / _STEP
    k = int(place)
    t, rise = place - k, _SCORES[k + 1] - _SCORES[k]
    score = _SCORES[k] + t * (rise + (1 - t) * ((1 - t) * (_SLOPES[k] - rise) - t * (_SLOPES[k + 1] - rise)))
    return score if level < 0.5 else -score
