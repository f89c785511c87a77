"""Choosing the mixture start. Mixtures of several sizes, scales and shrinkages are judged on rows held out from them.

The average of many mixtures is far better than the best of them. So each round adds members to a pool, the members
are stacked by their held-out likelihood, and the next round repeats the designs that the stacking favours.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from copulorpe.copula.mixture.density import Ensemble, ScaledMixture, onto_scales
from copulorpe.copula.mixture.scales import Scale
from copulorpe.copula.mixture.settings import SearchSettings
from copulorpe.copula.rows import CubeRows
from copulorpe.copula.stacking import stack
from copulorpe.execution.progress import track
from copulorpe.execution.threads import thread_map
from copulorpe.mixtures.boxes import Boxes
from copulorpe.mixtures.em import improve, improve_and_place, predictive
from copulorpe.mixtures.groups import label_mixture, outlying_labels, with_rare_labels
from copulorpe.mixtures.model import Mixture
from copulorpe.mixtures.sample import Sample
from copulorpe.mixtures.start import k_means_start
from copulorpe.numerics.arrays import Array
from copulorpe.numerics.random import sobol_points
from copulorpe.variables.axes import Categories, Line

T = TypeVar("T")

NORMAL_SCORES = "normal scores"
LINEAR = "a linear scale"


@dataclass(frozen=True)
class Design:
    """What kind of mixture a member is. `shrinkage` is in rows for each column.

    If `label_axis` is the number of a tabulated axis, the member has a component for each of its labels, and needs no
    EM. Otherwise it is -1.
    """

    scale: str
    components: int
    df: int
    shrinkage: float
    label_axis: int = -1


@dataclass(frozen=True, eq=False)
class Member:
    """A mixture, and the log-density that it gives each held-out row.

    `placed` holds the numbers of the rows that it was fitted to, and the points at which EM left those rows.
    """

    design: Design
    mixture: Mixture
    scores: Array
    placed: tuple[Array, Array] | None


@dataclass(frozen=True, eq=False)
class ScaledRows:
    """The rows on one kind of scale. `log_factors` turn a mixture's density there into that on the cube."""

    scales: tuple[Scale, ...]
    sample: Sample
    log_factors: Array


