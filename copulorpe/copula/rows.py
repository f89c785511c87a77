"""The pilot's rows, made ready for likelihoods: shuffled, with no negative weight, and with no copies.

The shuffle and the random points depend only on the rows' values. So a fit does not change when rows or columns are
reordered, or when a column is mirrored.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from copulorpe.copula.cube import regions
from copulorpe.copula.cube.corrected import NARROW
from copulorpe.copula.ties import LEAST_TIE, find_ties, incomplete_columns, is_incomplete
from copulorpe.execution.rows import Block
from copulorpe.mixtures.boxes import Boxes
from copulorpe.numerics.arrays import Array, effective_size
from copulorpe.variables.axes import Axis, Categories, Line

# A column with no more values than this is better held by a table than by a Student curve.
_FEW_VALUES = 3
# Equal rows count as copies only if some column has at least so many distinct values.
_LEAST_DISTINCT = 100


@dataclass(frozen=True, eq=False)
class CubeRows:
    """Rows of the unit cube, in a random order. The arrays are (rows, columns), and `weights` is (rows,).

    Attributes
    ----------
    boxes : Boxes
        What is known of the rows. A narrow interval is replaced by a random point of it, so that no component of a
        mixture can settle on a rounded value.
    points : ndarray
        A point of each box: a likely one for a gap or a censored value if those were placed, and else a random one.
    levels : ndarray
        The middle of each value's own interval, or NaN if that is wide or the value was not seen.
    values : ndarray
        The values in the data's units.
    vague : ndarray
        Which values are gaps or censored.
    weights : ndarray
        They are positive, and add up to the effective number of rows.
    axes : tuple of Axis
        Each column's axis. An ordered column of two or three values counts as categories here.
    ties : tuple of ndarray
        For each column, the stretches that its repeated values fill, as (ties, 2).
    order : tuple of int
        The ordered columns and then the others, each in a standard order.
    directions : tuple of int
        For each column, -1 if its standard direction is the mirrored one, and else 1.
    """

    names: tuple[str, ...]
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
        """The ordered columns, in the standard order."""
        return tuple(column for column in self.order if isinstance(self.axes[column], Line))


def cube_rows(names: tuple[str, ...], axes: Sequence[Axis], values: Block, known: Block, placed: Block) -> CubeRows:
    """`known` is what is known on the cube of the rows `values`. `placed` may have points for its vague values."""
    boxes = regions.as_boxes(known.columns)
    weights = known.weights_or_ones
    ties = tuple(find_ties(low, high, weights) for low, high in zip(boxes.low.T, boxes.high.T))
    axes = tuple(map(_as_categories_if_few, axes, ties))
    scores = ndtri(((boxes.low + boxes.high) / 2).clip(1e-12, 1 - 1e-12))
    order, is_mirrored, rows = _standard_arrangement(scores, weights, axes)

    weights = _copies_merged(scores[rows], (boxes.high - boxes.low)[rows], weights[rows])
    size = effective_size(weights)
    weights = _negatives_cancelled(scores[rows], weights)
    rng = np.random.default_rng(0)
    shuffled = rng.permutation(np.flatnonzero(weights > 0))
    rows = rows[shuffled]
    weights = weights[shuffled] * (size / weights.sum())

    boxes = boxes[rows]
    narrowed = boxes if placed is known else regions.as_boxes(placed.columns)[rows]
    jitter = rng.random((len(rows), len(axes)))[:, np.argsort(order)]
    points = narrowed.low + np.where(is_mirrored, 1 - jitter, jitter) * (narrowed.high - narrowed.low)
    vague = np.column_stack(list(map(is_incomplete, boxes.low.T, boxes.high.T, ties))) & incomplete_columns(values)
    is_wide = vague | (boxes.high - boxes.low > NARROW)
    # A value that was imputed beforehand has a level, but no place in the data's units.
    is_exact = np.column_stack([np.equal(*values.bounds(column)) for column in range(len(axes))])[rows]
    return CubeRows(
        names=names,
        boxes=Boxes(np.where(is_wide, boxes.low, points), np.where(is_wide, boxes.high, points)),
        points=points,
        levels=np.where(is_wide | ~is_exact, np.nan, (boxes.low + boxes.high) / 2),
        values=np.column_stack(values.columns)[rows],
        vague=vague,
        weights=weights,
        axes=axes,
        ties=ties,
        order=tuple(order.tolist()),
        directions=tuple(np.where(is_mirrored, -1, 1).tolist()),
    )


def _standard_arrangement(scores: Array, weights: Array, axes: Sequence[Axis]) -> tuple[Array, Array, Array]:
    """An order for the columns, which of them to mirror, and an order for the rows, from their normal scores alone.

    All three rest on the rows' squared distances from the centre, which no reordering or mirroring changes.
    """
    squared_radii = np.vecdot(scores, scores)
    is_line = np.array([isinstance(axis, Line) for axis in axes])
    columns = np.lexsort([squared_radii @ scores**2, ~is_line])
    is_mirrored = is_line & (squared_radii @ scores < 0)
    tie_breakers = np.where(is_mirrored, -scores, scores)[:, columns[:3]].T.round(5)
    rows = np.lexsort([weights, *tie_breakers, squared_radii.round(5)])
    return columns, is_mirrored, rows


def _as_categories_if_few(axis: Axis, ties: Array) -> Axis:
    fills_axis = np.diff(ties).sum() > 1 - LEAST_TIE
    if not (isinstance(axis, Line) and len(ties) <= _FEW_VALUES and fills_axis):
        return axis
    edges = np.union1d(ties, [0, 1])
    # Neighbouring ties may share an end only to within rounding.
    is_distinct = (np.diff(edges)[:-1] > 1e-7) & (edges[1:-1] < 1 - 1e-7)
    return Categories(np.r_[0, edges[1:-1][is_distinct], 1])


def _copies_merged(points: Array, widths: Array, weights: Array) -> Array:
    """Move the weight of copies, which are neighbours here, to the first, lest a held-out row have a twin in the fit.

    Rows stay apart if they are equal by chance: because no column tells rows apart, or because they hold only common
    values and gaps.
    """
    differs = np.diff(points, axis=0).any(axis=1)
    is_common = widths[1:].min(axis=1) > LEAST_TIE
    firsts = np.flatnonzero(np.r_[True, differs | is_common])
    if len(firsts) == len(points):
        return weights
    most_distinct = max(len(np.unique(column)) for column in points.T)
    if most_distinct < max(len(firsts) / 2, _LEAST_DISTINCT):
        return weights
    return np.bincount(firsts, np.add.reduceat(weights, firsts), len(weights))


def _negatives_cancelled(points: Array, weights: Array) -> Array:
    """Each negative weight is paid off by the nearest positive ones, since a likelihood is unbounded on it."""
    weights = weights.copy()
    while (weights < 0).any():
        from scipy.spatial import KDTree

        negative = np.flatnonzero(weights < 0)
        positive = np.flatnonzero(weights > 0)
        _, nearest = KDTree(points[positive]).query(points[negative], eps=0.5)
        np.add.at(weights, positive[nearest], weights[negative])
        weights[negative] = 0
    return weights
