"""Choosing the mixture start. Mixtures of several sizes, scales and shrinkages are judged on rows held out from them.

The average of many mixtures is far better than the best of them, so each round adds to a pool, and the search
follows whatever the pool's weights favour.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import logsumexp

from copulorpe.copula.mixture.density import Ensemble, ScaledMixture, onto_scales
from copulorpe.copula.mixture.scales import Scale
from copulorpe.copula.rows import CubeRows
from copulorpe.copula.stacking import stack
from copulorpe.execution.threads import thread_map
from copulorpe.mixtures.em import Sample, improve, k_means_start, predictive
from copulorpe.mixtures.model import Boxes, Mixture
from copulorpe.numerics.arrays import Array
from copulorpe.numerics.random import sobol_points
from copulorpe.variables.axes import Line

NORMAL_SCORES, LINEAR = "normal scores", "a linear scale"
_HELD_SHARE, _MOST_HELD = 0.12, 4000
# Each size of mixture is this many times the last, up to so many rows a component for each column.
_GROWTH, _LEAST_ROWS_A_COLUMN, _MOST_COMPONENTS = 4, 4, 512
# More rows a component for each column than this add little, as each member of the pool sees different ones.
_MOST_ROWS_A_COLUMN, _LEAST_ROWS = 60, 8000
# Sizes up to this are always tried. A larger one is, if the last gained this many times its price.
_ALWAYS_TRIED, _DWINDLING = 48, 1.25
# Steps of EM: for a trial; to finish; and to finish a mixture so large that it needs every row, which settles slowly.
_STEPS, _FINAL_STEPS, _LONG_STEPS = 14, 8, 24
_HEAVY, _LIGHT = 12, 120
_MOST_ROUNDS = 12
# Nats a value that a round must gain, and that each of its components must: they slow the fit and every later call.
_LEAST_GAIN, _COMPONENT_PRICE = 0.001, 2.5e-5
_LEAST_SHARE = 0.01
# The weight of one broad component, which keeps rows that no other explains from being impossible.
_RESERVE = 1e-6


@dataclass(frozen=True)
class Setting:
    """`shrinkage` is in rows for each column."""

    scale: str
    components: int
    df: int = _HEAVY
    shrinkage: float = 0.5


@dataclass(frozen=True, eq=False)
class Member:
    """A mixture, and the log-density that it gives each held-out row."""

    setting: Setting
    mixture: Mixture
    scores: Array


@dataclass(frozen=True, eq=False)
class Pool:
    """Mixtures fitted to all rows but the first `held`."""

    rows: CubeRows
    scales: dict[str, tuple[Scale, ...]]
    samples: dict[str, Sample]
    held: int
    members: tuple[Member, ...] = ()

    @cached_property
    def shares(self) -> Array:
        """Members of one setting differ only by chance, so they get equal shares."""
        settings = list(dict.fromkeys(member.setting for member in self.members))
        within = np.array([[member.setting == setting for member in self.members] for setting in settings], float)
        within /= within.sum(axis=1, keepdims=True)
        each = np.array([member.scores for member in self.members])
        return stack(within @ np.exp(each - each.max(axis=0)), self.rows.weights[: self.held])[0] @ within

    @cached_property
    def scores(self) -> Array:
        """The log-density of each held-out row under the whole pool."""
        return logsumexp([member.scores for member in self.members], axis=0, b=self.shares[:, None])

    @property
    def score(self) -> float:
        return float(np.average(self.scores, weights=self.rows.weights[: self.held]))

    def report(self) -> dict[str, Any]:
        """Each member's setting, its score in nats a held-out row, and its share."""
        weights = self.rows.weights[: self.held]
        settings = {f.name: tuple(getattr(m.setting, f.name) for m in self.members) for f in fields(Setting)}
        scores = np.array([np.average(member.scores, weights=weights) for member in self.members])
        return {**settings, "score": scores, "share": self.shares}

    def adding(self, settings: Sequence[Setting]) -> "Pool":
        jobs = list(enumerate(settings, len(self.members)))
        fitted = thread_map(lambda job: self._fit(*job), jobs, "fitting mixtures")
        return replace(self, members=(*self.members, *fitted))

    def _fit(self, seed: int, setting: Setting) -> Member:
        rng = np.random.default_rng(seed)
        sample = self._some_rows(setting, self.held, rng)
        start = k_means_start(sample, setting.components, setting.df, rng)
        mixture = predictive(improve(start, sample, self._shrinkage(setting), _STEPS, rng), sample.weights.sum())
        return Member(setting, mixture, _log_means(self._scaled(setting, mixture), self.rows.boxes[: self.held]))

    def _some_rows(self, setting: Setting, first: int, rng: np.random.Generator) -> Sample:
        wanted = max(_LEAST_ROWS, _MOST_ROWS_A_COLUMN * setting.components * len(self.rows.axes))
        wanted = round(wanted * len(self.rows) / self.rows.weights.sum())
        return self.samples[setting.scale][first + rng.permutation(len(self.rows) - first)[:wanted]]

    def _shrinkage(self, setting: Setting) -> float:
        return setting.shrinkage * (len(self.rows.lines) + 2)

    def _scaled(self, setting: Setting, mixture: Mixture) -> ScaledMixture:
        return ScaledMixture(self.rows.names, self.rows.order, setting.scale, self.scales[setting.scale], mixture)

    def _worth_keeping(self) -> Array:
        """The members' shares, with none for a scale or a tail that adds too little to slow every call for."""
        shares, weights = np.where(self.shares >= _LEAST_SHARE, self.shares, 0), self.rows.weights[: self.held]
        densities = np.exp(np.array([member.scores for member in self.members]) - self.scores)
        parts = [(member.setting.scale, member.setting.df) for member in self.members]
        for part in sorted(set(parts), key=lambda part: (shares[[own == part for own in parts]].sum(), part))[:-1]:
            fewer = np.where([own == part for own in parts], 0, shares)
            ratios = (shares @ densities / shares.sum() + 1e-300) / (fewer @ densities / fewer.sum() + 1e-300)
            if np.average(np.log(ratios), weights=weights) < _LEAST_GAIN * len(self.rows.axes):
                shares = fewer
        return shares

    def finished(self) -> Ensemble:
        """The members that earned a share, carried on with the held-out rows too, and pooled."""

        def finish(k: int) -> Mixture:
            member, rng = self.members[k], np.random.default_rng([k, 1])
            sample = self._some_rows(member.setting, 0, rng)
            steps = _LONG_STEPS if len(sample) == len(self.rows) else _FINAL_STEPS
            mixture = improve(member.mixture, sample, self._shrinkage(member.setting), steps, rng)
            return predictive(mixture, sample.weights.sum())

        shares = self._worth_keeping()
        kept = sorted(np.flatnonzero(shares).tolist(), key=lambda k: -self.members[k].setting.components)
        mixtures = dict(zip(kept, thread_map(finish, kept, "refining mixtures")))
        groups: dict[Setting, list[int]] = {}
        for k in kept:
            groups.setdefault(Setting(self.members[k].setting.scale, 0, self.members[k].setting.df), []).append(k)
        parts = []
        for setting, group in groups.items():
            broad = next(m for m in self.members if m.setting.scale == setting.scale).mixture
            pooled = Mixture.pooled([*(mixtures[k] for k in group), broad], np.append(shares[group], _RESERVE))
            parts.append(self._scaled(setting, pooled))
        weights = np.array([shares[group].sum() for group in groups.values()]) / shares.sum()
        return Ensemble(tuple(parts), weights, len(kept), self.report())


