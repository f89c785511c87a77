"""How a copula configures the correction: the cells and smoothers that suit a table on a lattice."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from copulorpe.copula.lattice import Lattice
from copulorpe.correction.fitting import Correction, Search, fit_correction
from copulorpe.correction.start import counts_under, factors_on_cells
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
    """The `Start` of a copula: its density in each cell of a lattice, and the number of its fitted parameters."""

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
        """For each axis, the CDF at the edges of its cells, given each cell of the axes before it."""
        levels, probability = [], self.probability
        for _ in range(probability.ndim):
            below, total = _running_shares(flat(probability).reshape(-1, probability.shape[-1]))
            levels.append(below)
            probability = total.reshape(probability.shape[:-1])
        return levels[::-1]


@compiled
def _running_shares(probability: Array) -> tuple[Array, Array]:
    below, totals = np.zeros((len(probability), probability.shape[1] + 1)), np.empty(len(probability))
    for row in range(len(probability)):
        total = 0.0
        for cell in range(probability.shape[1]):
            total += probability[row, cell]
            below[row, cell + 1] = total
        totals[row] = total
        for cell in range(below.shape[1]):
            below[row, cell] /= total
    return below, totals


def plain_estimate(histogram: Histogram, options: Smoothing) -> Correction:
    """The paper's estimate, clipped at zero, of a histogram on equal cells."""
    ladder = bandwidth_ladder(options.kernel, 1 / len(histogram.mass), 2)
    return fit_correction(histogram, options, Search(ladder, _PLAIN_DEGREES, positive=False))


def correct(histogram: Histogram, start: TableStart, options: Smoothing) -> Correction:
    """The start times its correction, on the lattice: the whole factor by which it differs from independence."""
    dimension, size = start.table.ndim, histogram.size
    cells = _CUBE_CELLS.get(dimension) or next(cells for rows, cells in _PAIR_CELLS if size < rows)
    # A window must reach beyond its own cell, and hold a few rows.
    ladder = bandwidth_ladder(options.kernel, 0.5 * max(1 / cells, size ** (-1 / dimension)), 1)
    windows = [(h,) * dimension for h in ladder]
    if dimension == 2 and cells > _PAIR_CELLS[0][1]:  # Few rows cannot tell oblong windows from round ones.
        windows += [window for oblong in zip(ladder[1:-1], ladder) for window in (oblong, oblong[::-1])]
    # No penalty here: the mixing of the starts charges for a needless correction.
    correction = fit_correction(counts_under(start, histogram, cells), options, Search(windows, _DEGREES, penalty=0.0))
    factor, kept = factors_on_cells(start, correction)
    table = start.table * factor / np.vdot(start.probability, factor)
    return replace(correction, values=table, left_out=table * kept)
