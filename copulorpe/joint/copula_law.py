"""The conditional distributions of margins joined by a copula.

The conditions fill a region of the unit cube. A set of labels, or an arc across a circle's seam, makes that a union
of boxes, and the distribution is then a mixture of those under each box. One wanted column is read from the copula's
profile along its axis. Several are a ratio of the copula's integrals.
"""

import itertools
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any, cast

import numpy as np
from scipy.special import softmax

from copulorpe.copula.cube.profile import Profile
from copulorpe.copula.cube.simulation import DENSITY_TOLERANCE, PROBABILITY_TOLERANCE, warn_if_rough
from copulorpe.copula.sklar import Sklar
from copulorpe.joint.law import ConditionalLaw, Question, condition_count
from copulorpe.joint.profiles import profile_moments, read_along
from copulorpe.joint.tail_sampling import TAIL_LEVELS, rows_with_tails
from copulorpe.joint.weighted import WeightedRows
from copulorpe.marginal.model import Marginal
from copulorpe.numerics.arrays import Array, broadcast, common_shape, log_or_minus_inf
from copulorpe.numerics.random import strictly_inside
from copulorpe.variables.known import Intervals, Known, Points, Region, flattened

# Below this, one minus the CDF has lost too many digits, and the tail is integrated by itself.
_FAR_TAIL = 1e-6
# The nodes of Gauss's rule for that integral.
_TAIL_NODES = 32
# The halvings that invert a CDF which has no inverse of its own.
_BISECTIONS = 40
_WHOLE_AXIS = Intervals(np.zeros(1), np.ones(1))


@dataclass(frozen=True, eq=False)
class _Boxes:
    """The conditions on the cube: a region for each box, and whether each row's conditions can occur at all."""

    regions: list[Region]
    possible: Array


