"""Maximum likelihood on a few dozen cells. The cost is free of the sample size, rounding is honoured,
and no spike or outlier can make the likelihood unbounded."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import dposv

from copulorpe.marginal.summary import Summary
from copulorpe.numerics.arrays import Array, compiled
from copulorpe.variables.support import Interval

# A model is credited with at least this share of each cell's data, which bounds what an outlier can cost.
_CREDIT = 3e-4
_LONGEST_STEP = 1.5

# Given parameters: the survival function at the edges of the cells, then a row for each derivative of it.
Survival = Callable[[Array], Array]


@dataclass(frozen=True, eq=False)
class Cells:
    """A partition of the support, the share of the data in each cell, and the effective sample size."""

    edges: Array
    mass: Array
    size: float


@dataclass(frozen=True, eq=False)
class Optimum:
    """`likelihood` is the log-likelihood less that of a perfect fit; `shares` are the cells' probabilities."""

    parameters: Array
    likelihood: float
    shares: Array


def group(summary: Summary, support: Interval) -> Cells:
    """Cells of about equal share, and ever smaller ones toward both ends."""
    places, levels = summary.marks
    inside = (support[0] < places) & (places < support[1])
    places, levels = places[inside], levels[inside]
    count = int(np.clip(4.5 * summary.size ** (1 / 3), 12, 160))
    tail = 0.5 / summary.size * 2.2 ** np.arange(40)
    tail = tail[tail < 0.7 / count]
    wanted = np.concatenate([[0], tail, np.arange(1, count) / count, 1 - tail, [1]])
    if len(places) > 1:
        # The nudge settles ties, lest rounding errors choose differently in other units.
        chosen = np.unique(np.interp(wanted + 1e-9 / np.pi, levels, np.arange(len(levels))).round().astype(int))
        chosen = np.union1d(chosen, [0, len(levels) - 1])
        places, levels = places[chosen], levels[chosen]
    edges = np.concatenate([[support[0]], places, [support[1]]])
    return Cells(edges, np.maximum(np.diff(levels, prepend=0, append=1), 0), summary.size)


def maximise(
    survival: Survival, initial: Array, centre: Array, precision: Array, cells: Cells, steps: int = 60
) -> Optimum:
    """Damped Fisher scoring. A weak normal prior on the parameters keeps unidentified ones in reach."""

    def assess(parameters: Array) -> tuple[float, float, Array, Array, Array]:
        return _assess(survival(parameters), cells.mass, cells.size, parameters - centre, precision)

    parameters, damping, tolerance = initial, 1e-4, 0.03 + 1e-7 * cells.size
    with np.errstate(all="ignore"):
        merit, likelihood, shares, gradient, information = assess(parameters)
        for _ in range(steps if len(initial) and np.isfinite(merit) else 0):
            step = dposv(information + np.diag(damping * (information.diagonal() + 1)), gradient)[1]
            step /= max(1.0, *(abs(step) / _LONGEST_STEP).tolist())
            if not gradient @ step > tolerance:
                break
            trial = assess(parameters + step)
            if trial[0] > merit:
                parameters, damping = parameters + step, damping / 5
                merit, likelihood, shares, gradient, information = trial
            else:
                damping = max(damping * 8, 0.01)
    return Optimum(parameters, likelihood if np.isfinite(likelihood) else -np.inf, shares)


@compiled
def _assess(
    survival: Array, mass: Array, size: float, offset: Array, precision: Array
) -> tuple[float, float, Array, Array, Array]:
    """The log-posterior, the log-likelihood, the cells' probabilities, the gradient and the information."""
    count = len(offset)
    shares, scores = np.empty(len(mass)), np.empty(count)
    gradient, information = np.zeros(count), np.zeros((count, count))
    inside = survival[0, 0] - survival[0, -1]
    likelihood = 0.0 if inside > 1e-9 else -np.inf
    for cell in range(len(mass)):
        share = shares[cell] = max((survival[0, cell] - survival[0, cell + 1]) / inside, 0.0)
        credit = _CREDIT * mass[cell] + 1e-6 / size
        likelihood += size * mass[cell] * np.log((share + credit) / (mass[cell] + credit))
        for i in range(count):
            slopes = survival[i + 1]
            slope = slopes[cell] - slopes[cell + 1] - share * (slopes[0] - slopes[-1])
            scores[i] = slope / (inside * (share + credit))
            gradient[i] += size * mass[cell] * scores[i]
            for j in range(i + 1):
                information[j, i] += size * (share + mass[cell]) / 2 * scores[i] * scores[j]
    merit = likelihood
    for i in range(count):
        merit -= precision[i] * offset[i] ** 2 / 2
        gradient[i] -= precision[i] * offset[i]
        information[i, i] += precision[i]
    return merit, likelihood, shares, gradient, information
