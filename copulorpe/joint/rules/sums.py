"""A column that is a weighted sum of others: a total, a difference, or the last of some shares."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from copulorpe.joint.rules.bounds import Bounds, Values, step_of
from copulorpe.joint.rules.evidence import SETTINGS, RuleSearch
from copulorpe.joint.rules.rule import SINGLE_PRECISION, Derivation
from copulorpe.marginal.model import Marginal
from copulorpe.numerics.arrays import Array
from copulorpe.storage.records import stored

# A term belongs to a sum if its weight is so many standard errors from 0.
_SIGNIFICANT = 5.0
# The variance, of a standardised column, below which the normal equations can tell nothing.
_LEAST_VARIANCE = 1e-13
# Rows so many typical deviations out would rule the normal equations. They are only checked.
_OUTLYING = 1e3


@stored("sum_rule")
@dataclass(frozen=True, eq=False)
class Sum(Derivation):
    """target = `intercept` + the sum of the sources times their `weights`, to within the `tolerance`."""

    target: str
    sources: tuple[str, ...]
    weights: Array
    intercept: float
    tolerance: float

    def value(self, rows: Values) -> Array:
        return np.asarray(self.intercept + sum(weight * rows[name] for name, weight in zip(self.sources, self.weights)))

    def breaks(self, rows: Values) -> Array:
        with np.errstate(invalid="ignore"):
            return np.abs(rows[self.target] - self.value(rows)) > self.tolerance

    def narrow(self, bounds: Bounds) -> None:
        """The one source that is not known is solved for, or is bounded if the target is only bounded."""
        super().narrow(bounds)
        is_open = bounds.is_bounded(self.target) & (self.unknown_count(bounds) == 1)
        if not is_open.any():
            return
        rest = self.value({name: np.nan_to_num(bounds.value(name)) for name in self.sources})
        for name, weight in zip(self.sources, self.weights):
            ends = (np.array([bounds.low[self.target], bounds.high[self.target]]) - rest) / weight
            low, high = np.where(is_open & ~bounds.is_known(name), np.sort(ends, axis=0), np.nan)
            bounds.fix(name, np.where(low == high, low, np.nan))
            bounds.narrow(name, low, high)

    def unknown_count(self, bounds: Bounds) -> Array:
        return np.sum([~bounds.is_known(name) for name in self.sources], axis=0)

    def is_solved(self, bounds: Bounds) -> Array:
        return self.unknown_count(bounds) <= 1

    def describe(self, marginals: Mapping[str, Marginal]) -> str:
        terms = [f"{self.intercept:g}"] if self.intercept else []
        for name, weight in zip(self.sources, self.weights):
            size = "" if abs(weight) == 1 else f"{abs(weight):g} "
            terms.append(f"{'+' if weight > 0 else '-'} {size}{name}")
        return f"{self.target} = {' '.join(terms).removeprefix('+ ')}"


def find_sums(search: RuleSearch) -> None:
    """Regress each column on the free ones before it. The largest come last, so that a total is what is derived."""

    def precedence(name: str) -> tuple[bool, int, float]:
        may_be_derived = name in search.derivable and name not in search.found
        magnitude = float(np.nanmean(np.abs(search.values[name])))
        return may_be_derived, int(search.gaps(name) > len(search.values[name]) / 2), magnitude

    numbers = [name for name in search.values if _has_distances(search.marginals[name])]
    names, rows = _complete_rows(search.values, sorted(numbers, key=precedence))
    if len(names) < 3:
        return
    deviations = rows - rows.mean(axis=1, keepdims=True)
    lengths = np.linalg.norm(deviations, axis=1)
    standard = deviations / np.where(lengths > 0, lengths, 1)[:, None]
    correlations = standard @ standard.T

    free: list[int] = []
    for k in np.flatnonzero(lengths > 0).tolist():
        terms, variance = _regression(correlations, k, free, rows.shape[1])
        sources = tuple(name for name in search.values if name in {names[term] for term in terms})
        if len(sources) > 1 and search.may_derive(names[k], sources) and (rule := _sum(search, names[k], sources)):
            rule = _as_total(search, rule)
            search.found[rule.target] = rule
            free = [k if names[term] == rule.target else term for term in free]
        elif variance > 100 * _LEAST_VARIANCE:
            free.append(k)


def _as_total(search: RuleSearch, rule: Sum) -> Sum:
    """Among amounts, the column that the others add up to is the one to derive, since it cannot come out negative."""
    added = [name for name, weight in zip(rule.sources, rule.weights) if weight > 0]
    if len(added) != 1 or any(np.nanmin(search.values[name]) < 0 for name in rule.columns):
        return rule
    parts = tuple(name for name in search.values if name in rule.columns and name != added[0])
    total = _sum(search, added[0], parts) if search.may_derive(added[0], parts) else None
    return total or rule


def _has_distances(marginal: Marginal) -> bool:
    return not marginal.periodic and (not marginal.coding.has_labels or marginal.coding.is_flag)


def _complete_rows(values: Values, names: Sequence[str]) -> tuple[list[str], Array]:
    """Rows without gaps or outliers, of shape (columns, rows). The columns with most gaps go, until enough remain."""
    names = list(names)
    if len(names) < 3:
        return [], np.zeros((0, 0))
    rows = np.array([values[name] for name in names])
    is_usable = np.zeros(rows.shape, bool)
    for k, x in enumerate(rows):
        distances = np.abs(x - np.nanmedian(x))
        typical = np.median(distances[distances > 0]) if (distances > 0).any() else 0.0
        is_usable[k] = distances <= _OUTLYING * typical
    kept = list(range(len(names)))
    while kept and is_usable[kept].all(axis=0).sum() < len(kept) + SETTINGS.spare_rows:
        kept.pop(int(is_usable[kept].sum(axis=1).argmin()))
    complete = np.flatnonzero(is_usable[kept].all(axis=0))
    return [names[k] for k in kept], rows[kept][:, complete[:: 1 + len(complete) // SETTINGS.sum_rows]]


def _regression(correlations: Array, target: int, free: Sequence[int], count: int) -> tuple[list[int], float]:
    """The free columns that a close linear fit of the target needs, if there is one, and the variance that is left."""
    if not free:
        return [], 1.0
    precision = np.linalg.inv(correlations[np.ix_(free, free)])
    slopes = precision @ correlations[free, target]
    variance = max(1 - float(slopes @ correlations[free, target]), _LEAST_VARIANCE)
    if variance > SETTINGS.most_rounding**2:
        return [], variance
    errors = np.sqrt(variance * np.abs(np.diag(precision)) / (count - len(free) - 1))
    return [k for k, slope, error in zip(free, slopes, errors) if abs(slope) > _SIGNIFICANT * error + 1e-7], variance


def _sum(search: RuleSearch, target: str, sources: tuple[str, ...]) -> Sum | None:
    """The sum of these sources that gives the target in every row, exactly or to within their rounding."""
    rows = np.array([search.values[name] for name in (target, *sources)])
    rows = rows[:, ~np.isnan(rows).any(axis=0)]
    # Copies of the commonest row, such as a row of zeros, show nothing.
    informative = rows.shape[1] - np.unique(rows, axis=1, return_counts=True)[1].max()
    if informative < len(rows) + SETTINGS.spare_rows:
        return None
    y, x = rows[0], rows[1:]
    fitted, errors = _least_squares(x, y)
    simple = [_simplest(weight, error) for weight, error in zip(fitted, errors)]
    weights = np.array([weight if plain is None else plain for weight, plain in zip(fitted, simple)])

    marginals = [search.marginals[name] for name in (target, *sources)]
    sizes = np.abs(np.append(1, weights))
    epsilons = np.array([SINGLE_PRECISION if own.coding.dtype == "float32" else 1e-13 for own in marginals])
    spread = np.std(np.clip(y, *np.quantile(y, [0.001, 0.999])))
    exact = float(sizes @ (epsilons * np.abs(rows).max(axis=1)) + 1e-9 * spread)
    rounding = float(sizes @ [step_of(own) for own in marginals]) / 2 + 1e-5 * spread
    # Near enough is no evidence for weights that were fitted freely.
    may_be_rounded = None not in simple and rounding <= SETTINGS.most_rounding * spread
    allowed = exact + rounding if may_be_rounded else exact

    offsets = y - weights @ x
    centre = float(np.mean(offsets))
    intercept = _simplest(centre, exact + np.std(offsets) / np.sqrt(len(y)))
    intercept = centre if intercept is None else intercept
    worst = float(np.abs(offsets - intercept).max())
    if worst > allowed or not weights.all():
        return None
    return Sum(target, sources, weights, intercept, min(2 * worst, allowed) + 10 * exact)


def _least_squares(x: Array, y: Array) -> tuple[Array, Array]:
    """The slopes of y on the rows of x, with an intercept, and their standard errors."""
    deviations = x - x.mean(axis=1, keepdims=True)
    lengths = np.linalg.norm(deviations, axis=1)
    inverse = np.linalg.pinv((deviations / lengths[:, None]).T) / lengths[:, None]
    slopes = inverse @ (y - y.mean())
    noise = np.std(y - slopes @ deviations, ddof=len(x) + 1)
    return slopes, noise * np.linalg.norm(inverse, axis=1) + 1e-10 * np.abs(slopes)


def _simplest(value: float, error: float) -> float | None:
    """Zero, or a number of up to three digits or one over such a number, if it is within four errors of the value."""
    if abs(value) <= 4 * error:
        return 0.0
    for digits in (1, 2, 3):
        for plain in (float(f"{value:.{digits}g}"), 1 / float(f"{1 / value:.{digits}g}")):
            if abs(plain - value) <= 4 * error:
                return plain
    return None
