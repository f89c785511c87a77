"""Fitting each candidate for an automatic start: the families, and normal mixtures of growing size."""

import math
import statistics
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from copulorpe.marginal.families import FAMILIES
from copulorpe.marginal.families.family import Family
from copulorpe.marginal.grouped import Cells, Optimum, State, advance, maximise, new_search, optimum
from copulorpe.marginal.scales import Scale
from copulorpe.numerics.arrays import Array, compiled
from copulorpe.smoothing.selection import charge

MAX_COMPONENTS = 10
_MIXTURE_STEPS = 30
# In nats behind the best: a candidate that would get no share, and a scale that is given up for the other.
_HOPELESS, _OUTRUN = 3.5, 50
# Between two near bounds, a shape that is tied to only one of them is less plausible by so many nats.
_ONE_BOUND = 1.5
_ROWS_A_PARAMETER = 6
# The precisions of weak priors: on a family's parameters, and on a component's log weight, mean and log width.
_PRECISION, _COMPONENT_PRECISION = 0.1, (0.05, 0.0, 3.0)
_DIFFERENCE = 1e-6
_FAR = 1e30


@dataclass(frozen=True, eq=False)
class Candidate:
    """A fitted shape. `score` is its log-likelihood less a charge for each parameter."""

    name: str
    score: float
    scale: Scale
    density_on_scale: Callable[[Array], Array]

    def pdf(self, x: Array) -> Array:
        with np.errstate(all="ignore"):
            density = self.density_on_scale(self.scale(x)) * self.scale.slope(x)
        return np.where(density < np.inf, density, 0)


def fit_families(cells: Cells, scales: dict[str, Scale], handicap: Callable[[Candidate], float]) -> list[Candidate]:
    """Fit the families that stand a chance, the simplest first. `handicap` charges for what the cells cannot show."""
    usable = [f for f in FAMILIES if f.scale in scales and len(f.initial) <= max(2, cells.size / _ROWS_A_PARAMETER)]
    edges = {name: scales[name](cells.edges).clip(-_FAR, _FAR) for name in {family.scale for family in usable}}
    fits, best = [], -np.inf
    for family in sorted(usable, key=lambda family: len(family.initial)):
        cost = charge(cells.size) * len(family.initial) + _ONE_BOUND * ("unit" in scales and family.scale == "distance")
        fit = _fit_family(family, scales[family.scale], edges[family.scale], cells, best - _HOPELESS + cost)
        if fit.score - cost >= best - _HOPELESS:
            fits.append(replace(fit, score=fit.score - cost - handicap(fit)))
            best = max(best, fits[-1].score)
    return fits


def _fit_family(family: Family, scale: Scale, z: Array, cells: Cells, needed: float) -> Candidate:
    count = len(family.initial)
    nudges, masses = _DIFFERENCE * np.eye(count, count + 1, 1)[:, :, None], {}

    def survival(parameters: Array) -> Array:
        values = family.sf(z, *(parameters[:, None, None] + nudges)).reshape(count + 1, -1)
        masses[parameters.tobytes()] = values[0, 0] - values[0, -1]
        values[1:] = (values[1:] - values[0]) / _DIFFERENCE
        return values

    with np.errstate(all="ignore"):
        best = maximise(survival, np.array(family.initial), np.full(count, _PRECISION), cells, needed)
    inside, parameters = masses.get(best.parameters.tobytes(), 1.0), best.parameters.tolist()
    return Candidate(family.name, best.likelihood, scale, lambda z: family.pdf(z, *parameters) / inside)