@dataclass(frozen=True, eq=False)
class CopulaLaw(ConditionalLaw):
    """The answer of `sklar` to a `question`.

    The columns `limited` lie between limits that differ from row to row. The argument `given` then holds the given
    columns' values, and after them the lower and the upper limit of each such column.
    """

    sklar: Sklar
    question: Question
    limited: tuple[int, ...] = ()

    @property
    def wanted(self) -> tuple[Marginal, ...]:  # type: ignore[override]
        return tuple(cast(Marginal, self.sklar.margins[place]) for place in self.question.wanted)

    @property
    def drawn_columns(self) -> int:
        return self.sklar.dimension

    def for_columns(self, names: Sequence[str]) -> "CopulaLaw":
        places = {margin.name: place for place, margin in enumerate(self.sklar.margins)}
        return replace(self, question=replace(self.question, wanted=tuple(places[name] for name in names)))

    def log_density(self, given: Sequence[Array], x: Sequence[Array]) -> Array:
        boxes = self._boxes(given)
        log_margins, spans = self.sklar.on_cube(self.question.wanted, x)
        if len(x) > 1 or self.sklar.cube.has_exact_margins:
            log_copula = self._log_mean_over(spans, boxes, DENSITY_TOLERANCE)
        else:
            # A simulated ratio would not quite integrate to 1, and a profile does.
            log_copula = log_or_minus_inf(self._profile_mean(spans[self._place] or _WHOLE_AXIS, boxes))
        return _masked(log_copula + sum(log_margins), boxes.possible, [*given, *x])

    def cdf(self, given: Sequence[Array], x: Sequence[Array]) -> Array:
        boxes = self._boxes(given)
        possible = boxes.possible
        below: list[Known | None] = [None] * self.sklar.dimension
        for place, values in zip(self.question.wanted, x):
            gaps = np.isnan(values)
            top = np.atleast_1d(np.where(gaps, np.inf, values))
            below[place] = self.sklar.margins[place].stretch(np.full(1, -np.inf), top)
            possible = possible & (self.sklar.integrates_gaps | ~gaps)
        spans = [span for span in below if span]
        if len(spans) == 1:
            value = self._mixed(boxes, self._shares(boxes), Profile.cdf, spans[0].high)
        else:
            log_volume = sum(log_or_minus_inf(span.high) for span in spans)
            value = np.exp(self._log_mean_over(below, boxes, 3 * PROBABILITY_TOLERANCE) + log_volume)
        return _masked(np.minimum(value, 1), possible, [*given, *x])

    def sf(self, given: Sequence[Array], x: Array) -> Array:
        above = np.array(1 - self.cdf(given, [x]))
        is_far = above < _FAR_TAIL
        if is_far.any():
            *far_given, far_x = (values[is_far] for values in broadcast(*given, x))
            tail = self.wanted[0].upper_tail(far_x)
            above[is_far] = np.where(np.isnan(far_x), 0, self._top_of_axis(far_given, tail))
        return above

    def ppf(self, given: Sequence[Array], q: Array) -> Array:
        boxes = self._boxes(given)
        is_level = (q >= 0) & (q <= 1)
        levels = np.atleast_1d(np.where(is_level, q, 0.5))
        u = self._invert(boxes, levels)
        first, last = self._ends(boxes)
        u = np.select([levels == 0, levels == 1], [first, last], u)
        return _masked(self.wanted[0].quantile(u), boxes.possible & is_level, [*given, q])

    def isf(self, given: Sequence[Array], p: Array) -> Array:
        x = np.array(self.ppf(given, 1 - p))
        is_far = (p > 0) & (p < _FAR_TAIL) & ~np.isnan(x)
        if is_far.any():
            *far_given, far_p = (values[is_far] for values in broadcast(*given, p))

            def is_short(log_tail: Array) -> Array:
                return self._top_of_axis(far_given, np.exp(log_tail)) < far_p

            smallest = np.full(len(far_p), np.log(np.finfo(float).eps))
            log_tail = _bisect(is_short, smallest, np.zeros(len(far_p)))
            x[is_far] = self.wanted[0].quantile(-np.expm1(log_tail))
        return x

    def moments(self, given: Sequence[Array]) -> Array:
        if self.wanted[0].periodic:
            return super().moments(given)
        boxes = self._boxes(given)
        shares = self._shares(boxes)
        parts = [self._read(region, partial(profile_moments, self.wanted[0])) for region in boxes.regions]
        mean = np.asarray(sum(share * own_mean for share, (own_mean, _) in zip(shares, parts)))
        variance = sum(share * (std**2 + (own_mean - mean) ** 2) for share, (own_mean, std) in zip(shares, parts))
        return np.stack([_masked(value, boxes.possible, given) for value in (mean, np.sqrt(variance))], axis=-1)

    def draw(self, given: Sequence[Array], count: int, rng: np.random.Generator) -> Array:
        boxes = self._boxes(given)
        possible = np.broadcast_to(boxes.possible, condition_count(given))
        owners = np.repeat(np.flatnonzero(possible), count)
        chosen = self._draw_boxes(boxes, owners, rng)
        u = np.empty((self.sklar.dimension, len(owners)))
        for box in np.unique(chosen):
            region = flattened(boxes.regions[box], possible.shape)
            in_box = chosen == box
            if any(region):
                u[:, in_box] = self.sklar.cube.draw_within(region, owners[in_box], rng)
            else:
                u[:, in_box] = self.sklar.cube.draw(int(in_box.sum()), rng)
        codes = np.full((len(self.wanted), len(possible), count), np.nan)
        codes[:, possible] = self._wanted_values(u).reshape(len(codes), possible.sum(), count)
        return codes

    def weighted_rows(self, given: Sequence[Array], count: int, rng: np.random.Generator) -> WeightedRows:
        """Several columns under a single condition are drawn with extra rows in their tails, box by box."""
        boxes = self._boxes(given)
        if len(self.wanted) == 1 or condition_count(given) > 1 or not boxes.possible.all():
            return super().weighted_rows(given, count, rng)
        parts = []
        for region, share in zip(boxes.regions, self._shares(boxes).ravel()):
            tails = {place: self._tails(region, place) for place in self.question.wanted}
            rows = rows_with_tails(self.sklar.cube, region, tails, max(int(share * count), 64), rng)
            parts.append(replace(rows, weights=share * rows.weights))
        return WeightedRows(
            self._wanted_values(np.concatenate([part.codes for part in parts], axis=2)),
            np.hstack([part.weights for part in parts]),
            np.hstack([part.strata for part in parts]),
        )

    @property
    def _place(self) -> int:
        """The place of the one wanted column."""
        return self.question.wanted[0]

    @property
    def _bounded(self) -> set[int]:
        """The places of the columns that are known to lie in an interval."""
        return {*self.question.ranges, *self.limited}

    def _boxes(self, given: Sequence[Array]) -> _Boxes:
        value_count = len(self.question.given)
        log_margins, recorded = self.sklar.on_cube(self.question.given, given[:value_count])
        possible = np.isfinite(sum(log_margins, np.zeros(1)))
        common = list(self.sklar.cube.as_conditions(recorded))
        limits = given[value_count:]
        for place, low, high in zip(self.limited, limits[::2], limits[1::2]):
            common[place] = _overlap(common[place], self._stretch(place, low, high))

        regions: list[Region] = []
        has_room = np.zeros(1, bool)
        for box in itertools.product(*self.question.ranges.values()):
            region = list(common)
            for place, interval in zip(self.question.ranges, box):
                region[place] = _overlap(region[place], self._stretch(place, *interval))
            regions.append(region)
            has_room = has_room | np.isfinite(_log_volume(region, self._bounded))
        return _Boxes(regions, possible & has_room)

    def _stretch(self, place: int, low: Any, high: Any) -> Intervals:
        return self.sklar.margins[place].stretch(np.atleast_1d(low), np.atleast_1d(high))

    def _log_masses(self, boxes: _Boxes, tolerance: float) -> tuple[Array, Array]:
        """The log of the copula's integral over each box, of shape (boxes, ...), and the largest relative error."""
        log_masses = []
        errors = []
        for region in boxes.regions:
            log_mean, error = self.sklar.cube.log_mean(region, tolerance)
            log_masses.append(log_mean + _log_volume(region, self._bounded))
            errors.append(error)
        # The floor keeps the ratios of impossible rows finite. Those rows are masked in the end.
        return np.maximum(np.stack(broadcast(*log_masses)), -1e300), reduce(np.maximum, errors)

    def _shares(self, boxes: _Boxes) -> Array:
        """The conditional probability of each box, of shape (boxes, ...)."""
        if len(boxes.regions) == 1:
            return np.ones(1)
        log_masses, _ = self._log_masses(boxes, DENSITY_TOLERANCE)
        return softmax(log_masses, axis=0)

    def _log_mean_over(self, spans: Region, boxes: _Boxes, tolerance: float) -> Array:
        """The log of the copula's conditional density, averaged over the `spans` of the wanted columns."""
        log_parts = []
        log_masses, error = self._log_masses(boxes, tolerance)
        for region in boxes.regions:
            joined = list(region)
            log_scale = _log_volume(region, self._bounded - set(self.question.wanted))
            for place in self.question.wanted:
                joined[place], share_inside = _part_inside(spans[place] or _WHOLE_AXIS, region[place])
                log_scale = log_scale + log_or_minus_inf(share_inside)
            log_mean, own_error = self.sklar.cube.log_mean(joined, tolerance)
            log_parts.append(log_mean + log_scale)
            warn_if_rough(np.hypot(own_error, error))
        return np.asarray(reduce(np.logaddexp, log_parts) - np.logaddexp.reduce(log_masses))

    def _read(self, region: Region, read: Callable[..., Any], *arguments: Array) -> Array:
        return read_along(self.sklar.cube, region, self._place, read, *arguments)

    def _mixed(self, boxes: _Boxes, shares: Array, read: Callable[..., Any], *arguments: Array) -> Array:
        """The average over the boxes of what is read from their profiles."""
        readings = [self._read(region, read, *arguments)[0] for region in boxes.regions]
        return np.asarray(sum(share * reading for share, reading in zip(shares, readings)))

    def _profile_mean(self, span: Known, boxes: _Boxes) -> Array:
        """The copula's conditional density, averaged over a span of the one wanted column."""
        total = np.zeros(())
        for share, region in zip(self._shares(boxes), boxes.regions):
            inside, share_inside = _part_inside(span, region[self._place])
            total = total + share * share_inside * self._read(region, Profile.mean, inside.low, inside.high)[0]
        return total

    def _top_of_axis(self, given: Sequence[Array], length: Array) -> Array:
        """The conditional probability of the last `length` of the wanted column's axis. The arguments are vectors."""
        boxes = self._boxes([values[:, None] for values in given])
        nodes, weights = np.polynomial.legendre.leggauss(_TAIL_NODES)
        # The integral starts where the column's own interval ends, if it has one.
        _, last = self._ends(boxes)
        length = np.maximum(length[:, None] - (1 - last), 0)
        spans: list[Known | None] = [None] * self.sklar.dimension
        spans[self._place] = Points(strictly_inside(last - length * (1 + nodes) / 2))
        density = np.exp(self._log_mean_over(spans, boxes, DENSITY_TOLERANCE))
        return (length * density) @ weights / 2

    def _invert(self, boxes: _Boxes, levels: Array) -> Array:
        """Where on the wanted column's axis the conditional CDF reaches these levels."""
        in_each_box = [self._read(region, Profile.ppf, levels)[0] for region in boxes.regions]
        if len(in_each_box) == 1:
            return in_each_box[0]
        shares = self._shares(boxes)

        def is_short(u: Array) -> Array:
            return self._mixed(boxes, shares, Profile.cdf, u) < levels

        return _bisect(is_short, reduce(np.minimum, in_each_box), reduce(np.maximum, in_each_box))

    def _ends(self, boxes: _Boxes) -> tuple[Array, Array]:
        """The lowest and the highest level that the wanted column can have."""
        spans = [region[self._place] or _WHOLE_AXIS for region in boxes.regions]
        first = reduce(np.minimum, [span.low for span in spans])
        last = reduce(np.maximum, [span.high for span in spans])
        if self.wanted[0].steps is not None:
            # The level at which a step begins belongs to the step before it.
            first = np.where(first > 0, first + 1e-6 * (last - first), 0)
        return first, last

    def _draw_boxes(self, boxes: _Boxes, owners: Array, rng: np.random.Generator) -> Array:
        """A box for each draw, by the boxes' shares under the conditions of its row."""
        if len(boxes.regions) == 1:
            return np.zeros(len(owners), int)
        below = np.cumsum(self._shares(boxes), axis=0)[:-1]
        return np.sum(below[:, owners] < rng.random(len(owners)), axis=0)

    def _tails(self, region: Region, place: int) -> Intervals:
        """The stretches of a column's axis that its conditional tails fill: the lower tails, and then the upper."""
        span = region[place] or _WHOLE_AXIS
        levels = np.append(TAIL_LEVELS, 1 - TAIL_LEVELS)
        cuts = read_along(self.sklar.cube, region, place, Profile.ppf, levels)[0]
        is_lower = levels < 0.5
        tails = Intervals(np.where(is_lower, span.low, cuts), np.where(is_lower, cuts, span.high))
        return tails[tails.high > tails.low]

    def _wanted_values(self, u: Array) -> Array:
        """The wanted columns' values, for points of the cube that have their columns along the first axis."""
        return np.array([self.sklar.margins[k].quantile(strictly_inside(u[k])) for k in self.question.wanted])


