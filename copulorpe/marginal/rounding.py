"""The intervals that rounded values stand for."""

from dataclasses import dataclass, replace

import numpy as np

from copulorpe.numerics.arrays import Array, find_cells, flat
from copulorpe.variables.support import Interval

# Two values are alike if one is at most this many times as common as the other.
ALIKE = 4
# Fewer equal values than this can tower over their neighbours by chance, and their neighbours can be absent by chance.
_LEAST_HEAP_ROWS = 8
# A heap draws its rows from at most so many times the interval that lesser heaps would leave it.
_HEAP_REACH = 6
# Ties whose gaps differ by more than this factor were not rounded to one step, nor to a few.
_MANY_DECADES = 1e4
# Steps in other units are sought among this share of the rows, where none is absent by chance, and need so many values.
_BULK, _LEAST_STEPS = 0.9, 8
# Values differ only by the noise of arithmetic if every true gap is this many times as wide, in doubles and in singles.
_DOUBLE_NOISE_RATIO, _SINGLE_NOISE_RATIO = 1e3, 30
# That noise splits a value into a few variants. More could be a narrow peak, unless the ratio puts it beyond doubt.
_FEW_VARIANTS, _MANY_VARIANTS, _SURE_NOISE_RATIO = 4, 64, 1e7


@dataclass(frozen=True, eq=False)
class Rounding:
    """The width of the interval around each of the sorted `values`. Any other value has `usual`,
    and the median row has `commonest`.

    Given an `origin`, the intervals are instead the steps of `usual` from there, wherever in them the values lie.
    `dispersion` is how many times as much as chance the counts vary from one value to the next.

    If arithmetic has split the values into variants, each of `values` is the least of its own, the others lie within
    `noise` of it, and `counts` holds the rows of them all.
    """

    values: Array
    widths: Array
    usual: float
    support: Interval
    commonest: float
    origin: float | None = None
    dispersion: float = 1.0
    noise: float = 0.0
    counts: Array | None = None

    def spans(self, x: Array) -> tuple[Array, Array]:
        if self.noise:
            least = self.values[find_cells(np.append(self.values, np.inf), flat(x))]
            x = np.where(np.abs(x - least) <= self.noise, least, x)
        if self.origin is None:
            place = find_cells(np.append(self.values, np.inf), flat(x))
            half = np.where(self.values[place] == x, self.widths[place], self.usual) / 2
            low, high = x - half, x + half
        else:
            low, high = (self.origin + self.usual * (np.floor((x - self.origin) / self.usual) + k) for k in (0, 1))
        return np.maximum(low, self.support[0]), np.minimum(high, self.support[1])

    def blur_at(self, x: float) -> float:
        """The finest detail that can be told near x: two of the widest intervals that hold it or lie beside it."""
        return 2 * float(np.max(self.widths, where=np.abs(self.values - x) < self.widths, initial=0))


def without_splinters(edges: Array, rounding: Rounding, counts: Array) -> Array:
    """Drop the edges inside an interval whose own value makes up most of its rows, lest its flat top be resolved."""
    counts = counts if rounding.counts is None else rounding.counts
    low, high = rounding.spans(rounding.values)
    before = np.concatenate([[0], np.cumsum(counts)])
    inside = before[np.searchsorted(rounding.values, high)] - before[np.searchsorted(rounding.values, low)]
    dominant, margin = (counts >= ALIKE) & (counts > inside / 2), 1e-6 * (high - low)
    opened, closed = (np.searchsorted(np.sort(ends[dominant]), edges) for ends in (low + margin, high - margin))
    return edges[opened == closed]


def find_rounding(values: Array, counts: Array, support: Interval, *, as_recorded: bool = False) -> Rounding | None:
    """Give each tied value the distance to the nearest value that is about as common, or commoner.

    On a lattice that is its step. Where round numbers are favoured, it is the step between those. Values
    that were converted from other units get the steps of those, unless they are to be modelled `as_recorded`.
    """
    firsts = _first_variants(values)
    if len(firsts) == len(values):
        return _rounding(values, counts, support, as_recorded)
    merged = np.add.reduceat(counts, firsts)
    noise = float(np.max(np.maximum.reduceat(values, firsts) - values[firsts]))
    rounding = _rounding(values[firsts], merged, support, as_recorded)
    return rounding and replace(rounding, noise=noise, counts=merged)


def _first_variants(values: Array) -> Array:
    """The place of the first of each run of values that differ only by the noise of arithmetic.

    A difference of rounded columns has such runs: 18.3 - 18.0 is not 17.4 - 17.1. The gaps' sizes then leap.
    """
    gaps = np.diff(values)
    # The widest gaps may be those of outliers.
    sizes = np.sort(gaps)[: -_LEAST_STEPS + 1]
    with np.errstate(over="ignore"):
        is_single = np.array_equal(values, values.astype(np.float32))
        leaps = np.flatnonzero(sizes[1:] > sizes[:-1] * (_SINGLE_NOISE_RATIO if is_single else _DOUBLE_NOISE_RATIO))
    for leap in leaps[::-1]:
        firsts = np.flatnonzero(np.append(True, gaps > sizes[leap]))
        most = _MANY_VARIANTS if sizes[leap + 1] > _SURE_NOISE_RATIO * sizes[leap] else _FEW_VARIANTS
        # Whole numbers are exact, however they cluster.
        if np.diff(firsts, append=len(values)).max() <= most and (values % 1).any():
            return firsts
    return np.arange(len(values))


