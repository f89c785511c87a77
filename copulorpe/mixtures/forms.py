"""A mixture's components as quadratic forms, weighed for many rows by one matrix product.

A component's squared Mahalanobis distance is x' Q x, for x a row followed by 1. Integrating a column out is a step of
Gaussian elimination on Q, and the eliminated row of Q is that column's regression on those that remain. The
components lie along the last axis of every array, so that the loops over them are vectorised.
"""

import math

import numpy as np

from copulorpe.mixtures.cells import Cells, overlap, touched
from copulorpe.numerics.arrays import LEAF, Array, compiled

POINT, INTERVAL, FREE = 0, 1, 2
# Everything but the assumption that values are finite.
FAST = {"contract", "reassoc", "arcp", "nsz"}
# Rows times components in one block, which then stays in the cache.
BLOCK_VALUES = 1 << 16


@compiled(fastmath=FAST)
def eliminate(forms: Array, log_heights: Array, hidden: Array) -> tuple[Array, Array, Array]:
    """Integrate the `hidden` columns out, in order.

    Returns the forms, whose hidden rows hold the regressions; the components' log weights over their
    widths; and the columns that remain, with the constant last.
    """
    # Plain loops, since array expressions here would add seconds of compiling to everyone's first fit.
    size, count = forms.shape[1:]
    forms, log_heights = forms.copy(), log_heights.copy()
    pivots, slope, left = np.ones(count), np.empty(count), np.ones(size, np.bool_)
    for step, m in enumerate(hidden):
        left[m] = False
        for i in range(size):
            if not left[i]:
                for k in range(count):
                    forms[m, i, k] *= i == m
                continue
            for k in range(count):
                slope[k] = forms[m, i, k] / forms[m, m, k]
            for j in range(size):
                if left[j]:
                    for k in range(count):
                        forms[i, j, k] -= slope[k] * forms[m, j, k]
        for k in range(count):
            pivots[k] *= forms[m, m, k]
            # Logarithms are dear, and a product of eight pivots cannot overflow.
            if step % 8 == 7 or step == len(hidden) - 1:
                log_heights[k], pivots[k] = log_heights[k] - math.log(pivots[k]) / 2, 1
    return forms, log_heights, np.flatnonzero(left)


@compiled(fastmath=FAST)
def quadratic_forms(weights: Array, means: Array, covariances: Array) -> tuple[Array, Array]:
    """The components' forms, and the log of each one's weight over its volume.

    Border a covariance S with the map A from a row to its offset from the mean. Eliminating S leaves -A' inv(S) A.
    """
    count, real = means.shape
    bordered = np.zeros((2 * real + 1, 2 * real + 1, count))
    for k in range(count):
        for i in range(real):
            for j in range(real):
                bordered[i, j, k] = covariances[k, i, j]
            bordered[i, real + i, k] = bordered[real + i, i, k] = 1
            bordered[i, -1, k] = bordered[-1, i, k] = -means[k, i]
    left, log_heights, _ = eliminate(bordered, np.log(weights), np.arange(real))
    return -left[real:, real:], log_heights


