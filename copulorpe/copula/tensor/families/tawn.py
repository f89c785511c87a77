"""Tawn's (1988) asymmetric logistic copula, for pairs whose two columns are not exchangeable."""

import math

import numpy as np

from copulorpe.copula.tensor.families.family import PairFamily, log_sum
from copulorpe.copula.tensor.lattice import Lattice
from copulorpe.numerics.arrays import Array


def _log_density(lattice: Lattice, i: Array, j: Array, tau: float, first: float, second: float) -> Array:
    """`first` and `second` say how much of each column is independent of the other. As they fall, this is Gumbel's.

    With x = -log u and y = -log v, -log C = (1 - a) x + (1 - b) y + r, where r^theta = (a x)^theta + (b y)^theta.
    """
    total = 1 + math.exp(first) + math.exp(second)
    a, b = (1 / (1 + (1 / tau - 1) * math.exp(odds) / total) for odds in (first, second))
    theta = total / (1 - tau)
    x = -np.log(lattice.centres)
    log_x = np.log(a * x)[i]
    log_y = np.log(b * x)[j]
    log_radius = log_sum(theta * log_x, theta * log_y) / theta
    # The derivatives of the radius by x and by y.
    p = a * np.exp((theta - 1) * (log_x - log_radius))
    q = b * np.exp((theta - 1) * (log_y - log_radius))
    radius = np.exp(log_radius)
    return (a * x)[i] + (b * x)[j] - radius + np.log((1 - a + p) * (1 - b + q) + (theta - 1) * p * q / radius)


FAMILIES = (PairFamily("tawn", _log_density, (-1.5, -1.5), has_tail=True),)
