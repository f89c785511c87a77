"""Fitting pair copulas by likelihood to a histogram on a lattice."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from copulorpe.copula.measures import kendall_tau
from copulorpe.copula.tensor.families import FAMILIES
from copulorpe.copula.tensor.families.family import PairFamily
from copulorpe.copula.tensor.lattice import Lattice
from copulorpe.numerics.arrays import Array
from copulorpe.smoothing.selection import charge

# Whether each column is reversed.
Flips = tuple[bool, bool]

_ROTATIONS = {(False, False): "", (True, False): " 90", (True, True): " 180", (False, True): " 270"}
# The range of atanh(tau). A lattice cannot hold a ridge beyond tau = 0.985.
_WEAKEST, _STRONGEST = 1e-3, math.atanh(0.985)
# A family that cannot come within so many nats of the best would get no share.
_HOPELESS = 4.0
# The precision of the prior on a shape, and the longest step of atanh(tau) and of a shape.
_PRECISION, _LONGEST_STEPS = 0.3, (0.3, 1.5)
_MAX_STEPS = 8
# Once a step promises fewer nats than this, it is taken on trust and ends the search.
_TOLERANCE = 2.0
_DIFFERENCE = 1e-5
# The share of its log-likelihood that a family without a shape can gain by moving from the sample's own tau.
_GROWTH = 0.01


@dataclass(frozen=True, eq=False)
class Fitted:
    """`score` is the log-likelihood less a charge for each parameter; `table` evaluates the whole lattice."""

    name: str
    score: float
    parameters: int
    table: Callable[[], Array]


def fit_families(mass: Array, size: float, lattice: Lattice, names: Sequence[str]) -> list[Fitted]:
    """Fit every rotation of the named families that stands a chance.

    Parameters
    ----------
    mass : ndarray
        The share of the rows in each cell of the lattice.
    size : float
        The effective number of rows.
    lattice : Lattice
        The cells of both axes.
    names : sequence of str
        The families to try.

    Returns
    -------
    list of Fitted
    """
    fits = [Fitted("independence", 0.0, 0, partial(np.ones, mass.shape))] * ("independence" in names)
    i, j = np.nonzero(mass > 0)
    weights, tau, last = size * mass[i, j], kendall_tau(mass), len(mass) - 1
    strength = min(math.atanh(min(max(abs(tau), 0.02), 0.999)), _STRONGEST)
    ways = ((i, last - i), (j, last - j))

    def logs(family: PairFamily, flips: Flips, parameters: Array) -> Array:
        strength, *shape = parameters.tolist()
        values = family.log_density(lattice, ways[0][flips[0]], ways[1][flips[1]], math.tanh(strength), *shape)
        # The floor keeps one stray row from deciding the family.
        return np.maximum(values, -math.log(2 * size))

    trials = []
    for family in (family for family in FAMILIES if family.name in names):
        initial = np.array([strength, *family.shape])
        rotated = [(flips, logs(family, flips, initial)) for flips in _flips(family, tau, size)]
        own = [(float(weights @ values), family, flips, initial, values) for flips, values in rotated]
        # A search over shapes is dear, and only the leading rotation repays it.
        trials += [max(own, key=lambda trial: trial[0])] if family.shape else own
    best = max((fit.score for fit in fits), default=-math.inf)
    for likelihood, family, flips, initial, values in sorted(trials, key=lambda t: len(t[3]) * charge(size) - t[0]):
        cost = charge(size) * len(initial)
        needed = best - _HOPELESS + cost
        if not family.shape and likelihood < needed - _GROWTH * abs(best):
            continue
        parameters, likelihood = _climb(partial(logs, family, flips), weights, initial, values, needed)
        name = family.name + _ROTATIONS[flips] * family.has_tail
        fits.append(Fitted(name, likelihood - cost, len(initial), partial(_table, family, flips, lattice, parameters)))
        best = max(best, likelihood - cost)
    return fits


def _flips(family: PairFamily, tau: float, size: float) -> list[Flips]:
    """The rotations whose dependence has the sample's sign, or both signs if that is in doubt."""
    rotations = list(_ROTATIONS)[: 4 if family.has_tail else 2]
    return [flips for flips in rotations if (tau if flips[0] == flips[1] else -tau) > -0.5 / math.sqrt(size)]


def _table(family: PairFamily, flips: Flips, lattice: Lattice, parameters: Array) -> Array:
    i, j = (np.arange(len(lattice.centres))[:: -1 if flip else 1] for flip in flips)
    return np.exp(family.log_density(lattice, i[:, None], j, math.tanh(parameters[0]), *parameters[1:]))


def _climb(
    logs: Callable[[Array], Array], weights: Array, initial: Array, values: Array, needed: float
) -> tuple[Array, float]:
    """The method of Berndt, Hall, Hall and Hausman. It gives up once the `needed` log-posterior is out of reach."""
    nudges, parameters, height = _DIFFERENCE * np.eye(len(initial)), initial, float(weights @ values)
    precision, longest = (np.array([a] + [b] * (len(initial) - 1)) for a, b in ((1.0, _PRECISION), _LONGEST_STEPS))
    for _ in range(_MAX_STEPS):
        scores = (np.array([logs(parameters + nudge) for nudge in nudges]) - values) / _DIFFERENCE
        weighted = scores * weights
        gradient = weighted.sum(axis=1) - precision * (parameters - initial)
        step = np.linalg.solve(weighted @ scores.T + np.diag(precision), gradient)
        promise = gradient @ step / 2
        if not height + 2 * promise > needed:
            break
        step /= max(1.0, np.abs(step / longest).max())
        step[0] = min(max(step[0], _WEAKEST - parameters[0]), _STRONGEST - parameters[0])
        if promise < _TOLERANCE:
            return parameters + step, height + promise
        for trial in (parameters + step, parameters + step / 3):
            found = logs(trial)
            if (reached := float(weights @ found - precision @ (trial - initial) ** 2 / 2)) > height:
                break
        else:
            break
        parameters, values, height = trial, found, reached
    return parameters, height
