"""How far the rows reach, so that conditions beyond them can be flagged."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from copulorpe.conditional.predictors import Predictor
from copulorpe.errors import listing, warn
from copulorpe.numerics.arrays import Array
from copulorpe.storage.records import stored

_MOST_COLUMNS = 40
# A condition is far if its squared distance is so many times that of the farthest rows.
_FAR = 2.0
# A predictor that does not matter may pass the rows by this share of their range, lest many of them flag every row.
_IDLE_MARGIN = 0.5


@stored("predictor_reach")
@dataclass(frozen=True, eq=False)
class Reach:
    """The Mahalanobis distance of the normal scores of the predictors at `columns`, which no row takes past `farthest`.

    It finds a condition whose values are each common but never occur together.
    """

    columns: tuple[int, ...]
    whitening: Array
    farthest: float

    @classmethod
    def of(cls, predictors: Sequence[Predictor], leading: Sequence[int], x: Array) -> "Reach":
        """Of the rows `x`, with shape (predictors, rows)."""
        in_order = dict.fromkeys([*leading, *range(len(predictors))])
        is_mostly_seen = np.isnan(x).mean(axis=1) < 0.1
        columns = [j for j in in_order if predictors[j].is_on_a_line and is_mostly_seen[j]][:_MOST_COLUMNS]
        scores = _complete_scores(predictors, columns, x)
        if len(columns) < 2 or scores.shape[1] < 10 * len(columns):
            return cls((), np.zeros((0, 0)), np.inf)
        covariance = scores @ scores.T / scores.shape[1] + 1e-3 * np.eye(len(columns))
        whitening = np.linalg.inv(np.linalg.cholesky(covariance))
        return cls(tuple(columns), whitening, float(np.quantile(np.sum((whitening @ scores) ** 2, axis=0), 0.9999)))

    def warn_if_beyond(self, predictors: Sequence[Predictor], leading: Sequence[int], x: Array) -> None:
        """Warn once of the conditions `x` that lie outside a predictor's range, or else far from all the rows."""
        is_outside = np.array(
            [_is_outside(own, x[j], 0 if j in leading else _IDLE_MARGIN) for j, own in enumerate(predictors)]
        )
        if count := int(is_outside.any(axis=0).sum()):
            names = listing([own.name for own, outside in zip(predictors, is_outside) if outside.any()], 5)
            warn(f"{_which(count, x)} on {names} lies outside the data, so the result is an extrapolation")
        if not self.columns:
            return
        scores = _complete_scores(predictors, self.columns, x[:, ~is_outside.any(axis=0)])
        distances = np.sum((self.whitening @ scores) ** 2, axis=0)
        if count := int(np.sum(distances > _FAR * self.farthest)):
            warn(
                f"{_which(count, x)} joins values that the data never show together, so the result is an extrapolation"
            )


def _complete_scores(predictors: Sequence[Predictor], columns: Sequence[int], x: Array) -> Array:
    """The scores of the rows that have no gap in these columns."""
    is_complete = (
        ~np.any([predictors[j].is_gap(x[j]) for j in columns], axis=0) if columns else np.zeros(x.shape[1], bool)
    )
    return np.array([predictors[j].score(x[j, is_complete]) for j in columns]).reshape(len(columns), is_complete.sum())


def _is_outside(predictor: Predictor, x: Array, margin: float) -> Array:
    low, high = predictor.extent
    if predictor.coding.has_labels or predictor.period is not None or low > high:
        return np.zeros(len(x), bool)
    return (x < low - margin * (high - low)) | (x > high + margin * (high - low))


def _which(count: int, x: Array) -> str:
    return "the condition" if x.shape[1] == 1 else f"in {count} of {x.shape[1]} rows, the condition"
