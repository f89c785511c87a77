"""The one selector: scan bandwidths and degrees on a histogram, and score each by leaving rows out."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from copulorpe.errors import InputError
from copulorpe.numerics.arrays import Array, compiled, flat, log_or_minus_inf
from copulorpe.smoothing.binning import Histogram
from copulorpe.smoothing.filters import cell_centres, smooth_each
from copulorpe.smoothing.kernels import spread
from copulorpe.smoothing.options import Smoothing
from copulorpe.smoothing.plugin import plugin_rule
from copulorpe.storage.model_file import stored

# A positive estimate never falls below this share of what one row adds to its own cell.
FLOOR = 0.2
# Candidates are scored in batches that stay in the cache.
_WORKING_CELLS = 1 << 15
# A candidate so many nats behind the best has no share, so its estimate need not be held.
_NO_SHARE = 12


@stored("scan")
@dataclass(frozen=True, eq=False)
class Scan:
    """What was tried on the unit scale. `bandwidths` and `degrees` have a column for each axis;
    `score` and `share` have a row for each bandwidth and a column for each degree."""

    criterion: str
    bandwidths: Array
    degrees: Array
    score: Array
    share: Array

    @property
    def best(self) -> tuple[Array, Array]:
        """The bandwidth and degree, on each axis, with the largest share of the estimate."""
        row, column = np.unravel_index(np.argmax(self.share), self.share.shape)
        return self.bandwidths[row], self.degrees[column]


@dataclass(frozen=True, eq=False)
class Estimate:
    """A density at the centres of the cells, and what a row in each cell would get from the other rows."""

    density: Array
    left_out: Array
    scan: Scan


def charge(size: float) -> float:
    """Nats for each parameter of a start: above Akaike's 1, which overfits a true family, and growing
    half as fast as Schwarz's log(n) / 2, which is slow to give up a false one."""
    return 1.3 + math.log(max(size, 1)) / 4


def shares_of(scores: Sequence[float] | Array) -> Array:
    """The shares in an average of fits with these penalised log-likelihoods."""
    shares = np.exp(np.subtract(scores, max(scores)))
    return shares / shares.sum()


def bandwidth_ladder(kernel: str, finest: float, per_octave: float = 2) -> list[float]:
    """Unit-scale bandwidths whose kernels' standard deviations run from `finest` to 1/2, then infinity.

    The rungs do not depend on the data, so that their filters are cached across fits.
    """
    rungs = max(1, 1 + math.floor(per_octave * math.log2(0.5 / finest)))
    return [0.5 * 2 ** (-k / per_octave) / spread(kernel) for k in reversed(range(rungs))] + [math.inf]


def leave_one_out(histogram: Histogram, estimate: Array, own: Array) -> Array:
    """The estimate in each cell without one of its rows. `own` is the factor of a cell in its own estimate."""
    weight = _row_weights(histogram)
    return (estimate - own * (weight * weight.size)) / (1 - weight)


def _row_weights(histogram: Histogram) -> Array:
    """The weight of a typical row in each cell."""
    return np.minimum(histogram.square / np.where(histogram.mass > 0, histogram.mass, np.inf), 0.999)