@dataclass(frozen=True, eq=False)
class Pool:
    """Mixtures fitted to all rows but the first `held`."""

    rows: CubeRows
    scaled: dict[str, ScaledRows]
    held: int
    settings: SearchSettings
    members: tuple[Member, ...] = ()

    @cached_property
    def shares(self) -> Array:
        """The members' shares, by stacking. Those of one design differ only by chance, so they get equal shares."""
        designs = list(dict.fromkeys(member.design for member in self.members))
        within = np.array([[member.design == design for member in self.members] for design in designs], float)
        within /= within.sum(axis=1, keepdims=True)
        design_shares, _ = stack(within @ self._densities[0], self._held_weights)
        return design_shares @ within

    @cached_property
    def scores(self) -> Array:
        """The log-density of each held-out row under the whole pool."""
        densities, log_scales = self._densities
        return log_scales + np.log(self.shares @ densities + 1e-300)

    @property
    def score(self) -> float:
        """The pool's log-likelihood, in nats a held-out value."""
        return float(np.average(self.scores, weights=self._held_weights)) / len(self.rows.axes)

    @cached_property
    def _densities(self) -> tuple[Array, Array]:
        """The (members, held rows) densities over the largest in each row, and the log of that largest."""
        scores = np.array([member.scores for member in self.members])
        top = scores.max(axis=0)
        return np.exp(scores - top), top

    @property
    def _held_weights(self) -> Array:
        return self.rows.weights[: self.held]

    def report(self) -> dict[str, Any]:
        """Each member's design, its score in nats a held-out row, and its share."""
        designs = {f.name: tuple(getattr(member.design, f.name) for member in self.members) for f in fields(Design)}
        scores = np.array([np.average(member.scores, weights=self._held_weights) for member in self.members])
        return {**designs, "score": scores, "share": self.shares}

    def adding(self, designs: Sequence[Design]) -> "Pool":
        seeds = range(len(self.members), len(self.members) + len(designs))
        fitted = self._each(lambda seed: self._new_member(designs[seed - seeds[0]], seed), seeds, "fitting mixtures")
        return replace(self, members=(*self.members, *fitted))

    def finished(self) -> Ensemble:
        """The members that earned a share, carried on with the held-out rows too, and pooled by scale and tail."""
        shares = self._shares_worth_keeping()
        # The largest go first, so that the threads end together.
        kept = sorted(np.flatnonzero(shares).tolist(), key=lambda k: -self.members[k].design.components)
        mixtures = dict(zip(kept, self._each(self._finish, kept, "refining mixtures")))
        groups: dict[tuple[str, int], list[int]] = {}
        for k in kept:
            groups.setdefault((self.members[k].design.scale, self.members[k].design.df), []).append(k)
        parts = []
        for (scale, _), group in groups.items():
            broad = next(member.mixture for member in self.members if member.design.scale == scale)
            pooled = Mixture.pooled(
                [*(mixtures[k] for k in group), broad], np.append(shares[group], self.settings.reserve)
            )
            pooled = with_rare_labels(pooled, self.scaled[scale].sample)
            parts.append(ScaledMixture(self.rows.names, self.rows.order, scale, self.scaled[scale].scales, pooled))
        part_shares = np.array([shares[group].sum() for group in groups.values()]) / shares.sum()
        return self._with_outlying_labels(Ensemble(tuple(parts), part_shares, len(kept), self.report()))

    def _with_outlying_labels(self, ensemble: Ensemble) -> Ensemble:
        """Give far groups of a few rows parts of their own on the linear scale, since ranks close the gap to them."""
        if LINEAR not in self.scaled:
            return ensemble
        linear = self.scaled[LINEAR]
        for outlying in outlying_labels(linear.sample, self.settings.heavy_tail_df):
            rest = [replace(part, mixture=outlying.taken_from(part.mixture)) for part in ensemble.mixtures]
            own = ScaledMixture(self.rows.names, self.rows.order, LINEAR, linear.scales, outlying.mixture)
            shares = np.append(ensemble.weights * (1 - outlying.share), outlying.share)
            ensemble = Ensemble((*rest, own), shares, ensemble.members, ensemble.search)
        return ensemble

    def _each(self, function: Callable[[int], T], jobs: Sequence[int], description: str) -> Iterator[T]:
        if len(self.rows) < self.settings.threaded_rows:
            return map(function, track(jobs, description))
        return thread_map(function, jobs, description)

    def _new_member(self, design: Design, seed: int) -> Member:
        rng = np.random.default_rng(seed)
        scaled = self.scaled[design.scale]
        placed = None
        if design.label_axis >= 0:
            mixture = label_mixture(scaled.sample[np.arange(self.held, len(self.rows))], design.label_axis, design.df)
        else:
            numbers = self._some_rows(design, self.held, rng)
            sample = scaled.sample[numbers]
            start = k_means_start(sample, design.components, design.df, rng)
            steps = self.settings.steps(self.settings.trial_steps, design.components)
            mixture, points = improve_and_place(start, sample, self._shrinkage(design), steps, rng)
            mixture = predictive(mixture, sample.weights.sum())
            placed = None if points is None else (numbers, points)
        scores = _log_probabilities(mixture, scaled.sample.boxes[: self.held], self.settings.paths)
        return Member(design, mixture, scores + scaled.log_factors[: self.held], placed)

    def _finish(self, k: int) -> Mixture:
        member = self.members[k]
        rng = np.random.default_rng([k, 1])
        sample = self.scaled[member.design.scale].sample
        if member.design.label_axis >= 0:
            return label_mixture(sample, member.design.label_axis, member.design.df)
        if member.placed:
            # Values in intervals move slowly, so they go on from where they were.
            x = sample.x.copy()
            x[member.placed[0]] = member.placed[1]
            sample = replace(sample, x=x)
        sample = sample[self._some_rows(member.design, 0, rng)]
        steps = self.settings.long_final_steps if len(sample) == len(self.rows) else self.settings.final_steps
        steps = self.settings.steps(steps, member.design.components)
        mixture = improve(member.mixture, sample, self._shrinkage(member.design), steps, rng)
        return predictive(mixture, sample.weights.sum())

    def _some_rows(self, design: Design, first: int, rng: np.random.Generator) -> Array:
        """The numbers of as many random rows as the design needs, from the row `first` on."""
        effective = max(
            self.settings.least_rows, self.settings.most_rows_a_column * design.components * len(self.rows.axes)
        )
        wanted = round(effective * len(self.rows) / self.rows.weights.sum())
        return first + rng.permutation(len(self.rows) - first)[:wanted]

    def _shrinkage(self, design: Design) -> float:
        """The design's shrinkage in rows."""
        return design.shrinkage * (len(self.rows.lines) + 2)

    def _shares_worth_keeping(self) -> Array:
        """The members' shares, with none for a scale or a tail that adds too little to slow every call for."""
        shares = np.where(self.shares >= self.settings.least_share, self.shares, 0)
        kinds = [(member.design.scale, member.design.df) for member in self.members]
        is_of = {kind: np.array([own == kind for own in kinds]) for kind in sorted(set(kinds))}

        def score(shares: Array) -> float:
            logs = np.log(shares @ self._densities[0] / shares.sum() + 1e-300)
            return float(np.average(logs, weights=self._held_weights)) / len(self.rows.axes)

        # The smallest is the first to be dropped, and the largest stays in any case.
        for kind in sorted(is_of, key=lambda kind: shares[is_of[kind]].sum())[:-1]:
            fewer = np.where(is_of[kind], 0, shares)
            if score(shares) - score(fewer) < self.settings.least_gain:
                shares = fewer
        return shares


