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


@dataclass(frozen=True)
class FamilySettings:
    """The tuning of the families' fits. Their first parameter is the *strength* atanh(tau), and the rest their shape.

    Attributes
    ----------
    weakest, strongest : float
        The range of the strength. A lattice cannot hold a ridge beyond tau = 0.985.
    hopeless_loss : float
        A family that cannot come within so many nats of the best would get no share.
    possible_gain : float
        The share of its log-likelihood that a family without a shape can gain by moving from the sample's own tau.
    strength_precision, shape_precision : float
        The precisions of normal priors that are centred where the search begins.
    longest_strength_step, longest_shape_step : float
        A longer step would leave the region that the gradient describes.
    most_steps, tolerance : int, float
        A step whose predicted gain is below `tolerance` nats is taken on trust, and ends the search.
    difference : float
        The step of the numerical derivatives.
    """

    weakest: float = 1e-3
    strongest: float = math.atanh(0.985)
    hopeless_loss: float = 4.0
    possible_gain: float = 0.01
    strength_precision: float = 1.0
    shape_precision: float = 0.3
    longest_strength_step: float = 0.3
    longest_shape_step: float = 1.5
    most_steps: int = 8
    tolerance: float = 2.0
    difference: float = 1e-5


SETTINGS = FamilySettings()


@dataclass(frozen=True, eq=False)
class Fitted:
    """`score` is the log-likelihood less a charge for each parameter; `table` evaluates the whole lattice."""

    name: str
    score: float
    parameters: int
    table: Callable[[], Array]


@dataclass(frozen=True, eq=False)
class _Rotated:
    """One rotation of a family, on the filled cells of a histogram of `size` rows.

    `first` and `second` are those cells' places on the lattice, already reversed as the rotation says.
    """

    family: PairFamily
    flips: Flips
    lattice: Lattice
    first: Array
    second: Array
    size: float

    @property
    def name(self) -> str:
        return self.family.name + (_ROTATIONS[self.flips] if self.family.has_tail else "")

    def log_densities(self, parameters: Array) -> Array:
        strength, *shape = parameters.tolist()
        values = self.family.log_density(self.lattice, self.first, self.second, math.tanh(strength), *shape)
        # The floor keeps one stray row from deciding the family.
        return np.maximum(values, -math.log(2 * self.size))

    def table(self, parameters: Array) -> Array:
        """The density in every cell of the lattice."""
        first, second = (np.arange(len(self.lattice.centres))[:: -1 if flip else 1] for flip in self.flips)
        strength, *shape = parameters.tolist()
        return np.exp(self.family.log_density(self.lattice, first[:, None], second, math.tanh(strength), *shape))


@dataclass(frozen=True, eq=False)
class _Trial:
    """A rotation at its first parameters, with its log-density in each filled cell and its log-likelihood."""

    rotated: _Rotated
    parameters: Array
    log_densities: Array
    likelihood: float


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
    fits = [Fitted("independence", 0.0, 0, partial(np.ones, mass.shape))] if "independence" in names else []
    filled = np.nonzero(mass > 0)
    rows = size * mass[filled]
    tau = kendall_tau(mass)
    strength = min(math.atanh(min(max(abs(tau), 0.02), 0.999)), SETTINGS.strongest)

    def trial_of(family: PairFamily, flips: Flips) -> _Trial:
        first, second = (len(mass) - 1 - cells if flip else cells for cells, flip in zip(filled, flips))
        rotated = _Rotated(family, flips, lattice, first, second, size)
        parameters = np.array([strength, *family.shape])
        log_densities = rotated.log_densities(parameters)
        return _Trial(rotated, parameters, log_densities, float(rows @ log_densities))

    trials = []
    for family in FAMILIES:
        if family.name in names:
            own = [trial_of(family, flips) for flips in _flips(family, tau, size)]
            # A search over shapes is dear, and only the leading rotation repays it.
            trials += [max(own, key=lambda trial: trial.likelihood)] if family.shape else own

    # The likeliest go first, so that the others can be given up early.
    trials.sort(key=lambda trial: charge(size) * len(trial.parameters) - trial.likelihood)
    best = max((fit.score for fit in fits), default=-math.inf)
    for trial in trials:
        cost = charge(size) * len(trial.parameters)
        needed = best - SETTINGS.hopeless_loss + cost
        if not trial.rotated.family.shape and trial.likelihood + SETTINGS.possible_gain * abs(best) < needed:
            continue
        parameters, likelihood = _maximised(trial, rows, needed)
        table = partial(trial.rotated.table, parameters)
        fits.append(Fitted(trial.rotated.name, likelihood - cost, len(parameters), table))
        best = max(best, likelihood - cost)
    return fits


def _flips(family: PairFamily, tau: float, size: float) -> list[Flips]:
    """The rotations whose dependence has the sample's sign, or both signs if that is in doubt."""
    rotations = list(_ROTATIONS)[: 4 if family.has_tail else 2]
    return [flips for flips in rotations if (tau if flips[0] == flips[1] else -tau) > -0.5 / math.sqrt(size)]


def _maximised(trial: _Trial, rows: Array, needed: float) -> tuple[Array, float]:
    """The best parameters and their log-posterior, by the method of Berndt, Hall, Hall and Hausman.

    That is Newton's method with the outer product of the scores for the curvature. `rows` counts each filled cell.
    The search gives up once the `needed` log-posterior is out of reach.
    """
    shapes = len(trial.parameters) - 1
    precision = np.array([SETTINGS.strength_precision] + [SETTINGS.shape_precision] * shapes)
    longest = np.array([SETTINGS.longest_strength_step] + [SETTINGS.longest_shape_step] * shapes)
    nudges = SETTINGS.difference * np.eye(1 + shapes)
    parameters = trial.parameters
    log_densities = trial.log_densities
    log_posterior = trial.likelihood
    for _ in range(SETTINGS.most_steps):
        nudged = np.array([trial.rotated.log_densities(parameters + nudge) for nudge in nudges])
        scores = (nudged - log_densities) / SETTINGS.difference
        gradient = scores @ rows - precision * (parameters - trial.parameters)
        step = np.linalg.solve(scores * rows @ scores.T + np.diag(precision), gradient)
        predicted_gain = gradient @ step / 2
        if not log_posterior + 2 * predicted_gain > needed:
            break
        step /= max(1.0, np.abs(step / longest).max())
        step[0] = min(max(step[0], SETTINGS.weakest - parameters[0]), SETTINGS.strongest - parameters[0])
        if predicted_gain < SETTINGS.tolerance:
            return parameters + step, log_posterior + predicted_gain
        for moved in (parameters + step, parameters + step / 3):
            found = trial.rotated.log_densities(moved)
            reached = float(rows @ found - precision @ (moved - trial.parameters) ** 2 / 2)
            if reached > log_posterior:
                break
        if not reached > log_posterior:
            break
        parameters = moved
        log_densities = found
        log_posterior = reached
    return parameters, log_posterior