def fit_mixtures(cells: Cells, scales: dict[str, Scale], rival: float) -> list[Candidate]:
    """Add components on each scale while that pays. `rival` is the best score of a single family."""
    names = ["linear", next(name for name in ("logit", "log", "asinh") if name in scales)]
    growing = {name: _growing_mixtures(cells, scales[name]) for name in names}
    scores: dict[str, list[float]] = {name: [-np.inf] for name in names}
    found = []
    for components in range(2, MAX_COMPONENTS + 1):
        count = 3 * components - 1
        spare = len(cells.mass) - count
        # Not even the true density, with two standard deviations of luck, could pay for more parameters.
        if spare < 3 or min(math.sqrt(2 * spare) - spare / 2, 0) - charge(cells.size) * count < rival - 3:
            break
        for name, mixtures in list(growing.items()):
            best = next(mixtures)
            score = best.likelihood - charge(cells.size) * count
            z = np.clip(scales[name](cells.edges[[0, -1]]), -_FAR, _FAR)
            inside = -np.diff(_mixture_survival(z, best.parameters)[0])[0]
            label = f"{components} normals" + ("" if name == "linear" else f" in {name}")
            found.append(Candidate(label, score, scales[name], partial(_mixture_pdf, best.parameters, inside)))
            rival = max(rival, score)
            misfit = -2 * best.likelihood > spare + 3 * math.sqrt(2 * spare)
            stalled = score < max(scores[name]) and (not misfit or scores[name][-1] < max(scores[name]))
            scores[name].append(score)
            outrun = components > 2 and score < max(max(each) for each in scores.values()) - _OUTRUN
            if stalled or outrun or (score < rival - 1 and not misfit):
                del growing[name]
    return found


def _growing_mixtures(cells: Cells, scale: Scale) -> Iterator[Optimum]:
    """Mixtures of 2, 3, ... normals. Each is the last with a new component, fitted anew."""
    z = scale(cells.edges).clip(-_FAR, _FAR)
    # Each row holds a log weight, a mean and a log width.
    rows = np.zeros((1, 3))
    while True:
        precision = np.array(_COMPONENT_PRECISION * len(rows))
        centre = np.array([rows[:, 0].mean(), 0.0, statistics.median(rows[:, 2].tolist())] * len(rows))
        best = optimum(_fit_mixture(z, cells.mass, cells.size, rows.flatten(), centre, precision))
        if len(rows) > 1:
            yield best
        rows = best.parameters.reshape(-1, 3).copy()
        rows[:, 0] -= np.logaddexp.reduce(rows[:, 0])
        rows = np.vstack([rows, _missing_component(z, cells.mass, best.shares)])


@compiled
def _fit_mixture(z: Array, mass: Array, size: float, trial: Array, centre: Array, precision: Array) -> State:
    state = new_search(len(trial), len(mass))
    for _ in range(_MIXTURE_STEPS):
        if not advance(_mixture_survival(z, trial), mass, size, trial, centre, precision, -np.inf, state):
            break
    return state


@compiled
def _missing_component(z: Array, mass: Array, shares: Array) -> tuple[float, float, float]:
    """A component over the run of cells in which the data most exceed the model."""
    best, excess, low, high = 0.0, 0.0, z[1], z[-2]
    for first in range(len(mass)):
        seen, expected = mass[first], shares[first] + 1e-12
        for last in range(first + 1, len(mass)):
            seen, expected = seen + mass[last], expected + shares[last]
            # The deviance is below the chi-square, which saves most of the logarithms.
            if seen > expected and (seen - expected) ** 2 > 2 * best * expected:
                deviance = seen * np.log(seen / expected) - seen + expected
                if deviance > best:
                    best, excess, low, high = deviance, seen - expected, z[max(first, 1)], z[min(last + 1, len(z) - 2)]
    return np.log(max(excess, 1e-6)), (low + high) / 2, np.log((high - low) / 3) if high > low else 0.0


@compiled
def _mixture_survival(z: Array, parameters: Array) -> Array:
    """Not normalised: the likelihood divides by the mass inside the support."""
    values = np.zeros((1 + len(parameters), len(z)))
    for k in range(0, len(parameters), 3):
        weight, mean, width = np.exp(parameters[k]), parameters[k + 1], np.exp(parameters[k + 2])
        for i in range(len(z)):
            score = (z[i] - mean) / width
            height = weight * np.exp(-score * score / 2) / math.sqrt(2 * math.pi)
            values[k + 1, i] = weight * math.erfc(score / math.sqrt(2)) / 2
            values[k + 2, i], values[k + 3, i] = height / width, height * score
            values[0, i] += values[k + 1, i]
    return values


def _mixture_pdf(parameters: Array, inside: float, z: Array) -> Array:
    log_weight, mean, log_width = parameters.reshape(-1, 3).T[:, :, None]
    heights = np.exp(log_weight - log_width - ((z - mean) / np.exp(log_width)) ** 2 / 2)
    return heights.sum(axis=0) / (inside * math.sqrt(2 * math.pi))
