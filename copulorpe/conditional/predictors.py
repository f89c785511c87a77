"""What the fit keeps of each predictor, and the features that networks see of it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from copulorpe.ingestion.coding import NEW_LABEL, Coding
from copulorpe.ingestion.table import Table
from copulorpe.numerics.arrays import Array
from copulorpe.storage.records import stored
from copulorpe.variables.support import Interval

_KNOTS = 128
# Labels beyond the commonest so many, and those seen fewer times than this, share one feature of zeros.
_MOST_LABELS, _LEAST_LABEL_ROWS = 256, 3
# A condition may pass the rows by this share of their range before it counts as extrapolation.
_MARGIN = 0.02


@stored("predictor")
@dataclass(frozen=True, eq=False)
class Predictor:
    """One given column. Methods take its codes, with NaN for a gap.

    `scores` are the normal scores of the ranks at `knots`, which are some quantiles. A predictor that says nothing has
    no knots. `tamed` is asinh((x - `centre`) / `reach`), standardised by `tamed_mean` and `tamed_spread`.
    """

    name: str
    units: str
    coding: Coding
    extent: Interval
    period: Interval | None
    has_gaps: bool
    knots: Array
    scores: Array
    labels: Array
    centre: float = 0.0
    reach: float = 1.0
    tamed_mean: float = 0.0
    tamed_spread: float = 1.0

    @classmethod
    def of(cls, table: Table, j: int, period: Interval | None, has_gaps: bool) -> "Predictor":
        """Column j of a table, as its pilot shows it."""
        coding = table.codings[j]
        x = table.pilot.columns[j]
        x = np.sort(_wrapped(x[~np.isnan(x)], period))
        margin = _MARGIN * (table.highest[j] - table.lowest[j]) if len(x) else 0.0
        extent = (float(table.lowest[j] - margin), float(table.highest[j] + margin))
        described = (table.names[j], table.units[j], coding, extent, period, has_gaps)
        if not len(x) or x[0] == x[-1] or coding.is_identifier:
            return cls(*described, *np.zeros((3, 0)))
        places = np.round(ndtr(np.linspace(-1, 1, _KNOTS) * ndtri(1 - 0.5 / len(x))) * len(x) - 0.5).astype(int)
        knots = np.unique(x[places])
        ranks = (np.searchsorted(x, knots) + np.searchsorted(x, knots, "right")) / 2
        scores = ndtri(ranks / len(x))
        each = np.interp(x, knots, scores)
        low, centre, high = np.quantile(x, [0.1, 0.5, 0.9])
        reach = 2 * (high - low) or float(np.median(np.abs(x[x != centre] - centre)))
        tamed = np.arcsinh((x - centre) / reach)
        standard = (scores - each.mean()) / each.std()
        labels = _common_labels(x) if coding.kind == "category" and x[-1] > 1 else np.zeros(0)
        return cls(*described, knots, standard, labels, float(centre), float(reach), tamed.mean(), tamed.std())

    @property
    def varies(self) -> bool:
        return len(self.knots) > 0

    @property
    def is_on_a_line(self) -> bool:
        """Whether its values have an order and distances. Two labels do."""
        return self.varies and self.period is None and not (self.coding.kind == "category" and self.knots[-1] > 1)

    def is_gap(self, x: Array) -> Array:
        """A label that the fit did not see says as little as a gap."""
        return np.isnan(x) | (x == NEW_LABEL) if self.coding.has_labels else np.isnan(x)

    def score(self, x: Array) -> Array:
        """The normal score of the rank, standardised. A gap gets 0."""
        return np.where(self.is_gap(x), 0, np.interp(_wrapped(x, self.period), self.knots, self.scores))

    def tamed(self, x: Array) -> Array:
        """Nearly the value itself, standardised, with far ones drawn in. A gap gets 0."""
        tamed = (np.arcsinh((x - self.centre) / self.reach) - self.tamed_mean) / self.tamed_spread
        return np.where(self.is_gap(x), 0, np.clip(tamed, -100, 100))

    def features(self, x: Array, frequencies: Sequence[int]) -> Iterator[Array]:
        """What a network sees. With `frequencies` it sees fine detail too."""
        if self.has_gaps:
            yield 2.0 * self.is_gap(x)
        if self.period is not None and self.varies:
            angle = 2 * np.pi * (x - self.period[0]) / (self.period[1] - self.period[0])
            for frequency in (1, *frequencies):
                yield from (np.nan_to_num(1.4 * wave(frequency * angle)) for wave in (np.cos, np.sin))
        elif not self.is_on_a_line:
            yield from (2.0 * (x == label) for label in self.labels)
        elif len(self.knots) == 2:
            yield self.score(x)
        else:
            score = self.score(x)
            yield from (score, self.tamed(x))
            if resolved := [frequency for frequency in frequencies if frequency < len(self.knots)]:
                angle = (np.pi * ndtr(score)).astype(np.float32)
                yield from (1.4 * np.cos(frequency * angle) for frequency in resolved)


@stored("network_inputs")
@dataclass(frozen=True, eq=False)
class Inputs:
    """The features of the predictors at the places `columns`. Those in `detailed` have these `frequencies` too."""

    columns: tuple[int, ...]
    detailed: tuple[int, ...] = ()
    frequencies: tuple[int, ...] = ()

    def features(self, predictors: Sequence[Predictor], x: Array) -> Array:
        """Shape (rows, features) in single precision, for codes `x` of shape (predictors, rows). The first is 1."""
        each = [feature.astype(np.float32) for j in self.columns for feature in self._features(predictors, x, j)]
        return np.stack([np.ones(x.shape[1], np.float32), *each], axis=1)

    def owners(self, predictors: Sequence[Predictor]) -> Array:
        """The predictor behind each feature but the first."""
        no_rows = np.zeros((len(predictors), 0))
        return np.array([j for j in self.columns for _ in self._features(predictors, no_rows, j)], int)

    def _features(self, predictors: Sequence[Predictor], x: Array, j: int) -> Iterator[Array]:
        return predictors[j].features(x[j], self.frequencies if j in self.detailed else ())


def _wrapped(x: Array, period: Interval | None) -> Array:
    return x if period is None else period[0] + (x - period[0]) % (period[1] - period[0])


def _common_labels(codes: Array) -> Array:
    labels, counts = np.unique(codes, return_counts=True)
    commonest = np.argsort(-counts, kind="stable")[:_MOST_LABELS]
    return np.sort(labels[commonest[counts[commonest] >= _LEAST_LABEL_ROWS]])
