"""The LOrPE step for a copula: smooth the data as the start's Rosenblatt transform sees them."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from copulorpe.copula.lattice import Lattice
from copulorpe.numerics.arrays import Array
from copulorpe.numerics.interpolation import interpolate
from copulorpe.smoothing.binning import Histogram, bin_rows
from copulorpe.smoothing.filters import cell_centres
from copulorpe.smoothing.options import Smoothing
from copulorpe.smoothing.selection import Scan, bandwidth_ladder, select
from copulorpe.variables.known import Intervals

_CUBE_CELLS = {3: 16, 4: 10, 5: 7}
_DEGREES = (0, 2)
_PLAIN_DEGREES = (0, 1, 2, 3, 4, 6)


@dataclass(frozen=True, eq=False)
class Corrected:
    """A density on the lattice, and in each cell what a row there would get from the other rows."""

    table: Array
    left_out: Array
    scan: Scan


def plain_estimate(histogram: Histogram, options: Smoothing) -> Corrected:
    """The paper's estimate, clipped at zero, of a histogram on equal cells."""
    ladder = bandwidth_ladder(options.kernel, 1 / len(histogram.mass), 2)
    estimate = select(histogram, options, ladder, _PLAIN_DEGREES, positive=False)
    return Corrected(estimate.density, estimate.left_out, estimate.scan)


def correct(histogram: Histogram, start: Array, lattice: Lattice, options: Smoothing) -> Corrected:
    """The start times the comparison density, with the axes taken in their own order."""
    dimension, size = start.ndim, histogram.size
    finest = max(0.7 / _cells(dimension, size), 0.5 * size ** (-1 / dimension))
    ladder = bandwidth_ladder(options.kernel, finest, 1.5)
    bandwidths = [(h,) * dimension for h in ladder]
    if dimension == 2:
        oblong = list(zip(ladder[3:], ladder[1:]))
        bandwidths += oblong + [pair[::-1] for pair in oblong]
    return _correct_in_order(histogram, start, lattice, options, bandwidths)


def both_ways(
    forward: Corrected, histogram: Histogram, start: Array, lattice: Lattice, options: Smoothing
) -> Corrected:
    """Average a correction with the one for the reversed axes, trying only the windows that stood a chance."""
    useful = forward.scan.bandwidths[forward.scan.share.sum(axis=1) > 1e-3].tolist()
    bandwidths = sorted({tuple(h) for window in useful for h in (window, window[::-1])})
    transposed, backwards = Histogram(histogram.mass.T, histogram.square.T), options.on_axes(range(start.ndim)[::-1])
    back = _correct_in_order(transposed, start.T, lattice, backwards, bandwidths)
    return Corrected((forward.table + back.table.T) / 2, (forward.left_out + back.left_out.T) / 2, forward.scan)


def _cells(dimension: int, size: float) -> int:
    """Along each axis of the comparison density."""
    return _CUBE_CELLS.get(dimension, 32 if size < 3000 else 48 if size < 300_000 else 64)


def _correct_in_order(
    histogram: Histogram, start: Array, lattice: Lattice, options: Smoothing, bandwidths: list[Any]
) -> Corrected:
    cells = _cells(start.ndim, histogram.size)
    probability = start * lattice.volumes(start.ndim) + 1e-300
    spans, filled = _rosenblatt_boxes(probability), np.nonzero(histogram.mass)
    boxes = [
        Intervals(np.broadcast_to(low, start.shape)[filled], np.broadcast_to(high, start.shape)[filled])
        for low, high in spans
    ]
    seen = bin_rows(boxes, [cells] * start.ndim, histogram.mass[filled], histogram.square[filled])
    # No penalty here: the mixing of the starts charges for a needless correction.
    estimate = select(seen, options, bandwidths, _DEGREES, positive=True, penalty=0.0)

    middles = [np.broadcast_to((low + high) / 2, start.shape).ravel() for low, high in spans]
    comparison = interpolate(cell_centres(cells), estimate.density, middles).reshape(start.shape)
    table = start * comparison / np.vdot(probability, comparison)
    # Leaving a row out lowers its own cell by a factor that is known only in the cell where it fell.
    fell = tuple(np.minimum((box.middle * cells).astype(int), cells - 1) for box in boxes)
    left_out = np.zeros_like(table)
    left_out[filled] = table[filled] * estimate.left_out[fell] / estimate.density[fell]
    return Corrected(table, left_out, estimate.scan)


def _rosenblatt_boxes(probability: Array) -> list[tuple[Array, Array]]:
    """The box to which the start's Rosenblatt transform sends each cell. The ends broadcast to the lattice."""
    spans = []
    for axis in reversed(range(probability.ndim)):
        total = probability.sum(axis=axis, keepdims=True)
        high = np.cumsum(probability, axis=axis) / total
        spans.append((high - probability / total, high))
        probability = total
    return spans[::-1]
