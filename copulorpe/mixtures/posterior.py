"""A mixture given what is known of some rows: drawing the rest, and the density of one more column.

Values in intervals are drawn one after another, each from a truncated normal, with the product of the intervals'
probabilities as an importance weight. This is the simulator of Geweke, Hajivassiliou and Keane (GHK). One such draw
of a row is a *path*. It begins with a choice of component. The first interval is drawn from that component's own
Student distribution, and the Student scale only after it, since a value far out in a tail calls for a large scale.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtri

from copulorpe.mixtures.boxes import Boxes
from copulorpe.mixtures.cells import AxisTable, TableCells
from copulorpe.mixtures.curves import StudentCurves
from copulorpe.mixtures.hidden import Conditioned
from copulorpe.mixtures.truncated import student_probability, truncated_normal, truncated_student
from copulorpe.numerics.arrays import Array, pick_in_rows

# With at most so many components for each path, their exact probabilities of the first interval are worth finding.
_COMPONENTS_A_PATH = 8


@dataclass(frozen=True, eq=False)
class Tables:
    """The (cells, components) heights of a mixture on its tabulated axes."""

    cells: TableCells
    heights: Array

    @cached_property
    def by_axis(self) -> list[AxisTable]:
        return [AxisTable.of(self.cells, self.heights, axis) for axis in range(len(self.cells.first) - 1)]


@dataclass(frozen=True, eq=False)
class _Paths:
    """Paths through the first few hidden columns. `values` is (columns, rows, paths), and the rest (rows, paths).

    The mean of a row's `weights` is the probability of its intervals. `spreads` counts the drawn values too.
    """

    components: Array
    weights: Array
    values: Array
    spreads: Array


@dataclass(frozen=True, eq=False)
class Posterior:
    """A mixture given the points and the tabulated values of some rows.

    The methods take `uniforms` of shape (1 or rows, paths, 2 + columns). A path's first number picks its component,
    the second its Student scale, and the others the value of each column.

    Attributes
    ----------
    log_density : ndarray of shape (rows,)
        That of the points and the tabulated values alone.
    shares : ndarray of shape (rows, components)
        The probability of each component, given those.
    """

    boxes: Boxes
    conditioned: Conditioned
    tables: Tables
    log_density: Array
    shares: Array

    @property
    def has_intervals(self) -> bool:
        return self.conditioned.batch.intervals > 0

    def draw(self, uniforms: Array) -> tuple[Array, Array]:
        """Whole rows, as (rows, paths, columns), and weights whose mean is the probability of the intervals."""
        batch = self.conditioned.batch
        paths = self._paths(batch.hidden, uniforms)
        points = np.empty((self.boxes.low.shape[1], *paths.weights.shape))
        points[:] = self.boxes.low.T[:, :, None]
        points[batch.columns[batch.pattern].T, np.arange(len(self.boxes))] = paths.values
        real = len(points) - len(self.tables.by_axis)
        for axis in range(len(self.tables.by_axis)):
            points[real + axis] = self._draw_tabulated(axis, real + axis, paths.components, uniforms)
        return np.moveaxis(points, 0, -1), paths.weights

    def interval_probability(self, uniforms: Array) -> Array:
        """The probability of each row's intervals, given the rest of what is known."""
        return self._paths(self.conditioned.batch.intervals, uniforms).weights.mean(axis=1)

    def along(self, column: int, uniforms: Array) -> StudentCurves:
        """The density of the free column that was named in `Mixture.given`, times the probability of the intervals."""
        conditioned = self.conditioned
        batch = conditioned.batch
        assert np.all(batch.columns[:, batch.intervals] == column)
        df = conditioned.df + batch.intervals
        if not self.has_intervals:
            width = 1 / batch.by_row(conditioned.slopes[0, 0])
            return StudentCurves(
                self.shares, -conditioned.offsets[0] * width, width * np.sqrt(conditioned.spreads / df), df
            )
        paths = self._paths(batch.intervals, uniforms)
        mean, width = conditioned.next_normal(np.arange(len(self.boxes))[:, None], paths.components, paths.values)
        return StudentCurves(paths.weights / uniforms.shape[1], mean, width * np.sqrt(paths.spreads / df), df)

    def table_heights(self, uniforms: Array) -> Array:
        """The (rows, cells) heights on free tabulated axes, times the probability of the intervals."""
        shares = self.shares
        if self.has_intervals:
            paths = self._paths(self.conditioned.batch.intervals, uniforms)
            places = paths.components + shares.shape[1] * np.arange(len(shares))[:, None]
            sums = np.bincount(places.ravel(), paths.weights.ravel(), shares.size)
            shares = sums.reshape(shares.shape) / uniforms.shape[1]
        return shares @ self.tables.heights.T

    def _paths(self, steps: int, uniforms: Array) -> _Paths:
        """Draw the first `steps` hidden columns, which include all that lie in intervals."""
        conditioned = self.conditioned
        batch = conditioned.batch
        rows = np.arange(len(self.boxes))[:, None]
        if self.has_intervals:
            # Components that seldom reach the intervals would waste paths.
            guesses = self._rough_probabilities(uniforms.shape[1])
            proposal = self.shares * guesses
            components = pick_in_rows(proposal, uniforms[:, :, 0])
            weights = proposal.sum(axis=1, keepdims=True) / guesses[rows, components]
        else:
            components = pick_in_rows(self.shares, uniforms[:, :, 0])
            weights = np.ones(components.shape)

        spreads = conditioned.spreads[rows, components]
        values = np.empty((steps, *components.shape))

        def levels_at(step: int) -> Array:
            return uniforms[np.arange(len(uniforms)), :, 2 + batch.by_row(batch.columns[:, step])]

        df = conditioned.df
        if self.has_intervals:
            mean, width = conditioned.next_normal(rows, components, values[:0])
            width *= np.sqrt(spreads / df)
            low, high = self._bounds(0)
            scores, probabilities = truncated_student(df, (low - mean) / width, (high - mean) / width, levels_at(0))
            weights *= probabilities
            values[0] = mean + width * scores
            spreads *= 1 + scores**2 / df
            df += 1

        scales = np.sqrt(spreads / _chi_square_quantile(df, uniforms[:, :, 1]))
        for step in range(1 if self.has_intervals else 0, steps):
            mean, width = conditioned.next_normal(rows, components, values[:step])
            width *= scales
            if step < batch.intervals:
                low, high = self._bounds(step)
                scores, probabilities = truncated_normal((low - mean) / width, (high - mean) / width, levels_at(step))
                weights *= probabilities
            else:
                scores = ndtri(levels_at(step))
            values[step] = mean + width * scores
            spreads += (scales * scores) ** 2
        return _Paths(components, weights, values, spreads)

    def _bounds(self, step: int) -> tuple[Array, Array]:
        """The ends of each row's interval in this one of its hidden columns, each as (rows, 1)."""
        batch = self.conditioned.batch
        places = (np.arange(len(self.boxes)), batch.columns[batch.pattern, step])
        return self.boxes.low[places][:, None], self.boxes.high[places][:, None]

    def _rough_probabilities(self, paths: int) -> Array:
        """About each component's probability of each row's intervals, as (rows, components).

        Each column is given the likeliest places of those before it, and a Student curve of 8 degrees of freedom,
        whose CDF is quick. The first gets its exact curve if so many `paths` repay that.
        """
        conditioned = self.conditioned
        batch = conditioned.batch
        guesses: Array = np.ones_like(self.shares)
        places: list[Array] = []
        for step in range(batch.intervals):
            slopes = [batch.by_row(slope) for slope in conditioned.slopes[step, : step + 1]]
            offset = sum((slope * place for slope, place in zip(slopes, places)), conditioned.offsets[step])
            mean = offset * (-1 / slopes[step])
            variance = conditioned.spreads * (1 / (conditioned.df * slopes[step] ** 2))
            low, high = self._bounds(step)
            if step == 0 and guesses.shape[1] <= _COMPONENTS_A_PATH * paths:
                width = np.sqrt(variance)
                guesses *= student_probability(conditioned.df, (low - mean) / width, (high - mean) / width) + 1e-100
            else:
                guesses *= np.abs(_student_8(high - mean, variance) - _student_8(low - mean, variance)) + 1e-15
            places.append(np.minimum(np.maximum(mean, low), high))
        return guesses

    def _draw_tabulated(self, axis: int, column: int, components: Array, uniforms: Array) -> Array:
        """The (rows, paths) levels on one tabulated axis, within each row's bounds."""
        table = self.tables.by_axis[axis]
        low = self.boxes.low[:, column, None]
        high = self.boxes.high[:, column, None]
        levels = np.broadcast_to(uniforms[:, :, 2 + column], components.shape)
        if np.all(high - low >= 1):
            return table.ppf(components, levels)
        # Within one label the density is flat.
        drawn = low + levels * (high - low)
        first, last = self.tables.cells.touched(axis, low[:, 0], high[:, 0])
        wide = np.flatnonzero(last > first if table.is_flat else high[:, 0] > low[:, 0])
        if len(wide):
            start = table.cdf(components[wide], low[wide])
            end = table.cdf(components[wide], high[wide])
            found = table.ppf(components[wide], start + levels[wide] * (end - start))
            drawn[wide] = np.clip(found, low[wide], high[wide])
        return drawn


def _student_8(offset: Array, variance: Array) -> Array:
    """The CDF less a half of Student's distribution with 8 degrees of freedom, whose squared scale is `variance`."""
    sine = offset / np.sqrt(8 * variance + offset * offset)
    cosine_squared = 1 - sine * sine
    return sine * (0.5 + cosine_squared * (0.25 + cosine_squared * (0.1875 + cosine_squared * 0.15625)))


def _chi_square_quantile(df: float, levels: Array) -> Array:
    """Wilson and Hilferty's approximation, whose level is off by under 0.001 from 8 degrees of freedom up."""
    variance = 2 / (9 * df)
    root = np.maximum(1 - variance + np.sqrt(variance) * ndtri(levels), 0.05)
    return df * root * root * root
