"""How a tensor configures the correction. It is fitted after the start's Rosenblatt transform, which sends each cell of
the lattice to a box of the unit cube, where the rows are uniform if the start is right."""

from bisect import bisect
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from copulorpe.copula.tensor.lattice import Lattice
from copulorpe.correction.fitting import fit_correction
from copulorpe.correction.start import Corrected, Counts, Search
from copulorpe.numerics.arrays import Array
from copulorpe.smoothing.binning import Histogram
from copulorpe.smoothing.options import Smoothing
from copulorpe.smoothing.selection import bandwidth_ladder


@dataclass(frozen=True)
class TensorCorrectionSettings:
    """The tuning of a tensor's correction.

    Attributes
    ----------
    pair_cells, pair_rows : tuple of int
        The cells along each axis of a pair's correction, and the numbers of rows at which the next of those begins.
    cube_cells : tuple of int
        The cells along each axis for three, four and five columns.
    degrees, plain_degrees : tuple of int
        The degrees of LOrPE that are tried after a start, where higher ones gain nothing; and with no start.
    """

    pair_cells: tuple[int, ...] = (32, 48, 64)
    pair_rows: tuple[int, ...] = (3000, 20_000)
    cube_cells: tuple[int, ...] = (16, 10, 7)
    degrees: tuple[int, ...] = (0, 2)
    plain_degrees: tuple[int, ...] = (0, 1, 2, 3, 4, 6)

    def cells(self, dimension: int, rows: float) -> int:
        return self.cube_cells[dimension - 3] if dimension > 2 else self.pair_cells[bisect(self.pair_rows, rows)]


SETTINGS = TensorCorrectionSettings()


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
        levels = []
        probability = self.probability
        for _ in range(self.table.ndim):
            rows = probability.reshape(-1, len(self.table))
            below = np.zeros((len(rows), len(self.table) + 1))
            np.cumsum(rows, axis=1, out=below[:, 1:])
            probability = below[:, -1]
            levels.append(below / below[:, -1:])
        return levels[::-1]

    def counts(self, cells: int) -> Counts:
        """Each of the lattice's cells spreads its rows evenly over its box, among so many cells an axis."""
        sums = _spread_last_axis(self.levels[-1], self.rows, cells)
        for edges in reversed(self.levels[:-1]):
            sums = _overlaps(edges, cells) @ sums.reshape(2, len(edges), len(self.table), -1)
        mass, square = sums.reshape(2, *[cells] * self.table.ndim)
        return Counts(Histogram(mass, square))

    def times(self, correction: Corrected[Array]) -> Array:
        """The density on the lattice, and then that which a row in each cell would get from the others."""
        factor = correction.values
        left_out_ratio = correction.left_out / correction.values
        for edges in self.levels:
            factor, left_out_ratio = _read(edges, factor, left_out_ratio, correction.cells)
        factor = factor.reshape(self.table.shape)
        table = self.table * factor / np.vdot(self.probability, factor)
        # Leaving a row out does not refit a start, so each of its parameters overstates the likelihood by a nat.
        optimism = np.exp(-self.parameters / self.rows.size)
        return np.array([table, table * left_out_ratio.reshape(table.shape) * optimism])


def plain_estimate(histogram: Histogram, options: Smoothing) -> Corrected[Array]:
    """The paper's estimate, clipped at zero, of a histogram on equal cells."""
    ladder = bandwidth_ladder(options.kernel, 1 / len(histogram.mass), 2)
    return fit_correction(Counts(histogram), None, Search(ladder, SETTINGS.plain_degrees, positive=False), options)


def correct(start: TableStart, options: Smoothing) -> Corrected[Array]:
    """LOrPE of the rows after the start's Rosenblatt transform, averaged over windows and degrees."""
    dimension = start.table.ndim
    size = start.rows.size
    cells = SETTINGS.cells(dimension, size)
    # A window must reach beyond its own cell, and hold a few rows.
    ladder = bandwidth_ladder(options.kernel, 0.5 * max(1 / cells, size ** (-1 / dimension)), 1)
    windows = [(h,) * dimension for h in ladder]
    if dimension == 2 and cells > SETTINGS.pair_cells[0]:  # Few rows cannot tell oblong windows from round ones.
        windows += [window for oblong in zip(ladder[1:-1], ladder) for window in (oblong, oblong[::-1])]
    # No penalty here: the mixing of the starts charges for a needless correction.
    return fit_correction(start, cells, Search(windows, SETTINGS.degrees, penalty=0.0), options)


def _spread_last_axis(edges: Array, rows: Histogram, cells: int) -> Array:
    """Share the sums in each filled cell of the last axis among the equal cells that its levels overlap.

    `edges` is (lines, lattice cells + 1), for each line of cells along that axis. The result is (2, lines * cells):
    the masses, and then the squares.
    """
    filled = np.flatnonzero(rows.mass != 0)
    line = filled // len(rows.mass)
    low = cells * edges.take(filled + line)
    high = cells * edges.take(filled + line + 1)
    first = np.minimum(low.astype(int), cells - 1)
    counts = np.minimum(high.astype(int), cells - 1) - first + 1
    # From here on there is an entry for each overlap of a filled cell with an equal one.
    source = np.repeat(np.arange(len(filled)), counts)
    target = np.arange(len(source)) + (first + counts - np.cumsum(counts))[source]
    overlap = np.minimum(high[source], target + 1) - np.maximum(low[source], target)
    share = np.divide(overlap, (high - low)[source], out=np.ones(len(source)), where=(counts > 1)[source])
    places = line[source] * cells + target
    filled = filled[source]
    return np.array(
        [np.bincount(places, share * sums.take(filled), len(edges) * cells) for sums in (rows.mass, rows.square)]
    )


def _overlaps(edges: Array, cells: int) -> Array:
    """The share of each cell between the (lines, n + 1) edges that lies in each equal cell, as (lines, cells, n)."""
    low = edges[:, None, :-1]
    widths = np.maximum(edges[:, None, 1:] - low, 1e-300)
    below = np.minimum(np.maximum((np.arange(cells + 1)[:, None] / cells - low) / widths, 0), 1)
    below[:, -1] = 1
    return below[:, 1:] - below[:, :-1]


def _read(edges: Array, smooth: Array, stepped: Array, cells: int) -> tuple[Array, Array]:
    """Read two tables of shape (lines, cells, rest) half-way between each pair of the (lines, n + 1) edges.

    The first is interpolated linearly, and the second is read in the equal cell in which the point falls.
    """
    smooth = smooth.reshape(len(edges) * cells, -1)
    stepped = stepped.reshape(smooth.shape)
    places = ((edges[:, :-1] + edges[:, 1:]) * (cells / 2) - 0.5).clip(0, cells - 1)
    lower = np.minimum(places.astype(int), cells - 2)
    across = places - lower
    lower += cells * np.arange(len(edges))[:, None]
    rises = smooth[1:] - smooth[:-1]
    interpolated = smooth.take(lower, axis=0) + across[..., None] * rises.take(lower, axis=0)
    return interpolated, stepped.take(lower + (across >= 0.5), axis=0)
