"""What a correction needs of the density that it multiplies, and the way to the unit cube and back."""

from collections.abc import Mapping, Sequence
from typing import Protocol

import numpy as np

from copulorpe.correction.fitting import Correction
from copulorpe.numerics.arrays import Array, compiled, flat
from copulorpe.smoothing.binning import Histogram


class Start(Protocol):
    """A first guess at the density of a histogram. Its Rosenblatt transform (in one dimension, its CDF) sends
    each cell to a box of the unit cube, where the rows are uniform if the guess is right."""

    @property
    def shapes(self) -> Mapping[str, float]:
        """The share of each named shape in the start."""

    @property
    def levels(self) -> Sequence[Array]:
        """For each axis, the CDF at the edges of its cells, given each cell of the axes before it."""


def counts_under(start: Start, counts: Histogram, cells: int) -> Histogram:
    """Move a histogram of the data to the unit cube, where a correction of `start` is fitted.

    Parameters
    ----------
    start : Start
        The density to be corrected.
    counts : Histogram
        The data, on the cells of `start`.
    cells : int
        The number of equal cells along each axis of the result.

    Returns
    -------
    Histogram
        Each cell's rows, spread evenly over the box to which the start sends the cell.
    """
    mass, square = counts.mass, counts.square
    for levels in reversed(start.levels):
        edges = flat(levels).reshape(-1, levels.shape[-1])
        shape = (len(edges), edges.shape[1] - 1, -1)
        mass, square = _spread(edges, flat(mass).reshape(shape), flat(square).reshape(shape), cells)
    return Histogram(*(values.reshape([cells] * counts.mass.ndim) for values in (mass, square)))


def factors_on_cells(start: Start, correction: Correction) -> tuple[Array, Array]:
    """Bring a correction back from the unit cube to the cells of its start.

    Returns
    -------
    factor : ndarray
        The correction in the middle of each cell's box.
    kept : ndarray
        The share of the factor that a row in the cell keeps when it is left out.
    """
    factor, kept = correction.values, correction.left_out / correction.values
    for levels, cells in zip(start.levels, correction.values.shape):
        edges = flat(levels).reshape(-1, levels.shape[-1])
        factor, kept = _read(edges, *(flat(values).reshape(len(edges), cells, -1) for values in (factor, kept)))
    shape = [levels.shape[-1] - 1 for levels in start.levels]
    return factor.reshape(shape), kept.reshape(shape)


@compiled
def _spread(edges: Array, mass: Array, square: Array, cells: int) -> tuple[Array, Array]:
    """Along the middle axis, share each cell's sums among the equal cells that it overlaps."""
    rows, count, depth = mass.shape
    new_mass, new_square = np.zeros((rows, cells, depth)), np.zeros((rows, cells, depth))
    for row in range(rows):
        for cell in range(count):
            if depth == 1 and mass[row, cell, 0] == 0:
                continue
            low, high = edges[row, cell] * cells, edges[row, cell + 1] * cells
            first, last = min(int(low), cells - 1), min(int(high), cells - 1)
            for k in range(first, max(first, last) + 1):
                share = (min(high, k + 1) - max(low, k)) / (high - low) if last > first else 1.0
                for i in range(depth):
                    new_mass[row, k, i] += share * mass[row, cell, i]
                    new_square[row, k, i] += share * square[row, cell, i]
    return new_mass, new_square


@compiled
def _read(edges: Array, smooth: Array, stepped: Array) -> tuple[Array, Array]:
    """Along the middle axis, read two tables of equal cells between each pair of edges: the first by linear
    interpolation, and the second from the cell in which the point falls."""
    (rows, cells, depth), count = smooth.shape, edges.shape[1] - 1
    new_smooth, new_stepped = np.empty((rows, count, depth)), np.empty((rows, count, depth))
    for row in range(rows):
        for cell in range(count):
            place = min(max((edges[row, cell] + edges[row, cell + 1]) * cells / 2 - 0.5, 0.0), cells - 1.0)
            k, nearest = min(int(place), cells - 2), int(place + 0.5)
            for i in range(depth):
                new_smooth[row, cell, i] = smooth[row, k, i] + (place - k) * (smooth[row, k + 1, i] - smooth[row, k, i])
                new_stepped[row, cell, i] = stepped[row, nearest, i]
    return new_smooth, new_stepped
