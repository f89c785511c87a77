"""Choosing the start by stacking: candidates are mixed in the shares that give left-out rows the highest likelihood.

The first networks and sparse regressions try each scale, and show which predictors matter. More networks, and
mixtures, then work on those alone.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from copulorpe.conditional.laws import log_mean_ratio
from copulorpe.conditional.mixture_start import MixtureStart
from copulorpe.conditional.network_start import CurveOutputs, LabelOutputs, NetworkStart, sparse_regressions
from copulorpe.conditional.predictors import Inputs, Predictor
from copulorpe.conditional.sample import Sample, Shuffled
from copulorpe.conditional.scales import FARTHEST, Scale, has_continuum
from copulorpe.conditional.settings import SETTINGS
from copulorpe.conditional.start import Part, Start
from copulorpe.copula.stacking import stack
from copulorpe.execution.progress import track
from copulorpe.execution.threads import thread_map
from copulorpe.marginal.model import Marginal
from copulorpe.numerics.arrays import Array
from copulorpe.variables.axes import Categories


@dataclass(frozen=True, eq=False)
class Candidate:
    """A part, and the log of each left-out row's likelihood over that in the marginal. None is the marginal itself."""

    part: Part | None
    gains: Array


@dataclass(frozen=True, eq=False)
class Found:
    """The start, the places of the predictors that matter from the first down, and the nats that left-out rows gain."""

    start: Start
    leading: tuple[int, ...]
    gain: float


