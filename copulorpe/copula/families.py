"""Parametric pair copulas, fitted by likelihood to a histogram on a lattice.

Each has one free parameter, given as (about) Kendall's tau; a second is scanned on a few values.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache, partial

import numpy as np
from scipy.special import gammaln, stdtrit

from copulorpe.copula.lattice import Lattice
from copulorpe.copula.measures import kendall_tau
from copulorpe.numerics.arrays import Array
from copulorpe.smoothing.selection import charge

FAMILY_NAMES = ("independence", "gaussian", "student", "clayton", "gumbel", "frank", "joe", "bb1")
_ROTATIONS = {(False, False): "", (True, False): " 90", (True, True): " 180", (False, True): " 270"}
_STRONGEST = 0.985

# Takes the lattice, the cells' indices on each axis, and tau > 0.
LogDensity = Callable[[Lattice, Array, Array, float], Array]


def _gaussian(lattice: Lattice, i: Array, j: Array, tau: float) -> Array:
    rho, x, y = math.sin(tau * math.pi / 2), lattice.scores[i], lattice.scores[j]
    return (y * y - (y - rho * x) ** 2 / (1 - rho**2) - math.log(1 - rho**2)) / 2


@cache
def _student_axis(lattice: Lattice, df: float) -> tuple[Array, Array]:
    scores = stdtrit(df, lattice.centres)
    constant = (gammaln(df / 2 + 1) + gammaln(df / 2)) / 2 - gammaln((df + 1) / 2)
    return scores, constant + (df + 1) / 2 * np.log1p(scores**2 / df)


def _student(df: float, lattice: Lattice, i: Array, j: Array, tau: float) -> Array:
    rho, (scores, margin) = math.sin(tau * math.pi / 2), _student_axis(lattice, df)
    x, y = scores[i], scores[j]
    distance = x * x + (y - rho * x) ** 2 / (1 - rho**2)
    return margin[i] + margin[j] - (df / 2 + 1) * np.log(1 + distance / df) - math.log(1 - rho**2) / 2


def _log_sum(a: Array, b: Array) -> Array:
    """`numpy.logaddexp`, several times as fast."""
    return np.maximum(a, b) + np.log(1 + np.exp(-np.abs(a - b)))


def _bb1(lower_share: float, lattice: Lattice, i: Array, j: Array, tau: float) -> Array:
    """Joe's BB1, which runs from Gumbel (no share for the lower tail) to Clayton (all of it)."""
    theta, delta = max(2 * ((1 - tau) ** -lower_share - 1), 1e-7), (1 - tau) ** (lower_share - 1)
    power = -theta * np.log(lattice.centres)
    generator = power + np.log(-np.expm1(-power))
    margin = (delta - 1) * generator + power * (1 + 1 / theta)
    total = _log_sum(delta * generator[i], delta * generator[j]) / delta
    radius = np.exp(np.minimum(total, 600))
    bracket = np.log(theta * (delta - 1) + (theta * delta + 1) * radius)
    beyond = np.maximum(total - 600, 0) * (1 + 1 / theta)
    return margin[i] + margin[j] + (1 - 2 * delta) * total - (2 + 1 / theta) * np.log1p(radius) + bracket - beyond


def _frank(lattice: Lattice, i: Array, j: Array, tau: float) -> Array:
    theta = tau / (1 - tau) * (4 + 5 * (1 - tau) ** 1.55)
    falling, rest = np.exp(-theta * lattice.centres), -np.expm1(-theta * lattice.centres[::-1])
    divisor = falling[i] * -np.expm1(-theta * lattice.centres)[j] + (falling * rest)[j]
    return (
        math.log(-theta * math.expm1(-theta)) - theta * (lattice.centres[i] + lattice.centres[j]) - 2 * np.log(divisor)
    )


def _joe(lattice: Lattice, i: Array, j: Array, tau: float) -> Array:
    theta, logs = 1 + tau * (1.72 + 0.28 * tau) / (1 - tau), np.log(lattice.centres[::-1])
    total = _log_sum(theta * logs[i], theta * logs[j] + np.log(-np.expm1(theta * logs))[i])
    return (1 / theta - 2) * total + (theta - 1) * (logs[i] + logs[j]) + np.log(theta - 1 + np.exp(total))


@dataclass(frozen=True)
class _Shape:
    family: str
    detail: str
    log_density: LogDensity
    parameters: int = 1
    has_tail: bool = False


