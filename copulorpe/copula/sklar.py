"""Sklar's theorem on arrays of codes: a density is its margins joined by a density on the unit cube.

    f(x_1, ..., x_d) = c(F_1(x_1), ..., F_d(x_d)) f_1(x_1) ... f_d(x_d)

A value that has a probability, such as a label or a count, fills a stretch of its axis, and c is averaged over that.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from copulorpe.copula.cube.chain import Chain, inverse_rosenblatt, rosenblatt
from copulorpe.copula.cube.density import CubeDensity
from copulorpe.copula.cube.regions import take
from copulorpe.copula.cube.simulation import (
    DENSITY_TOLERANCE,
    PROBABILITY_TOLERANCE,
    Estimate,
    mean_weights,
    warn_if_rough,
)
from copulorpe.distributions.distribution import Distribution
from copulorpe.numerics.arrays import Array, broadcast, common_shape, log_or_minus_inf
from copulorpe.numerics.random import strictly_inside
from copulorpe.variables.known import Intervals, Known, Region, flattened, shape_of

# The log of a copula density below which its relative error is of no account.
_RULED_OUT = -3.0
# The boxes that are integrated in one call.
_BATCH = 1 << 16
# The numbers of paths for each box of a union. Each is tried only where the last fell short.
_UNION_PATHS = (64, 256, 1024, 4096, 32768)

# The separate intervals in which a column may lie, each with both its ends. A set of labels has several.
Side = Sequence[tuple[Array, Array]]


class CodedDensity(Protocol):
    """What a public model asks of its inner density. Arguments hold an array for each column, and all broadcast."""

    @property
    def order(self) -> tuple[int, ...]:
        """The places of the columns, in the order in which `to_levels` conditions them."""

    def log_density(self, columns: Sequence[Array]) -> Array:
        """The log-density, in the common shape of the columns."""

    def probability(self, sides: Sequence[Side]) -> Array:
        """The probability that each column lies in its side, and the standard error, of shape (..., 2)."""

    def to_levels(self, columns: Sequence[Array]) -> Array:
        """The Rosenblatt transform, of shape (..., columns)."""

    def from_levels(self, columns: Sequence[Array]) -> Array:
        """The inverse of `to_levels`, of shape (..., columns)."""


@dataclass(frozen=True, eq=False)
class Sklar:
    """The `CodedDensity` of some margins and a density on the cube. NaN gives NaN unless it `integrates_gaps`."""

    margins: Sequence[Distribution]
    cube: CubeDensity
    integrates_gaps: bool = False

    @property
    def dimension(self) -> int:
        return len(self.margins)

    @property
    def order(self) -> tuple[int, ...]:
        return self._chain().order

    def on_cube(self, places: Sequence[int], columns: Sequence[Array]) -> tuple[list[Array], list[Known | None]]:
        """The log-density of each of these columns' margins, and the region of the cube that their values fill.

        A gap fills its whole axis. Its log-density is 0 if the model `integrates_gaps`, and else NaN.
        """
        log_densities: list[Array] = []
        region: list[Known | None] = [None] * self.dimension
        for place, x in zip(places, columns):
            gaps = np.isnan(x)
            without_gaps = np.where(gaps, 0, x) if gaps.any() else x
            log_density, span = self.margins[place].log_density_and_place(np.atleast_1d(without_gaps))
            if gaps.any():
                log_density = np.where(gaps, 0.0 if self.integrates_gaps else np.nan, log_density)
                span = Intervals(np.where(gaps, 0, span.low), np.where(gaps, 1, span.high))
            log_densities.append(log_density)
            region[place] = span
        return log_densities, region

    def log_density(self, columns: Sequence[Array]) -> Array:
        log_margins, region = self.on_cube(range(self.dimension), columns)
        log_copula, error = self.cube.log_mean(region, DENSITY_TOLERANCE)
        warn_if_rough(np.where(log_copula > _RULED_OUT, error, 0))
        return np.reshape(sum(log_margins) + log_copula, common_shape(columns))

    def probability(self, sides: Sequence[Side]) -> Array:
        """The sum over the boxes that take one interval from each side."""
        axes = [_stretches(margin, side) for margin, side in zip(self.margins, sides)]
        gaps = any_gap(ends_of_sides(sides))
        box_count = math.prod(map(len, sides))
        total = np.zeros(gaps.shape)
        variance = np.zeros(gaps.shape)
        batch = max(_BATCH // max(gaps.size, 1), 1)
        for first in range(0, box_count, batch):
            boxes = np.arange(first, min(first + batch, box_count))
            region = list(axes)
            for place, side in enumerate(sides):
                if len(side) > 1:
                    boxes, choice = np.divmod(boxes, len(side))
                    region[place] = Intervals(*broadcast(axes[place].low, axes[place].high))[..., choice]
            log_mean, relative_error = self._log_means(region, first, box_count)
            values = np.exp(log_mean + sum(log_or_minus_inf(span.high - span.low) for span in region))
            total += values.sum(axis=-1)
            variance += np.sum((values * np.where(values > 0, relative_error, 0)) ** 2, axis=-1)
        error = np.sqrt(variance)
        warn_if_rough(error / np.maximum(total, 1e-300))
        return stacked([np.minimum(total, 1), error], gaps & (not self.integrates_gaps))

    def to_levels(self, columns: Sequence[Array]) -> Array:
        _, region = self.on_cube(range(self.dimension), columns)
        middles = broadcast(*(span.middle for span in region if span))
        return stacked(rosenblatt(self._chain(), middles), any_gap(columns))

    def from_levels(self, columns: Sequence[Array]) -> Array:
        columns = [np.where((level >= 0) & (level <= 1), level, np.nan) for level in columns]
        levels = broadcast(*(np.atleast_1d(np.nan_to_num(level, nan=0.5)) for level in columns))
        u = inverse_rosenblatt(self._chain(), levels)
        return stacked(self.from_cube(u), any_gap(columns))

    def from_cube(self, u: Sequence[Array] | Array) -> list[Array]:
        """The values whose margins have the levels `u`."""
        return [margin.quantile(level) for margin, level in zip(self.margins, u)]

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Independent rows, of shape (columns, count)."""
        return np.array(self.from_cube(self.cube.draw(count, rng)))

    def completed(self, rows: Array, rng: np.random.Generator) -> Array:
        """Rows of shape (columns, count), with each gap filled by a draw given the rest of its row."""
        _, region = self.on_cube(range(self.dimension), list(rows))
        u = self.cube.draw_within(self.cube.as_conditions(region), np.arange(rows.shape[1]), rng)
        return np.where(np.isnan(rows), self.from_cube(strictly_inside(u)), rows)

    def _log_means(self, region: Region, first: int, box_count: int) -> Estimate:
        """`log_mean` for boxes that lie along a last axis. They are those from `first` on, of a union of `box_count`.

        Where paths are simulated, each box shifts their uniform numbers in its own way (Cranley and Patterson). The
        boxes' errors are then independent and average out, so the whole union costs about as much as one box.
        """
        shape = shape_of(region)
        flat = flattened(region, shape)
        if box_count == 1 or not math.prod(shape) or not self.cube.log_mean(take(flat, np.arange(1)), np.inf)[1].any():
            return self.cube.log_mean(region, PROBABILITY_TOLERANCE)
        shifts = np.random.default_rng(first).random((shape[-1], 1, self.cube.path_width))

        def paths(rows: Array, uniforms: Array) -> tuple[Array, Array]:
            return self.cube.paths(take(flat, rows), strictly_inside((uniforms + shifts[rows % shape[-1]]) % 1))

        # Most boxes end well below their tolerance, which the factor of 2 allows for.
        tolerance = PROBABILITY_TOLERANCE * math.sqrt(2 * box_count)
        rows = np.arange(math.prod(shape))
        log_mean, error = mean_weights(paths, rows, self.cube.path_width, _UNION_PATHS, tolerance)
        return Estimate(log_mean.reshape(shape), error.reshape(shape))

    def _chain(self) -> Chain:
        return self.cube.chain([0] * self.dimension)


def ends_of_sides(sides: Sequence[Side]) -> list[Array]:
    return [end for side in sides for interval in side for end in interval]


def _stretches(margin: Distribution, side: Side) -> Intervals:
    """The stretches of an axis that a side fills, with its intervals along a last axis. NaN is no bound."""
    lows, highs = (np.stack(broadcast(*ends), axis=-1) for ends in zip(*side))
    return margin.stretch(np.where(np.isnan(lows), -np.inf, lows), np.where(np.isnan(highs), np.inf, highs))


def any_gap(columns: Sequence[Array]) -> Array:
    """Whether any of the columns is NaN, in their common shape."""
    return np.asarray(sum(np.isnan(x) for x in columns)) > 0


def stacked(results: Sequence[Array], unknown: Array) -> Array:
    """The results along a last axis, in the shape of `unknown`, and NaN wherever that is set."""
    masked = [np.where(unknown, np.nan, result) for result in results]
    return np.stack(masked, axis=-1).reshape(*np.shape(unknown), len(results))
