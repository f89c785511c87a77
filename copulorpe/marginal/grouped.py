"""Maximum likelihood on a few dozen cells. The cost is free of the sample size, rounding is honoured,
and no spike or outlier can make the likelihood unbounded."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from copulorpe.marginal.summary import Summary
from copulorpe.numerics.arrays import Array, compiled
from copulorpe.variables.support import Interval

# A model is credited with at least this share of each cell's data, which bounds what an outlier can cost.
_CREDIT = 3e-4
# Enough cells that grouping loses little of a smooth shape. Each cell of a tail holds so many times the next one out.
_CELLS_A_CUBE_ROOT, _FEWEST_CELLS, _MOST_CELLS, _TAIL_GROWTH = 4.5, 12, 160, 2.2
# Parameters are logarithms or standard scores, so a longer step would leave the region that the gradient describes.
_LONGEST_STEP = 1.5
# A search ends when a step promises fewer nats than the first, or when this multiple of its promise would not do.
_TOLERANCE, _OPTIMISM = 0.25, 3.0


@dataclass(frozen=True, eq=False)
class Cells:
    """A partition of the support, the share of the data in each cell, and the effective sample size."""

    edges: Array
    mass: Array
    size: float


def group(summary: Summary, support: Interval) -> Cells:
    """Cells of about equal share, and ever smaller ones toward both ends."""
    places, levels = summary.marks
    inside = (support[0] < places) & (places < support[1])
    places, levels = places[inside], levels[inside]
    count = int(min(max(_CELLS_A_CUBE_ROOT * summary.size ** (1 / 3), _FEWEST_CELLS), _MOST_CELLS))
    tail = 0.5 / summary.size * _TAIL_GROWTH ** np.arange(40)
    tail = tail[tail < 0.7 / count]
    wanted = np.concatenate([[0], tail, np.arange(1, count) / count, 1 - tail, [1]])
    if len(places) > 1:
        # The nudge settles ties, lest rounding errors choose differently in other units.
        chosen = np.unique(np.interp(wanted + 1e-9 / np.pi, levels, np.arange(len(levels))).round().astype(int))
        chosen = np.union1d(chosen, [0, len(levels) - 1])
        places, levels = places[chosen], levels[chosen]
    edges = np.concatenate([[support[0]], places, [support[1]]])
    return Cells(edges, np.maximum(np.diff(levels, prepend=0, append=1), 0), summary.size)


class Search(NamedTuple):
    """The state of damped Fisher scoring, with a normal prior that keeps unidentified parameters in reach.

    All but `trial` and the prior belong to the `best` parameters so far. `numbers` holds their log-posterior, their
    log-likelihood less that of a perfect fit, the mass that they put inside the support, and the damping.
    """

    trial: Array
    centre: Array
    precision: Array
    best: Array
    numbers: Array
    shares: Array
    gradient: Array
    information: Array

    @property
    def likelihood(self) -> float:
        return self.numbers[1]

    @property
    def inside(self) -> float:
        return self.numbers[2]


def new_search(initial: Array, centre: Array, precision: Array, cells: Cells) -> Search:
    count, numbers = len(initial), np.array([-np.inf, -np.inf, 1.0, 5e-4])
    shares, gradient, information = np.zeros(len(cells.mass)), np.zeros(count), np.zeros((count, count))
    return Search(initial.copy(), centre, precision, initial.copy(), numbers, shares, gradient, information)


@compiled
def advance(search: Search, survival: Array, mass: Array, size: float, needed: float) -> bool:
    """Judge the search's `trial`, and put the next parameters there. `survival` is the trial's survival function at
    the cells' edges, then a row for each derivative. False means converged, or that `needed` is out of reach."""
    trial, centre, precision, best, numbers, shares, gradient, information = search
    count, cells = len(trial), len(mass)
    inside, found = survival[0, 0] - survival[0, -1], np.empty(cells)
    likelihood = 0.0 if inside > 1e-9 else -np.inf
    for cell in range(cells):
        found[cell] = max((survival[0, cell] - survival[0, cell + 1]) / inside, 0.0)
        credit = _CREDIT * mass[cell] + 1e-6 / size
        likelihood += size * mass[cell] * np.log((found[cell] + credit) / (mass[cell] + credit))
    merit = likelihood
    for i in range(count):
        merit -= precision[i] * (trial[i] - centre[i]) ** 2 / 2
    if not merit > numbers[0]:
        numbers[3] = max(numbers[3] * 8, 0.01)
    else:
        numbers[0], numbers[1], numbers[2], numbers[3] = merit, likelihood, inside, numbers[3] / 5
        scores = np.empty(count)
        for i in range(count):
            best[i], gradient[i] = trial[i], precision[i] * (centre[i] - trial[i])
            for j in range(i + 1):
                information[i, j] = precision[i] * (i == j)
        for cell in range(cells):
            share = shares[cell] = found[cell]
            divisor = inside * (share + _CREDIT * mass[cell] + 1e-6 / size)
            for i in range(count):
                whole = survival[i + 1, 0] - survival[i + 1, -1]
                scores[i] = (survival[i + 1, cell] - survival[i + 1, cell + 1] - share * whole) / divisor
                gradient[i] += size * mass[cell] * scores[i]
                weighted = size * (share + mass[cell]) / 2 * scores[i]
                for j in range(i + 1):
                    information[i, j] += weighted * scores[j]
    step, longest, promise = _damped_step(information, gradient, numbers[3]), 1.0, 0.0
    for i in range(count):
        longest, promise = max(longest, abs(step[i]) / _LONGEST_STEP), promise + gradient[i] * step[i]
    for i in range(count):
        trial[i] = best[i] + step[i] / longest
    hopeless = numbers[3] < 1e-3 and numbers[1] + _OPTIMISM * promise < needed
    return promise / longest > _TOLERANCE + 1e-7 * size and not hopeless


@compiled
def _damped_step(information: Array, gradient: Array, damping: float) -> Array:
    """Marquardt's step, by Cholesky's method on the lower triangle."""
    count = len(gradient)
    root, step = np.empty((count, count)), np.empty(count)
    for i in range(count):
        step[i] = gradient[i]
        for j in range(i + 1):
            rest = information[i, j] + (i == j) * damping * (information[i, i] + 1)
            for k in range(j):
                rest -= root[i, k] * root[j, k]
            root[i, j] = np.sqrt(rest) if i == j else rest / root[j, j]
            step[i] = step[i] / root[i, i] if i == j else step[i] - root[i, j] * step[j]
    for i in range(count - 1, -1, -1):
        for j in range(i + 1, count):
            step[i] -= root[j, i] * step[j]
        step[i] /= root[i, i]
    return step