_SHAPES = (
    _Shape("gaussian", "", _gaussian),
    _Shape("frank", "", _frank),
    _Shape("clayton", "", partial(_bb1, 1.0), has_tail=True),
    _Shape("gumbel", "", partial(_bb1, 0.0), has_tail=True),
    _Shape("joe", "", _joe, has_tail=True),
    *(
        _Shape("student", f" df {df:g}", partial(_student, df), 2)
        for df in (2, 2.4, 2.9, 3.5, 4.2, 5.2, 6.5, 8.5, 12, 18, 30)
    ),
    *(_Shape("bb1", f" {share:g}", partial(_bb1, share), 2, True) for share in (0.15, 0.3, 0.45, 0.6, 0.8)),
)


@dataclass(frozen=True, eq=False)
class Fitted:
    """`score` is the log-likelihood less a charge for each parameter; `table` evaluates the whole lattice."""

    name: str
    score: float
    parameters: int
    table: Callable[[], Array]


def fit_families(mass: Array, size: float, lattice: Lattice, names: Sequence[str]) -> list[Fitted]:
    """Every rotation of the named families that stands a chance."""
    fits = [Fitted("independence", 0.0, 0, partial(np.ones, mass.shape))] * ("independence" in names)
    i, j = np.nonzero(mass)
    weights, tau = size * mass[i, j], kendall_tau(mass)
    first = math.atanh(min(max(abs(tau), 0.02), _STRONGEST))

    def likelihood(shape: _Shape, flips: tuple[bool, bool], strength: float) -> float:
        # The floor keeps one stray row from deciding the family.
        return float(weights @ np.maximum(_evaluate(shape, flips, lattice, i, j, strength), -math.log(2 * size)))

    trials = [
        (likelihood(shape, flips, first), shape, flips)
        for shape in _SHAPES
        if shape.family in names
        for flips in _flips(shape, tau, size)
    ]
    # At the sample's own tau a family is already near its best, so only the leaders need a search.
    leader = max((trial[0] for trial in trials), default=0.0)
    for at_first, shape, flips in sorted(trials, key=lambda trial: -trial[0])[:6]:
        if at_first > leader - 6 - 0.004 * abs(leader):
            strength, best = _climb(partial(likelihood, shape, flips), first, at_first)
            name = shape.family + shape.detail + _ROTATIONS[flips] * shape.has_tail
            # BB1 pays extra for its many scanned values and rotations, which imitate the other families.
            score = best - charge(size) * shape.parameters - 1.3 * (shape.family == "bb1")
            fits.append(Fitted(name, score, shape.parameters, partial(_table, shape, flips, lattice, strength)))
    return fits


def _flips(shape: _Shape, tau: float, size: float) -> Iterator[tuple[bool, bool]]:
    for flips in list(_ROTATIONS)[: 4 if shape.has_tail else 2]:
        signed = tau if flips[0] == flips[1] else -tau
        if signed > -0.5 / math.sqrt(size):
            yield flips


def _evaluate(shape: _Shape, flips: tuple[bool, bool], lattice: Lattice, i: Array, j: Array, strength: float) -> Array:
    last = len(lattice.centres) - 1
    return shape.log_density(lattice, last - i if flips[0] else i, last - j if flips[1] else j, math.tanh(strength))


def _table(shape: _Shape, flips: tuple[bool, bool], lattice: Lattice, strength: float) -> Array:
    cells = np.arange(len(lattice.centres))
    return np.exp(_evaluate(shape, flips, lattice, cells[:, None], cells, strength))


def _climb(likelihood: Callable[[float], float], strength: float, height: float) -> tuple[float, float]:
    """Newton's method on atanh(tau), by differences."""
    for _ in range(4):
        step = min(0.02, strength / 2)
        below, above = likelihood(strength - step), likelihood(strength + step)
        slope, bend = (above - below) / (2 * step), (2 * height - above - below) / step**2
        move = float(np.clip(slope / max(bend, 1e-9), max(-0.3, 1e-3 - strength), 0.3))
        move = min(move, math.atanh(_STRONGEST) - strength)
        if abs(move) <= step and bend > 0:
            return strength + move, height + move * (slope - bend * move / 2)
        if not (reached := likelihood(strength + move)) > height:
            break
        strength, height = strength + move, reached
    return strength, height
