"""The one binning routine. A row is a point, or a box over which its weight is spread evenly.

Boxes carry rounded values and atoms without random jitter, and move a histogram onto other cells.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from copulorpe.numerics.arrays import Array, along, find_cells, flat
from copulorpe.numerics.interpolation import place_among
from copulorpe.variables.known import Intervals, Known

_ROUNDING, _SLIVER = 1e-13, 1e-8
# Boxes are binned in batches of about so many steps, which stay in the cache.
_WORKING_STEPS = 1 << 16


@dataclass(frozen=True, eq=False)
class Histogram:
    """Sums of weights and of their squares in each cell. Histograms of parts of the data add up."""

    mass: Array
    square: Array

    def __add__(self, other: "Histogram") -> "Histogram":
        return Histogram(self.mass + other.mass, self.square + other.square)

    @property
    def size(self) -> float:
        """The effective sample size. Rounded, lest the order of a sum decide on which side of a threshold it falls."""
        return float(f"{self.mass.sum() ** 2 / self.square.sum():.8g}")

    def normalised(self) -> "Histogram":
        """Unit total mass, and no negative cell: a likelihood is unbounded on those.

        A deficit is paid by the nearest positive cells, which leaves every coarser sum nearly as it was.
        """
        total = self.mass.sum()
        mass, square = self.mass / total, self.square / total**2
        if mass.min() < 0:
            mass = _cancel_negative_cells(mass)
            square = mass * square.sum()
        return Histogram(mass, square)


def bin_rows(
    spans: Sequence[Known],
    cells: Sequence[int | Array],
    weights: Array | None = None,
    squares: Array | None = None,
) -> Histogram:
    """Bin rows. Each of `cells` is a count of equal cells on [0, 1], or an array of edges.

    Rows beyond the edges fall in the end cells. `squares` replaces the squared weights, for rows that
    are themselves sums of rows.
    """
    shape = [n if isinstance(n, int) else len(n) - 1 for n in cells]
    is_box = [isinstance(span, Intervals) for span in spans]
    if not any(is_box):
        return _bin_points(spans, cells, shape, weights, squares)
    weights = np.ones(len(spans[0])) if weights is None else flat(weights)
    squares = weights**2 if squares is None else flat(squares)
    if len(spans) == 1:
        edges = np.linspace(0, 1, shape[0] + 1) if isinstance(cells[0], int) else flat(cells[0])
        return _spread_on_line(flat(spans[0].low), flat(spans[0].high), edges, weights, squares)
    return _spread_boxes(spans, cells, shape, weights, squares)


def _bin_points(
    spans: Sequence[Known], cells: Sequence[int | Array], shape: list[int], weights: Array | None, squares: Array | None
) -> Histogram:
    index = _cell_of(spans[0].low, cells[0])
    for span, own, count in zip(spans[1:], cells[1:], shape[1:]):
        index *= count
        index += _cell_of(span.low, own)

    def sums(values: Array | None) -> Array:
        return np.bincount(index, values, math.prod(shape)).astype(float, copy=False).reshape(shape)

    if weights is None:
        mass = sums(None)
        return Histogram(mass, mass.copy() if squares is None else sums(flat(squares)))
    return Histogram(sums(flat(weights)), sums(flat(weights) ** 2 if squares is None else flat(squares)))


def _cell_of(x: Array, cells: int | Array) -> Array:
    if isinstance(cells, int):
        return np.fmin(np.fmax(flat(x) * cells, 0), cells - 1).astype(int)
    return find_cells(flat(cells), flat(x))


def _spread_on_line(lows: Array, highs: Array, edges: Array, weights: Array, squares: Array) -> Histogram:
    """Cells may differ in width by any factor here, so no rounding error may be carried past an interval's end."""
    count = len(edges) - 1
    first = find_cells(edges, lows)
    last = np.maximum(first, find_cells(edges, highs))
    lows = np.maximum(lows, edges[0])
    highs = np.minimum(highs, edges[-1])
    crosses = last > first
    lengths = np.where(crosses, highs - lows, 1.0)
    # The shares of each interval in its first and last cells.
    head = np.where(crosses, (edges[first + 1] - lows) / lengths, 1.0)
    tail = np.where(crosses, (highs - edges[last]) / lengths, 0.0)
    # A sliver is only the rounding of an end that two neighbouring intervals share.
    head *= head > _SLIVER
    tail *= tail > _SLIVER
    mass = np.bincount(first, head * weights, count) + np.bincount(last, tail * weights, count)
    square = np.bincount(first, head * squares, count) + np.bincount(last, tail * squares, count)

    long = np.flatnonzero((last > first + 1) & (weights != 0))
    if len(long):
        densities = np.array([weights[long], squares[long]]) / lengths[long]
        between = _sums_over_ranges(first[long] + 1, last[long], densities, count) * np.diff(edges)
        mass += between[0]
        square += between[1]
    return Histogram(mass.astype(float, copy=False), square.astype(float, copy=False))


