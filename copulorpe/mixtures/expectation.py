"""The E step of EM: each row's likely components, and their sums of moments.

Gaps are integrated out of a row's likelihood and then drawn. A value in an interval stands at a point of it, which a
Gibbs step moves each time. So the step is exact for rows of points, and stochastic for the others.
"""

import math
from typing import NamedTuple

import numpy as np

from copulorpe.mixtures.cells import Cells, overlap, touched
from copulorpe.mixtures.forms import (
    FAST,
    FREE,
    block_rows,
    eliminate,
    fill_products,
    half_power,
    nearest,
    packed,
    times_tables,
    weigh,
)
from copulorpe.mixtures.paths import truncated_normal
from copulorpe.numerics.arrays import LEAF, Array, compiled

# A component with less than this share of a row's likeliest is not counted, which makes the sums sparse.
LEAST_SHARE = 0.02
# Components that are searched for likely ones at a glance.
_LANES = 16


class Data(NamedTuple):
    """`x` holds a point of each row's box and a last 1. The levels are the bounds on the tabulated axes."""

    kinds: Array
    x: Array
    low: Array
    high: Array
    level_low: Array
    level_high: Array
    weights: Array


@compiled(fastmath=FAST)
def expect(
    forms: Array, log_heights: Array, df: int, cells: Cells, heights: Array, runs: Array, data: Data, state: Array
) -> tuple[Array, Array, Array]:
    """Each component's rows, their sums of the distinct products of two columns, and their counts in the tables.

    The rows from one of `runs` to the next have the same gaps. `state` is that of the random numbers.
    """
    size, count = forms.shape[1:]
    sums = (np.zeros(count), np.zeros((count, size * (size + 1) // 2)), np.zeros(heights.shape))
    work = (np.empty(count), np.empty(count), np.empty(count, np.int64))
    for run in range(len(runs) - 1):
        gaps = np.flatnonzero(data.kinds[runs[run]] == FREE)
        left, log_left, kept = eliminate(forms, log_heights, gaps)
        coefficients, roots, _ = packed(left, log_left, kept, df)
        step = min(block_rows(coefficients), runs[run + 1] - runs[run])
        products, remoteness = np.empty((step, len(coefficients))), np.empty((step, count))
        for first in range(runs[run], runs[run + 1], step):
            rows = min(step, runs[run + 1] - first)
            fill_products(data.x[first : first + rows], kept, products)
            np.dot(products[:rows], coefficients, remoteness[:rows])
            model = (left, roots, df + len(kept) - 1, cells, heights)
            _add_block(model, gaps, data, first, products, remoteness[:rows], work, sums, state)
    return sums


@compiled(fastmath=FAST, **LEAF)
def _add_block(
    model: tuple[Array, Array, int, Cells, Array],
    gaps: Array,
    data: Data,
    first: int,
    products: Array,
    remoteness: Array,
    work: tuple[Array, ...],
    sums: tuple[Array, ...],
    state: Array,
) -> None:
    (forms, roots, twice, cells, heights), (shares, scratch, likely), (rows, moments, counts) = model, work, sums
    for i in range(first, first + len(remoteness)):
        point, own, low, high = data.x[i], remoteness[i - first], data.low[i], data.high[i]
        found = _find_likely(own, twice, cells, heights, data.level_low[i], data.level_high[i], shares, scratch, likely)
        total = 1e-300
        for k in likely[:found]:
            total += shares[k]
        pick, mover = _uniform(state) * total, likely[0]
        for k in likely[:found]:
            mover, pick = k if pick > 0 else mover, pick - shares[k]
            # A Student's far rows count for less.
            shares[k], tightness = shares[k] * data.weights[i] / total, twice / abs(own[k] * roots[k])
            rows[k] += shares[k]
            if not len(gaps):
                scale, target, source = shares[k] * tightness, moments[k], products[i - first]
                for place in range(len(target)):
                    target[place] += scale * source[place]
                continue
            for step in range(len(gaps) - 1, -1, -1):
                _redraw(forms, k, gaps[step], tightness, point, -math.inf, math.inf, _uniform(state))
            place = 0
            for a in range(len(point)):
                for b in range(a + 1):
                    moments[k, place + b] += shares[k] * tightness * point[a] * point[b]
                place += a + 1
        _count(cells, heights, data.level_low[i], data.level_high[i], likely[:found], shares, counts)
        for j in gaps:
            point[j] = 0
        for j in range(len(point) - 1):
            if 0 < data.kinds[i, j] < FREE:
                _redraw(
                    forms, mover, j, twice / abs(own[mover] * roots[mover]), point, low[j], high[j], _uniform(state)
                )


@compiled(fastmath=True, **LEAF)
def _find_likely(
    remoteness: Array,
    twice: int,
    cells: Cells,
    heights: Array,
    low: Array,
    high: Array,
    shares: Array,
    scratch: Array,
    likely: Array,
) -> int:
    """List one row's likely components, set their `shares`, and return how many there are."""
    found = 0
    if len(low):
        weigh(remoteness, twice, shares)
        times_tables(cells, heights, low, high, shares, scratch)
        for k in range(len(shares)):
            scratch[k] = 1 / (shares[k] + 1e-300)
        keys, least = scratch, nearest(scratch)
        limit = least / LEAST_SHARE
    else:
        keys, least = remoteness, nearest(remoteness)
        limit = least * LEAST_SHARE ** (-2 / twice)
    for begin in range(0, len(keys), _LANES):
        if begin + _LANES <= len(keys):
            lanes, hits = keys[begin:], 0
            for k in range(_LANES):
                hits += lanes[k] <= limit
            if not hits:
                continue
        for k in range(begin, min(begin + _LANES, len(keys))):
            likely[found] = k
            found += keys[k] <= limit
    if not len(low):
        for k in likely[:found]:
            shares[k] = half_power(least / abs(remoteness[k]), twice)
    return found


@compiled(fastmath=FAST, **LEAF)
def _redraw(forms: Array, k: int, j: int, tightness: float, x: Array, low: float, high: float, level: float) -> None:
    x[j], mean = 0, 0.0
    for i in range(len(x)):
        mean -= forms[j, i, k] * x[i]
    mean, width = mean / forms[j, j, k], 1 / math.sqrt(tightness * forms[j, j, k])
    x[j] = mean + width * truncated_normal((low - mean) / width, (high - mean) / width, level)[0]


@compiled(fastmath=FAST, **LEAF)
def _count(cells: Cells, heights: Array, low: Array, high: Array, likely: Array, shares: Array, counts: Array) -> None:
    """Spread one row over the heights that account for it. A gap says nothing, and is not counted."""
    for axis in range(len(low)):
        if high[axis] - low[axis] >= 1:
            continue
        first, last = touched(cells, axis, low[axis], high[axis])
        for k in likely:
            if last == first + 1 and cells.following[first] == first:
                counts[first, k] += shares[k]
                continue
            total = 1e-300
            for adding in (False, True):
                for cell in range(first, last):
                    share, begin, end = overlap(cells, cell, low[axis], high[axis])
                    for node, part in ((cell, 1 - (begin + end) / 2), (cells.following[cell], (begin + end) / 2)):
                        if adding:
                            counts[node, k] += shares[k] * share * part * heights[node, k] / total
                        else:
                            total += share * part * heights[node, k]


@compiled(**LEAF)
def _uniform(state: Array) -> float:
    """Knuth's linear congruential generator, which is enough to jitter values and costs no compiling."""
    state[0] = state[0] * np.uint64(6364136223846793005) + np.uint64(1442695040888963407)
    return ((state[0] >> np.uint64(12)) + 0.5) / 2.0**52
