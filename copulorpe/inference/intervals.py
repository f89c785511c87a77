"""The interval of an estimate, from its replicates."""

import numpy as np
from scipy.special import stdtrit

from copulorpe.distributions.bootstrap import error
from copulorpe.numerics.arrays import Array

# A skewed statistic's longer side is stretched by at most 1 / (1 - this).
_MOST_STRETCH = 0.6


def interval(estimate: Array, replicas: Array, level: float, widening: float = 1.0) -> tuple[Array, Array]:
    """The lower and the upper limit of each estimate. `replicas` has shape (replicates, *estimate.shape).

    The interval reaches t errors to each side, with Student's t for the number of replicates. Two things change it:

    - Skew. A sample with few extreme rows gives both a low shortfall and a small error. As in Efron's accelerated
      bootstrap, the error is taken to grow by k for each unit that the truth lies beyond the estimate, and the limit
      solves ``reach = t (error + k reach)``. For a mean under exponential weights, k is a quarter of the skewness.
      The other side is shortened likewise, but only for the skewness beyond twice its own standard error.
    - Bias. Replicates are smoothed more than the estimate is, so their mean shows which way smoothing moves it.
      The opposite side is lengthened by as much.

    An interval does not pass 0 or 1 unless a replicate does, so that a probability stays one.
    """
    t = widening * stdtrit(len(replicas), (1 + level) / 2)
    reach = t * error(estimate, replicas)
    skewness = _skewness(replicas)
    longer = 1 / (1 - np.minimum(t * np.abs(skewness) / 4, _MOST_STRETCH))
    clear_skewness = np.maximum(np.abs(skewness) - 2 * np.sqrt(6 / len(replicas)), 0)
    shorter = 1 / (1 + np.minimum(t * clear_skewness / 4, _MOST_STRETCH))
    bias = replicas.mean(axis=0) - estimate
    lower = estimate - reach * np.where(skewness < 0, longer, shorter) - np.maximum(bias, 0)
    upper = estimate + reach * np.where(skewness < 0, shorter, longer) - np.minimum(bias, 0)

    least = np.minimum(replicas.min(axis=0), estimate)
    most = np.maximum(replicas.max(axis=0), estimate)
    floor = np.where(least >= 0, 0, -np.inf)
    ceiling = np.where((least >= 0) & (most <= 1), 1, np.where(most <= 0, 0, np.inf))
    return np.maximum(lower, floor), np.minimum(upper, ceiling)


def _skewness(replicas: Array) -> Array:
    deviations = replicas - replicas.mean(axis=0)
    spread = deviations.std(axis=0)
    return np.asarray(np.mean((deviations / np.where(spread > 0, spread, 1)) ** 3, axis=0))
