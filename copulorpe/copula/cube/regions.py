"""Operations on the regions of the cube that rows fill. Unless it says otherwise, a region's ends are vectors."""

from collections.abc import Iterator, Mapping

import numpy as np

from copulorpe.mixtures.boxes import FREE, INTERVAL, POINT, Boxes, alike_rows
from copulorpe.numerics.arrays import Array
from copulorpe.variables.axes import Axis, Categories
from copulorpe.variables.known import Known, Region, between, row_count, shape_of

# An interval may reach into the next category by this share of its width, through rounding.
_SLIVER = 1e-6


def take(region: Region, rows: Array | slice) -> Region:
    """The region of some rows. A column in which none of them has any width becomes `Points`."""
    return [span and between(span.low[rows], span.high[rows]) for span in region]


def _kinds(region: Region) -> Array:
    """Whether each value is a point, an interval or free, as (rows, columns)."""
    kinds = np.full((row_count(region), len(region)), FREE, np.int8)
    for column, span in enumerate(region):
        if span is not None:
            width = span.high - span.low
            kinds[:, column] = np.where(width >= 1, FREE, np.where(width > 0, INTERVAL, POINT))
    return kinds


def limited_columns(region: Region) -> Array:
    """For each row, the number of its columns that are not free."""
    return np.count_nonzero(_kinds(region) != FREE, axis=1)


def is_point(region: Region) -> Array:
    """For each row, whether all its values are points."""
    return (_kinds(region) == POINT).all(axis=1)


def has_interval(region: Region) -> Array:
    """For each row, whether any of its values is neither a point nor free."""
    return (_kinds(region) == INTERVAL).any(axis=1)


def alike_groups(region: Region) -> Iterator[tuple[Array, Region]]:
    """Groups of rows that have points, intervals and free values in the same columns: their numbers and region."""
    kinds = _kinds(region)
    for rows in alike_rows(kinds):
        limited = [None if kind == FREE else span for span, kind in zip(region, kinds[rows[0]])]
        yield rows, take(limited, rows)


def categories_as_points(region: Region, axes: Mapping[int, Axis]) -> Region:
    """The region with each interval that lies within one category of `axes` replaced by its middle."""
    sharpened = list(region)
    for column, axis in axes.items():
        span = region[column]
        if span is not None and isinstance(axis, Categories):
            inset = _SLIVER * (span.high - span.low)
            first = np.searchsorted(axis.edges, span.low + inset)
            last = np.searchsorted(axis.edges, span.high - inset)
            sharpened[column] = at_middle(span, first == last)
    return sharpened


def at_middle(span: Known, where: Array) -> Known:
    """The span with some of its intervals replaced by their middles."""
    middle = span.middle
    return between(np.where(where, middle, span.low), np.where(where, middle, span.high))


def middles(region: Region) -> list[Array]:
    """The middle of each value's interval, column by column."""
    return [span.middle if span else np.full(row_count(region), 0.5) for span in region]


def as_boxes(region: Region) -> Boxes:
    """The same region as two arrays of shape (rows, columns). Its ends may have any shapes that broadcast."""
    shape = shape_of(region)
    low = np.zeros((len(region), *shape))
    high = np.ones((len(region), *shape))
    for column, span in enumerate(region):
        if span is not None:
            low[column] = span.low
            high[column] = span.high
    return Boxes(low.reshape(len(region), -1).T, high.reshape(len(region), -1).T)


def as_region(boxes: Boxes) -> Region:
    return [between(low, high) for low, high in zip(boxes.low.T.copy(), boxes.high.T.copy())]
