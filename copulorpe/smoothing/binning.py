"""The one binning routine. A row is a point, or a box over which its weight is spread evenly.

Boxes carry rounded values and atoms without random jitter, and move a histogram onto other cells.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from copulorpe.numerics.arrays import Array, along, compiled, find_cells, flat
from copulorpe.variables.known import Intervals, Known

_ROUNDING, _SLIVER = 1e-13, 1e-8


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
    shape = np.array([n if isinstance(n, int) else len(n) - 1 for n in cells])
    is_box = np.array([isinstance(span, Intervals) for span in spans])
    weights = np.ones(len(spans[0])) if weights is None else flat(weights)
    squares = weights**2 if squares is None else flat(squares)
    if not is_box.any():
        index = _cell_of(spans[0].low, cells[0])
        for span, n, count in zip(spans[1:], cells[1:], shape[1:].tolist()):
            index = index * count + _cell_of(span.low, n)
        return Histogram(*_count(index, weights, squares, int(shape.prod())).reshape(2, *shape))
    if len(spans) == 1:
        ends = np.linspace(0, 1, shape[0] + 1) if isinstance(cells[0], int) else flat(cells[0])
        return Histogram(*_spread_on_line(flat(spans[0].low), flat(spans[0].high), ends, weights, squares))
    lows = np.array([_in_cells(span.low, n) for span, n in zip(spans, cells)])
    highs = np.array([_in_cells(span.high, n) for span, n in zip(spans, cells)])
    edges = np.tile(np.arange(shape.max() + 1.0), (len(shape), 1))
    for axis, given in enumerate(cells):
        if not isinstance(given, int):
            edges[axis, : len(given)] = given
    sums = _accumulate(lows, highs, is_box, shape, edges, weights, squares).reshape(2, *(shape + is_box))
    sums = sums[(slice(2), *map(slice, shape))]
    for axis in map(int, np.flatnonzero(is_box)):
        sums = np.cumsum(sums, axis=axis + 1) * along(np.diff(edges[axis, : shape[axis] + 1]), axis, len(shape))
    # The running sums leave rounding errors in the empty cells.
    filled = (sums[0] if weights.min() >= 0 else np.abs(sums[0])) > _SLIVER * np.abs(weights).max()
    return Histogram(sums[0] * filled, np.maximum(sums[1], 0) * filled)


def _cell_of(x: Array, cells: int | Array) -> Array:
    return _equal_cell_of(flat(x), cells) if isinstance(cells, int) else find_cells(flat(cells), flat(x))


@compiled
def _equal_cell_of(x: Array, cells: int) -> Array:
    index = np.empty(len(x), np.uint32)
    for i in range(len(x)):
        index[i] = min(x[i] * cells, cells - 1) if x[i] > 0 else 0
    return index


@compiled
def _count(index: Array, weights: Array, squares: Array, cells: int) -> Array:
    sums = np.zeros((2, cells))
    for row in range(len(index)):
        sums[0, index[row]] += weights[row]
        sums[1, index[row]] += squares[row]
    return sums


@compiled
def _spread_on_line(lows: Array, highs: Array, edges: Array, weights: Array, squares: Array) -> Array:
    """Cells may differ in width by any factor here, so no rounding error may be carried past an interval's end."""
    sums, steps = np.zeros((2, len(edges) - 1)), np.zeros((3, len(edges)))
    firsts, lasts = find_cells(edges, lows), find_cells(edges, highs)
    for row in range(len(lows)):
        first, last = firsts[row], max(firsts[row], lasts[row])
        low, high = max(lows[row], edges[0]), min(highs[row], edges[-1])
        head = (edges[first + 1] - low) / (high - low) if last > first else 1.0
        tail = (high - edges[last]) / (high - low) if last > first else 0.0
        for cell, share in ((first, head), (last, tail)):
            # A sliver is only the rounding of an end that two neighbouring intervals share.
            sums[0, cell] += share * weights[row] * (share > _SLIVER)
            sums[1, cell] += share * squares[row] * (share > _SLIVER)
        if last > first + 1 and weights[row] != 0:
            for k, step in enumerate((weights[row] / (high - low), squares[row] / (high - low), 1.0)):
                steps[k, first + 1] += step
                steps[k, last] -= step
    mass = square = covering = 0.0
    for cell in range(len(edges) - 1):
        covering += steps[2, cell]
        mass, square = (mass + steps[0, cell], square + steps[1, cell]) if covering else (0.0, 0.0)
        sums[0, cell] += mass * (edges[cell + 1] - edges[cell])
        sums[1, cell] += max(square, 0.0) * (edges[cell + 1] - edges[cell])
    return sums


def _in_cells(x: Array, cells: int | Array) -> Array:
    return flat(x) * cells if isinstance(cells, int) else _fractional_cells(flat(cells), flat(x))


@compiled
def _fractional_cells(edges: Array, x: Array) -> Array:
    cells, position = find_cells(edges, x), np.empty(len(x))
    for i in range(len(x)):
        k = cells[i]
        position[i] = k + min((x[i] - edges[k]) / (edges[k + 1] - edges[k]), 1 - 1e-10)
    return position


@compiled
def _accumulate(
    lows: Array, highs: Array, is_box: Array, shape: Array, edges: Array, weights: Array, squares: Array
) -> Array:
    """Along a box axis this writes the steps of a density, so that a row costs the same however wide it is."""
    dimension, total = len(shape), 1
    for axis in range(dimension):
        total *= shape[axis] + is_box[axis]
    sums = np.zeros((2, total))
    index, factor = np.empty(4**dimension, np.int64), np.empty(4**dimension)
    for row in range(len(weights)):
        index[0], factor[0], count = 0, 1.0, 1
        for axis in range(dimension):
            cells = shape[axis]
            low = min(max(lows[axis, row], 0.0), cells)
            first = min(int(low), cells - 1)
            if not is_box[axis]:
                for k in range(count):
                    index[k] = index[k] * cells + first
                continue
            high = min(max(highs[axis, row], low), cells)
            last = min(int(high), cells - 1)
            width = edges[axis, first + 1] - edges[axis, first]
            if first == last:
                places, changes, used = (first, first + 1, 0, 0), (1 / width, -1 / width, 0.0, 0.0), 2
            else:
                head, tail = first + 1 - low, high - last
                length = head * width + tail * (edges[axis, last + 1] - edges[axis, last])
                length += edges[axis, last] - edges[axis, first + 1]
                head, tail, body = head / length, tail / length, (last > first + 1) / length
                places, changes, used = (
                    (first, first + 1, last, last + 1),
                    (head, body - head, tail - body, -tail),
                    4,
                )
            for step in range(used - 1, -1, -1):
                for k in range(count):
                    index[step * count + k] = index[k] * (cells + 1) + places[step]
                    factor[step * count + k] = factor[k] * changes[step]
            count *= used
        for k in range(count):
            sums[0, index[k]] += factor[k] * weights[row]
            sums[1, index[k]] += factor[k] * squares[row]
    return sums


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
