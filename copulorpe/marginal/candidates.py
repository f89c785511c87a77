"""Fitting each candidate for an automatic start: the families, and normal mixtures of growing size."""

import math
import statistics
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.special import ndtr

from copulorpe.marginal.families import FAMILIES
from copulorpe.marginal.families.family import Family
from copulorpe.marginal.grouped import Cells, Search
from copulorpe.marginal.scales import Scale
from copulorpe.numerics.arrays import Array
from copulorpe.smoothing.selection import charge

# These bound the time of a fit. A column with more peaks is cut into pieces.
_MAX_COMPONENTS, _FAMILY_STEPS, _MIXTURE_STEPS = 10, 60, 30
# In nats behind the best: a candidate that would get no share, and a scale that is given up for the other.
_HOPELESS, _OUTRUN = 3.5, 50
# Each further component needs a misfit of the best family that pays for two parameters, less so many nats of doubt.
_MISFIT_DOUBT = 3.0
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
    """A fitted shape. `score` is its log-likelihood less a charge for each parameter.

    `shares` has the probability that it gives each of the cells to which it was fitted.
    """

    name: str
    score: float
    scale: Scale
    density_on_scale: Callable[[Array], Array]
    parameters: int
    shares: Array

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
    search = Search(initial, initial, np.full(count, _PRECISION), cells)
    nudges = _DIFFERENCE * np.eye(count, count + 1, 1)[:, :, None]
    with np.errstate(all="ignore"):
        for _ in range(_FAMILY_STEPS):
            survival = family.sf(z, *(search.trial[:, None, None] + nudges)).reshape(count + 1, -1)
            survival[1:] = (survival[1:] - survival[0]) / _DIFFERENCE
            if not search.advance(survival, needed):
                break
    parameters = search.best.tolist()

    def density(z: Array) -> Array:
        return family.pdf(z, *parameters) / search.inside

    return Candidate(family.name, search.likelihood, scale, density, count, search.shares)


def fit_mixtures(cells: Cells, scales: dict[str, Scale], rival: float, misfit: float = math.inf) -> list[Candidate]:
    """Add components on each scale while that pays. The best family has the score `rival`, and this `misfit`."""
    names = ["linear", next(name for name in ("logit", "log", "asinh") if name in scales)]
    growing = {name: _growing_mixtures(cells, scales[name]) for name in names}
    scores: dict[str, list[float]] = {name: [-np.inf] for name in names}
    found = []
    for components in range(2, _MAX_COMPONENTS + 1):
        if misfit < (2 * charge(cells.size) - _MISFIT_DOUBT) * (components - 1):
            break
        count = 3 * components - 1
        spare = len(cells.mass) - count
        # Not even the true density, with two standard deviations of luck, could pay for more parameters.
        if spare < 3 or min(math.sqrt(2 * spare) - spare / 2, 0) - charge(cells.size) * count < rival - 3:
            break
        for name, mixtures in list(growing.items()):
            fit = next(mixtures)
            score = fit.likelihood - charge(cells.size) * count
            label = f"{components} normals" + ("" if name == "linear" else f" in {name}")
            density = partial(_mixture_pdf, fit.best, fit.inside)
            found.append(Candidate(label, score, scales[name], density, count, fit.shares))
            rival = max(rival, score)
            is_poor = -2 * fit.likelihood > spare + 3 * math.sqrt(2 * spare)
            stalled = score < max(scores[name]) and (not is_poor or scores[name][-1] < max(scores[name]))
            scores[name].append(score)
            outrun = components > 2 and score < max(max(each) for each in scores.values()) - _OUTRUN
            if stalled or outrun or (score < rival - 1 and not is_poor):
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
        search = Search(rows.ravel(), centre, precision, cells)
        with np.errstate(all="ignore"):
            for _ in range(_MIXTURE_STEPS):
                if not search.advance(_mixture_survival(z, search.trial)):
                    break
        if len(rows) > 1:
            yield search
        rows = search.best.reshape(-1, 3).copy()
        rows[:, 0] -= np.logaddexp.reduce(rows[:, 0])
        rows = np.vstack([rows, _missing_component(z, cells.mass, search.shares)])


def _missing_component(z: Array, mass: Array, shares: Array) -> tuple[float, float, float]:
    """A component over the run of two or more cells in which the data most exceed the model, by Poisson deviance."""
    seen_below = np.concatenate([[0], np.cumsum(mass)])
    expected_below = np.concatenate([[0], np.cumsum(shares)])
    surplus = seen_below - expected_below
    edge = np.arange(len(z))
    first, last = np.nonzero((surplus > surplus[:, None] + 1e-12) & (edge > edge[:, None] + 1))
    if not len(first):
        return math.log(1e-6), (z[1] + z[-2]) / 2, math.log((z[-2] - z[1]) / 3) if z[-2] > z[1] else 0.0
    seen = seen_below[last] - seen_below[first]
    expected = expected_below[last] - expected_below[first] + 1e-12
    run = np.argmax(seen * np.log(seen / expected) - seen + expected)
    low = z[max(first[run], 1)]
    high = z[min(last[run], len(z) - 2)]
    log_width = math.log((high - low) / 3) if high > low else 0.0
    return math.log(max(seen[run] - expected[run], 1e-6)), (low + high) / 2, log_width


def _mixture_survival(z: Array, parameters: Array) -> Array:
    """The survival function at z, then its derivatives by each component's log weight, mean and log width.

    It is not normalised: the likelihood divides by the mass inside the support.
    """
    weights = np.exp(parameters[0::3, None])
    widths = np.exp(parameters[2::3, None])
    scores = (z - parameters[1::3, None]) / widths
    heights = np.exp(-0.5 * scores * scores) * (weights / math.sqrt(2 * math.pi))
    values = np.empty((1 + len(parameters), len(z)))
    values[1::3] = weights * ndtr(-scores)
    values[2::3] = heights / widths
    values[3::3] = heights * scores
    values[0] = values[1::3].sum(axis=0)
    return values


def _mixture_pdf(parameters: Array, inside: float, z: Array) -> Array:
    log_weight, mean, log_width = parameters.reshape(-1, 3).T[:, :, None]
    heights = np.exp(log_weight - log_width - ((z - mean) / np.exp(log_width)) ** 2 / 2)
    return heights.sum(axis=0) / (inside * math.sqrt(2 * math.pi))
