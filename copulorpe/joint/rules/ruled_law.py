"""The conditional distributions of a table that has rules.

The rules narrow each condition's bounds, and the condition then takes one of three routes:

- A wanted column that has become known is a point mass.
- If the wanted columns have axes in the fitted copula, and its columns' bounds say all that was given, it answers.
- Else a copula of just the columns in the question answers, which is fitted to the model's own draws.

Draws take none of these routes, and always keep the rules.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from copulorpe.copula.sklar import Sklar, any_gap
from copulorpe.errors import warn
from copulorpe.joint.copula_law import CopulaLaw
from copulorpe.joint.law import ConditionalLaw, Question, condition_count
from copulorpe.joint.rules.bounds import Bounds, to_codes, to_values
from copulorpe.joint.rules.density import RuledDensity, log_density_or_0
from copulorpe.joint.rules.drawing import Ranges, RuledDraws, informed_rows, narrowed
from copulorpe.joint.rules.lookup import LookUp
from copulorpe.joint.rules.monotone import Monotone
from copulorpe.joint.weighted import WeightedRows, plain_rows
from copulorpe.marginal.model import Marginal
from copulorpe.numerics.arrays import Array, broadcast, common_shape


@dataclass(frozen=True, eq=False)
class _Route:
    """Some conditions that are answered alike.

    Attributes
    ----------
    rows : array of int
        Their numbers.
    bounds : Bounds
        Their narrowed bounds.
    law : CopulaLaw or None
        The law of the wanted columns that are still open, if any are.
    given : list of arrays of shape (rows, 1)
        The first argument of that law's methods.
    """

    rows: Array
    bounds: Bounds
    law: CopulaLaw | None
    given: list[Array]

    @property
    def open_names(self) -> list[str]:
        return [] if self.law is None else [marginal.name for marginal in self.law.wanted]

    def code(self, name: str) -> Array:
        """The codes of a known column, of shape (rows, 1)."""
        return to_codes(self.bounds.marginals[name], self.bounds.value(name))[:, None]


@dataclass(frozen=True, eq=False)
class RuledLaw(ConditionalLaw):
    """The answer of a `density` with rules to a `question`."""

    density: RuledDensity
    question: Question

    @property
    def wanted(self) -> tuple[Marginal, ...]:  # type: ignore[override]
        return tuple(self.density.marginals[name] for name in self._wanted_names)

    @property
    def drawn_columns(self) -> int:
        return len(self.density.names)

    def for_columns(self, names: Sequence[str]) -> "RuledLaw":
        wanted = tuple(self.density.names.index(name) for name in names)
        return replace(self, question=replace(self.question, wanted=wanted))

    def log_density(self, given: Sequence[Array], x: Sequence[Array]) -> Array:
        """It is that of the wanted columns which do not follow from the rest, as for the whole table."""
        present = {*self._given_names, *self._wanted_names}
        derived = self.density.rules.derived
        follow = {name for name, sources in derived.items() if present >= {*sources}}
        apart = follow | {*self.density.rules.identifiers} if len(x) > 1 else set()
        joined = [name for name in self._wanted_names if name not in apart]
        return self._by_route(given, x, self._log_density, joined)

    def cdf(self, given: Sequence[Array], x: Sequence[Array]) -> Array:
        def answer(route: _Route, x: Sequence[Array]) -> Array:
            codes = dict(zip(self._wanted_names, x))
            value = np.ones(())
            if route.law is not None:
                value = route.law.cdf(route.given, [codes.pop(name) for name in route.open_names])
            for name, top in codes.items():
                value = value * ~(top < route.code(name))
            return value

        return self._by_route(given, x, answer, self._wanted_names)

    def sf(self, given: Sequence[Array], x: Array) -> Array:
        def answer(route: _Route, x: Sequence[Array]) -> Array:
            return x[0] < route.code(self._wanted_names[0]) if route.law is None else route.law.sf(route.given, x[0])

        return self._by_route(given, [x], answer, self._wanted_names)

    def ppf(self, given: Sequence[Array], q: Array) -> Array:
        return self._quantile(CopulaLaw.ppf, given, q)

    def isf(self, given: Sequence[Array], p: Array) -> Array:
        return self._quantile(CopulaLaw.isf, given, p)

    def moments(self, given: Sequence[Array]) -> Array:
        shape = common_shape(given)
        vectors = [values.ravel() for values in broadcast(*given)]
        result = np.full((condition_count(vectors), 2), np.nan)
        for route in self._routes(vectors, self._wanted_names):
            if route.law is None:
                result[route.rows] = route.code(self._wanted_names[0]) * [1, 0]
            else:
                result[route.rows] = route.law.moments(route.given).reshape(-1, 2)
        return result.reshape(*shape, 2)

    def draw(self, given: Sequence[Array], count: int, rng: np.random.Generator) -> Array:
        known, possible = self._known(given)
        codes = np.full((len(self.wanted), len(known), count), np.nan)
        if count and possible.any():
            self._warn_of_breaks(narrowed(self.density.rules, known.take(possible), self._ranges))
            draws = RuledDraws(self.density.free, self.density.rules, self._ranges, rng)
            rows = draws.complete(known.take(np.repeat(np.flatnonzero(possible), count)))
            codes[:, possible] = self.density.codes_of(rows, self._wanted_names).reshape(len(codes), -1, count)
        return codes

    def weighted_rows(self, given: Sequence[Array], count: int, rng: np.random.Generator) -> WeightedRows:
        """Under one condition that the fitted copula can answer, the rows are rebuilt from its own weighted rows."""
        free_names = self.density.free_names
        if len(self.wanted) == 1 and self._wanted_names[0] in free_names:
            return super().weighted_rows(given, count, rng)
        known, possible = self._known(given)
        is_loose = self._ranges.keys() & self.density.rules.loose
        if len(known) == 1 and possible.all() and not is_loose and not self._is_unsolved(known, ()).any():
            (route,) = self._routes(given, free_names)
            if route.law is not None:
                rows = route.law.weighted_rows([values[:, 0] for values in route.given], count, rng)
                drawn = dict(zip(route.open_names, rows.codes))
                free = broadcast(*(drawn[name] if name in drawn else route.code(name) for name in free_names))
                rows = self.density.whole_rows(replace(rows, codes=np.array(free)), rng)
                if rows.weights.any():
                    return replace(rows, codes=rows.codes[list(self.question.wanted)])
        return plain_rows(self.draw(given, count, rng))

    @property
    def _wanted_names(self) -> list[str]:
        return [self.density.names[place] for place in self.question.wanted]

    @property
    def _given_names(self) -> list[str]:
        return [self.density.names[place] for place in self.question.given]

    @property
    def _ranges(self) -> Ranges:
        """The question's ranges by name, as values."""
        ranges = {}
        for place, intervals in self.question.ranges.items():
            name = self.density.names[place]
            ends = to_values(self.density.marginals[name], np.array(intervals))
            ranges[name] = [(low, high) for low, high in ends.tolist()]
        return ranges

    def _known(self, given: Sequence[Array]) -> tuple[Bounds, Array]:
        """The bounds that some given vectors set, and whether each condition can occur."""
        possible = np.ones(condition_count(given), bool)
        for name, x in zip(self._given_names, given):
            has_density = np.isfinite(log_density_or_0(self.density.marginals[name], x))
            possible &= np.where(np.isnan(x), self.density.free.integrates_gaps, has_density)
        return self.density.bounds_of(dict(zip(self._given_names, given)), len(possible)), possible

    def _warn_of_breaks(self, bounds: Bounds) -> None:
        values = bounds.values()
        for rule in self.density.rules.rules:
            if count := np.count_nonzero(rule.breaks(values)):
                which = "the conditions" if len(bounds) == 1 else "some conditions" if count > 1 else "one condition"
                words = rule.describe(self.density.marginals)
                warn(f"in {which} a rule of the table is broken ({words}), so the result is an extrapolation")
                return

    def _is_unsolved(self, known: Bounds, exempt: Sequence[LookUp]) -> Array:
        """In which rows the conditions say more of a derived column than bounds on the free columns can."""
        rules = self.density.rules
        informed = informed_rows(rules, known, self._ranges)
        bounds = narrowed(rules, known, self._ranges)
        is_unsolved = np.zeros(len(known), bool)
        for rule in rules.derivations:
            is_set = len(self._ranges.get(rule.target, ())) > 1 and bool(rule.sources)
            if rule not in exempt:
                is_unsolved |= informed[rule.target] & ~rule.is_solved(bounds)
                is_unsolved |= is_set & ~bounds.is_known(rule.target)
        return is_unsolved

    def _routes(self, given: Sequence[Array], wanted: Sequence[str]) -> Iterator[_Route]:
        """Group the possible conditions, which are vectors, by how these columns are answered."""
        known, possible = self._known(given)
        bounds = narrowed(self.density.rules, known, self._ranges)
        self._warn_of_breaks(bounds.take(possible))
        # A wanted label whose look-up is given, as a town is by its region, lies in the set of labels that agree.
        lookups = [
            rule
            for rule in self.density.rules.derivations
            if isinstance(rule, LookUp)
            and rule.target in self._given_names
            and rule.source in {*wanted} & {*self.density.free_names}
        ]
        is_unsolved = self._is_unsolved(known, lookups)
        traits = [is_unsolved, *(bounds.is_known(name) for name in wanted)]
        traits += [bounds.low[rule.target] for rule in lookups]
        groups = np.unique(np.column_stack(traits), axis=0, return_inverse=True)[1].ravel()
        for group in np.unique(groups[possible]):
            rows = np.flatnonzero(possible & (groups == group))
            own = bounds.take(rows)
            open_names = [name for name in wanted if not own.is_known(name)[0]]
            if not open_names:
                yield _Route(rows, own, None, [])
            elif not is_unsolved[rows[0]] and (fitted := self._fitted(open_names, own)):
                yield self._route(rows, own, fitted, open_names, self._with_keys(lookups, own))
            else:
                yield self._route(rows, own, self._refitted(open_names), open_names, self._ranges)

    def _with_keys(self, lookups: Sequence[LookUp], bounds: Bounds) -> Ranges:
        """The ranges, with the source of each look-up kept to the labels that agree with the first row."""
        ranges = dict(self._ranges)
        for rule in lookups:
            keys = rule.keys[rule.allowed(bounds.take(np.arange(1)))[0]].tolist()
            earlier = ranges.get(rule.source, [(-np.inf, np.inf)])
            keys = [key for key in keys if any(low <= key <= high for low, high in earlier)]
            if keys and bounds.is_known(rule.target)[0] and not bounds.is_known(rule.source)[0]:
                ranges[rule.source] = [(key, key) for key in keys]
        return ranges

    def _fitted(self, open_names: Sequence[str], bounds: Bounds) -> Sklar | None:
        """The fitted copula with margins that include the open columns, if that can be.

        A rising function has the levels of its source, so it can take the axis of one of which nothing is known.
        """
        margins = {margin.name: margin for margin in self.density.free.margins}
        for rule in self.density.rules.derivations:
            if isinstance(rule, Monotone) and rule.keeps_levels and rule.target in open_names:
                is_vacant = rule.source not in open_names and not bounds.is_bounded(rule.source).any()
                if is_vacant and rule.source in margins:
                    margins[rule.source] = self.density.marginals[rule.target]
        has_all = set(open_names) <= {margin.name for margin in margins.values()}
        return replace(self.density.free, margins=list(margins.values())) if has_all else None

    def _refitted(self, open_names: Sequence[str]) -> Sklar:
        """The open columns and those of the conditions, joined by a copula that is fitted to the model's draws."""
        rules = self.density.rules
        given = {*self._given_names}
        repeats = {rule.target for rule in rules.derivations if isinstance(rule, Monotone) and rule.source in given}
        told = (given - repeats | self._ranges.keys()) - rules.loose
        kept = {*open_names} if set(open_names) <= rules.loose else told | {*open_names}
        names = [name for name in self.density.names if name in kept]
        marginals = [self.density.marginals[name] for name in names]
        return Sklar(marginals, self.density.copula_of(names)._density)

    def _route(self, rows: Array, bounds: Bounds, sklar: Sklar, open_names: Sequence[str], ranges: Ranges) -> _Route:
        """Ask `sklar` for the open columns, given all that the bounds say of its columns."""
        places = {margin.name: place for place, margin in enumerate(sklar.margins)}
        valued, limited, coded_ranges = [], [], {}
        values, limits = [], []
        for name, place in places.items():
            marginal = bounds.marginals[name]
            is_known = bounds.is_known(name)
            if is_known.any():
                valued.append(place)
                values.append(to_codes(marginal, bounds.value(name)))
            if is_known.all():
                continue
            if len(ranges.get(name, ())) > 1:
                coded_ranges[place] = to_codes(marginal, np.array(ranges[name])).tolist()
            low = to_codes(marginal, np.where(is_known, -np.inf, bounds.low[name]))
            high = to_codes(marginal, np.where(is_known, np.inf, bounds.high[name]))
            if np.isfinite([low, high]).any():
                limited.append(place)
                limits += [low, high]
        question = Question(tuple(places[name] for name in open_names), tuple(valued), coded_ranges)
        law = CopulaLaw(replace(sklar, integrates_gaps=True), question, tuple(limited))
        return _Route(rows, bounds, law, [x[:, None] for x in (*values, *limits)])

    def _by_route(
        self,
        given: Sequence[Array],
        arguments: Sequence[Array],
        answer: Callable[[_Route, Sequence[Array]], Array],
        wanted: Sequence[str],
    ) -> Array:
        """Call `answer` for each route, with the arguments of its conditions in the shape (conditions, arguments)."""
        conditions = np.arange(np.prod(common_shape(given), dtype=int)).reshape(common_shape(given))
        owners, *arguments = broadcast(conditions, *arguments)
        if not owners.size:
            return np.zeros(owners.shape)
        by_condition = np.argsort(owners, axis=None, kind="stable").reshape(conditions.size, -1)
        result = np.full(owners.size, np.nan)
        for route in self._routes([values.ravel() for values in broadcast(*given)], wanted):
            places = by_condition[route.rows]
            result[places] = answer(route, [x.ravel()[places] for x in arguments])
        is_refused = any_gap(arguments) & (not self.density.free.integrates_gaps)
        return np.where(is_refused, np.nan, result.reshape(owners.shape))

    def _quantile(self, method: Callable[..., Array], given: Sequence[Array], levels: Array) -> Array:
        def answer(route: _Route, levels: Sequence[Array]) -> Array:
            if route.law is not None:
                return method(route.law, route.given, levels[0])
            return np.where((levels[0] >= 0) & (levels[0] <= 1), route.code(self._wanted_names[0]), np.nan)

        return self._by_route(given, [levels], answer, self._wanted_names)

    def _log_density(self, route: _Route, x: Sequence[Array]) -> Array:
        """Values that break a rule are not impossible: with the chance of a break, they come from their marginals."""
        rules = self.density.rules
        codes = dict(zip(self._wanted_names, x))
        rows = {name: values[:, None] for name, values in route.bounds.values().items()}
        rows |= self.density.values_of(codes)
        log_marginals = {name: log_density_or_0(self.density.marginals[name], codes[name]) for name in codes}
        log_break = np.log(self.density.break_chance)

        total = np.zeros(())
        for name in [name for name in codes if name not in route.open_names]:
            if name in rules.identifiers:
                total = total + log_marginals[name]
            else:
                is_broken = sum(rule.breaks(rows) for rule in rules.derivations if name in rule.columns)
                total = total + np.where(is_broken, log_break + log_marginals[name], 0)
        if route.law is None:
            return total

        if_kept = route.law.log_density(route.given, [codes[name] for name in route.open_names])
        restricted = {name for rule in rules.restrictions for name in rule.columns}
        if len(route.open_names) > 1 and restricted <= {*codes}:
            # An order between two open columns is no bound on either, so the law has not allowed for it.
            if_kept = if_kept - np.log(rules.kept_share)
        open_names = {*route.open_names}
        others = codes.keys() - open_names
        touched = [rule for rule in rules.rules if open_names & {*rule.columns} and not others & {*rule.columns}]
        is_broken = sum(rule.breaks(rows) for rule in touched)
        if_broken = log_break + sum(log_marginals[name] for name in route.open_names)
        return total + np.where(is_broken, if_broken, if_kept)