def first_pool(rows: CubeRows, largest: int = _MOST_COMPONENTS) -> Pool:
    """Mixtures of growing size on each scale, for as long as they pay, and up to `largest` components."""
    scales = _scales(rows)
    samples = {name: _sample(rows, each) for name, each in scales.items()}
    pool = Pool(rows, scales, samples, int(np.clip(_HELD_SHARE * len(rows), 1, _MOST_HELD)))
    columns = (len(rows.lines) + len(rows.axes)) / 2
    largest = int(np.clip(rows.weights.sum() / (_LEAST_ROWS_A_COLUMN * max(columns, 3)), 1, largest))
    sizes = np.geomspace(1, largest, 1 + math.ceil(math.log(largest, _GROWTH))).round().astype(int).tolist()
    pool, gain = pool.adding([Setting(name, 1) for name in scales]), math.inf
    for size in sizes[1:]:
        price = _LEAST_GAIN + _COMPONENT_PRICE * size
        # Gains dwindle, except that many tight clusters look no better with a few components than with one.
        if gain < _DWINDLING * price and size > _ALWAYS_TRIED:
            break
        larger = pool.adding([Setting(name, size) for name in scales])
        gain = (larger.score - pool.score) / len(rows.axes)
        pool = larger if gain > price or size <= _ALWAYS_TRIED else pool
    return pool


