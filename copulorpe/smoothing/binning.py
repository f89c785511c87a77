"""The one binning routine. A row is a point, or a box over which its weight is spread evenly.

Boxes carry rounded values and atoms without random jitter, and move a histogram onto other cells.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from copulorpe.numerics.arrays import Array, along, compiled, find_cells, flat
from copulorpe.variables.known import Intervals, Known

_ROUNDING = 1e-13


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
    lows = np.array([_in_cells(span.low, n) for span, n in zip(spans, cells)])
    highs = lows
    if is_box.any():
        highs = np.array([_in_cells(span.high, n) for span, n in zip(spans, cells)])
    weights = np.ones(lows.shape[1]) if weights is None else flat(weights)
    edges = np.tile(np.arange(shape.max() + 1.0), (len(shape), 1))
    for axis, given in enumerate(cells):
        if not isinstance(given, int):
            edges[axis, : len(given)] = given
    squares = weights**2 if squares is None else flat(squares)
    sums = _accumulate(lows, highs, is_box, shape, edges, weights, squares).reshape(2, *(shape + is_box))
    sums = sums[(slice(2), *map(slice, shape))]
    if not is_box.any():
        return Histogram(*sums)
    for axis in map(int, np.flatnonzero(is_box)):
        sums = np.cumsum(sums, axis=axis + 1) * along(np.diff(edges[axis, : shape[axis] + 1]), axis, len(shape))
    # The running sums leave rounding errors in the empty cells.
    filled = (sums[0] if weights.min() >= 0 else np.abs(sums[0])) > 1e-8 * np.abs(weights).max()
    return Histogram(sums[0] * filled, np.maximum(sums[1], 0) * filled)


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
