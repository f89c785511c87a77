"""The density of a table that has rules: that of its free columns, restricted to the rows that keep them.

A row that breaks a rule is not impossible. Its chance is that of Laplace's rule of succession, 1 / (n + 2).
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from copulorpe.copula.cube.simulation import warn_if_rough
from copulorpe.copula.model import Copula
from copulorpe.copula.sklar import Side, Sklar, any_gap, ends_of_sides, stacked
from copulorpe.ingestion.labels import NEW_LABEL
from copulorpe.joint.copula_law import CopulaLaw
from copulorpe.joint.law import Question
from copulorpe.joint.rules.bounds import Bounds, Values, to_codes, to_values
from copulorpe.joint.rules.drawing import RuledDraws
from copulorpe.joint.rules.refit import copula_of_draws
from copulorpe.joint.rules.rule_set import RuleSet
from copulorpe.joint.weighted import WeightedRows
from copulorpe.marginal.model import Marginal
from copulorpe.numerics.arrays import Array, broadcast, common_shape
from copulorpe.numerics.random import open_uniforms


@dataclass(frozen=True)
class SimulationSettings:
    """How many seeded rows stand for a model with rules, where it has no closed form.

    Attributes
    ----------
    share_rows : int
        For the share of the draws that keep the rules.
    probability_rows : int
        For the probability of a box whose sides are tied by a rule.
    refit_rows : tuple of int
        The least and the most rows to which a copula with derived columns is fitted.
    refit_values : int
        Between those limits it gets so many values for each row of the first fit, shared among its columns.
    least_refit_factor : int
        However wide, it gets so many times the rows of the first fit, to whose error it then adds little.
    """

    share_rows: int = 1 << 13
    probability_rows: int = 1 << 16
    refit_rows: tuple[int, int] = (2000, 30_000)
    refit_values: int = 24
    least_refit_factor: int = 3


SETTINGS = SimulationSettings()


@dataclass(frozen=True, eq=False)
class RuledDensity:
    """The `CodedDensity` of all the columns, which are those of `marginals`. `free` joins the free ones."""

    marginals: Mapping[str, Marginal]
    free: Sklar
    rules: RuleSet
    _copulas: dict[tuple[str, ...], Copula] = field(default_factory=dict)

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self.marginals)

    @property
    def free_names(self) -> tuple[str, ...]:
        return tuple(margin.name for margin in self.free.margins)

    @property
    def size(self) -> float:
        return max(marginal.size for marginal in self.marginals.values())

    @property
    def break_chance(self) -> float:
        return 1 / (self.size + 2)

    @property
    def order(self) -> tuple[int, ...]:
        names = [*(self.free_names[k] for k in self.free.order), *self.rules.identifiers, *self.rules.derived]
        return tuple(self.names.index(name) for name in names)

    def values_of(self, codes: Mapping[str, Array]) -> Values:
        return {name: to_values(self.marginals[name], x) for name, x in codes.items()}

    def codes_of(self, values: Values, names: Sequence[str]) -> Array:
        """Some columns' codes, along a first axis."""
        return np.array([to_codes(self.marginals[name], values[name]) for name in names])

    def bounds_of(self, codes: Mapping[str, Array], count: int) -> Bounds:
        """What some vectors of codes tell. A new label tells as little as a gap."""
        known = {}
        for name, x in codes.items():
            is_new = (x == NEW_LABEL) & self.marginals[name].coding.has_labels
            known[name] = np.where(is_new, np.nan, x)
        return Bounds.of(self.marginals, self.values_of(known), count)

    def log_density(self, columns: Sequence[Array]) -> Array:
        codes = dict(zip(self.names, columns))
        total = self.free.log_density([codes[name] for name in self.free_names]) + self.log_factor(columns)
        return total if self.free.integrates_gaps else np.where(any_gap(columns), np.nan, total)

    def log_factor(self, columns: Sequence[Array]) -> Array:
        """The log of what the rules and the identifiers multiply the free columns' density by."""
        codes = dict(zip(self.names, columns))
        rows = self.values_of(codes)
        total = np.zeros(common_shape(columns))
        for name in self.rules.identifiers:
            total += log_density_or_0(self.marginals[name], codes[name])
        for derivation in self.rules.derivations:
            total += np.where(derivation.breaks(rows), math.log(self.break_chance), 0)

        if self.rules.restrictions:
            # The rows that break a restriction share its chance, and the others are scaled up to fill the rest.
            broken_share = max(1 - self.rules.kept_share, self.break_chance)
            if_broken = math.log(self.break_chance / broken_share)
            if_kept = math.log((1 - self.break_chance) / (1 - broken_share))
            is_broken = np.asarray(sum(rule.breaks(rows) for rule in self.rules.restrictions)) > 0
            has_gap = any_gap([rows[name] for rule in self.rules.restrictions for name in rule.columns])
            total += np.where(is_broken, if_broken, np.where(has_gap, 0, if_kept))
        return total

    def probability(self, sides: Sequence[Side]) -> Array:
        """It is exact for one column, and for free columns that no order ties. Else it is counted in weighted rows."""
        by_name = dict(zip(self.names, sides))
        limited = {name for name, side in by_name.items() if _is_limited(side)}
        alone = limited if len(limited) == 1 else limited & self.rules.loose
        joined = limited - alone
        is_ordered = any(set(rule.columns) <= joined for rule in self.rules.restrictions)
        if joined - set(self.free_names) or (is_ordered and self.rules.kept_share < 1):
            both = self._counted({name: by_name[name] for name in joined})
        else:
            anywhere = [(np.array(-np.inf), np.array(np.inf))]
            both = self.free.probability([by_name[name] if name in joined else anywhere for name in self.free_names])
        for name in alone:
            both = both * _marginal_probability(self.marginals[name], by_name[name])[..., None]
        gaps = any_gap(ends_of_sides(sides))
        return stacked([both[..., 0], both[..., 1]], gaps & (not self.free.integrates_gaps))

    def to_levels(self, columns: Sequence[Array]) -> Array:
        """Given its sources a derived column has one value, whose level is the middle of its jump: one half."""
        codes = dict(zip(self.names, columns))
        free_levels = self.free.to_levels([codes[name] for name in self.free_names])
        levels = dict(zip(self.free_names, np.moveaxis(free_levels, -1, 0)))
        levels |= dict.fromkeys(self.rules.derived, np.array(0.5))
        for name in self.rules.identifiers:
            x = np.nan_to_num(codes[name])
            levels[name] = self.marginals[name].log_density_and_place(np.atleast_1d(x))[1].middle.reshape(x.shape)
        return stacked([levels[name] for name in self.names], any_gap(columns))

    def from_levels(self, columns: Sequence[Array]) -> Array:
        levels = dict(zip(self.names, broadcast(*columns)))
        free_codes = self.free.from_levels([levels[name] for name in self.free_names])
        rows = self._rebuilt(np.moveaxis(free_codes, -1, 0))
        for name in self.rules.identifiers:
            level = np.nan_to_num(levels[name]).clip(0, 1)
            rows[name] = self.marginals[name].quantile(level.ravel()).reshape(level.shape)
        is_valid = np.all([(level >= 0) & (level <= 1) for level in levels.values()], axis=0)
        return stacked(list(self.codes_of(rows, self.names)), ~is_valid)

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Independent rows, of shape (columns, count)."""
        return self.completed(np.full((len(self.names), count), np.nan), rng)

    def completed(self, rows: Array, rng: np.random.Generator) -> Array:
        """Rows of shape (columns, count), with each gap filled by a draw given the rest of its row."""
        if not rows.size:
            return rows
        known = self.bounds_of(dict(zip(self.names, rows)), rows.shape[1])
        drawn = RuledDraws(self.free, self.rules, {}, rng).complete(known)
        return np.where(np.isnan(rows), self.codes_of(drawn, self.names), rows)

    def whole_rows(self, free_rows: WeightedRows, rng: np.random.Generator) -> WeightedRows:
        """Weighted rows of all the columns, from those of the free ones. Rows that break a rule get no weight."""
        rows = self._rebuilt(free_rows.codes)
        is_kept = self.rules.are_kept(rows)
        for name in self.rules.identifiers:
            rows[name] = self.marginals[name].quantile(open_uniforms(rng, is_kept.shape))
        weights = free_rows.weights * is_kept
        weights /= np.maximum(weights.sum(axis=1, keepdims=True), 1e-300)
        return replace(free_rows, codes=np.nan_to_num(self.codes_of(rows, self.names)), weights=weights)

    def with_kept_share(self) -> RuleSet:
        """The rules, with the share of the free columns' draws that keep them."""
        if not self.rules.restrictions:
            return replace(self.rules, kept_share=1.0)
        rows = self._rebuilt(self.free.draw(SETTINGS.share_rows, np.random.default_rng(0)))
        return replace(self.rules, kept_share=max(float(self.rules.are_kept(rows).mean()), 1 / SETTINGS.share_rows))

    def copula_of(self, names: Sequence[str]) -> Copula:
        """A copula of any columns, derived or not. It is fitted on first use, to seeded draws of this density."""
        if tuple(names) not in self._copulas:
            factor = max(SETTINGS.refit_values / len(names), SETTINGS.least_refit_factor)
            count = int(np.clip(factor * self.size, *SETTINGS.refit_rows))
            rows = dict(zip(self.names, self.draw(count, np.random.default_rng(0))))
            marginals = [self.marginals[name] for name in names]
            self._copulas[tuple(names)] = copula_of_draws(marginals, [rows[name] for name in names], self.rules)
        return self._copulas[tuple(names)]

    def _rebuilt(self, free_codes: Array) -> Values:
        return self.rules.rebuilt(self.marginals, self.values_of(dict(zip(self.free_names, free_codes))))

    @cached_property
    def _reference(self) -> WeightedRows:
        rng = np.random.default_rng(0)
        law = CopulaLaw(self.free, Question(wanted=tuple(range(self.free.dimension))))
        return self.whole_rows(law.weighted_rows([], SETTINGS.probability_rows, rng), rng)

    def _counted(self, sides: Mapping[str, Side]) -> Array:
        """The weight of the reference rows inside each box, and its standard error, of shape (..., 2)."""
        rows = dict(zip(self.names, self._reference.codes))
        shape = common_shape(ends_of_sides(list(sides.values())))
        result = np.zeros((*shape, 2))
        for box in np.ndindex(shape):
            is_inside = np.ones(self._reference.weights.shape, bool)
            for name, side in sides.items():
                ends = [[np.broadcast_to(end, shape)[box] for end in interval] for interval in side]
                # A gap is no bound, and no comparison with it holds.
                is_inside &= np.any([~((rows[name] < low) | (rows[name] > high)) for low, high in ends], axis=0)
            result[box] = np.ravel(self._reference.mean(is_inside.astype(float)))
        warn_if_rough(result[..., 1] / np.maximum(result[..., 0], 1e-300))
        return result


def log_density_or_0(marginal: Marginal, codes: Array) -> Array:
    """The marginal's log-density, with a gap integrated out."""
    gaps = np.isnan(codes)
    log_density = marginal.log_density(np.where(gaps, 0, codes).ravel())
    return np.where(gaps, 0, log_density.reshape(gaps.shape))


def _is_limited(side: Side) -> bool:
    return any(np.any(low > -np.inf) or np.any(high < np.inf) for low, high in side)


def _marginal_probability(marginal: Marginal, side: Side) -> Array:
    total = np.zeros(())
    for low, high in side:
        low, high = broadcast(np.where(np.isnan(low), -np.inf, low), np.where(np.isnan(high), np.inf, high))
        span = marginal.stretch(low.ravel(), high.ravel())
        total = total + (span.high - span.low).reshape(low.shape)
    return total
