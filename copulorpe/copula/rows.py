"""Rows of the unit cube, made ready for a mixture: in a standard order and direction, with no negative weight."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from copulorpe.execution.rows import Block
from copulorpe.mixtures.model import Boxes
from copulorpe.numerics.arrays import Array, worth
from copulorpe.variables.axes import Axis, Categories, Line

# A column with no more values than this is better held by a table than by a bell.
_FEW_VALUES = 3
# A repeated value that fills less of its axis than this is smaller than a correction's cells.
_LEAST_TIE = 0.01
# A row is put at a random point of a narrower interval than this, so that no component can settle on a rounded value.
NARROW = 0.08
_LEAST_DISTINCT = 100


@dataclass(frozen=True, eq=False)
class CubeRows:
    """The arrays have a row for each row, in a random order, and a column for each column.

    Attributes
    ----------
    boxes : Boxes
        What is known of the rows, with narrow intervals replaced by points.
    points : ndarray
        A random point of each box.
    levels, values : ndarray
        The middle of each value's own interval, or NaN if that is wide; and the value in the data's units.
    vague : ndarray
        Which values are gaps or censored.
    weights : ndarray
        Positive, and on the scale of a count of rows.
    axes, ties : tuple
        For each column, its axis, and the (n, 2) stretches that its repeated values fill.
    order, directions : tuple
        The lines and then the other columns, in a standard order; and for each column, -1 if it is to be mirrored.
    """

    boxes: Boxes
    points: Array
    levels: Array
    values: Array
    vague: Array
    weights: Array
    axes: tuple[Axis, ...]
    ties: tuple[Array, ...]
    order: tuple[int, ...]
    directions: tuple[int, ...]

    def __len__(self) -> int:
        return len(self.weights)

    @property
    def lines(self) -> tuple[int, ...]:
        return tuple(k for k in self.order if isinstance(self.axes[k], Line))


def cube_rows(raw: Block, placed: Block, axes: Sequence[Axis]) -> CubeRows:
    """`placed` holds what is known, on the cube, of the rows `raw`."""
    low, high = (np.column_stack([getattr(known, end) for known in placed.columns]) for end in ("low", "high"))
    weights = placed.weights_or_ones
    ties = tuple(find_ties(a, b, weights) for a, b in zip(low.T, high.T))
    axes = tuple(map(_as_table_if_few, axes, ties))
    # Distances from the centre change with no order of rows or columns, and with no mirroring.
    scores = ndtri(((low + high) / 2).clip(1e-12, 1 - 1e-12))
    radii, is_line = np.vecdot(scores, scores), np.array([isinstance(axis, Line) for axis in axes])
    order, mirrored = np.lexsort([radii @ scores**2, ~is_line]), is_line & (radii @ scores < 0)
    rows = np.lexsort([weights, *np.where(mirrored, -scores, scores)[:, order[:3]].T.round(5), radii.round(5)])
    weights = _copies_merged(scores[rows], (high - low)[rows], weights[rows])
    size, weights = worth(weights), _cancelled(scores[rows], weights)
    rng = np.random.default_rng(0)
    kept = rng.permutation(np.flatnonzero(weights > 0))
    rows, weights = rows[kept], weights[kept] * (size / weights.sum())

    low, high, jitter = low[rows], high[rows], rng.random((len(rows), len(axes)))[:, np.argsort(order)]
    width = high - low
    points = low + np.where(mirrored, 1 - jitter, jitter) * width
    vague = np.column_stack(list(map(is_vague, low.T, high.T, ties)))
    wide = vague | (width > NARROW)
    boxes = Boxes(np.where(wide, low, points), np.where(wide, high, points))
    levels, values = np.where(wide, np.nan, (low + high) / 2), np.column_stack(raw.columns)[rows]
    standard = tuple(order.tolist()), tuple((1 - 2 * mirrored).tolist())
    return CubeRows(boxes, points, levels, values, vague, weights, axes, ties, *standard)


def find_ties(low: Array, high: Array, weights: Array) -> Array:
    """The intervals that hold about their own share of the rows. Those of censored values hold others, and are not."""
    wide = (high - low > _LEAST_TIE) & (high - low < 1)
    found, which = np.unique(low[wide] + 1j * high[wide], return_inverse=True)
    found = found[np.bincount(which, weights[wide], len(found)) > _LEAST_TIE / 2 * weights[high - low < 1].sum()]
    ties = np.column_stack([found.real, found.imag])
    overlaps = np.minimum(ties[:, 1], ties[:, 1:]) - np.maximum(ties[:, 0], ties[:, :1]) > 1e-9
    return ties[~(overlaps & (np.diff(ties) > np.diff(ties).T)).any(axis=1)]


def is_vague(low: Array, high: Array, ties: Array) -> Array:
    """Which of a column's values are gaps or censored: their intervals run to an end of the axis, and are not ties."""
    return (high - low > _LEAST_TIE) & ((low <= 0) | (high >= 1)) & ~np.isin(low + 1j * high, ties @ [1, 1j])


def _as_table_if_few(axis: Axis, ties: Array) -> Axis:
    if isinstance(axis, Line) and len(ties) <= _FEW_VALUES and np.diff(ties).sum() > 1 - _LEAST_TIE:
        edges = np.union1d(ties, [0, 1])
        return Categories(np.r_[0, edges[1:-1][(np.diff(edges)[:-1] > 1e-7) & (edges[1:-1] < 1 - 1e-7)], 1])
    return axis


def _copies_merged(points: Array, widths: Array, weights: Array) -> Array:
    """Move the weight of copies, which are neighbours here, to the first, lest a held-out row have a twin in the fit.

    Rows that are equal by chance, because no column tells them apart or they hold only common values and gaps, stay.
    """
    first = np.flatnonzero(np.r_[True, np.diff(points, axis=0).any(axis=1) | (widths[1:].min(axis=1) > _LEAST_TIE)])
    if len(first) == len(points) or max(len(np.unique(x)) for x in points.T) < max(len(first) / 2, _LEAST_DISTINCT):
        return weights
    return np.bincount(first, np.add.reduceat(weights, first), len(weights))


def _cancelled(points: Array, weights: Array) -> Array:
    """Each negative weight is paid off by the nearest positive ones, since a likelihood is unbounded on it."""
    weights = weights.copy()
    while len(debts := np.flatnonzero(weights < 0)):
        from scipy.spatial import KDTree

        credits = np.flatnonzero(weights > 0)
        nearest = credits[KDTree(points[credits]).query(points[debts], eps=0.5)[1]]
        np.add.at(weights, nearest, weights[debts])
        weights[debts] = 0
    return weights