@dataclass(frozen=True, eq=False)
class Search:
    """The search for the start of a target with this `marginal`, on a `sample` in memory."""

    marginal: Marginal
    predictors: Sequence[Predictor]
    sample: Sample

    def run(self, all_rows: Shuffled | None) -> Found:
        """`all_rows` are those of a table that is larger than the sample."""
        candidates = [Candidate(None, np.zeros(len(self.sample)))]
        inputs = Inputs(self._informative)
        if not len(inputs.owners(self.predictors)) or self._size < SETTINGS.least_rows:
            return self._stacked(candidates, ())
        networks = _in_threads([partial(self._trained, NetworkStart(inputs, own)) for own in self._outputs()])
        candidates += networks + self._regressions()
        leading = self._leading(self._best_networks(candidates))
        outputs = self._best_networks(networks).outputs
        jobs: list[Callable[[], Candidate | None]] = [partial(self._mixtures, leading, candidates)]
        if self._size >= SETTINGS.detail_rows:
            inputs = self._detailed(leading, SETTINGS.detailed_predictors)
            jobs.append(partial(self._trained, NetworkStart(inputs, outputs)))
        elif 0 < len(leading) <= len(inputs.columns) / 2:
            jobs.append(partial(self._trained, NetworkStart(Inputs(tuple(sorted(leading))), outputs)))
        later = _in_threads(jobs)
        candidates += later
        if all_rows is not None:
            candidates.append(self._on_all_rows(self._best_networks(networks + later), leading, all_rows))
        return self._stacked(candidates, self._leading(self._best_networks(candidates)))

    @cached_property
    def _informative(self) -> tuple[int, ...]:
        """The predictors that vary, if only by having gaps."""
        gap_shares = np.isnan(self.sample.x).mean(axis=1)
        return tuple(j for j, own in enumerate(self.predictors) if own.varies or 0 < gap_shares[j] < 1)

    @cached_property
    def _weights(self) -> Array:
        """They add up to the effective number of rows."""
        weights = self.sample.safe_weights
        return np.asarray(weights * (weights.sum() / (weights @ weights)))

    @property
    def _size(self) -> int:
        return max(round(self._weights.sum()), 1)

    @property
    def _folds(self) -> int:
        return SETTINGS.folds(len(self.sample))

    @cached_property
    def _scales(self) -> list[Scale]:
        normal = Scale.normal(self.marginal.size)
        return [normal, Scale.linear(self.marginal)] if has_continuum(self.marginal) else [normal]

    def _outputs(self) -> list[CurveOutputs | LabelOutputs]:
        if isinstance(axis := self.marginal.axis, Categories):
            return [LabelOutputs(axis.edges)]
        return [CurveOutputs(scale, SETTINGS.curves(self._size)) for scale in self._scales]

    def _trained(self, networks: NetworkStart) -> Candidate:
        training = SETTINGS.training(self._size, self._folds, len(networks.inputs.columns))
        return self._candidate(networks.trained(self.predictors, self.sample, training))

    def _regressions(self) -> list[Candidate]:
        """Where predictors are many and rows are few, networks learn the rows by heart, and these do not."""
        if not self._has_points():
            return []
        # One cosine shows an effect that is even, as a square's is.
        inputs = Inputs(self._informative, self._informative, (2,))
        sample = self.sample[: SETTINGS.regression_rows]
        parts = [sparse_regressions(inputs, scale, self.predictors, sample, self._folds) for scale in self._scales]
        return [self._candidate(part) for part in parts]

    def _on_all_rows(self, best: NetworkStart, leading: Sequence[int], all_rows: Shuffled) -> Candidate:
        """Far more rows can show detail, and weak predictors, that the sample could not."""
        inputs = best.inputs
        if all_rows.count > 4 * len(self.sample):
            inputs = replace(self._detailed(leading, 2 * SETTINGS.detailed_predictors), columns=self._informative)
        training = SETTINGS.training(all_rows.count, self._folds, len(inputs.columns))
        networks = NetworkStart(inputs, best.outputs)
        return self._candidate(networks.trained(self.predictors, self.sample, training, all_rows))

    def _candidate(self, part: Part, rows: Array | slice = slice(None)) -> Candidate:
        sample = self.sample[rows]
        gains = np.empty(len(sample))
        for own, law in Start((part,), np.ones(1), self._folds).left_out(self.predictors, sample):
            gains[own] = log_mean_ratio(law, sample.scores[own])
            if sample.is_truncated:
                gains[own] -= log_mean_ratio(law, sample.window[own])
        return Candidate(part, gains)

    def _best_networks(self, candidates: Sequence[Candidate]) -> NetworkStart:
        networks = [own for own in candidates if isinstance(own.part, NetworkStart)]
        best = networks[int(np.argmax(_stack(networks, self._weights)[0]))].part
        assert isinstance(best, NetworkStart)
        return best

    def _leading(self, networks: NetworkStart) -> tuple[int, ...]:
        relevance = networks.relevance(self.predictors)
        order = np.argsort(-relevance, kind="stable")
        return tuple(order[relevance[order] > SETTINGS.least_relevance * relevance.max()].tolist())

    def _detailed(self, leading: Sequence[int], count: int) -> Inputs:
        """The leading predictors, with `count` of them in detail. Others fill any room: they may have ripples."""
        detailed = tuple(dict.fromkeys([*leading, *self._informative]))[:count]
        return Inputs(tuple(sorted({*leading, *detailed})), detailed, SETTINGS.frequencies)

    def _mixtures(self, leading: Sequence[int], others: Sequence[Candidate]) -> Candidate | None:
        """Mixtures of the scale and size that add most to the `others` on the first fold, if any adds enough."""
        columns = tuple([j for j in leading if self.predictors[j].is_on_a_line][: SETTINGS.mixture_predictors])
        first = self.sample.folds(self._folds) == 0
        if not columns or not self._weights[first].any() or not self._has_points():
            return None
        rivals = [Candidate(own.part, own.gains[first]) for own in others]
        weights = self._weights[first]

        def trial(empty: MixtureStart, components: int) -> tuple[float, int, MixtureStart]:
            part = empty.with_next_fold(self.predictors, self.sample, components, self._folds)
            return _stack([*rivals, self._candidate(part, first)], weights)[1], components, part

        largest = self._size / (SETTINGS.rows_a_parameter * max(len(columns) + 1, 4))
        largest = int(np.clip(largest, 1, SETTINGS.most_components))
        empties = [MixtureStart(columns, scale is self._scales[0], scale) for scale in self._scales]
        best = max((trial(empty, max(largest // 4, 1)) for empty in empties), key=lambda tried: tried[0])
        enough = _stack(rivals, weights)[1] + SETTINGS.least_gain + 3 * SETTINGS.least_gain_a_row * weights.sum()
        if best[0] < enough:
            return None
        _, components, part = max(best, trial(replace(best[2], mixtures=()), largest), key=lambda tried: tried[0])
        for _ in track(range(1, self._folds), "fitting mixtures"):
            part = part.with_next_fold(self.predictors, self.sample, components, self._folds)
        return self._candidate(part)

    def _has_points(self) -> bool:
        """Whether the target can be fitted as points, which truncation, labels and much censoring would misplace."""
        is_open = (self.sample.scores.low <= -FARTHEST) | (self.sample.scores.high >= FARTHEST)
        has_labels = isinstance(self.marginal.axis, Categories)
        return not (self.sample.is_truncated or has_labels or is_open.mean() > 0.1)

    def _stacked(self, candidates: Sequence[Candidate], leading: tuple[int, ...]) -> Found:
        """Stack the candidates, less those that add too little to slow every prediction for."""
        kept = list(candidates)
        shares, gain = _stack(kept, self._weights)
        if gain < SETTINGS.evidence:
            return Found(Start((), np.zeros(0), self._folds), (), 0.0)
        # Networks chose when to stop on these same rows, which flatters them. So a regression wins a near tie.
        simple = [own for own in kept if isinstance(own.part, NetworkStart) and own.part.is_linear]
        if simple and gain - _stack(simple, self._weights)[1] < SETTINGS.evidence:
            kept = simple
            shares, gain = _stack(kept, self._weights)
        for doubtful in [kept[k] for k in np.argsort(shares)[:-1]]:
            fewer = [own for own in kept if own is not doubtful]
            fewer_shares, fewer_gain = _stack(fewer, self._weights)
            is_slight = shares[kept.index(doubtful)] < SETTINGS.least_share
            needed = SETTINGS.evidence if doubtful.part is None else SETTINGS.least_gain
            if is_slight or gain - fewer_gain < needed + SETTINGS.least_gain_a_row * self._size:
                kept, shares, gain = fewer, fewer_shares, fewer_gain
        parts = {own.part: share for own, share in zip(kept, shares) if own.part is not None and share > 0}
        return Found(Start(tuple(parts), np.array(list(parts.values())), self._folds), leading, gain / self._size)


def _stack(candidates: Sequence[Candidate], weights: Array) -> tuple[Array, float]:
    """The best shares, and the nats by which they beat the marginal."""
    gains = np.array([candidate.gains for candidate in candidates])
    best = gains.max(axis=0)
    shares, score = stack(np.exp(gains - best), weights)
    return shares, score + float(weights @ best)


def _in_threads(jobs: Sequence[Callable[[], Candidate | None]]) -> list[Candidate]:
    return [found for found in thread_map(lambda job: job(), jobs, "fitting starts") if found is not None]