@compiled(fastmath=FAST)
def packed(forms: Array, log_heights: Array, kept: Array, df: int) -> tuple[Array, Array, float]:
    """Coefficients of the distinct products of two kept columns, whose sum is a component's *remoteness*.

    That is (df + squared distance) / root, scaled so that the weighted density is exp(constant) times the
    remoteness to the power -(df + points) / 2. Returns the coefficients, the roots and the constant.
    """
    points, top = len(kept) - 1, max(log_heights)
    power = (df + points) / 2
    roots = np.exp((log_heights - top) / power)
    coefficients, row = np.empty((len(kept) * (len(kept) + 1) // 2, forms.shape[2])), 0
    for a in range(len(kept)):
        for b in range(a + 1):
            for k in range(forms.shape[2]):
                coefficients[row, k] = (forms[kept[a], kept[b], k] * (1 + (a != b)) + df * (b == points)) / roots[k]
            row += 1
    constant = math.lgamma(power) - math.lgamma(df / 2) - points / 2 * math.log(df * math.pi) + power * math.log(df)
    return coefficients, roots, top + constant


@compiled(fastmath=FAST, **LEAF)
def fill_products(x: Array, kept: Array, products: Array) -> None:
    """The distinct products of two kept columns of each row of x, whose last column is 1."""
    for i in range(len(x)):
        place = 0
        for a in range(len(kept)):
            value = x[i, kept[a]]
            for b in range(a + 1):
                products[i, place + b] = value * x[i, kept[b]]
            place += a + 1


@compiled(fastmath=True, inline="always")
def half_power(base: float, twice: int) -> float:
    """The base to the power `twice` / 2, below 256, by repeated squaring. Unlike `**`, this is vectorised."""
    value = math.sqrt(base) if twice & 1 else 1.0
    for bit in range(1, 9):
        value *= base if twice >> bit & 1 else 1.0
        base *= base if twice >> bit > 1 else 1.0
    return value


@compiled(fastmath=True, **LEAF)
def nearest(remoteness: Array) -> float:
    """The least value. Positive doubles are ordered as their bits are, and a minimum of integers is vectorised."""
    least = np.int64(2**63 - 1)
    for k in range(len(remoteness)):
        least = min(least, np.float64(abs(remoteness[k])).view(np.int64))
    return np.int64(least).view(np.float64)


@compiled(fastmath=True, **LEAF)
def weigh(remoteness: Array, twice: int, shares: Array) -> float:
    """Fill `shares` with one row's densities, the largest scaled to 1, and return the log of that scale."""
    least, floor = nearest(remoteness), 1e-60 ** (2 / twice)
    # The same loop twice, as the compiler drops the unused squarings from the first.
    if twice < 32:
        for k in range(len(shares)):
            shares[k] = half_power(max(least / abs(remoteness[k]), floor), twice & 31)
    else:
        for k in range(len(shares)):
            shares[k] = half_power(max(least / abs(remoteness[k]), floor), twice)
    return -twice / 2 * math.log(least)


@compiled(fastmath=True, **LEAF)
def times_tables(cells: Cells, heights: Array, low: Array, high: Array, shares: Array, scratch: Array) -> float:
    """Multiply `shares` by each component's mean height over one row's intervals, and return their sum."""
    for axis in range(len(low)):
        if high[axis] - low[axis] >= 1:
            continue
        first, last = touched(cells, axis, low[axis], high[axis])
        if last == first + 1 and cells.following[first] == first:
            for k in range(len(shares)):
                shares[k] *= heights[first, k]
            continue
        for k in range(len(shares)):
            scratch[k] = 0
        for cell in range(first, last):
            share, begin, end = overlap(cells, cell, low[axis], high[axis])
            across, following = (begin + end) / 2, cells.following[cell]
            for k in range(len(shares)):
                scratch[k] += share * (heights[cell, k] * (1 - across) + heights[following, k] * across)
        for k in range(len(shares)):
            shares[k] *= scratch[k]
    total = 1e-300
    for k in range(len(shares)):
        total += shares[k]
    return total


@compiled
def block_rows(coefficients: Array) -> int:
    return max(BLOCK_VALUES // max(coefficients.shape), 48)


@compiled(fastmath=FAST)
def weigh_rows(
    x: Array,
    kept: Array,
    coefficients: Array,
    df: int,
    cells: Cells,
    heights: Array,
    low: Array,
    high: Array,
    keep: bool,
) -> tuple[Array, Array, Array]:
    """The log-density of each row, but for the constant; and if `keep`, each component's remoteness and share."""
    step, count = len(x) if keep else block_rows(coefficients), coefficients.shape[1]
    log_density, products, scratch = np.empty(len(x)), np.empty((step, len(coefficients))), np.empty(count)
    remoteness, shares = np.empty((step, count)), np.empty((step if keep else 1, count))
    for first in range(0, len(x), step):
        rows, size = slice(first, first + step), min(step, len(x) - first)
        fill_products(x[rows], kept, products)
        np.dot(products[:size], coefficients, remoteness[:size])
        twice = df + len(kept) - 1
        _weigh_block(remoteness, twice, cells, heights, low[rows], high[rows], log_density[rows], shares, scratch, keep)
    return log_density, remoteness, shares


@compiled(fastmath=FAST, **LEAF)
def _weigh_block(
    remoteness: Array,
    twice: int,
    cells: Cells,
    heights: Array,
    low: Array,
    high: Array,
    log_density: Array,
    shares: Array,
    scratch: Array,
    keep: bool,
) -> None:
    for i in range(len(log_density)):
        row = shares[i * keep]
        log_scale = weigh(remoteness[i], twice, row)
        total = times_tables(cells, heights, low[i], high[i], row, scratch)
        log_density[i] = log_scale + math.log(total)
        for k in range(len(row) * keep):
            row[k] /= total
