"""A fitted mixture, and what it says of rows of which only some values are known."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from copulorpe.mixtures import forms, paths
from copulorpe.mixtures.bells import Bells
from copulorpe.mixtures.cells import Cells
from copulorpe.mixtures.forms import FREE, INTERVAL
from copulorpe.numerics.arrays import Array
from copulorpe.storage.records import stored
from copulorpe.variables.axes import Categories, Circle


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
    def tables(self) -> Array:
        """The heights, with a row for each component."""
        return np.ascontiguousarray(self.heights.T)

    @cached_property
    def quadratic(self) -> tuple[Array, Array]:
        """The quadratic forms, and the log of each component's weight over its volume."""
        return forms.quadratic_forms(*map(np.ascontiguousarray, (self.weights, self.means, self.covariances)))

    def log_density(self, boxes: Boxes) -> Array:
        """Of rows in which no real coordinate lies in an interval."""
        result = np.empty(len(boxes))
        for rows, margin in self._margins(boxes, None):
            result[rows] = margin.weigh(boxes if len(rows) == len(boxes) else boxes[rows], keep=False)[1]
        return result

    def given(self, boxes: Boxes, last: int | None = None) -> Iterator[tuple[Array, "Posterior"]]:
        """The mixture given the points of the rows, block by block, each with its rows' numbers.

        The free column `last` is left for `Posterior.along`, with the other free columns integrated out.
        """
        step = max(4 * forms.BLOCK_VALUES // len(self.weights), 64)
        for group, margin in self._margins(boxes, last):
            for rows in (group[first : first + step] for first in range(0, len(group), step)):
                x, log_density, remoteness, shares = margin.weigh(block := boxes[rows], keep=True)
                yield rows, Posterior(margin, block, x, remoteness * margin.roots, log_density, shares)

    def _margins(self, boxes: Boxes, last: int | None) -> Iterator[tuple[Array, "_Margin"]]:
        kinds = boxes.kinds(self.real)
        for rows in alike_rows(kinds):
            boxed, free = np.flatnonzero(kinds[rows[0]] == INTERVAL), np.flatnonzero(kinds[rows[0]] == FREE)
            steps = np.concatenate([boxed, free[free == last], free[free != last]])
            left, log_heights, kept = forms.eliminate(*self.quadratic, steps[::-1].copy())
            yield rows, _Margin(self, left, steps, len(boxed), kept, *forms.packed(left, log_heights, kept, self.df))


@dataclass(frozen=True, eq=False)
class _Margin:
    """A mixture with the columns `steps` eliminated, last first. The first `boxed` of them lie in intervals."""

    mixture: Mixture
    forms: Array
    steps: Array
    boxed: int
    kept: Array
    coefficients: Array
    roots: Array
    constant: float

    @property
    def freedom(self) -> int:
        """The degrees of freedom of the eliminated columns, given the others."""
        return self.mixture.df + len(self.kept) - 1

    @cached_property
    def by_component(self) -> Array:
        return np.ascontiguousarray(np.moveaxis(self.forms, -1, 0))

    def weigh(self, boxes: Boxes, *, keep: bool) -> tuple[Array, Array, Array, Array]:
        """The rows' points with zeros for the rest and a last 1, then the results of `weigh_rows`."""
        mixture, x = self.mixture, np.zeros((len(boxes), self.mixture.real + 1))
        x[:, self.kept[:-1]], x[:, -1] = boxes.low[:, self.kept[:-1]], 1
        tables = (mixture.cells, mixture.heights, *boxes.levels(mixture.real))
        log_density, remoteness, shares = forms.weigh_rows(x, self.kept, self.coefficients, mixture.df, *tables, keep)
        return x, log_density + self.constant, remoteness, shares


@dataclass(frozen=True, eq=False)
class Posterior:
    """A mixture given the points and the tabulated values of some rows, whose `log_density` is theirs alone.

    `spread` is the degrees of freedom plus each squared distance.
    Methods take `uniforms` of shape (1 or rows, paths, 2 + columns).
    """

    margin: _Margin
    boxes: Boxes
    x: Array
    spread: Array
    log_density: Array
    shares: Array

    @property
    def has_intervals(self) -> bool:
        return self.margin.boxed > 0

    def draw(self, uniforms: Array) -> tuple[Array, Array]:
        """Whole rows, as (rows, paths, columns), and weights whose mean is the probability of the intervals."""
        mixture = self.margin.mixture
        chosen, weights, x, _ = self._walk(len(self.margin.steps), uniforms)
        levels, uniforms = np.empty((*chosen.shape, len(mixture.axes))), np.ascontiguousarray(uniforms)
        paths.draw_tables(mixture.cells, mixture.tables, chosen, *self.boxes.levels(mixture.real), uniforms, levels)
        return np.concatenate([x[..., :-1], levels], axis=-1), weights

    def along(self, column: int, uniforms: Array) -> Bells:
        """The density of the free column that was left for last, times the probability of the intervals."""
        margin, freedom = self.margin, self.margin.freedom + self.margin.boxed
        if self.has_intervals:
            chosen, weights, x, spread = self._walk(margin.boxed, uniforms)
            regression = margin.by_component[chosen, column]
            weights, pivot, sums = weights / weights.shape[1], regression[..., column], np.vecdot(regression, x)
        else:
            weights, spread = self.shares, np.abs(self.spread)
            pivot, sums = margin.forms[column, column], self.x @ margin.forms[column]
        return Bells(weights, -sums / pivot, np.sqrt(spread / (freedom * pivot)), freedom)

    def table_heights(self, uniforms: Array) -> Array:
        """The height in each cell of a free tabulated axis, times the probability of the intervals."""
        tables = self.margin.mixture.tables
        if not self.has_intervals:
            return self.shares @ tables
        chosen, weights, _, _ = self._walk(self.margin.boxed, uniforms)
        places = chosen + len(tables) * np.arange(len(chosen))[:, None]
        shares = np.bincount(places.ravel(), weights.ravel(), self.shares.size).reshape(self.shares.shape)
        return shares @ tables / weights.shape[1]

    def _walk(self, count: int, uniforms: Array) -> tuple[Array, Array, Array, Array]:
        margin, known = self.margin, (self.spread, self.shares, self.x, self.boxes.low, self.boxes.high)
        structure = (margin.forms, margin.by_component, margin.steps[:count], margin.boxed, margin.freedom)
        return paths.walk(*structure, *known, np.ascontiguousarray(uniforms))
