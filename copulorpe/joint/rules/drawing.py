"""Draws that keep the rules, given bounds on any of the columns.

The rules first narrow the bounds. What is then still known of a derived column, such as a total with two unknown
parts, is met by sampling importance resampling. The other free columns are drawn from the copula inside their bounds,
and the derived ones are rebuilt. A draw that breaks a rule is drawn again.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from copulorpe.copula.sklar import Sklar, any_gap
from copulorpe.errors import warn
from copulorpe.joint.rules.bounds import Bounds, Values, to_codes, to_values
from copulorpe.joint.rules.lookup import LookUp
from copulorpe.joint.rules.rule import Derivation, narrow_all
from copulorpe.joint.rules.rule_set import RuleSet
from copulorpe.joint.rules.sums import Sum
from copulorpe.marginal.model import Marginal
from copulorpe.numerics.arrays import Array, log_or_minus_inf
from copulorpe.numerics.random import open_uniforms, strictly_inside
from copulorpe.variables.known import Known, Region, between
from copulorpe.variables.support import Interval

# For each of some columns, the separate intervals of values in which it lies in every row.
Ranges = Mapping[str, Sequence[Interval]]
# This rules out a candidate that breaks a rule, unless all the candidates for its condition do.
_NATS_A_BREAK = 1e6


@dataclass(frozen=True)
class DrawSettings:
    """The tuning of draws under rules.

    Attributes
    ----------
    tries : tuple of int
        How often a row that still breaks a rule is drawn in each round. After the last it is mended.
    most_tries : int
        The most draws in any round but the first.
    least_candidates, most_candidates : int
        For resampling: the candidates for each distinct condition, and for all conditions together.
    shared_candidates : int
        A few conditions share at least so many candidates.
    """

    tries: tuple[int, ...] = (1, 2, 4, 8, 32, 128)
    most_tries: int = 1 << 17
    least_candidates: int = 64
    most_candidates: int = 1 << 15
    shared_candidates: int = 2048


SETTINGS = DrawSettings()


def informed_rows(rules: RuleSet, bounds: Bounds, ranges: Ranges) -> dict[str, Array]:
    """For each derived column, the rows in which the conditions say something of it. Call it before narrowing."""
    informed = {name: bounds.is_known(name) | (name in ranges) for name in bounds.marginals}
    for rule in reversed(rules.derivations):
        for source in rule.sources:
            informed[source] = informed[source] | informed[rule.target]
    return {rule.target: informed[rule.target] for rule in rules.derivations}


def narrowed(rules: RuleSet, bounds: Bounds, ranges: Ranges) -> Bounds:
    """A copy of the bounds, tightened by the ends of the ranges and then by the rules."""
    bounds = bounds.take(np.arange(len(bounds)))
    for name, intervals in ranges.items():
        bounds.narrow(name, np.min(intervals), np.max(intervals))
    narrow_all(rules.rules, bounds)
    return bounds


@dataclass(frozen=True, eq=False)
class RuledDraws:
    """Draws from the density of the `free` columns, under the `rules`, with some columns inside their `ranges`."""

    free: Sklar
    rules: RuleSet
    ranges: Ranges
    rng: np.random.Generator

    def complete(self, known: Bounds) -> Values:
        """A whole row for each row of bounds."""
        rows = self._attempt(known)
        settled = narrowed(self.rules, known, self.ranges).values()
        pending = np.flatnonzero(self._fails(rows, settled))
        for tries in SETTINGS.tries[1:]:
            if not len(pending):
                break
            owners = np.repeat(pending, max(min(tries, SETTINGS.most_tries // len(pending)), 1))
            attempt = self._attempt(known.take(owners))
            passed = ~self._fails(attempt, _take(settled, owners))
            for name, x in attempt.items():
                rows[name][owners[passed]] = x[passed]
            pending = np.setdiff1d(pending, owners[passed])

        if len(pending):
            mended = self._mended(known.take(pending), _take(rows, pending))
            for name, x in mended.items():
                rows[name][pending] = x
            if count := np.count_nonzero(self._fails(mended, _take(settled, pending))):
                warn(f"{count} drawn row(s) break a rule of the table, since no draw kept both it and the conditions")
        return rows

    def _attempt(self, known: Bounds) -> Values:
        bounds = self._resampled(known)
        for name, x in self._free_values(bounds).items():
            bounds.fix(name, x)
        for rule in self.rules.derivations:
            Derivation.narrow(rule, bounds)
        for name in self.rules.identifiers:
            levels = open_uniforms(self.rng, len(bounds))
            span = _stretch(bounds.marginals[name], bounds)
            bounds.fix(name, bounds.marginals[name].quantile(span.low + levels * (span.high - span.low)))
        return bounds.values()

    def _fails(self, rows: Values, settled: Values) -> Array:
        """Which rows lack a value, leave a range, or break a rule that the `settled` values did not break already."""
        fails = any_gap(list(rows.values()))
        for rule in self.rules.rules:
            fails |= rule.breaks(rows) & ~rule.breaks(settled)
        for name, intervals in self.ranges.items():
            fails |= ~np.any([(low <= rows[name]) & (rows[name] <= high) for low, high in intervals], axis=0)
        return fails

    def _mended(self, known: Bounds, rows: Values) -> Values:
        """The rows with each value in turn moved inside the bounds that those before it leave."""
        bounds = narrowed(self.rules, known, self.ranges)
        for name in (*(margin.name for margin in self.free.margins), *rows):
            if not bounds.is_known(name).all():
                marginal = bounds.marginals[name]
                typical = to_values(marginal, marginal.quantile(np.array([0.5])))
                bounds.fix(name, bounds.clip(name, np.where(np.isnan(rows[name]), typical, rows[name])))
                narrow_all(self.rules.rules, bounds)
        return bounds.values()

    def _resampled(self, known: Bounds) -> Bounds:
        """Narrowed bounds that leave no choice of interval, and say of derived columns no more than of free ones."""
        distinct, owners = known.distinct()
        informed = informed_rows(self.rules, distinct, self.ranges)
        distinct = narrowed(self.rules, distinct, self.ranges)
        is_open = np.full(len(distinct), any(len(intervals) > 1 for intervals in self.ranges.values()))
        for rule in self.rules.derivations:
            is_open |= informed[rule.target] & ~rule.is_solved(distinct)
        bounds = distinct.take(owners)

        open_rows = np.flatnonzero(is_open)
        wanted = max(2 * int(is_open[owners].sum()), SETTINGS.shared_candidates)
        count = max(min(wanted, SETTINGS.most_candidates) // max(len(open_rows), 1), SETTINGS.least_candidates)
        for first in range(0, len(open_rows), SETTINGS.most_candidates // count):
            batch = open_rows[first : first + SETTINGS.most_candidates // count]
            copies = np.repeat(batch, count)
            candidates = distinct.take(copies)
            log_weights = self._propose(candidates, _take(informed, copies)).reshape(len(batch), count)
            rows = np.flatnonzero(np.isin(owners, batch))
            place = np.searchsorted(batch, owners[rows])
            chosen = candidates.take(count * place + _choose(log_weights, place, self.rng))
            for name in bounds.marginals:
                bounds.low[name][rows] = chosen.low[name]
                bounds.high[name][rows] = chosen.high[name]
        return bounds

    def _propose(self, candidates: Bounds, informed: Mapping[str, Array]) -> Array:
        """Make every open choice in each candidate, in place. The result is the log of its importance weight."""
        log_proposal = np.zeros(len(candidates))
        for name, intervals in self.ranges.items():
            if len(intervals) > 1:
                log_proposal += self._propose_interval(candidates, name, np.array(intervals))
        for rule in reversed(self.rules.derivations):
            is_open = informed[rule.target] & ~rule.is_solved(candidates)
            if isinstance(rule, LookUp) and is_open.any():
                log_proposal += self._propose_key(candidates, rule, is_open)
            elif isinstance(rule, Sum) and is_open.any():
                log_proposal += self._propose_terms(candidates, rule, is_open)
        values = candidates.values()
        broken = np.sum([rule.breaks(values) for rule in self.rules.rules], axis=0)
        return self._log_likelihood(candidates) - log_proposal - _NATS_A_BREAK * broken

    def _propose_interval(self, candidates: Bounds, name: str, intervals: Array) -> Array:
        """One of a range's intervals, by its marginal probability."""
        marginal = candidates.marginals[name]
        spans = marginal.stretch(*to_codes(marginal, intervals).T)
        log_masses = log_or_minus_inf(spans.high - spans.low)
        chosen = _choose(log_masses[None], np.zeros(len(candidates), int), self.rng)
        candidates.narrow(name, *intervals[chosen].T)
        narrow_all(self.rules.rules, candidates)
        # The weight of a free column's interval comes from the copula, and that of an identifier from nowhere else.
        return np.zeros(len(chosen)) if name in self.rules.identifiers else log_masses[chosen]

    def _propose_key(self, candidates: Bounds, rule: LookUp, is_open: Array) -> Array:
        """One of the labels that agree with the target, by its marginal probability. If none does, any will do."""
        distinct, owners = candidates.distinct()
        allowed = rule.allowed(distinct)
        allowed |= ~allowed.any(axis=1, keepdims=True)
        log_masses = np.where(allowed, candidates.marginals[rule.source].log_density(rule.keys), -np.inf)
        log_masses -= np.logaddexp.reduce(log_masses, axis=1, keepdims=True)
        chosen = _choose(log_masses, owners, self.rng)
        candidates.fix(rule.source, np.where(is_open, rule.keys[chosen], np.nan))
        narrow_all(self.rules.rules, candidates)
        return np.where(is_open, log_masses[owners, chosen], 0)

    def _propose_terms(self, candidates: Bounds, rule: Sum, is_open: Array) -> Array:
        """Draw a sum's unknown terms from the model, but for the one that varies most, which the rule then gives."""
        drawn = self._free_values(candidates)
        terms = self.rules.rebuilt(candidates.marginals, drawn)
        before = self._log_likelihood(candidates)
        spreads = {name: abs(weight) * np.nanstd(terms[name]) for name, weight in zip(rule.sources, rule.weights)}
        # A derived term is proposed through the free columns that it follows from, so it is never the one left out.
        for name in sorted(rule.sources, key=lambda name: (name in drawn, spreads[name])):
            is_drawn = is_open & (rule.unknown_count(candidates) > 1)
            for root in _roots(self.rules, name):
                candidates.fix(root, np.where(is_drawn, drawn[root], np.nan))
            candidates.fix(name, np.where(is_drawn, terms[name], np.nan))
        log_proposal = self._log_likelihood(candidates) - before
        narrow_all(self.rules.rules, candidates)
        return log_proposal

    def _free_values(self, bounds: Bounds) -> Values:
        """A draw of the free columns inside each row's bounds."""
        distinct, owners = bounds.distinct()
        region, _ = self._on_cube(distinct)
        if any(region):
            u = self.free.cube.draw_within(region, owners, self.rng)
        else:
            u = self.free.cube.draw(len(owners), self.rng)
        values = {}
        for margin, codes in zip(self.free.margins, self.free.from_cube(strictly_inside(u))):
            values[margin.name] = bounds.clip(margin.name, to_values(bounds.marginals[margin.name], codes))
        return values

    def _log_likelihood(self, bounds: Bounds) -> Array:
        """The log of the free columns' density at their known values, times their probability of their bounds."""
        distinct, owners = bounds.distinct()
        region, log_margins = self._on_cube(distinct)
        log_copula = self.free.cube.log_mean(region, np.inf)[0] if any(region) else 0.0
        return np.maximum(log_margins + log_copula, -1e10)[owners]

    def _on_cube(self, bounds: Bounds) -> tuple[Region, Array]:
        """The region of the cube that each row's bounds fill, and the sum of the margins' log-likelihoods."""
        marginals = [bounds.marginals[margin.name] for margin in self.free.margins]
        codes = [to_codes(marginal, bounds.value(marginal.name)) for marginal in marginals]
        log_densities, recorded = self.free.on_cube(range(len(codes)), codes)
        region: list[Known | None] = []
        total = np.zeros(len(bounds))
        for marginal, log_density, point in zip(marginals, log_densities, self.free.cube.as_conditions(recorded)):
            is_known = bounds.is_known(marginal.name)
            span = _stretch(marginal, bounds)
            # The probability of a rounded value can be weighed against that of an atom, and its density cannot.
            has_density = is_known & (marginal.steps is None)
            total += np.where(has_density, log_density, log_or_minus_inf(span.high - span.low))
            point = point or span
            low = np.where(is_known, point.low, span.low)
            high = np.where(is_known, point.high, span.high)
            region.append(between(low, high) if bounds.is_bounded(marginal.name).any() else None)
        return region, total


def _stretch(marginal: Marginal, bounds: Bounds) -> Known:
    low = to_codes(marginal, bounds.low[marginal.name])
    high = to_codes(marginal, bounds.high[marginal.name])
    return marginal.stretch(low, high)


def _roots(rules: RuleSet, name: str) -> set[str]:
    """The free columns that a column follows from."""
    if name not in rules.derived:
        return {name}
    return set().union(*(_roots(rules, source) for source in rules.derived[name]))


def _take(columns: Mapping[str, Array], rows: Array) -> Values:
    return {name: x[rows] for name, x in columns.items()}


def _choose(log_weights: Array, owners: Array, rng: np.random.Generator) -> Array:
    """For each owner, one column of its row of `log_weights`, with a chance in proportion to the weight."""
    log_weights = np.maximum(log_weights, -1e300)
    below = np.cumsum(np.exp(log_weights - log_weights.max(axis=1, keepdims=True)), axis=1)
    # With each row's CDF raised by the row's number, one search serves all rows.
    raised = below / below[:, -1:] + np.arange(len(below))[:, None]
    found = np.searchsorted(raised.ravel(), owners + rng.random(len(owners)), "right")
    return np.minimum(found - owners * below.shape[1], below.shape[1] - 1)
