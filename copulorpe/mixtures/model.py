"""A fitted mixture: its density, its random rows, and what it says of rows of which only some values are known."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from copulorpe.mixtures.boxes import FREE, POINT, Boxes
from copulorpe.mixtures.cells import TableCells, TableValues
from copulorpe.mixtures.forms import QuadraticForms, cholesky
from copulorpe.mixtures.hidden import CACHED_VALUES, batches, condition
from copulorpe.mixtures.posterior import Posterior, Tables
from copulorpe.numerics.arrays import Array
from copulorpe.storage.records import stored
from copulorpe.variables.axes import Categories, Circle


@stored("student_mixture")
@dataclass(frozen=True, eq=False)
class Mixture:
    """Each component is a Student distribution of d real coordinates, times a table on each of `axes`.

    Attributes
    ----------
    weights : ndarray of shape (components,)
    means : ndarray of shape (components, d)
    covariances : ndarray of shape (components, d, d)
        The scale matrices, which are the covariances only in the limit of many degrees of freedom.
    df : int
        The degrees of freedom of every component.
    axes : tuple
        The tabulated axes, whose columns follow the real ones.
    heights : ndarray of shape (cells, components)
        The density of each component in each cell of those axes.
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
            np.concatenate([share * member.weights for member, share in zip(members, shares / shares.sum())]),
            np.concatenate([member.means for member in members]),
            np.concatenate([member.covariances for member in members]),
            members[0].df,
            members[0].axes,
            np.hstack([member.heights for member in members]),
        )

    @property
    def real(self) -> int:
        """The number of real coordinates."""
        return self.means.shape[1]

    @cached_property
    def cells(self) -> TableCells:
        return TableCells.of(self.axes)

    @cached_property
    def forms(self) -> QuadraticForms:
        return QuadraticForms.of(self.weights, self.means, self.covariances, self.df)

    @cached_property
    def log_heights(self) -> Array:
        return np.log(np.ascontiguousarray(self.heights) + 1e-300)

    @cached_property
    def _tables(self) -> Tables:
        return Tables(self.cells, self.heights)

    @cached_property
    def _roots(self) -> Array:
        return cholesky(self.covariances)

    def margin(self, columns: Array) -> "Mixture":
        """The mixture of these real coordinates alone, with all its tables."""
        return replace(self, means=self.means[:, columns], covariances=self.covariances[:, columns[:, None], columns])

    def log_density(self, boxes: Boxes) -> Array:
        """Of rows in which no real coordinate lies in an interval. On a tabulated axis it is an interval's mean."""
        kinds = boxes.kinds(self.real)
        seen = np.flatnonzero((kinds != FREE).any(axis=0))
        # It is quicker to drop many columns that no row has than to integrate them out.
        if 2 * len(seen) < self.real:
            kept = np.concatenate([seen, np.arange(self.real, boxes.low.shape[1])])
            return self.margin(seen).log_density(Boxes(boxes.low[:, kept], boxes.high[:, kept]))
        x = known_points(boxes.low, kinds)
        result = np.empty(len(boxes))
        for batch in batches(kinds, len(self.weights), 2 * CACHED_VALUES):
            conditioned = condition(self.forms, batch, x[batch.rows])
            result[batch.rows] = conditioned.log_density(self._log_factors(boxes, batch.rows))
        return result

    def given(self, boxes: Boxes, last: int | None = None) -> Iterator[tuple[Array, Posterior]]:
        """The mixture given the points of the rows, batch by batch, each with its rows' numbers.

        The free column `last` is left for `Posterior.along`, with the other free columns integrated out.
        """
        kinds = boxes.kinds(self.real)
        x = known_points(boxes.low, kinds)
        for batch in batches(kinds, len(self.weights), 2 * CACHED_VALUES, last):
            conditioned = condition(self.forms, batch, x[batch.rows])
            shares, log_density = conditioned.shares(self._log_factors(boxes, batch.rows))
            yield batch.rows, Posterior(boxes[batch.rows], conditioned, self._tables, log_density, shares)

    def sample(self, count: int, rng: np.random.Generator) -> Array:
        """Independent rows, as (columns, count)."""
        counts = rng.multinomial(count, self.weights / self.weights.sum())
        components = np.repeat(np.arange(len(counts)), counts)
        scores = rng.standard_normal((count, self.real))
        scores *= np.sqrt(self.df / rng.chisquare(self.df, (count, 1)))
        offsets = np.empty_like(scores)
        ends = np.cumsum(counts).tolist()
        for root, first, end in zip(self._roots, [0, *ends], ends):
            if end > first:
                np.dot(scores[first:end], root.T, out=offsets[first:end])
        offsets += self.means[components]

        points = np.empty((self.real + len(self.axes), count))
        points[: self.real] = offsets.T
        for levels, table in zip(points[self.real :], self._tables.by_axis):
            levels[:] = table.ppf(components, rng.random(count))
        return points.take(rng.permutation(count), axis=1)

    def _log_factors(self, boxes: Boxes, rows: Array) -> Array | None:
        """The log of each component's density on the tabulated axes, as (rows, components), if there are any."""
        if not self.axes:
            return None
        return TableValues.of(self.cells, *boxes[rows].levels(self.real)).log_factors(self.heights, self.log_heights)


def known_points(points: Array, kinds: Array) -> Array:
    """The real coordinates of rows, with 0 for each whose kind is not `POINT`, and a last column of 1."""
    x = np.ones((len(kinds), kinds.shape[1] + 1))
    x[:, :-1] = np.where(kinds == POINT, points[:, : kinds.shape[1]], 0)
    return x
