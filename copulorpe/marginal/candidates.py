"""Fitting each candidate for an automatic start: the families, and normal mixtures of growing size."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.special import ndtr

from copulorpe.marginal.families import FAMILIES, Family
from copulorpe.marginal.grouped import Cells, Optimum, maximise
from copulorpe.marginal.scales import Scale
from copulorpe.numerics.arrays import Array, compiled
from copulorpe.smoothing.selection import charge

MAX_COMPONENTS = 10
_TRIAL_STEPS, _FINAL_STEPS = 8, 25
# A scale is given up once its mixture is this many nats behind one on the other scale.
_OUTRUN = 50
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


def fit_families(cells: Cells, scales: dict[str, Scale]) -> list[Candidate]:
    usable = [f for f in FAMILIES if f.scale in scales and len(f.initial) <= max(2, cells.size / 6)]
    fits = [_fit_family(family, scales[family.scale], cells) for family in usable]
    # Between two near bounds, a shape that is tied to only one of them is less plausible.
    tied = ["unit" in scales and family.scale == "distance" for family in usable]
    return [replace(fit, score=fit.score - 1.5 * is_tied) for fit, is_tied in zip(fits, tied)]


def _cost(parameters: int, size: float) -> float:
    """A little above the usual charge, and with Hurvich and Tsai's correction for a handful of rows."""
    return parameters * (charge(size) + 0.3 + (parameters + 1) / max(size - parameters - 1, 1))


def _fit_family(family: Family, scale: Scale, cells: Cells) -> Candidate:
    z, initial = np.clip(scale(cells.edges), -_FAR, _FAR), np.array(family.initial)
    nudges = _DIFFERENCE * np.eye(len(initial), len(initial) + 1, 1)[:, :, None]

    def survival(parameters: Array) -> Array:
        values = np.atleast_2d(family.sf(z, *(parameters[:, None, None] + nudges)))
        values[1:] = (values[1:] - values[0]) / _DIFFERENCE
        return values

    best = maximise(survival, initial, initial, np.full(len(initial), 0.1), cells)
    with np.errstate(all="ignore"):
        inside = -np.diff(family.sf(z[[0, -1]], *best.parameters))[0]
    score = best.likelihood - _cost(len(initial), cells.size)
    return Candidate(family.name, score, scale, lambda z: family.pdf(z, *best.parameters) / inside)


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
        if spare < 3 or min(math.sqrt(2 * spare) - spare / 2, 0) - _cost(count, cells.size) < rival - 3:
            break
        for name, mixtures in list(growing.items()):
            best = next(mixtures)
            score = best.likelihood - _cost(count, cells.size)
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
    """Mixtures of 2, 3, ... normals. Each grows from the last, by a new component or a split one."""
    z = np.clip(scale(cells.edges), -_FAR, _FAR)

    def fitted(rows: Array, steps: int) -> Optimum:
        # Each row holds a log weight, a mean and a log width.
        precision = np.tile([0.05, 0.0, 3.0], len(rows))
        centre = np.tile([rows[:, 0].mean(), 0.0, np.median(rows[:, 2])], len(rows))
        return maximise(partial(_mixture_survival, z), rows.ravel(), centre, precision, cells, steps)

    best = fitted(np.zeros((1, 3)), _TRIAL_STEPS)
    while True:
        rows = best.parameters.reshape(-1, 3).copy()
        rows[:, 0] -= np.logaddexp.reduce(rows[:, 0])
        starts = [
            np.vstack([rows, _missing_component(z, cells.mass, best.shares)]),
            _split(rows, z, cells, best.shares),
        ]
        best = max((fitted(start, _TRIAL_STEPS) for start in starts), key=lambda optimum: optimum.likelihood)
        best = fitted(best.parameters.reshape(-1, 3), _FINAL_STEPS)
        yield best


def _missing_component(z: Array, mass: Array, shares: Array) -> Array:
    """A component over the run of cells in which the data most exceed the model."""
    data, model = (np.concatenate([[0], np.cumsum(values)]) for values in (mass, shares))
    first, last = np.triu_indices(len(data), 2)
    seen, expected = np.maximum(data[last] - data[first], 1e-12), np.maximum(model[last] - model[first], 1e-12)
    run = np.argmax(np.where(seen > expected, seen * np.log(seen / expected) - seen + expected, 0))
    low, high = z[np.clip([first[run], last[run]], 1, len(z) - 2)]
    return np.array([np.log(max(seen[run] - expected[run], 1e-6)), (low + high) / 2, np.log((high - low) / 3 or 1)])


def _split(rows: Array, z: Array, cells: Cells, shares: Array) -> Array:
    """Halve the component under which the fit is worst."""
    parts = -np.diff(ndtr((rows[:, 1:2] - z) / np.exp(rows[:, 2:]))) * np.exp(rows[:, :1])
    misfit = (np.sqrt(cells.mass) - np.sqrt(shares)) ** 2
    worst = np.argmax(parts / (parts.sum(axis=0) + 1e-300) @ misfit)
    shift = 0.6 * np.exp(rows[worst, 2])
    halves = rows[worst] + np.array([[-0.7, -shift, -0.25], [-0.7, shift, -0.25]])
    return np.vstack([np.delete(rows, worst, axis=0), halves])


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