def first_pool(rows: CubeRows, largest: float = math.inf) -> Pool:
    """Mixtures of growing size on each scale, for as long as they pay, and up to `largest` components."""
    settings = SearchSettings.for_rows(len(rows), rows.vague.mean(axis=0).max())
    scaled = {name: _scaled_rows(rows, scales) for name, scales in _scales(rows).items()}
    held = int(np.clip(settings.held_share * len(rows), 1, settings.most_held))

    def designs(size: int) -> list[Design]:
        return [Design(name, size, settings.heavy_tail_df, settings.shrinkage) for name in scaled]

    pool = Pool(rows, scaled, held, settings).adding(designs(1))
    gain = math.inf
    for size in _sizes(rows, settings, largest)[1:]:
        # Gains dwindle, except that many tight clusters look no better with a few components than with one.
        if size > settings.always_tried and gain < settings.least_gain_ratio * settings.price(size):
            break
        larger = pool.adding(designs(size))
        gain = larger.score - pool.score
        if size <= settings.always_tried or gain > settings.price(size):
            pool = larger
    return pool.adding([design for design in _label_designs(rows, settings) if design.components <= largest])


def grown(pool: Pool) -> Pool:
    """Try other tails and shrinkage, then repeat the designs that lead, for as long as that pays."""
    settings = pool.settings
    scores = [pool.score]
    for round_number in track(range(settings.most_rounds), "adding mixtures"):
        first, second = _most_wanted(pool)
        if round_number == 0:
            less_shrunk = replace(first, shrinkage=first.shrinkage / settings.shrinkage_ratio)
            pool = pool.adding([replace(first, df=settings.light_tail_df), less_shrunk])
        else:
            pool = pool.adding([first, second])
        scores.append(pool.score)
        # One round's gain is small and noisy, so the last three are judged together.
        if scores[-1] - scores[max(len(scores) - 4, 0)] < settings.least_recent_gain(first.components):
            break
    return pool