def _sums_over_ranges(starts: Array, stops: Array, values: Array, count: int) -> Array:
    """For each of `count` cells, the sums of the (kinds, ranges) values over the ranges of cells that hold it.

    Nothing is ever subtracted. A range is cut into blocks of 1, 2, 4, ... cells, as its length is written in binary.
    Then the blocks are halved again and again, each handing its sum to both halves.
    """
    lengths = stops - starts
    sums = np.zeros((len(values), count))
    for power in reversed(range(int(lengths.max()).bit_length())):
        size = 1 << power
        # Here `sums` holds the blocks of twice this size, each at its first cell.
        sums[:, size:] += sums[:, :-size].copy()
        taken = np.flatnonzero(lengths & size)
        places = stops[taken] - lengths[taken] % (2 * size)
        for own, total in zip(values, sums):
            total += np.bincount(places, own[taken], count)
    return sums


def _spread_boxes(
    spans: Sequence[Known], cells: Sequence[int | Array], shape: list[int], weights: Array, squares: Array
) -> Histogram:
    """Along an axis of intervals this sums the steps of a density, so that a row costs the same however wide it is."""
    is_box = [isinstance(span, Intervals) for span in spans]
    edges = [np.arange(n + 1.0) if isinstance(n, int) else flat(n) for n in cells]
    padded = [count + box for count, box in zip(shape, is_box)]
    sums = np.zeros((2, math.prod(padded)))
    batch = max(_WORKING_STEPS // 4 ** sum(is_box), sums.shape[1] // 4 ** sum(is_box), 1)
    for first in range(0, len(weights), batch):
        rows = slice(first, first + batch)
        count = len(weights[rows])
        index = np.zeros((1, count), int)
        steps = np.ones((1, count))
        for axis, span in enumerate(spans):
            if not is_box[axis]:
                index = index * padded[axis] + _cell_of(span.low[rows], cells[axis])
                continue
            unit = shape[axis] if isinstance(cells[axis], int) else 1
            places, changes = _steps_of_density(span.low[rows] * unit, span.high[rows] * unit, edges[axis])
            index = (index[:, None] * padded[axis] + places).reshape(-1, count)
            steps = (steps[:, None] * changes).reshape(-1, count)
        sums[0] += np.bincount(index.ravel(), (steps * weights[rows]).ravel(), sums.shape[1])
        sums[1] += np.bincount(index.ravel(), (steps * squares[rows]).ravel(), sums.shape[1])
    sums = sums.reshape(2, *padded)[(slice(2), *map(slice, shape))]
    for axis in map(int, np.flatnonzero(is_box)):
        sums = np.cumsum(sums, axis=axis + 1) * along(np.diff(edges[axis]), axis, len(shape))
    # The running sums leave rounding errors in the empty cells.
    filled = (sums[0] if weights.min() >= 0 else np.abs(sums[0])) > _SLIVER * np.abs(weights).max()
    return Histogram(sums[0] * filled, np.maximum(sums[1], 0) * filled)


def _steps_of_density(lows: Array, highs: Array, edges: Array) -> tuple[Array, Array]:
    """The cells at which the density of each interval changes, and by how much. Both are (4, rows).

    The density is the interval's share in a cell over that cell's width.
    """
    widths = np.diff(edges)
    first, low_across = place_among(edges, lows)
    last, high_across = place_among(edges, np.maximum(lows, highs))
    crosses = last > first
    head = np.where(crosses, 1 - low_across, 1.0)
    tail = high_across * crosses
    body = last > first + 1
    length = head * widths[first] + tail * widths[last] + crosses * (edges[last] - edges[first + 1])
    changes = np.array([head, body - head, tail - body, -tail]) / length
    return np.array([first, first + 1, last, last + 1]), changes


def _cancel_negative_cells(mass: Array) -> Array:
    from scipy.ndimage import uniform_filter

    debt, credit = np.maximum(-mass, 0), np.maximum(mass, 0)
    radius = 1.0
    while debt.sum() > _ROUNDING and radius < 2 * max(mass.shape):
        width = 2 * int(radius) + 1
        # Each debt claims from the credit in its window in proportion; overdrawn cells are new debts.
        nearby = uniform_filter(credit, width, mode="constant")
        payable = np.minimum(debt, nearby * width**mass.ndim / 2) * (nearby > _ROUNDING / mass.size)
        claims = uniform_filter(payable / np.maximum(nearby, _ROUNDING / mass.size), width, mode="constant")
        credit = credit * (1 - claims)
        debt, credit = debt - payable + np.maximum(-credit, 0), np.maximum(credit, 0)
        radius *= 1.3
    return credit / credit.sum()
