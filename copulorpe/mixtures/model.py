"""A fitted mixture, and what it says of rows of which only some values are known."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from copulorpe.mixtures import forms, paths
from copulorpe.mixtures.bells import Bells
from copulorpe.mixtures.cells import Cells
from copulorpe.mixtures.forms import FREE, INTERVAL, POINT
from copulorpe.numerics.arrays import Array
from copulorpe.storage.records import stored
from copulorpe.variables.axes import Categories, Circle

# Rows times components in one block, which then stays in the cache.
BLOCK_VALUES = 1 << 16


@dataclass(frozen=True, eq=False)
class Boxes:
    """Rows as (n, columns) arrays of bounds: first the real coordinates, then the levels on tabulated axes.

    Equal bounds are a point. A free real coordinate runs from -`UNBOUNDED` to `UNBOUNDED`, and a free level
    from 0 to 1.
    """

    low: Array
    high: Array

    def __len__(self) -> int:
        return len(self.low)

    def __getitem__(self, rows: Array | slice) -> "Boxes":
        return Boxes(self.low[rows], self.high[rows])

    def kinds(self, real: int) -> Array:
        low, high = self.low[:, :real], self.high[:, :real]
        return (high > low).astype(np.int8) + (high - low >= 2 * paths.UNBOUNDED)

    def levels(self, real: int) -> tuple[Array, Array]:
        return np.ascontiguousarray(self.low[:, real:]), np.ascontiguousarray(self.high[:, real:])


def alike_rows(kinds: Array) -> list[Array]:
    """The numbers of the rows, grouped so that each group has one pattern of kinds."""
    varying = kinds[:, (kinds != kinds[:1]).any(axis=0)]
    if not varying.size:
        return [np.arange(len(kinds))] * bool(len(kinds))
    order = np.lexsort(varying.T)
    return np.split(order, 1 + np.flatnonzero(np.diff(varying[order], axis=0).any(axis=1)))


@stored("student_mixture")
@dataclass(frozen=True, eq=False)
class Mixture:
    """Each component is a Student distribution of the real coordinates, times a table on each of `axes`.

    `heights` has a row for each cell of those axes and a column for each component.
    """

    weights: Array
    means: Array
    covariances: Array
    df: int
    axes: tuple[Categories | Circle, ...]
    heights: Array

    @classmethod
    def pooled(cls, members: Sequence["Mixture"], shares: Array) -> "Mixture":
        """One mixture of the components of several, which have the same degrees of freedom."""
        return cls(
            np.concatenate([share * m.weights for m, share in zip(members, shares / shares.sum())]),
            np.concatenate([m.means for m in members]),
            np.concatenate([m.covariances for m in members]),
            members[0].df,
            members[0].axes,
            np.hstack([m.heights for m in members]),
        )

    @property
    def real(self) -> int:
        return self.means.shape[1]

    @cached_property
    def cells(self) -> Cells:
        return Cells.of(self.axes)

    @cached_property
    def quadratic(self) -> tuple[Array, Array]:
        """The quadratic forms, and the log of each component's weight over its volume."""
        whiteners = np.linalg.inv(np.linalg.cholesky(self.covariances))
        affine = np.concatenate([whiteners, -whiteners @ self.means[..., None]], axis=2)
        log_heights = np.log(self.weights) + np.log(np.einsum("kii->ki", whiteners)).sum(axis=1)
        return np.ascontiguousarray(np.moveaxis(affine.mT @ affine, 0, -1)), log_heights

    def given(self, boxes: Boxes, last: int | None = None) -> Iterator[tuple[Array, "Posterior"]]:
        """The mixture given the points of the rows, block by block, each with its rows' numbers.

        The free column `last` is left for `Posterior.along`, with the other free columns integrated out.
        """
        kinds, step = boxes.kinds(self.real), max(BLOCK_VALUES // len(self.weights), 64)
        for group in alike_rows(kinds):
            pattern = kinds[group[0]]
            boxed, free = np.flatnonzero(pattern == INTERVAL), np.flatnonzero(pattern == FREE)
            steps = np.concatenate([boxed, free[free == last], free[free != last]])
            left, log_heights, kept = forms.eliminate(*self.quadratic, steps[::-1].copy())
            margin, coefficients = _Margin(self, left, steps, len(boxed)), forms.packed(left, kept)
            for rows in (group[first : first + step] for first in range(0, len(group), step)):
                block, x = boxes[rows], np.ones((len(rows), self.real + 1))
                x[:, :-1] = np.where(pattern == POINT, block.low[:, : self.real], 0)
                distance, levels = forms.distances(x, kept, coefficients), block.levels(self.real)
                weighed = forms.posterior(
                    distance, log_heights, self.df, len(kept) - 1, self.cells, self.heights, *levels
                )
                yield rows, Posterior(margin, block, x, distance, *weighed)


@dataclass(frozen=True, eq=False)
class _Margin:
    """A mixture with the columns `steps` eliminated, last first. The first `boxed` of them lie in intervals."""

    mixture: Mixture
    forms: Array
    steps: Array
    boxed: int

    @cached_property
    def by_component(self) -> tuple[Array, Array]:
        return np.ascontiguousarray(np.moveaxis(self.forms, -1, 0)), np.ascontiguousarray(self.mixture.heights.T)


@dataclass(frozen=True, eq=False)
class Posterior:
    """A mixture given the points and the tabulated values of some rows, whose `log_density` is theirs alone.

    Methods take `uniforms` of shape (1 or rows, paths, 2 + columns).
    """

    margin: _Margin
    boxes: Boxes
    x: Array
    distance: Array
    log_density: Array
    shares: Array

    @property
    def has_intervals(self) -> bool:
        return self.margin.boxed > 0

    def draw(self, uniforms: Array) -> tuple[Array, Array]:
        """Whole rows, as (rows, paths, columns), and weights whose mean is the probability of the intervals."""
        mixture, tables = self.margin.mixture, self.margin.by_component[1]
        chosen, weights, x, _ = self._walk(len(self.margin.steps), uniforms)
        levels = paths.draw_tables(mixture.cells, tables, chosen, *self.boxes.levels(mixture.real), uniforms)
        return np.concatenate([x[..., :-1], levels], axis=-1), weights

    def along(self, column: int, uniforms: Array) -> Bells:
        """The density of the free column that was left for last, times the probability of the intervals."""
        margin, df = self.margin, self.margin.mixture.df
        freedom = df + self.x.shape[1] - 1 - len(margin.steps) + margin.boxed
        if self.has_intervals:
            chosen, weights, x, distance = self._walk(margin.boxed, uniforms)
            regression = margin.by_component[0][chosen, column]
            weights, pivot, sums = weights / weights.shape[1], regression[..., column], np.vecdot(regression, x)
        else:
            weights, distance = self.shares, np.abs(self.distance)
            pivot, sums = margin.forms[column, column], self.x @ margin.forms[column]
        return Bells(weights, -sums / pivot, np.sqrt((df + distance) / (freedom * pivot)), freedom)

    def table_heights(self, uniforms: Array) -> Array:
        """The height in each cell of a free tabulated axis, times the probability of the intervals."""
        tables = self.margin.by_component[1]
        if not self.has_intervals:
            return self.shares @ tables
        chosen, weights, _, _ = self._walk(self.margin.boxed, uniforms)
        places = chosen + len(tables) * np.arange(len(chosen))[:, None]
        shares = np.bincount(places.ravel(), weights.ravel(), self.shares.size).reshape(self.shares.shape)
        return shares @ tables / weights.shape[1]

    def _walk(self, count: int, uniforms: Array) -> tuple[Array, Array, Array, Array]:
        margin, df = self.margin, self.margin.mixture.df
        freedom = df + self.x.shape[1] - 1 - len(margin.steps)
        known = (self.distance, self.shares, self.x, self.boxes.low, self.boxes.high)
        structure = (margin.forms, margin.by_component[0], margin.steps[:count], margin.boxed)
        return paths.walk(*structure, df, freedom, *known, np.ascontiguousarray(uniforms))