def grown(pool: Pool) -> Pool:
    """Try other tails and shrinkage, then repeat the settings that lead, for as long as that pays."""
    scores = [pool.score]
    for round_number in range(_MOST_ROUNDS):
        demand: dict[Setting, float] = {}
        for member, share in zip(pool.members, pool.shares):
            count = sum(other.setting == member.setting for other in pool.members)
            # A larger mixture is noisier, and so gains more from company.
            demand[member.setting] = share * math.sqrt(member.setting.components) / count**0.5
        first, second = sorted(demand, key=lambda setting: -demand[setting])[:2] * (1 + (len(demand) == 1))
        settings = [first, second if demand[second] > 0.6 * demand[first] else first]
        if not round_number:
            settings = [replace(first, df=_LIGHT), replace(first, shrinkage=first.shrinkage / 4)]
        pool = pool.adding(settings)
        scores.append(pool.score)
        # One round's gain is small and noisy, so the last three are judged together.
        price = (_LEAST_GAIN + _COMPONENT_PRICE * first.components) / 2
        if pool.score < scores[-4:][0] + price * len(pool.rows.axes):
            break
    return pool


def _log_means(start: ScaledMixture, boxes: Boxes) -> Array:
    scores = np.empty(len(boxes))
    for rows, log_density, posterior in start.given(boxes):
        scores[rows] = log_density
        if posterior.has_intervals:
            weights = posterior.draw(sobol_points(len(start.columns) + 2, 32, 1)[None])[1]
            scores[rows] += np.log(weights.mean(axis=1) + 1e-300)
    return scores


def _scales(rows: CubeRows) -> dict[str, tuple[Scale, ...]]:
    def linear(k: int) -> Scale:
        placed = np.isfinite(rows.levels[:, k])
        # A wide tie has no one place on the scale. Where there is little else, ranks are all that is known.
        return Scale.linear(rows.levels[placed, k], rows.values[placed, k]) if placed.mean() > 0.2 else Scale.normal()

    makers = {NORMAL_SCORES: lambda _: Scale.normal()} | ({LINEAR: linear} if rows.lines else {})
    return {n: tuple(replace(make(k), direction=rows.directions[k]) for k in rows.lines) for n, make in makers.items()}


def _sample(rows: CubeRows, scales: tuple[Scale, ...]) -> Sample:
    """The rows on these scales."""
    tables = tuple(axis for k in rows.order if not isinstance(axis := rows.axes[k], Line))
    boxes, points = (onto_scales(b, rows.order, scales)[0] for b in (rows.boxes, Boxes(rows.points, rows.points)))
    return Sample(boxes, points.low, rows.weights, tables)
