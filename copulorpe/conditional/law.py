"""The fitted distribution of the target, on arrays of codes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtr

from copulorpe.conditional.corrected import Corrected, Correction, cell_chances
from copulorpe.conditional.laws import log_mean_ratio
from copulorpe.conditional.predictors import Predictor
from copulorpe.conditional.scales import FARTHEST, has_continuum, normal_score, scores_between, values_at
from copulorpe.conditional.start import BATCH_ROWS, Start
from copulorpe.execution.threads import serial_blas, thread_map
from copulorpe.joint.law import ConditionalLaw
from copulorpe.marginal.model import Marginal
from copulorpe.numerics.arrays import Array, broadcast
from copulorpe.storage.records import stored
from copulorpe.variables.known import Intervals

# Moments are sums over cells, whose edges lie so many spreads from each condition's centre, and at some fixed scores.
_OFFSETS = 1.5 * np.sinh(np.linspace(-3.5, 3.5, 64))
_FIXED_EDGES = np.linspace(-FARTHEST, FARTHEST, 17)
# So many of the values that have probabilities of their own get cells of their own.
_MOST_JUMPS = 200
_MOMENT_ROWS = 32


@stored("direct_law")
@dataclass(frozen=True, eq=False)
class DirectLaw(ConditionalLaw):
    """f(y | x) = m(y) g(s | x) / phi(s) psi(G(s | x) | x), where s is the normal score of y in the `marginal` m.

    g is the `start`, G its CDF, and psi the `correction`. Given values come in the order of the `predictors`.
    """

    marginal: Marginal
    predictors: tuple[Predictor, ...]
    start: Start
    correction: Correction | None

    @property
    def wanted(self) -> tuple[Marginal, ...]:  # type: ignore[override]
        return (self.marginal,)

    def log_density(self, given: Sequence[Array], x: Sequence[Array]) -> Array:
        return self._each(self._log_density, given, x[0])

    def cdf(self, given: Sequence[Array], x: Sequence[Array]) -> Array:
        return self._each(lambda law, y: self._tails(law, y)[0], given, x[0])

    def sf(self, given: Sequence[Array], x: Array) -> Array:
        return self._each(lambda law, y: self._tails(law, y)[1], given, x)

    def ppf(self, given: Sequence[Array], q: Array) -> Array:
        return self._each(lambda law, level: self._quantiles(law, level, 1 - level), given, q)

    def isf(self, given: Sequence[Array], p: Array) -> Array:
        return self._each(lambda law, level: self._quantiles(law, 1 - level, level), given, p)

    def level_below(self, given: Sequence[Array], x: Array) -> Array:
        """The probability of a value strictly below x."""

        def below(law: Corrected, y: Array) -> Array:
            return law.tails(scores_between(self.marginal, y, y).low[:, None])[0][:, 0]

        return self._each(below, given, x)

    def moments(self, given: Sequence[Array]) -> Array:
        if self.marginal.periodic:
            return super().moments(given)
        x, shape = _stacked(given)
        result = np.full((x.shape[1], 2), np.nan)

        def fill(rows: Array) -> None:
            law = self._at(x[:, rows])
            for first in range(0, len(rows), _MOMENT_ROWS):
                some = slice(first, first + _MOMENT_ROWS)
                result[rows[some]] = self._moments(law[some])

        possible = np.flatnonzero(self._is_possible(x))
        _in_batches(fill, np.split(possible, range(BATCH_ROWS, len(possible), BATCH_ROWS)))
        return result.reshape(*shape, 2)

    def _at(self, x: Array) -> Corrected:
        return Corrected.at(self.start, self.correction, self.predictors, x)

    def _is_possible(self, x: Array) -> Array:
        takes_gaps = np.array([predictor.has_gaps for predictor in self.predictors], bool)
        return np.all(np.isfinite(x) | (np.isnan(x) & takes_gaps[:, None]), axis=0)

    def _each(self, answer: Callable[[Corrected, Array], Array], given: Sequence[Array], argument: Array) -> Array:
        """`answer` takes a law with one condition for each of a vector of arguments. NaN gives NaN."""
        x, shape = _stacked(given)
        conditions, arguments = broadcast(np.arange(x.shape[1]).reshape(shape), argument)
        result = np.full(arguments.shape, np.nan)
        conditions, arguments = conditions.ravel(), arguments.ravel()
        asked = np.flatnonzero(self._is_possible(x)[conditions] & ~np.isnan(arguments))
        asked = asked[np.argsort(conditions[asked], kind="stable")]

        def fill(places: Array) -> None:
            distinct, which = np.unique(conditions[places], return_inverse=True)
            law = self._at(x[:, distinct])
            result.flat[places] = answer(law if len(distinct) == len(places) else law[which], arguments[places])

        _in_batches(fill, np.split(asked, range(BATCH_ROWS, len(asked), BATCH_ROWS)))
        return result

    def _log_density(self, law: Corrected, y: Array) -> Array:
        log_marginal, levels = self.marginal.log_density_and_place(y)
        # Near 1 a level has lost its digits, which the upper tail has kept.
        is_high = (levels.high > 1 - 1e-6) & (not self.marginal.periodic)
        above = np.where(is_high, self.marginal.upper_tail(y), 1 - levels.high)
        low = normal_score(levels.low, above + (levels.high - levels.low))
        return log_marginal + log_mean_ratio(law, Intervals(low, normal_score(levels.high, above)))

    def _tails(self, law: Corrected, y: Array) -> tuple[Array, Array]:
        in_marginal = (self.marginal.lower_tail(y), self.marginal.upper_tail(y))
        scores = normal_score(*in_marginal)
        tails = (np.clip(tail[:, 0], 0, 1) for tail in law.tails(scores[:, None]))
        below, above = (np.where(np.abs(scores) < FARTHEST, *both) for both in zip(tails, in_marginal))
        return below, above

    def _quantiles(self, law: Corrected, below: Array, above: Array) -> Array:
        is_inside = (below > 0) & (above > 0)
        scores = law.score_at(np.where(is_inside, below, 0.5), np.where(is_inside, above, 0.5))
        lowest, highest = self.marginal.quantile(np.array([0.0, 1.0]))
        return np.select(
            [is_inside, below == 0, above == 0], [values_at(self.marginal, scores), lowest, highest], np.nan
        )

    def _moments(self, law: Corrected) -> Array:
        """The mean and the standard deviation, of shape (conditions, 2)."""
        centres, spreads = law.centres_and_spreads
        edges = np.tile(self._fixed_edges, (len(centres), 1))
        if has_continuum(self.marginal) or len(self.marginal.atom_places) > _MOST_JUMPS:
            own = np.clip(centres[:, None] + spreads[:, None] * _OFFSETS, -FARTHEST, FARTHEST)
            edges = np.sort(np.hstack([edges, own]), axis=1)
        chances = cell_chances(law, edges)
        chances /= chances.sum(axis=1, keepdims=True)
        values = values_at(self.marginal, _median_places(edges, chances))
        mean = np.vecdot(chances, values)
        return np.column_stack([mean, np.sqrt(np.vecdot(chances, (values - mean[:, None]) ** 2))])

    @cached_property
    def _fixed_edges(self) -> Array:
        marginal = self.marginal
        jumps = marginal.atom_places[np.argsort(-marginal.atom_shares)[:_MOST_JUMPS]]
        if marginal.is_discrete and has_continuum(marginal):
            jumps = np.union1d(jumps, marginal.quantile(ndtr(np.linspace(-5, 5, _MOST_JUMPS))))
        scores = scores_between(marginal, jumps, jumps)
        return np.unique(np.round(np.concatenate([_FIXED_EDGES, scores.low, scores.high]), 7))


def _median_places(edges: Array, chances: Array) -> Array:
    """About where each cell's chance is halved, if the law's normal score is straight across the cell."""
    levels = np.cumsum(chances, axis=1)
    above = np.cumsum(chances[:, ::-1], axis=1)[:, ::-1]
    first = normal_score(levels - chances, above, 30)
    middle = normal_score(levels - chances / 2, above - chances / 2, 30)
    last = normal_score(levels, above - chances, 30)
    across = np.clip((middle - first) / np.maximum(last - first, 1e-12), 0.02, 0.98)
    return edges[:, :-1] + across * np.diff(edges)


def _stacked(given: Sequence[Array]) -> tuple[Array, tuple[int, ...]]:
    """The given codes with shape (predictors, conditions), and the shape that the conditions had."""
    columns = broadcast(*given)
    return np.array([column.ravel() for column in columns], float), columns[0].shape


def _in_batches(fill: Callable[[Array], None], batches: Sequence[Array]) -> None:
    with serial_blas():
        list(thread_map(fill, [batch for batch in batches if len(batch)], "conditioning"))