def select(
    histogram: Histogram,
    options: Smoothing,
    bandwidths: Sequence[Any],
    degrees: Sequence[Any],
    *,
    positive: bool,
    penalty: float = 0.5,
) -> Estimate:
    """Smooth a normalised histogram on the unit cube with the best of the candidates, or their average.

    A candidate is one value for all axes or a value for each; those fixed in `options` replace them.
    With `positive` the estimate has a floor. Without it, it is clipped at zero as in the paper.
    "average" charges `penalty` nats for each degree of freedom, beyond what leaving out costs.
    """
    criterion = options.select if options.select != "auto" else "average" if positive else "rlcv"
    dimension = histogram.mass.ndim
    widths = _candidates(options.bandwidth, bandwidths, dimension)
    orders = _candidates(options.degree, degrees, dimension)
    if criterion == "plugin":
        return _plug_in(histogram, options, positive)

    heights, size, mass = histogram.mass * histogram.mass.size, histogram.size, flat(histogram.mass)
    weight, filled = flat(_row_weights(histogram)), np.flatnonzero(mass > 0)
    floor = FLOOR * mass.size / size if positive else 0.0
    least = mass.size / size**options.alpha if criterion == "rlcv" else 0.0
    score, merit = np.full((2, len(widths), len(orders)), -np.inf)
    kept: list[tuple[slice, Array]] = []
    batch = max(1, _WORKING_CELLS // (len(orders) * max(mass.size, max(heights.shape) ** 2 // 8)))
    for rows in (slice(first, first + batch) for first in range(0, len(widths), batch)):
        raw, own = (part.reshape(-1, mass.size) for part in smooth_each(heights, options, widths[rows], orders))
        estimates, tested = _floored(raw, own, weight, filled, floor, least)
        if criterion == "lscv":
            scores = (raw**2).mean(axis=1) - 2 * leave_one_out(Histogram(mass, flat(histogram.square)), raw, own) @ mass
        else:
            scores = size * (log_or_minus_inf(tested) @ mass[filled])
            scores -= penalty * (own.sum(axis=1) - 1) if criterion == "average" and penalty else 0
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
    density, left_out = np.sum([share[rows].ravel() @ estimates for rows, estimates in kept], axis=0)
    shape = histogram.mass.shape
    return Estimate(density.reshape(shape), left_out.reshape(shape), Scan(criterion, widths, orders, score, share))


@compiled(fastmath=True)
def _floored(raw: Array, own: Array, weight: Array, filled: Array, floor: float, least: float) -> tuple[Array, Array]:
    """Each candidate's estimate and left-out estimate, floored and normalised; and the latter in the filled cells."""
    count, cells = raw.shape
    estimates, tested = np.empty((2, count, cells)), np.empty((count, len(filled)))
    for k in range(count):
        total = 0.0
        for i in range(cells):
            total += max(raw[k, i], floor * own[k, i])
        scale = 1 / max(total / cells, 1e-300)
        for i in range(cells):
            left_out = (raw[k, i] - own[k, i] * weight[i] * cells) / (1 - weight[i])
            estimates[0, k, i] = scale * max(raw[k, i], floor * own[k, i])
            estimates[1, k, i] = scale * max(left_out, own[k, i] * max(floor, least * weight[i]))
        for i in range(len(filled)):
            tested[k, i] = estimates[1, k, filled[i]]
    return estimates, tested


def _candidates(fixed: tuple[float, ...] | None, offered: Sequence[Any], dimension: int) -> Array:
    values = np.array(offered if fixed is None else [fixed], float)
    return np.broadcast_to(values.reshape(len(values), -1), (len(values), dimension)).copy()


def _plug_in(histogram: Histogram, options: Smoothing, positive: bool) -> Estimate:
    """Apply the one-dimensional rule to each axis. The score is its AMISE, summed over the axes."""
    mass, choices = histogram.mass, []
    for axis, cells in enumerate(mass.shape):
        centres, margin = cell_centres(cells), np.moveaxis(mass, axis, 0).reshape(cells, -1).sum(axis=1)
        std = math.sqrt(max(margin @ (centres - margin @ centres) ** 2, 1 / (12 * cells**2)))
        degree = None if options.degree is None else options.degree[axis]
        choices.append(plugin_rule(histogram.size, std, kernel=options.kernel, degree=degree))
    bandwidth, degrees = tuple(c.bandwidth for c in choices), tuple(c.degree for c in choices)
    fixed = select(histogram, replace(options, select="rlcv"), [bandwidth], [degrees], positive=positive)
    scan = replace(fixed.scan, criterion="plugin", score=np.array([[sum(c.amise for c in choices)]]))
    return replace(fixed, scan=scan)
