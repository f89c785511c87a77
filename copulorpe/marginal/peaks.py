"""Detail that a fit has missed, and the valleys at which a column with many peaks is cut into simpler pieces."""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from copulorpe.distributions.curve import Curve
from copulorpe.marginal.summary import Summary
from copulorpe.numerics.arrays import Array, flat, midpoints
from copulorpe.smoothing.binning import Histogram
from copulorpe.variables.support import Interval

# Neighbouring rows are grouped in fours, in sixteens, and so on.
_GROUPING = 4
# Chance alone costs a group half a nat, and a little more if it has few rows.
_CHANCE = 0.6
# Standard deviations by which a misfit, and the depth of a valley, must exceed chance.
_SIGNIFICANCE = 4.0
# A group is credited with this share of its rows, lest one chance pair of close rows count as detail.
_LEAST_EXPECTED = 0.005
# A piece needs this many distinct values, lest the teeth of rounded data be taken for peaks.
_LEAST_VALUES = 4


def lost_detail(summary: Summary, curve: Curve) -> float:
    """The nats a row by which a histogram of the rows beats the curve, less what chance could explain."""
    return _largest_loss(flat(summary.histogram.mass), _noise(summary), summary.levels_under(curve), summary.size)


def _noise(summary: Summary) -> Array:
    """The variance of each cell's share. Heaps add to it, as they are no detail of the density."""
    return flat(summary.histogram.square * (summary.rounding.dispersion if summary.rounding else 1))


def _largest_loss(mass: Array, square: Array, fitted: Array, size: float) -> float:
    """Over groups of one row, of `_GROUPING` rows, of its square, and so on."""
    filled = np.flatnonzero(mass)
    # The shares that are seen, their variances and the fitted shares, each summed up to every filled cell.
    sums = np.zeros((3, len(filled) + 1))
    sums[0, 1:] = mass[filled].cumsum()
    sums[1, 1:] = square.cumsum()[filled]
    sums[2] = fitted[np.append(0, filled + 1)]
    largest = 0.0
    least = (1 - 1e-6) / size
    while least * _GROUPING < 1:
        at_cuts = sums.take(_cuts(sums[0], least), axis=1)
        seen, variance, expected = at_cuts[:, 1:] - at_cuts[:, :-1]
        expected = np.maximum(expected, _LEAST_EXPECTED * seen)
        row_weight = variance / seen
        loss = (seen * np.log(seen / expected) - seen + expected - _CHANCE * row_weight).sum()
        largest = max(largest, loss - _SIGNIFICANCE * np.sqrt(row_weight @ row_weight / 2))
        least *= _GROUPING
    return largest


def _cuts(levels: Array, least: float) -> Array:
    """The places among rising levels at which to cut, from the first on, so that each group just holds `least`."""
    # Without weights or ties, the finest groups are simply the cells.
    if (levels[1:] >= levels[:-1] + least).all():
        return np.arange(len(levels))
    following = np.maximum.accumulate(levels).searchsorted(levels + least)
    following = np.maximum(following, np.arange(1, len(levels) + 1))
    following = np.append(following, len(levels))
    # Each round doubles the cuts that are known, and the number of groups that `following` leaps.
    cuts = np.zeros(1, int)
    while cuts[-1] < len(levels):
        cuts = np.concatenate([cuts, following[cuts]])
        following = following[following]
    return cuts[cuts < len(levels)]


def valleys(summary: Summary, most: float) -> Array:
    """The places between peaks, from the grouping of the rows that shows the most of them, up to `most`."""
    edges, filled = summary.edges, np.concatenate([[0], np.cumsum(summary.histogram.mass > 0)])
    levels, squares = summary.levels, np.concatenate([[0], np.cumsum(_noise(summary))])
    widths, count = np.diff(edges), min(int(summary.size / _GROUPING), len(levels))
    found: list[list[int]] = [[]]
    while count >= _GROUPING:
        # The nudge settles ties, lest rounding errors group the rows differently in other units.
        ends = np.unique(np.searchsorted(levels, (np.arange(count + 1) / count - 1e-9) * levels[-1]))
        mass = np.diff(levels[ends])
        depth = _SIGNIFICANCE * np.sqrt(2 * np.median(np.diff(squares[ends]) / mass**2))
        cells = [0]
        for group in _dips(np.log(mass / np.diff(edges[ends])).tolist(), depth):
            cell = ends[group] + np.argmax(widths[ends[group] : ends[group + 1]])
            # Heaps and uneven steps leave dips between their intervals, which say nothing of the density.
            if summary.rounding and summary.rounding.blur_at(edges[cell]) > np.ptp(edges[ends[group : group + 2]]):
                continue
            if min(filled[cell] - filled[cells[-1]], filled[-1] - filled[cell + 1]) >= _LEAST_VALUES:
                cells.append(cell)
        if len(cells) - 1 <= most:
            found.append(cells[1:])
        count //= _GROUPING
    return midpoints(edges)[max(found, key=len)]


def _dips(heights: Sequence[float], depth: float) -> Iterator[int]:
    """The lowest point of each fall by `depth` that a rise by as much follows."""
    top, bottom, falling = heights[0], 0, False
    for k, height in enumerate(heights):
        if not falling:
            top, bottom = max(top, height), k
            falling = height < top - depth
        elif height < heights[bottom]:
            bottom = k
        elif height > heights[bottom] + depth:
            yield bottom
            top, falling = height, False


def pieces(summary: Summary, support: Interval, cuts: Array) -> Iterator[tuple[Summary, Interval, float]]:
    """The rows between each two cuts, with their bounds and their share. A cut shares out the cell that it lies in."""
    for low, high in itertools.pairwise([support[0], *cuts.tolist(), support[1]]):
        edges = np.clip(summary.edges, low, high)
        inside = np.diff(edges) / np.diff(summary.edges)
        first, last = np.flatnonzero(inside)[[0, -1]]
        mass, square = (
            (sums * inside)[first : last + 1] for sums in (summary.histogram.mass, summary.histogram.square)
        )
        piece = Summary(edges[first : last + 2], Histogram(mass, square).normalised(), summary.rounding)
        yield piece, (low, high), float(mass.sum())


def joined(curves: Sequence[Curve], shares: Sequence[float], support: Interval) -> Curve:
    """One density from densities on adjoining intervals."""
    # Each side of a cut keeps its own knot, lest a line run across it to a far taller neighbour.
    later = [np.maximum(curve.knots, np.nextafter(curve.support[0], np.inf)) for curve in curves[1:]]
    knots, first = np.unique(np.concatenate([curves[0].knots, *later]), return_index=True)
    heights = np.concatenate([share * curve.heights for curve, share in zip(curves, shares)])
    return Curve.through(knots, heights[first], support)
