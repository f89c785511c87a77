"""The weight functions that localise the expansion."""

import math
from typing import Literal, get_args

import numpy as np

from copulorpe.numerics.arrays import Array
from copulorpe.variables.support import Interval

# The symmetric beta kernels are (1 - t^2)^power on |t| < 1.
BETA_POWERS = {"uniform": 0, "epanechnikov": 1, "biweight": 2, "triweight": 3, "quadweight": 4}
Kernel = Literal["uniform", "epanechnikov", "biweight", "triweight", "quadweight", "gaussian"]
Boundary = Literal["truncate", "fold"]
KERNELS = get_args(Kernel)

# Polynomials of degree 20 reach out to 9 sigma; NPStat cuts at the same place.
_GAUSSIAN_REACH = 12.0
# A weight folded more often than this is taken as flat.
_MAX_FOLDS = 64


def reach(kernel: str) -> float:
    """How many bandwidths from its centre the kernel ends."""
    return _GAUSSIAN_REACH if kernel == "gaussian" else 1.0


def spread(kernel: str) -> float:
    """The standard deviation of the kernel at unit bandwidth."""
    return 1.0 if kernel == "gaussian" else 1 / math.sqrt(2 * BETA_POWERS[kernel] + 3)


def profile(kernel: str, t: Array) -> Array:
    """The kernel at t bandwidths from its centre. It is not normalised: the polynomials absorb the scale."""
    inside = np.abs(t) <= reach(kernel)
    square = np.square(np.where(inside, t, 0))
    return inside * (np.exp(-square / 2) if kernel == "gaussian" else (1 - square) ** BETA_POWERS[kernel])


def local_weight(kernel: str, boundary: str, bandwidth: float, support: Interval, at: Array, offset: Array) -> Array:
    """The weight at `at + offset`, inside the support, of the expansion about `at`."""
    weight = profile(kernel, offset / bandwidth)
    if boundary == "truncate":
        return weight
    low, high = support
    folds = reach(kernel) * bandwidth / (high - low)
    if folds > _MAX_FOLDS:
        return np.ones_like(weight)
    for bound, other in ((low, high), (high, low)):
        if math.isinf(bound):
            continue
        # Reflect the point in this bound, then in the image of the other, and so on outwards.
        image, mirror = offset, bound - at
        for _ in range(max(1, math.ceil(folds))):
            image, mirror = 2 * mirror - image, mirror + (bound - other)
            weight = weight + profile(kernel, image / bandwidth)
    return weight


def fold_into(x: Array, support: Interval) -> Array:
    """Where finite x lands when the line is folded at the bounds."""
    low, high = support
    if math.isinf(high - low):
        return np.where(x < low, 2 * low - x, np.where(x > high, 2 * high - x, x))
    return high - np.abs((x - low) % (2 * (high - low)) - (high - low))
