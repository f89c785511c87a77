"""The one selector: it stacks the candidates by the likelihood of rows that they did not see.

There are two rounds. In the first, every candidate that may pay makes a quick attempt. In the second, those that earned
a share refine their fits, and are stacked again. A fit that makes later calls dearer must prove its gain.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import logsumexp

from copulorpe.copula.candidate import Candidate, Cost, Trial
from copulorpe.copula.correcting import corrected
from copulorpe.copula.cube.average import Average
from copulorpe.copula.cube.corrected import Corrected
from copulorpe.copula.cube.density import CubeDensity
from copulorpe.copula.problem import Problem
from copulorpe.copula.rare_events import misses_rare_events
from copulorpe.copula.stacking import stack
from copulorpe.errors import warn
from copulorpe.numerics.arrays import Array
from copulorpe.smoothing.options import Smoothing


@dataclass(frozen=True)
class SelectorSettings:
    """The tuning of the selector. Gains are in nats a value.

    Attributes
    ----------
    least_gain : float
        A dearer fit must add this much, since it slows every later call.
    first_standard_errors, final_standard_errors : float
        Its gain must also be this many standard errors: to be refined, and to be kept.
    least_held : int
        Fewer held-out rows than this prove nothing.
    least_held_for_shares : int
        Fewer than this cannot set the shares of inexact fits. The later one then takes all if it is clearly better.
    needless_gain : float
        Once a dear fit is kept, the cheaper ones are dropped unless they add this much to it.
    least_exact_share, least_share : float
        Between fits that cost alike, a smaller share than this is none: for exact fits, and for the others.
    prior_rows : float
        The weight of each of the two rows that draw the shares of inexact fits toward a half.
    worst_row : float
        No row counts more nats than this against a fit, lest one row decide.
    """

    least_gain: float = 0.001
    first_standard_errors: float = 1.0
    final_standard_errors: float = 2.0
    least_held: int = 20
    least_held_for_shares: int = 100
    needless_gain: float = 0.003
    least_exact_share: float = 0.025
    least_share: float = 0.15
    prior_rows: float = 0.5
    worst_row: float = 50.0


SETTINGS = SelectorSettings()


@dataclass(frozen=True, eq=False)
class _Blend:
    """Some trials and their positive shares, by structure. It is a `Leader`."""

    problem: Problem
    trials: Mapping[str, Trial]
    shares: Mapping[str, float]

    @property
    def gain(self) -> float:
        return max(trial.gain for trial in self.trials.values())

    @property
    def held(self) -> int:
        return min(trial.held for trial in self.trials.values())

    def scores(self, count: int) -> Array:
        return logsumexp([math.log(self.shares[name]) + own.scores(count) for name, own in self.trials.items()], axis=0)

    @cached_property
    def misses_rare_events(self) -> bool:
        if any(trial.cost > Cost.EXACT for trial in self.trials.values()) or self.problem.request.has_start_or_smoother:
            return False
        parts = tuple(trial.finished() for trial in self.trials.values())
        return misses_rare_events(self.problem, Average(parts, np.array(list(self.shares.values()))))

    @property
    def cost(self) -> Cost:
        return Cost.SIMULATED if self.misses_rare_events else max(trial.cost for trial in self.trials.values())

    def joined_by(self, name: str, trial: Trial, share: float) -> "_Blend":
        if share == 0:
            return self
        if share == 1:
            return _Blend(self.problem, {name: trial}, {name: 1.0})
        shares = {other: (1 - share) * own for other, own in self.shares.items()}
        return _Blend(self.problem, {**self.trials, name: trial}, {**shares, name: share})


def select(problem: Problem, candidates: Sequence[Candidate]) -> CubeDensity:
    """The copula of a problem: the named structure, or the best blend, times factors if it needs them."""
    if problem.request.like is not None:
        return _refitted(problem, candidates, problem.request.like)
    named = [candidate for candidate in candidates if candidate.structure == problem.request.structure]
    for candidate in named:
        objection = candidate.objection(problem)
        if objection is None:
            density = candidate.attempt(problem).refined().finished()
            needs_factors = problem.request.earlier is not None or not density.has_exact_margins
            return corrected(problem, density) if needs_factors else density
        warn(f"the {candidate.structure} cannot serve here, because {objection}; another structure is chosen")
    if named:
        problem = replace(problem, request=replace(problem.request, structure="auto"))
    able = [candidate for candidate in candidates if candidate.objection(problem) is None]
    if problem.request.has_start_or_smoother:
        honouring = [candidate for candidate in able if candidate.takes_smoother]
        if any(candidate.may_pay(problem, None) for candidate in honouring):
            return _best_blend(problem, honouring)
        warn("no structure that takes a start or a smoother can serve here, so those options are ignored")
        problem = replace(problem, request=replace(problem.request, start="auto", options=Smoothing()))
    return _best_blend(problem, able)


def _best_blend(problem: Problem, candidates: Sequence[Candidate]) -> CubeDensity:
    trials: dict[str, Trial] = {}
    blend = None
    for candidate in candidates:
        if candidate.may_pay(problem, blend):
            trials[candidate.structure] = candidate.attempt(problem)
            blend = _stacked(problem, trials, SETTINGS.first_standard_errors)
    assert blend is not None

    finalists = {name: trial.refined() for name, trial in trials.items() if name in blend.shares}
    was_refined = any(finalists[name] is not trials[name] for name in finalists)
    if len(finalists) > 1 or was_refined:
        blend = _stacked(problem, finalists, SETTINGS.final_standard_errors)
    trials |= finalists

    parts = {}
    for candidate in candidates:
        name = candidate.structure
        if name not in trials:
            parts[name] = candidate.sketch(problem)
        elif name in blend.shares or candidate.is_always_kept:
            parts[name] = trials[name].finished()
    kept = {name: part for name, part in parts.items() if part is not None}
    density = _average(list(kept.values()), [blend.shares.get(name, 0.0) for name in kept])
    if not density.has_exact_margins:
        return corrected(problem, density)
    if blend.misses_rare_events:
        with_factors = corrected(problem, density)
        if with_factors.correction.gain > SETTINGS.least_gain * problem.dimension:
            return with_factors
    return density


def _refitted(problem: Problem, candidates: Sequence[Candidate], like: CubeDensity) -> CubeDensity:
    """The structures that had a share in an earlier fit, fitted afresh and averaged in the same shares."""
    used = [candidate for candidate in candidates if like.shares.get(candidate.structure)]
    parts = [candidate.attempt(problem).refined().finished() for candidate in used]
    density = _average(parts, [like.shares[candidate.structure] for candidate in used])
    return corrected(problem, density) if isinstance(like, Corrected) or not density.has_exact_margins else density


def _average(parts: Sequence[CubeDensity], shares: Sequence[float]) -> CubeDensity:
    return parts[0] if len(parts) == 1 else Average(tuple(parts), np.array(shares) / sum(shares))


def _stacked(problem: Problem, trials: Mapping[str, Trial], standard_errors: float) -> _Blend:
    """Forward stagewise stacking: from the cheapest trial to the dearest, each may take a share from those before."""
    first, *others = sorted(trials, key=lambda name: trials[name].cost)
    blend = _Blend(problem, {first: trials[first]}, {first: 1.0})
    for name in others:
        blend = blend.joined_by(name, trials[name], _share(blend, trials[name], standard_errors))
    return blend


def _share(blend: _Blend, trial: Trial, standard_errors: float) -> float:
    """The share that a trial wins from a blend."""
    count = min(blend.held, trial.held)
    is_dearer = trial.cost > Cost.EXACT and trial.cost > blend.cost
    if is_dearer and count < SETTINGS.least_held:
        return 0.0
    weights = blend.problem.sample.weights[:count]
    scores = np.array([trial.scores(count), blend.scores(count)])
    trial_density, blend_density = np.exp(np.maximum(scores - scores.max(axis=0), -SETTINGS.worst_row))
    densities = np.array([trial_density, blend_density])
    if not is_dearer and trial.cost > Cost.EXACT and count < SETTINGS.least_held_for_shares:
        lead, standard_error = _mean_and_error(np.log(trial_density / blend_density), weights)
        return float(lead > standard_error)
    if not is_dearer:
        return _share_among_equals(densities, weights, is_exact=trial.cost == Cost.EXACT)

    share = float(stack(densities, weights)[0][0])
    stacked_density = share * trial_density + (1 - share) * blend_density
    gain, standard_error = _mean_and_error(np.log(stacked_density / blend_density), weights)
    dimension = blend.problem.dimension
    if gain < max(SETTINGS.least_gain * dimension, standard_errors * standard_error):
        return 0.0
    gain_over_trial = np.average(np.log(stacked_density / trial_density), weights=weights)
    return 1.0 if gain_over_trial < SETTINGS.needless_gain * dimension else round(share, 2)


def _mean_and_error(values: Array, weights: Array) -> tuple[float, float]:
    mean = np.average(values, weights=weights)
    return float(mean), float(np.linalg.norm(weights * (values - mean)) / weights.sum())


def _share_among_equals(densities: Array, weights: Array, *, is_exact: bool) -> float:
    """The share of the first of two fits that cost alike. `densities` is (2, rows).

    Inexact fits are scored on few rows. Two more rows, of which each fit explains one, draw their shares toward a half.
    """
    if not is_exact:
        densities = np.hstack([densities, np.eye(2)])
        weights = np.r_[weights, SETTINGS.prior_rows, SETTINGS.prior_rows]
    share = float(stack(densities, weights)[0][0])
    least = SETTINGS.least_exact_share if is_exact else SETTINGS.least_share
    return 0.0 if share < least else 1.0 if share > 1 - least else round(share, 2)