def _most_wanted(pool: Pool) -> tuple[Design, Design]:
    """The two designs of which one more member would gain most. They are the same if one leads by far."""
    demand: dict[Design, float] = {}
    for member, share in zip(pool.members, pool.shares):
        if member.design.label_axis >= 0:
            # Another would be the same.
            continue
        count = sum(other.design == member.design for other in pool.members)
        # A larger mixture is noisier, and so gains more from company.
        demand[member.design] = share * math.sqrt(member.design.components / count)
    first, *others = sorted(demand, key=lambda design: -demand[design])
    return first, others[0] if others and demand[others[0]] > 0.6 * demand[first] else first


def _sizes(rows: CubeRows, settings: SearchSettings, largest: float) -> list[int]:
    """The numbers of components to try, from 1 to as many as the rows can fill. A label counts as half a column."""
    columns = max((len(rows.lines) + len(rows.axes)) / 2, 3)
    filled = rows.weights.sum() / (settings.least_rows_a_column * columns)
    largest = max(int(min(filled, settings.most_components, largest)), 1)
    count = 1 + math.ceil(math.log(largest, settings.size_ratio))
    return np.geomspace(1, largest, count).round().astype(int).tolist()


def _label_designs(rows: CubeRows, settings: SearchSettings) -> list[Design]:
    """A design for each scale and each of the few columns that have most labels, if they have many."""
    axes = [rows.axes[k] for k in rows.order[len(rows.lines) :]]
    counts = {number: len(axis) for number, axis in enumerate(axes) if isinstance(axis, Categories)}
    most = min(
        settings.most_label_values // (len(rows.lines) + 1) ** 2, settings.most_label_values // sum(counts.values(), 1)
    )
    usable = sorted(
        (number for number in counts if settings.many_labels <= counts[number] <= most), key=counts.__getitem__
    )
    scales = (NORMAL_SCORES, LINEAR) if rows.lines else (NORMAL_SCORES,)
    chosen = usable[-settings.label_columns :]
    return [Design(scale, counts[number], settings.heavy_tail_df, 0.0, number) for number in chosen for scale in scales]


def _log_probabilities(mixture: Mixture, boxes: Boxes, paths: int) -> Array:
    """The log of each row's density at its points, times the probability of its intervals."""
    scores = np.empty(len(boxes))
    for rows, posterior in mixture.given(boxes):
        scores[rows] = posterior.log_density
        if posterior.has_intervals:
            uniforms = sobol_points(boxes.low.shape[1] + 2, paths, 1)[None]
            scores[rows] += np.log(posterior.interval_probability(uniforms) + 1e-300)
    return scores


def _scales(rows: CubeRows) -> dict[str, tuple[Scale, ...]]:
    """For each kind of scale, that of each real coordinate."""

    def linear(k: int) -> Scale:
        placed = np.isfinite(rows.levels[:, k])
        # A wide tie has no one place on the scale. Where there is little else, ranks are all that is known.
        scale = Scale.linear(rows.levels[placed, k], rows.values[placed, k]) if placed.mean() > 0.2 else Scale.normal()
        return replace(scale, direction=rows.directions[k])

    scales = {NORMAL_SCORES: tuple(replace(Scale.normal(), direction=rows.directions[k]) for k in rows.lines)}
    if rows.lines:
        scales[LINEAR] = tuple(linear(k) for k in rows.lines)
    return scales


def _scaled_rows(rows: CubeRows, scales: tuple[Scale, ...]) -> ScaledRows:
    tables = tuple(axis for k in rows.order if not isinstance(axis := rows.axes[k], Line))
    boxes, log_factors = onto_scales(rows.boxes, rows.order, scales)
    points = onto_scales(Boxes(rows.points, rows.points), rows.order, scales)[0]
    return ScaledRows(scales, Sample(boxes, points.low, rows.weights, tables), log_factors)
