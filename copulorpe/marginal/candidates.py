"""Fitting each candidate for an automatic start: the families, and normal mixtures of growing size."""

import math
import statistics
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from copulorpe.marginal.families import FAMILIES
from copulorpe.marginal.families.family import Family
from copulorpe.marginal.grouped import Cells, Search, advance, new_search
from copulorpe.marginal.scales import Scale
from copulorpe.numerics.arrays import Array, compiled
from copulorpe.smoothing.selection import charge

# These bound the time of a fit. A column with more peaks is cut into pieces.
_MAX_COMPONENTS, _FAMILY_STEPS, _MIXTURE_STEPS = 10, 60, 30
# In nats behind the best: a candidate that would get no share, and a scale that is given up for the other.
_HOPELESS, _OUTRUN = 3.5, 50
# Between two near bounds, a shape that is tied to only one of them is less plausible by so many nats.
_ONE_BOUND = 1.5
# With fewer rows, a flexible family follows their noise.
_ROWS_A_PARAMETER = 6
# The precisions of weak priors: on a family's parameters, and on a component's log weight, mean and log width.
_PRECISION, _COMPONENT_PRECISION = 0.1, (0.05, 0.0, 3.0)
# The step of numerical derivatives, and a stand-in for infinity whose powers do not overflow.
_DIFFERENCE, _FAR = 1e-6, 1e30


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
    count, initial = len(family.initial), np.array(family.initial)
    search = new_search(initial, initial, np.full(count, _PRECISION), cells)
    nudges = _DIFFERENCE * np.eye(count, count + 1, 1)[:, :, None]
    with np.errstate(all="ignore"):
        for _ in range(_FAMILY_STEPS):
            survival = family.sf(z, *(search.trial[:, None, None] + nudges)).reshape(count + 1, -1)
            survival[1:] = (survival[1:] - survival[0]) / _DIFFERENCE
            if not advance(search, survival, cells.mass, cells.size, needed):
                break
    parameters = search.best.tolist()
    return Candidate(family.name, search.likelihood, scale, lambda z: family.pdf(z, *parameters) / search.inside)


def fit_mixtures(cells: Cells, scales: dict[str, Scale], rival: float) -> list[Candidate]:
    """Add components on each scale while that pays. `rival` is the best score of a single family."""
    names = ["linear", next(name for name in ("logit", "log", "asinh") if name in scales)]
    growing = {name: _growing_mixtures(cells, scales[name]) for name in names}
    scores: dict[str, list[float]] = {name: [-np.inf] for name in names}
    found = []
    for components in range(2, _MAX_COMPONENTS + 1):
        count = 3 * components - 1
        spare = len(cells.mass) - count
        # Not even the true density, with two standard deviations of luck, could pay for more parameters.
        if spare < 3 or min(math.sqrt(2 * spare) - spare / 2, 0) - charge(cells.size) * count < rival - 3:
            break
        for name, mixtures in list(growing.items()):
            fit = next(mixtures)
            score = fit.likelihood - charge(cells.size) * count
            label = f"{components} normals" + ("" if name == "linear" else f" in {name}")
            found.append(Candidate(label, score, scales[name], partial(_mixture_pdf, fit.best, fit.inside)))
            rival = max(rival, score)
            misfit = -2 * fit.likelihood > spare + 3 * math.sqrt(2 * spare)
            stalled = score < max(scores[name]) and (not misfit or scores[name][-1] < max(scores[name]))
            scores[name].append(score)
            outrun = components > 2 and score < max(max(each) for each in scores.values()) - _OUTRUN
            if stalled or outrun or (score < rival - 1 and not misfit):
                del growing[name]
    return found


def _growing_mixtures(cells: Cells, scale: Scale) -> Iterator[Search]:
    """Mixtures of 2, 3, ... normals. Each is the last with a new component, fitted anew."""
    z = scale(cells.edges).clip(-_FAR, _FAR)
    # Each row holds a log weight, a mean and a log width.
    rows = np.zeros((1, 3))
    while True:
        precision = np.array(_COMPONENT_PRECISION * len(rows))
        centre = np.array([rows[:, 0].mean(), 0.0, statistics.median(rows[:, 2].tolist())] * len(rows))
        search = new_search(rows.ravel(), centre, precision, cells)
        _fit_mixture(search, z, cells.mass, cells.size)
        if len(rows) > 1:
            yield search
        rows = search.best.reshape(-1, 3).copy()
        rows[:, 0] -= np.logaddexp.reduce(rows[:, 0])
        rows = np.vstack([rows, _missing_component(z, cells.mass, search.shares)])


@compiled
def _fit_mixture(search: Search, z: Array, mass: Array, size: float) -> None:
    for _ in range(_MIXTURE_STEPS):
        if not advance(search, _mixture_survival(z, search.trial), mass, size, -np.inf):
            break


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
