"""The LOrPE step: estimate the comparison density of the data under a start, and multiply the two."""

import math
from dataclasses import dataclass, replace

import numpy as np

from copulorpe.distributions.curve import Curve
from copulorpe.marginal.summary import Summary
from copulorpe.numerics.arrays import Array, log_or_minus_inf
from copulorpe.smoothing.filters import cell_centres, smooth_at
from copulorpe.smoothing.kernels import reach, spread
from copulorpe.smoothing.options import Smoothing
from copulorpe.smoothing.selection import FLOOR, Scan, bandwidth_ladder, select

_SCAN_CELLS = 256
_DEGREES = (0, 2, 4)
_PLAIN_DEGREES = (0, 1, 2, 3, 4, 6, 10)
_MAX_CELLS = 1 << 21
_MAX_KNOTS = 1 << 16


@dataclass(frozen=True, eq=False)
class Correction:
    """The corrected density, and its leave-one-out log-likelihood above the start's."""

    curve: Curve
    gain: float
    scan: Scan


def correct(summary: Summary, start: Curve, options: Smoothing, *, plain: bool) -> Correction:
    """`options` are on the unit scale. A plain estimate is clipped at zero; any other has a floor."""
    levels = start.lower_tail(summary.edges)
    cells = _SCAN_CELLS if plain or summary.size > 3000 else _SCAN_CELLS // 2
    # One bandwidth serves a plain estimate everywhere, so far rows must not make the scan too coarse to find it.
    low, high = start.lower_tail(summary.bulk) if plain else (0.0, 1.0)
    low, length = (low, high - low) if high - low < 0.5 else (0.0, 1.0)
    scanned = (levels - low) / length
    histogram = summary.rebinned(scanned, cells)
    # A rounded value fills a whole stretch of the unit interval, whose shape must not be resolved.
    # Plain LOrPE's higher degrees see finer detail.
    widest = np.diff(np.clip(scanned, 0, 1))[summary.histogram.mass > 0].max()
    finest = max(1 / cells, 2 / summary.size, (1.5 if plain else 0.6) * widest)
    ladder = bandwidth_ladder(options.kernel, finest, 3 if plain else 1.5)
    degrees = _PLAIN_DEGREES if plain else _DEGREES
    estimate = select(
        histogram,
        on_unit_scale(options, length),
        ladder if length == 1 else ladder[:-1],
        degrees,
        positive=not plain,
    )
    scan = replace(estimate.scan, bandwidths=estimate.scan.bandwidths * length)
    gain = summary.size * histogram.mass @ log_or_minus_inf(np.where(histogram.mass > 0, estimate.left_out, 1))
    if scan.criterion == "average" and length == 1:
        nodes = np.concatenate([[0], cell_centres(cells), [1]])
        ends = estimate.density[[0, -1]]
        ends = np.maximum(1.5 * ends - 0.5 * estimate.density[[1, -2]], ends / 2)
        comparison = np.concatenate([ends[:1], estimate.density, ends[1:]])
    else:
        (bandwidth,), (degree,) = scan.best
        nodes, comparison = _finely(summary, levels, options, bandwidth, degree)
        if not plain:
            comparison = np.maximum(comparison, FLOOR / summary.size)
    knots = np.union1d(start.knots, start.quantile(nodes[1:-1]))
    heights, level = start.density_and_level(knots)
    curve = Curve.through(knots, heights * np.interp(level, nodes, comparison), start.support)
    return Correction(curve, float(gain), scan)


def _finely(
    summary: Summary, levels: Array, options: Smoothing, bandwidth: float, degree: float
) -> tuple[Array, Array]:
    """One choice of bandwidth and degree, on cells so fine that binning hardly shows."""
    detail = min(spread(options.kernel) * bandwidth, 0.25) / (1 + degree / 4)
    cells = min(math.ceil(64 / detail), _MAX_CELLS)
    heights = summary.rebinned(levels, cells).mass * cells
    # Knots are needed only where a window reaches the data.
    steps = min(math.ceil(12 / detail), _MAX_CELLS)
    filled = np.flatnonzero(heights) / cells
    nodes = np.linspace(0, 1, steps + 1)
    margin = reach(options.kernel) * bandwidth + 2 / steps
    nodes = nodes[np.searchsorted(filled, nodes + margin) > np.searchsorted(filled, nodes - margin)]
    nodes = np.union1d(nodes[:: 1 + len(nodes) // _MAX_KNOTS], [0, 1])
    return nodes, smooth_at(heights, nodes, options, bandwidth, degree)


def on_unit_scale(options: Smoothing, length: float) -> Smoothing:
    return options if options.bandwidth is None else replace(options, bandwidth=(options.bandwidth[0] / length,))
