"""A mixture's components as quadratic forms, weighed for many rows by one matrix product.

A component's squared Mahalanobis distance is x' Q x, for x a row followed by 1. Integrating a column out is a step of
Gaussian elimination on Q, and the eliminated row of Q is that column's regression on those that remain. The
components lie along the last axis of every array, so that the loops over them are vectorised.
"""

import math

import numpy as np

from copulorpe.mixtures.cells import Cells, overlap, touched
from copulorpe.numerics.arrays import Array, compiled

POINT, INTERVAL, FREE = 0, 1, 2
# Everything but the assumption that values are finite.
FAST = {"contract", "reassoc", "arcp", "nsz"}


@compiled(fastmath=FAST)
def eliminate(forms: Array, log_heights: Array, hidden: Array) -> tuple[Array, Array, Array]:
    """Integrate the `hidden` columns out, in order.

    Returns the forms, whose hidden rows hold the regressions; the components' log weights over their
    widths; and the columns that remain, with the constant last.
    """
    size, count = forms.shape[1:]
    forms, pivots, left = forms.copy(), np.ones(count), np.ones(size, np.bool_)
    log_heights = log_heights.copy()
    for step, m in enumerate(hidden):
        left[m] = False
        for i in range(size):
            if not left[i]:
                forms[m, i] *= i == m
                continue
            slope = forms[m, i] / forms[m, m]
            for j in range(size):
                if left[j]:
                    for k in range(count):
                        forms[i, j, k] -= slope[k] * forms[m, j, k]
        pivots *= forms[m, m]
        # Logarithms are dear, and a product of eight pivots cannot overflow.
        if step % 8 == 7 or step == len(hidden) - 1:
            log_heights -= np.log(pivots) / 2
            pivots[:] = 1
    return forms, log_heights, np.flatnonzero(left)


@compiled(fastmath=FAST)
def packed(forms: Array, kept: Array) -> Array:
    """The coefficient of each distinct product of two kept columns."""
    coefficients, row = np.empty((len(kept) * (len(kept) + 1) // 2, forms.shape[2])), 0
    for a in range(len(kept)):
        for b in range(a + 1):
            for k in range(forms.shape[2]):
                coefficients[row, k] = forms[kept[a], kept[b], k] * (1 + (a != b))
            row += 1
    return coefficients


@compiled(fastmath=FAST)
def distances(x: Array, kept: Array, coefficients: Array) -> Array:
    """The squared distance of each row of x, whose last column is 1, from each component."""
    products, values = np.empty((len(x), len(coefficients))), np.empty(len(kept))
    for i in range(len(x)):
        place = 0
        for a in range(len(kept)):
            values[a] = x[i, kept[a]]
            for b in range(a + 1):
                products[i, place + b] = values[a] * values[b]
            place += a + 1
    return np.dot(products, coefficients)


@compiled
def roots(log_heights: Array, df: int, points: int) -> tuple[Array, float]:
    """Numbers r and c such that a component's weighted density is exp(c) (r / (df + distance))^((df + points) / 2)."""
    power, top = (df + points) / 2, log_heights.max()
    constant = math.lgamma(power) - math.lgamma(df / 2) - points / 2 * math.log(df * math.pi) + power * math.log(df)
    return np.exp((log_heights - top) / power), top + constant


@compiled(fastmath=True)
def weigh(distance: Array, root: Array, df: int, points: int, shares: Array, scratch: Array) -> float:
    """Fill `shares` with one row's densities, the largest scaled to 1, and return the log of that scale.

    Whole degrees of freedom let repeated squaring stand in for a logarithm and an exponential.
    """
    for k in range(len(root)):
        scratch[k] = root[k] / (df + abs(distance[k]))
    # Positive doubles are ordered as their bits are, and a maximum of integers is vectorised.
    bits, top_bits = scratch.view(np.int64), np.int64(0)
    for k in range(len(root)):
        top_bits = max(top_bits, bits[k])
    top, power = np.int64(top_bits).view(np.float64), df + points
    scale, least = 1 / top, 1e-60 ** (2 / power)
    for k in range(len(root)):
        scratch[k] = max(scratch[k] * scale, least)
    raise_to_half(scratch, power, shares)
    return power / 2 * math.log(top)


@compiled(fastmath=True)
def raise_to_half(bases: Array, twice: int, powers: Array) -> None:
    """Fill `powers` with the bases to the power `twice` / 2, by repeated squaring, which spoils `bases`."""
    if twice & 1:
        for k in range(len(bases)):
            powers[k] = math.sqrt(bases[k])
    else:
        powers[:] = 1.0
    remaining = twice >> 1
    while remaining:
        # Four bits of the exponent to a pass.
        one, two, four, eight = remaining & 1, remaining & 2, remaining & 4, remaining & 8
        for k in range(len(bases)):
            base = bases[k]
            square = base * base
            fourth = square * square
            eighth = fourth * fourth
            powers[k] *= (base if one else 1.0) * (square if two else 1.0) * (fourth if four else 1.0)
            powers[k] *= eighth if eight else 1.0
            bases[k] = eighth * eighth
        remaining >>= 4


@compiled(fastmath=True)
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
        scratch[:] = 0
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


@compiled(fastmath=FAST)
def posterior(
    distance: Array, log_heights: Array, df: int, points: int, cells: Cells, heights: Array, low: Array, high: Array
) -> tuple[Array, Array]:
    """The log-density of each row, and the share of each component in it."""
    root, constant = roots(log_heights, df, points)
    log_density, shares, scratch = np.empty(len(distance)), np.empty_like(distance), np.empty(len(root))
    for i in range(len(distance)):
        row = shares[i]
        log_scale = weigh(distance[i], root, df, points, row, scratch)
        total = times_tables(cells, heights, low[i], high[i], row, scratch)
        log_density[i], scale = constant + log_scale + math.log(total), 1 / total
        for k in range(len(row)):
            row[k] *= scale
    return log_density, shares
