"""How a tensor configures the correction. It is fitted after the start's Rosenblatt transform, which sends each cell of
the lattice to a box of the unit cube, where the rows are uniform if the start is right."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from copulorpe.copula.tensor.lattice import Lattice
from copulorpe.correction.fitting import fit_correction
from copulorpe.correction.start import Corrected, Counts, Search
from copulorpe.numerics.arrays import Array, compiled, flat
from copulorpe.smoothing.binning import Histogram
from copulorpe.smoothing.options import Smoothing
from copulorpe.smoothing.selection import bandwidth_ladder

# The cells along each axis of a correction: of a pair with fewer than so many rows, and of a cube of more columns.
_PAIR_CELLS = ((3000, 32), (20_000, 48), (np.inf, 64))
_CUBE_CELLS = {3: 16, 4: 10, 5: 7}
# After a start, higher degrees gain nothing.
_DEGREES, _PLAIN_DEGREES = (0, 2), (0, 1, 2, 3, 4, 6)


@dataclass(frozen=True, eq=False)
class TableStart:
    """The `Start` of a tensor: the rows and its density in each cell of a lattice, and its number of parameters."""

    rows: Histogram
    lattice: Lattice
    shapes: dict[str, float]
    table: Array
    parameters: float

    @cached_property
    def probability(self) -> Array:
        """The probability of each cell."""
        return self.table * self.lattice.volumes(self.table.ndim) + 1e-300

    @cached_property
    def levels(self) -> list[Array]:
        """For each axis, the CDF at the edges of its cells: a row given each cell of the axes before it."""
        levels, probability = [], self.probability
        for _ in range(self.table.ndim):
            below, probability = _running_shares(flat(probability).reshape(-1, len(self.table)))
            levels.append(below)
        return levels[::-1]

    def counts(self, cells: int) -> Counts:
        """Each of the lattice's cells spreads its rows evenly over its box, among so many cells an axis."""
        mass, square = self.rows.mass, self.rows.square
        for edges in reversed(self.levels):
            shape = (len(edges), len(self.table), -1)
            mass, square = _spread(edges, flat(mass).reshape(shape), flat(square).reshape(shape), cells)
        return Counts(Histogram(*(sums.reshape([cells] * self.table.ndim) for sums in (mass, square))))

    def times(self, correction: Corrected[Array]) -> Array:
        """The density on the lattice, and then that which a row in each cell would get from the others."""
        tables = correction.values, correction.left_out / correction.values
        for edges in self.levels:
            tables = _read(edges, *(flat(own).reshape(len(edges), correction.cells, -1) for own in tables))
        factor, kept = (own.reshape(self.table.shape) for own in tables)
        table = self.table * factor / np.vdot(self.probability, factor)
        # Leaving a row out does not refit a start, so each of its parameters overstates the likelihood by a nat.
        return np.array([table, table * kept * np.exp(-self.parameters / self.rows.size)])


def plain_estimate(histogram: Histogram, options: Smoothing) -> Corrected[Array]:
    """The paper's estimate, clipped at zero, of a histogram on equal cells."""
    ladder = bandwidth_ladder(options.kernel, 1 / len(histogram.mass), 2)
    return fit_correction(Counts(histogram), None, Search(ladder, _PLAIN_DEGREES, positive=False), options)


def correct(start: TableStart, options: Smoothing) -> Corrected[Array]:
    dimension, size = start.table.ndim, start.rows.size
    cells = _CUBE_CELLS.get(dimension) or next(cells for rows, cells in _PAIR_CELLS if size < rows)
    # A window must reach beyond its own cell, and hold a few rows.
    ladder = bandwidth_ladder(options.kernel, 0.5 * max(1 / cells, size ** (-1 / dimension)), 1)
    windows = [(h,) * dimension for h in ladder]
    if dimension == 2 and cells > _PAIR_CELLS[0][1]:  # Few rows cannot tell oblong windows from round ones.
        windows += [window for oblong in zip(ladder[1:-1], ladder) for window in (oblong, oblong[::-1])]
    # No penalty here: the mixing of the starts charges for a needless correction.
    return fit_correction(start, cells, Search(windows, _DEGREES, penalty=0.0), options)


@compiled
def _running_shares(probability: Array) -> tuple[Array, Array]:
    below, totals = np.zeros((len(probability), probability.shape[1] + 1)), np.zeros(len(probability))
    for row in range(len(probability)):
        for cell in range(probability.shape[1]):
            below[row, cell + 1] = totals[row] = totals[row] + probability[row, cell]
        for cell in range(below.shape[1]):
            below[row, cell] /= totals[row]
    return below, totals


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
