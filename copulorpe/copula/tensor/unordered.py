"""The estimate in cells when some columns hold labels or are periodic.

No family suits such axes, and nothing may be smoothed from one label to the next. So the starts are simple ones, and
LOrPE corrects them several times over, with each label apart and round each circle.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np

from copulorpe.copula.cube.density import CubeDensity
from copulorpe.copula.stacking import stack, weighted_sum
from copulorpe.copula.tensor.groups import group_start
from copulorpe.copula.tensor.lattice import Lattice
from copulorpe.copula.tensor.ordered import CellEstimate, estimate_ordered
from copulorpe.copula.tensor.tables import with_uniform_margins
from copulorpe.correction.fitting import fit_correction
from copulorpe.correction.partition import Partition
from copulorpe.correction.start import Counts, Search
from copulorpe.numerics.arrays import Array, along, midpoints
from copulorpe.smoothing.binning import Histogram
from copulorpe.smoothing.options import Smoothing
from copulorpe.smoothing.report import Choice
from copulorpe.variables.axes import Categories, Line

# The kernels' half-widths, as shares of an axis's cells. One that spans fewer cells than the least is widened.
_BANDWIDTHS = (0.025, 0.05, 0.1, 0.2, 0.4, 0.8, np.inf)
_LEAST_CELLS = 1.5
_DEGREES = (0, 2)
# One correction has a floor, and misses what is sharp. Another follows while the last gained so many nats.
_MOST_CORRECTIONS = 3
_LEAST_GAIN = 5.0

# A start's name, its density in the cells, and its density for left-out rows.
_Start = tuple[str, Array, Array]


def estimate_unordered(
    rows: Histogram, partitions: Sequence[Partition], lattice: Lattice, start: Any, options: Smoothing
) -> CellEstimate:
    """Fit a normalised histogram on these partitions. Those of the ordered columns have the cells of the `lattice`."""
    starts = list(_starts(rows, partitions, lattice, start, options))
    fits = [_corrected(rows, partitions, own, options) for own in starts]
    filled = rows.mass > 0
    shares, _ = stack(np.array([fit.left_out[filled] for fit in fits]), rows.size * rows.mass[filled])
    shapes = {name: float(share) for (name, _, _), share in zip(starts, shares) if share > 1e-3}
    return CellEstimate(
        weighted_sum(shares, [fit.density for fit in fits]),
        weighted_sum(shares, [fit.left_out for fit in fits]),
        Choice(shapes, fits[np.argmax(shares)].choice.scan),
    )


def _starts(
    rows: Histogram, partitions: Sequence[Partition], lattice: Lattice, start: Any, options: Smoothing
) -> Iterator[_Start]:
    shape = rows.mass.shape
    lines = [k for k, partition in enumerate(partitions) if isinstance(partition.axis, Line)]
    others = tuple(k for k in range(len(shape)) if k not in lines)
    if isinstance(start, CubeDensity):
        table = _earlier_table(start, partitions)
        if table is not None:
            yield "an earlier fit", table, table
        start = "auto"
    if len(lines) > 1 and start is not None:
        # The ordered columns have their own fit, and the others begin independent of them.
        margin = Histogram(rows.mass.sum(axis=others), rows.square.sum(axis=others))
        fit = estimate_ordered(margin, lattice, start, options.on_axes(lines))
        density, left_out = (np.broadcast_to(np.expand_dims(own, others), shape) for own in (fit.density, fit.left_out))
        yield fit.choice.leading_starts, density, left_out
    else:
        yield "independence", np.ones(shape), np.ones(shape)
    has_groups = len(shape) == 2 and lines and isinstance(partitions[others[0]].axis, Categories)
    if has_groups and start not in (None, "independence"):
        counts = rows.size * np.moveaxis(rows.mass, others[0], 0)
        density, left_out = (np.moveaxis(own, 0, others[0]) for own in group_start(counts, lattice.edges))
        yield "a normal for each label", density, left_out


def _earlier_table(earlier: CubeDensity, partitions: Sequence[Partition]) -> Array | None:
    """An earlier density in these cells, label for label, or None if it has other labels."""
    places = []
    for column, partition in enumerate(partitions):
        edges = partition.edges
        if isinstance(partition.axis, Categories):
            axis = earlier.unordered_axes.get(column)
            if not (isinstance(axis, Categories) and len(axis) == len(partition)):
                return None
            edges = axis.edges
        places.append(along(midpoints(edges), column, len(partitions)))
    return np.exp(earlier.log_density(places))


def _corrected(rows: Histogram, partitions: Sequence[Partition], start: _Start, options: Smoothing) -> CellEstimate:
    """The start scaled to uniform margins, times one correction after another."""
    name, unscaled, left_out = start
    widths = [np.diff(partition.edges) for partition in partitions]
    volumes = reduce(np.multiply.outer, widths)
    density = with_uniform_margins(unscaled + 1e-12, widths)
    left_out = left_out * density / (unscaled + 1e-12)
    # A limit on the sum of the degrees would smooth across labels.
    options = replace(options, basis="tensor")
    scans = []
    for _ in range(1 if options.is_manual else _MOST_CORRECTIONS):
        correction = fit_correction(Counts(rows, density * volumes), None, _search(partitions), options)
        scans.append(correction.scan)
        if correction.gain <= 0 and not options.is_manual:
            break
        density = density * correction.values
        left_out = left_out * correction.left_out
        if correction.gain < _LEAST_GAIN:
            break
    return CellEstimate(density, left_out, Choice({name: 1.0}, scans[0]))


def _search(partitions: Sequence[Partition]) -> Search:
    is_smooth = [not isinstance(partition.axis, Categories) for partition in partitions]
    bandwidths = [
        [max(bandwidth, _LEAST_CELLS / len(partition)) for partition in partitions]
        for bandwidth in (_BANDWIDTHS if any(is_smooth) else _BANDWIDTHS[:1])
    ]
    degrees = [[degree * own for own in is_smooth] for degree in (_DEGREES if any(is_smooth) else _DEGREES[:1])]
    return Search(bandwidths, degrees, layouts=[partition.layout for partition in partitions])