def _rounding(values: Array, counts: Array, support: Interval, as_recorded: bool) -> Rounding | None:
    tied = counts > 1
    if counts.max() <= 3 and counts[tied].sum() < counts.sum() / 5:
        return None
    if not as_recorded and (original := original_steps(values, counts)):
        origin, step = original
        return Rounding(values, np.full(len(values), step), step, support, step, origin=origin)
    widths = nearest_gap(values)
    fine, coarse = np.quantile(widths[tied], [0.25, 0.75])
    if coarse > _MANY_DECADES * fine:
        # Both the nearest value and zero then bound how coarsely a value can have been rounded.
        widths = np.where(values == 0, widths, np.minimum(widths, np.abs(values)))
        return Rounding(values, widths, float(widths.min()), support, 0.0)
    usual = float(np.quantile(widths[tied], 0.25, method="lower"))
    # Where values are sparse, a few equal ones lie far more than a step from their neighbours.
    widths = np.where(counts < ALIKE, np.minimum(widths, usual), widths)
    octave = np.log2(counts).astype(int)
    beside = np.pad(counts, 1)
    heaped = counts >= np.maximum(ALIKE * np.maximum(beside[:-2], beside[2:]), _LEAST_HEAP_ROWS)
    for level in np.unique(octave[counts >= ALIKE]):
        own = octave == level
        widths[own] = _gap_among(values, counts > 2.0**level / ALIKE, widths)[own]
        # A heap, which towers over both neighbours, reaches past a few lesser heaps toward one of its own height.
        reach = np.minimum(_gap_among(values, octave >= level, widths), _HEAP_REACH * widths)
        widths = np.where(own & heaped, reach, widths)
    # A tie far from everything else says nothing about the rounding.
    quartiles = np.quantile(values, [0.25, 0.75], method="nearest")
    widest = max(quartiles[1] - quartiles[0], np.diff(values).min())
    widths = np.minimum(widths, widest)
    commonest = float(np.quantile(widths, 0.5, weights=counts, method="inverted_cdf"))
    widths = np.maximum(widths, 4 * np.spacing(np.abs(values)))
    return Rounding(values, widths, min(usual, widest), support, commonest, dispersion=_dispersion(values, counts))


def _dispersion(values: Array, counts: Array) -> float:
    if is_continuum(values):
        # Values on no steps are not equal by chance, so they are copies.
        return float(counts @ counts / counts.sum())
    # Noise makes neighbouring second differences oppose each other, and a smooth shape does not.
    bends = np.diff(counts, 2) / 2
    return max(-float(bends[1:] @ bends[:-1]) / counts.sum(), 1.0)


def is_continuum(values: Array) -> bool:
    """Whether the gaps are anything but small multiples of one step."""
    multiples = np.diff(values) / np.diff(values).min()
    return bool(np.median(multiples) > 20 or np.abs(multiples - multiples.round()).max() > 0.05)


def original_steps(values: Array, counts: Array) -> tuple[float, float] | None:
    """An edge and the width of even steps, if the values are those steps rounded again, as after a change of units.

    Whole inches in centimetres lie 2 or 3 apart, and never stray from steps of 2.54 by more than half that difference.
    """
    bulk = np.abs((np.cumsum(counts) - counts / 2) / counts.sum() - 0.5) < _BULK / 2
    if bulk.sum() < _LEAST_STEPS or (typical := np.median(counts[bulk])) < _LEAST_HEAP_ROWS:
        return None
    common = values[bulk & (counts * ALIKE**2 >= typical)]
    gaps = np.diff(common)
    # Gaps of two sizes, the longer at most twice the shorter, and neither a single accident.
    long = np.count_nonzero(gaps > gaps.min() + np.ptp(gaps) / 2)
    if not (0.02 < np.ptp(gaps) / gaps.min() < 1.01 and 2 <= long <= len(gaps) - 2):
        return None
    step, first = np.polyfit(np.arange(len(common)), common - common[0], 1)
    strays = common - common[0] - step * np.arange(len(common))
    return (common[0] + first - step / 2, step) if np.ptp(strays) < 1.2 * np.ptp(gaps) else None


def _gap_among(values: Array, chosen: Array, otherwise: Array) -> Array:
    """For each chosen value, the distance to the nearest other one, if there is another."""
    gaps = otherwise.copy()
    if chosen.sum() > 1:
        gaps[chosen] = nearest_gap(values[chosen])
    return gaps


def nearest_gap(values: Array) -> Array:
    """The distance from each of the sorted values to its nearer neighbour."""
    gaps = np.concatenate([[np.inf], np.diff(values), [np.inf]])
    return np.minimum(gaps[:-1], gaps[1:])