def _overlap(span: Known | None, other: Known) -> Known:
    """What two spans have in common. It has no width where they do not meet."""
    if span is None:
        return other
    low = np.maximum(span.low, other.low)
    return Intervals(low, np.maximum(low, np.minimum(span.high, other.high)))


def _part_inside(span: Known, limits: Known | None) -> tuple[Known, Array]:
    """The part of a span that is inside some limits, and its share of the span. That of a point is 0 or 1."""
    if limits is None:
        return span, np.ones(())
    inside = span.map(lambda end: np.clip(end, limits.low, limits.high))
    width = span.high - span.low
    share = np.where(width > 0, (inside.high - inside.low) / np.maximum(width, 1e-300), inside.low == span.low)
    return inside, share


def _log_volume(region: Region, places: Collection[int]) -> Array:
    """The log of the product of the region's widths along some axes."""
    spans = [region[place] or _WHOLE_AXIS for place in places]
    return np.asarray(sum(log_or_minus_inf(span.high - span.low) for span in spans))


def _bisect(is_short: Callable[[Array], Array], low: Array, high: Array) -> Array:
    """The least value between `low` and `high` that is not short."""
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        short = is_short(middle)
        low = np.where(short, middle, low)
        high = np.where(short, high, middle)
    return high


def _masked(values: Array, possible: Array, arguments: Sequence[Array]) -> Array:
    """The values in the common shape of the arguments, and NaN where the conditions are impossible."""
    shape = common_shape(arguments)
    return np.broadcast_to(np.where(possible, values, np.nan), shape or (1,)).reshape(shape).copy()
