"""The one routine that fits a correction: LOrPE of rows observed over rows expected, judged by leaving rows out."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from copulorpe.correction.start import Candidates, Corrected, Density, Search, Start
from copulorpe.errors import InputError
from copulorpe.numerics.arrays import Array, flat, log_or_minus_inf
from copulorpe.smoothing.binning import Histogram
from copulorpe.smoothing.filters import cell_centres, smooth
from copulorpe.smoothing.options import Smoothing
from copulorpe.smoothing.plugin import plugin_rule
from copulorpe.smoothing.selection import FLOOR, Scan

# Factors multiply one another, so none may all but rule a place out.
LEAST_FACTOR = 0.03
# Candidates are scored in batches that stay in the cache.
_WORKING_CELLS = 1 << 15
# A candidate so many nats behind the best has no share, so its estimate need not be held.
_NO_SHARE = 12


def fit_correction(start: Start[Density], where: Any, search: Search, options: Smoothing) -> Corrected[Density]:
    """Correct a start on the cells `where`, with the best of the smoothers in `search` or with their average.

    `options` has the kernel and the criterion. A bandwidth or degree that is fixed there replaces those of `search`.

    >>> from copulorpe.correction.start import Counts
    >>> rows = np.linspace(500, 1500, 16)
    >>> fit = fit_correction(Counts(Histogram(rows, rows)), None, Search([0.2, np.inf], [0, 1]), Smoothing())
    >>> fit.density[[0, -1]].round(1)
    array([0.5, 1.5])
    """
    criterion = options.select if options.select != "auto" else "average" if search.positive else "rlcv"
    if criterion == "plugin":
        return _plug_in(start, where, search, options)
    counts = start.counts(where)
    observed, expected = counts.observed, counts.expected
    histogram, shape = observed.normalised(), observed.mass.shape
    mass, size, cells = flat(histogram.mass), histogram.size, observed.mass.size
    due = None if expected is None else expected * (cells / observed.mass.sum())
    widths = _per_axis(options.bandwidth, search.bandwidths, len(shape))
    orders = _per_axis(options.degree, search.degrees, len(shape))

    # The weight of a typical row in each cell.
    weight = np.minimum(flat(histogram.square) / np.where(mass > 0, mass, np.inf), 0.999)
    volumes, filled = np.ones(cells) if due is None else flat(due), np.flatnonzero(mass > 0)
    floors = (
        0.0 if due is None else LEAST_FACTOR,
        FLOOR * cells / size if search.positive else 0.0,
        cells / size**options.alpha if criterion == "rlcv" else 0.0,
    )
    score, merit = np.full((2, len(widths), len(orders)), -np.inf)
    kept: list[tuple[slice, Array]] = []
    batch = max(1, _WORKING_CELLS // (len(orders) * max(cells, max(shape) ** 2 // 8)))
    for rows in (slice(first, first + batch) for first in range(0, len(widths), batch)):
        raw, own = _ratios(histogram, due, options, search, widths[rows], orders)
        estimates, tested = _floored(raw, own, weight, volumes, filled, *floors)
        if criterion == "lscv":
            scores = (raw**2).mean(axis=1) - 2 * ((raw - own * weight * cells) / (1 - weight)) @ mass
        else:
            scores = size * (log_or_minus_inf(tested) @ mass[filled])
            scores -= search.penalty * (own @ volumes - 1) if criterion == "average" and search.penalty else 0
        score[rows] = scores.reshape(-1, len(orders))
        merit[rows] = np.fmax(-score[rows] if criterion == "lscv" else score[rows], -1e300)
        kept = [entry for entry in [*kept, (rows, estimates)] if merit[entry[0]].max() >= merit.max() - _NO_SHARE]

    share = np.zeros_like(merit)
    if criterion == "average":
        for rows, _ in kept:
            share[rows] = np.exp(merit[rows] - merit.max())
    else:
        if score.size > 1 and np.isneginf(score).all():
            raise InputError("at every bandwidth some row has no density once left out; use select='rlcv'")
        share.flat[np.argmax(merit)] = 1
    share /= share.sum()
    values, left_out = np.sum([share[rows].ravel() @ estimates for rows, estimates in kept], axis=0)
    gain = float(size * mass[filled] @ log_or_minus_inf(left_out[filled]))
    scan = Scan(criterion, widths, orders, score, share)
    return Corrected(start, where, options, values.reshape(shape), left_out.reshape(shape), gain, scan)


def _ratios(
    histogram: Histogram, due: Array | None, options: Smoothing, search: Search, widths: Array, orders: Array
) -> tuple[Array, Array]:
    """A row for each candidate: its ratio in each cell, and the factor with which that cell's own height enters it."""
    cells = histogram.mass.size
    if due is None:
        ratio, own = smooth(histogram.mass * cells, options, widths, orders, search.layouts)
    else:
        excess, own = smooth(histogram.mass * cells - due, options, widths, orders, search.layouts)
        # Degree 0, since a divisor must stay positive.
        exposure, plain = smooth(due, options, widths, 0 * orders[:1], search.layouts)
        exposure += plain * (search.prior_rows * cells / histogram.size)
        ratio, own = 1 + excess / exposure, own / exposure
    return ratio.reshape(-1, cells), own.reshape(-1, cells)


def _floored(
    raw: Array, own: Array, weight: Array, volumes: Array, filled: Array, least: float, floor: float, rlcv: float
) -> tuple[Array, Array]:
    """Each candidate's estimate and left-out estimate, floored and normalised; and the latter in the filled cells.

    `least` bounds them outright. `floor`, and `rlcv` times a row's weight, bound them in units of `own`.
    """
    cells = raw.shape[1]
    estimates = np.empty((2, *raw.shape))
    estimate, left_out = estimates
    np.maximum(raw, own * floor, out=estimate)
    np.multiply(own, weight * -cells, out=left_out)
    left_out += raw
    left_out *= 1 / (1 - weight)
    np.maximum(left_out, own * np.maximum(floor, rlcv * weight), out=left_out)
    np.maximum(estimates, least, out=estimates)
    estimates *= 1 / np.maximum(estimate @ volumes / cells, 1e-300)[:, None]
    return estimates, left_out.take(filled, axis=1)


def _per_axis(fixed: tuple[float, ...] | None, offered: Candidates, dimension: int) -> Array:
    values = np.array(offered if fixed is None else [fixed], float)
    return np.broadcast_to(values.reshape(len(values), -1), (len(values), dimension)).copy()


def _plug_in(start: Start[Density], where: Any, search: Search, options: Smoothing) -> Corrected[Density]:
    """Apply the one-dimensional rule to each axis. The score is its AMISE, summed over the axes."""
    observed = start.counts(where).observed
    mass, choices = observed.normalised().mass, []
    for axis, cells in enumerate(mass.shape):
        centres, margin = cell_centres(cells), np.moveaxis(mass, axis, 0).reshape(cells, -1).sum(axis=1)
        std = math.sqrt(max(margin @ (centres - margin @ centres) ** 2, 1 / (12 * cells**2)))
        degree = None if options.degree is None else options.degree[axis]
        choices.append(plugin_rule(observed.size, std, kernel=options.kernel, degree=degree))
    chosen = replace(search, bandwidths=[[c.bandwidth for c in choices]], degrees=[[c.degree for c in choices]])
    fixed = fit_correction(start, where, chosen, replace(options, select="rlcv"))
    amise = np.array([[sum(choice.amise for choice in choices)]])
    return replace(fixed, scan=replace(fixed.scan, criterion="plugin", score=amise))
