"""The elliptical and Archimedean pair copulas, as in Joe (2014), Dependence Modeling with Copulas."""

import math
from functools import cache, partial

import numpy as np
from scipy.special import stdtrit

from copulorpe.copula.tensor.families.family import PairFamily, log_sum
from copulorpe.copula.tensor.lattice import Lattice
from copulorpe.numerics.arrays import Array

# Student's quantiles are slow, so they are kept for steps of log(df) this long, and interpolated.
_DF_STEP = 0.125
# With fewer degrees of freedom the copula is a cross, which a mixture fits better.
_LEAST_DF = 1.8


def _gaussian(lattice: Lattice, i: Array, j: Array, tau: float) -> Array:
    rho = math.sin(tau * math.pi / 2)
    x = lattice.scores[i]
    y = lattice.scores[j]
    return (y * y - (y - rho * x) ** 2 / (1 - rho**2) - math.log(1 - rho**2)) / 2


@cache
def _student_scores(lattice: Lattice, step: int) -> Array:
    return np.arcsinh(stdtrit(_LEAST_DF + math.exp(step * _DF_STEP), lattice.centres))


def _student(lattice: Lattice, i: Array, j: Array, tau: float, log_excess: float) -> Array:
    """`log_excess` is the logarithm of the degrees of freedom beyond the least."""
    rho = math.sin(tau * math.pi / 2)
    df = _LEAST_DF + math.exp(log_excess)
    step, across = divmod(log_excess / _DF_STEP, 1)
    scores = np.sinh((1 - across) * _student_scores(lattice, step) + across * _student_scores(lattice, step + 1))
    constant = (math.lgamma(df / 2 + 1) + math.lgamma(df / 2)) / 2 - math.lgamma((df + 1) / 2)
    margin = constant + (df + 1) / 2 * np.log1p(scores**2 / df) - math.log(1 - rho**2) / 4
    x = scores[i]
    y = scores[j]
    return margin[i] + margin[j] - (df / 2 + 1) * np.log(1 + (x * x + (y - rho * x) ** 2 / (1 - rho**2)) / df)


def _bb1(lower_share: float, lattice: Lattice, i: Array, j: Array, tau: float) -> Array:
    """Joe's BB1, which runs from Gumbel (no share for the lower tail) to Clayton (all of it).

    C(u, v) = (1 + r)^(-1 / theta), with the radius r = ((u^-theta - 1)^delta + (v^-theta - 1)^delta)^(1 / delta).
    """
    theta = max(2 * ((1 - tau) ** -lower_share - 1), 1e-7)
    delta = (1 - tau) ** (lower_share - 1)
    power = -theta * np.log(lattice.centres)
    generator = power + np.log(-np.expm1(-power))
    margin = (delta - 1) * generator + power * (1 + 1 / theta)
    total = log_sum(delta * generator[i], delta * generator[j]) / delta
    # `total` is the log of the radius. The part of it that would overflow is added back as `beyond`.
    radius = np.exp(np.minimum(total, 600))
    bracket = np.log(theta * (delta - 1) + (theta * delta + 1) * radius)
    beyond = np.maximum(total - 600, 0) * (1 + 1 / theta)
    return margin[i] + margin[j] + (1 - 2 * delta) * total - (2 + 1 / theta) * np.log(1 + radius) + bracket - beyond


def _frank(lattice: Lattice, i: Array, j: Array, tau: float) -> Array:
    # This is close to the theta whose Kendall's tau is `tau`, which has no closed form. So it is for Joe's copula.
    theta = tau / (1 - tau) * (4 + 5 * (1 - tau) ** 1.55)
    falling = np.exp(-theta * lattice.centres)
    rest = -np.expm1(-theta * lattice.centres[::-1])
    divisor = falling[i] * -np.expm1(-theta * lattice.centres)[j] + (falling * rest)[j]
    return (
        math.log(-theta * math.expm1(-theta)) - theta * (lattice.centres[i] + lattice.centres[j]) - 2 * np.log(divisor)
    )


def _joe(lattice: Lattice, i: Array, j: Array, tau: float) -> Array:
    theta = 1 + tau * (1.72 + 0.28 * tau) / (1 - tau)
    # The lattice is symmetric, so these are the logs of 1 - u.
    logs = np.log(lattice.centres[::-1])
    total = log_sum(theta * logs[i], theta * logs[j] + np.log(-np.expm1(theta * logs))[i])
    return (1 / theta - 2) * total + (theta - 1) * (logs[i] + logs[j]) + np.log(theta - 1 + np.exp(total))


def _free_bb1(lattice: Lattice, i: Array, j: Array, tau: float, log_odds: float) -> Array:
    return _bb1(1 / (1 + math.exp(-log_odds)), lattice, i, j, tau)


FAMILIES = (
    PairFamily("gaussian", _gaussian),
    PairFamily("student", _student, (1.5,)),
    PairFamily("clayton", partial(_bb1, 1.0), has_tail=True),
    PairFamily("gumbel", partial(_bb1, 0.0), has_tail=True),
    PairFamily("frank", _frank),
    PairFamily("joe", _joe, has_tail=True),
    PairFamily("bb1", _free_bb1, (-0.3,), has_tail=True),
)
