"""A column that is a monotone function of another: its logarithm, its other units, or the band that it falls in."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import gammaln

from copulorpe.copula.inputs import is_monotone_function
from copulorpe.joint.rules.bounds import Bounds, Values, step_of
from copulorpe.joint.rules.evidence import SETTINGS, RuleSearch
from copulorpe.joint.rules.rule import SINGLE_PRECISION, Derivation
from copulorpe.marginal.model import Marginal
from copulorpe.numerics.arrays import Array, midpoints
from copulorpe.storage.records import stored

# The function is carried on for this many times its range on each side, with the slope over its last few knots.
_REACH = 1000.0
_KNOTS_FOR_SLOPE = 8


@stored("monotone_rule")
@dataclass(frozen=True, eq=False)
class Monotone(Derivation):
    """The function goes through the knots (`x`, `y`), of which x rises.

    Between knots it is straight on the logarithmic or linear scale of each axis, so that exponentials and powers are
    exact. If it `is_stepped`, it has the value of the nearest knot. A row keeps the rule if it lies between its
    neighbouring knots, or, if it `is_exact`, within `tolerance` of the line through the only two.
    """

    target: str
    source: str
    x: Array
    y: Array
    log_x: bool = False
    log_y: bool = False
    is_stepped: bool = False
    is_exact: bool = False
    tolerance: float = 0.0

    @property
    def sources(self) -> tuple[str, ...]:  # type: ignore[override]
        return (self.source,)

    @property
    def keeps_levels(self) -> bool:
        """Whether the function rises all the way, so that a value and its image have the same level."""
        return not self.is_stepped and bool((np.diff(self.y) > 0).all())

    def value(self, rows: Values) -> Array:
        x = rows[self.source]
        if self.is_stepped:
            return np.where(np.isnan(x), np.nan, self.y[np.searchsorted(midpoints(self.x), x)])
        return _unscaled(self._sign * np.interp(_scaled(x, self.log_x), *self._graph), self.log_y)

    def breaks(self, rows: Values) -> Array:
        x = rows[self.source]
        y = rows[self.target]
        slack = 5 * SINGLE_PRECISION * (np.abs(y) if self.log_y else np.ptp(self.y))
        if self.is_exact:
            return np.abs(y - self.value(rows)) > slack + self.tolerance
        heights = np.r_[-np.inf, self._sign * self.y, np.inf]
        least = heights[np.searchsorted(self.x, x, "right")]
        most = heights[np.searchsorted(self.x, x, "left") + 1]
        is_outside = (self._sign * y < least - slack) | (self._sign * y > most + slack)
        return is_outside & ~np.isnan(x)

    def narrow(self, bounds: Bounds) -> None:
        super().narrow(bounds)
        is_open = bounds.is_bounded(self.target) & ~bounds.is_known(self.source)
        if not is_open.any():
            return
        ends = (bounds.low[self.target], bounds.high[self.target])
        first_end, last_end = ends if self._sign > 0 else ends[::-1]
        low = self._inverse(first_end, "left")
        high = self._inverse(last_end, "right")
        bounds.fix(self.source, np.where(is_open & (low == high), low, np.nan))
        bounds.narrow(self.source, low, high)

    def is_solved(self, bounds: Bounds) -> Array:
        return np.ones(len(bounds), bool)

    def describe(self, marginals: Mapping[str, Marginal]) -> str:
        return f"{self.target} is a {'rising' if self._sign > 0 else 'falling'} function of {self.source}"

    @property
    def _sign(self) -> float:
        return 1.0 if self.y[-1] > self.y[0] else -1.0

    @cached_property
    def _graph(self) -> tuple[Array, Array]:
        """The knots on their scales, turned so that both rise, and with one more far out on each side."""
        x = _scaled(self.x, self.log_x)
        y = self._sign * _scaled(self.y, self.log_y)
        inner = min(_KNOTS_FOR_SLOPE, len(x) - 1)
        # A function that is flat at an end stays so.
        first_slope = (y[inner] - y[0]) / (x[inner] - x[0]) if y[1] > y[0] else 0.0
        last_slope = (y[-1] - y[-1 - inner]) / (x[-1] - x[-1 - inner]) if y[-1] > y[-2] else 0.0
        reach = _REACH * np.ptp(x)
        return np.r_[x[0] - reach, x, x[-1] + reach], np.r_[y[0] - reach * first_slope, y, y[-1] + reach * last_slope]

    def _inverse(self, y: Array, side: str) -> Array:
        """The least x whose value reaches y, for the side "left", or the greatest whose value does not pass it."""
        is_left = side == "left"
        if self.is_stepped:
            edges = np.r_[-np.inf, midpoints(self.x), np.inf]
            edge = edges[np.searchsorted(self._sign * self.y, self._sign * y, "left" if is_left else "right")]
            return np.where(np.isfinite(edge), np.nextafter(edge, np.inf), edge) if is_left else edge
        knots, heights = self._graph
        height = self._sign * _scaled(np.maximum(y, 0) if self.log_y else y, self.log_y)
        after = np.searchsorted(heights, height, "left" if is_left else "right")
        cell = np.clip(after, 1, len(knots) - 1) - 1
        rise = np.diff(heights)[cell]
        across = (np.clip(height, heights[cell], heights[cell + 1]) - heights[cell]) / np.where(rise > 0, rise, 1)
        x = knots[cell] * (1 - across) + knots[cell + 1] * across
        return _unscaled(np.select([after == 0, after == len(knots)], [-np.inf, np.inf], x), self.log_x)


def _scaled(x: Array, is_log: bool) -> Array:
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.log(x) if is_log else x


def _unscaled(x: Array, is_log: bool) -> Array:
    with np.errstate(over="ignore"):
        return np.exp(x) if is_log else x


def find_monotone(search: RuleSearch) -> None:
    """Where either of two columns could be the source, it is the one with fewer gaps.

    Next it is the one that is recorded in coarser steps, since every count has a logarithm but not the reverse. Then it
    is the less skewed, and last the first.
    """

    def precedence(name: str) -> tuple[bool, int, float, float]:
        x = search.values[name][~np.isnan(search.values[name])]
        deviations = (x - x.mean()) / np.ptp(x) if np.ptp(x) else np.ones(1)
        skewness = np.mean(deviations**3) / np.mean(deviations**2) ** 1.5
        step = step_of(search.marginals[name])
        digits = np.round(np.log10(1 + np.ptp(x) / step)) if step else np.inf
        return name not in search.found, search.gaps(name), digits, round(abs(skewness), 3)

    targets = [name for name in search.values if _has_order(search.marginals[name])]
    sources = [name for name in targets if not search.marginals[name].coding.has_labels]
    glance = np.array([search.glance(name) for name in targets])
    for source in sorted(sources, key=precedence):
        for k in np.flatnonzero(is_monotone_function(glance, search.glance(source))):
            target = targets[k]
            if search.may_derive(target, (source,)) and (rule := _monotone(search, target, source)):
                search.found[target] = rule


def _has_order(marginal: Marginal) -> bool:
    return not marginal.periodic and (marginal.kind != "category" or marginal.coding.is_flag)


def _monotone(search: RuleSearch, target: str, source: str) -> Monotone | None:
    x, y = search.pair(source, target)
    # Were the columns independent, every arrangement of the target's values would be as likely as the sorted one.
    counts = np.unique(y, return_counts=True)[1]
    log_arrangements = gammaln(len(y) + 1) - gammaln(counts + 1).sum()
    if log_arrangements < search.least_nats or not is_monotone_function(y[None], x)[0]:
        return None

    x, firsts = np.unique(x, return_index=True)
    y = y[firsts]
    # A run of equal values needs only its two ends.
    changes = np.diff(y) != 0
    is_knot = np.append(True, changes) | np.append(changes, True)
    rule = Monotone(target, source, x[is_knot], y[is_knot])
    is_banded = 2 * len(counts) <= len(x) and np.count_nonzero(counts == 1) < 0.05 * counts.sum()
    if search.marginals[target].coding.has_labels or (is_banded and is_knot.sum() <= SETTINGS.most_knots):
        return replace(rule, is_stepped=True)

    rule = _straightest(rule)
    line = replace(rule, x=rule.x[[0, -1]], y=rule.y[[0, -1]], is_exact=True)
    if line.breaks({source: x, target: y}).any():
        return _thinned(rule)
    # Drawn values are rounded to the target's steps, and so lie up to half a step off the line.
    return replace(line, tolerance=step_of(search.marginals[target]) / 2)


def _straightest(rule: Monotone) -> Monotone:
    """The rule on those scales, linear or logarithmic, on which its knots are nearest to a straight line."""

    def bend(scales: tuple[bool, bool]) -> float:
        x = _scaled(rule.x, scales[0])
        y = _scaled(rule.y, scales[1])
        chord = np.interp(x, x[[0, -1]], y[[0, -1]])
        return round(float(np.abs(y - chord).max() / np.ptp(y)), 6)

    choices = [(False, True) if values.min() > 0 else (False,) for values in (rule.x, rule.y)]
    log_x, log_y = min(itertools.product(choices[0], choices[1]), key=bend)
    return replace(rule, log_x=log_x, log_y=log_y)


def _thinned(rule: Monotone) -> Monotone:
    """The rule with about `most_knots` of its knots: some evenly by rank, and those beside the widest cells."""
    if len(rule.x) <= SETTINGS.most_knots:
        return rule
    even = np.linspace(0, len(rule.x) - 1, SETTINGS.most_knots // 2).astype(int)
    widest = np.argsort(np.diff(_scaled(rule.x, rule.log_x)))[-SETTINGS.most_knots // 4 :]
    kept = np.unique(np.r_[even, widest, widest + 1])
    return replace(rule, x=rule.x[kept], y=rule.y[kept])
