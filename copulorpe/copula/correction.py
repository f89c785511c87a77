"""How a copula configures the correction: the cells and smoothers that suit a table on a lattice."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from copulorpe.copula.lattice import Lattice
from copulorpe.correction.fitting import Search, fit_correction
from copulorpe.correction.start import counts_under
from copulorpe.numerics.arrays import Array
from copulorpe.smoothing.binning import Histogram
from copulorpe.smoothing.options import Smoothing
from copulorpe.smoothing.selection import Estimate, bandwidth_ladder
from copulorpe.variables.known import Intervals

_CUBE_CELLS = {3: 16, 4: 10, 5: 7}
_DEGREES = (0, 2)
_PLAIN_DEGREES = (0, 1, 2, 3, 4, 6)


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
    def boxes(self) -> list[Intervals]:
        """The box to which the Rosenblatt transform sends each cell of the lattice."""
        spans, probability = [], self.probability
        for axis in reversed(range(probability.ndim)):
            total = probability.sum(axis=axis, keepdims=True)
            high = np.cumsum(probability, axis=axis) / total
            spans.append(
                Intervals(*(np.broadcast_to(end, self.table.shape) for end in (high - probability / total, high)))
            )
            probability = total
        return spans[::-1]

    def transform(self, cells: tuple[Array, ...]) -> list[Intervals]:
        """The boxes of these cells."""
        return [box[cells] for box in self.boxes]


def plain_estimate(histogram: Histogram, options: Smoothing) -> Estimate:
    """The paper's estimate, clipped at zero, of a histogram on equal cells."""
    ladder = bandwidth_ladder(options.kernel, 1 / len(histogram.mass), 2)
    correction = fit_correction(histogram, options, Search(ladder, _PLAIN_DEGREES, positive=False))
    return Estimate(correction.values, correction.left_out, correction.scan)


def correct(histogram: Histogram, start: TableStart, options: Smoothing) -> Estimate:
    """The start times its correction on the lattice, with the axes taken in their own order."""
    dimension, size = start.table.ndim, histogram.size
    finest = max(0.7 / _cells(dimension, size), 0.5 * size ** (-1 / dimension))
    ladder = bandwidth_ladder(options.kernel, finest, 1.5)
    bandwidths = [(h,) * dimension for h in ladder]
    if dimension == 2:
        oblong = list(zip(ladder[3:], ladder[1:]))
        bandwidths += oblong + [pair[::-1] for pair in oblong]
    return _product(histogram, start, options, bandwidths)


def both_ways(forward: Estimate, histogram: Histogram, start: TableStart, options: Smoothing) -> Estimate:
    """Average a correction with the one for the reversed axes, trying only the windows that stood a chance."""
    useful = forward.scan.bandwidths[forward.scan.share.sum(axis=1) > 1e-3].tolist()
    bandwidths = sorted({tuple(h) for window in useful for h in (window, window[::-1])})
    transposed = Histogram(histogram.mass.T, histogram.square.T)
    backwards = options.on_axes(range(start.table.ndim)[::-1])
    back = _product(transposed, replace(start, table=start.table.T), backwards, bandwidths)
    return Estimate((forward.density + back.density.T) / 2, (forward.left_out + back.left_out.T) / 2, forward.scan)


def _cells(dimension: int, size: float) -> int:
    """Along each axis of the correction."""
    return _CUBE_CELLS.get(dimension, 32 if size < 3000 else 48 if size < 300_000 else 64)


def _product(
    histogram: Histogram, start: TableStart, options: Smoothing, bandwidths: list[tuple[float, ...]]
) -> Estimate:
    cells, filled = _cells(start.table.ndim, histogram.size), np.nonzero(histogram.mass)
    # No penalty here: the mixing of the starts charges for a needless correction.
    correction = fit_correction(
        counts_under(start, histogram, cells), options, Search(bandwidths, _DEGREES, penalty=0.0)
    )
    middles = [box.middle for box in start.boxes]
    comparison = correction.at(middles)
    table = start.table * comparison / np.vdot(start.probability, comparison)
    # Leaving a row out lowers its own cell by a factor that is known only in the cell where it fell.
    fell = tuple(np.minimum((middle[filled] * cells).astype(int), cells - 1) for middle in middles)
    left_out = np.zeros_like(table)
    left_out[filled] = table[filled] * correction.left_out[fell] / correction.values[fell]
    return Estimate(table, left_out, correction.scan)
