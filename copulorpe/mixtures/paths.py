"""Drawing the hidden columns of rows from a mixture, one after another, with importance weights for intervals.

This is the simulator of Geweke, Hajivassiliou and Keane, after a choice of component and of the Student's scale.
"""

import math

import numpy as np

from copulorpe.mixtures.cells import Cells, quantile_in_cells, touched
from copulorpe.mixtures.forms import FAST
from copulorpe.numerics.arrays import LEAF, Array, compiled
from copulorpe.numerics.normal import normal_cdf, normal_quantile

# Stands for no bound, so that compiled loops need not allow for infinities.
UNBOUNDED = 1e30


@compiled(fastmath=FAST)
def truncated_normal(low: float, high: float, level: float) -> tuple[float, float]:
    """The quantile of a standard normal within an interval, and the interval's probability."""
    if low < -40 and high > 40:
        return normal_quantile(level), 1.0
    # The lower tail keeps its precision, and the upper does not.
    side = -1.0 if low + high > 0 else 1.0
    near, far = normal_cdf(side * low), normal_cdf(side * high)
    return min(max(side * normal_quantile(near + level * (far - near)), low), high), abs(far - near)


@compiled(fastmath=True)
def box_guesses(forms: Array, boxed: Array, variance: Array, x: Array, low: Array, high: Array) -> Array:
    """Roughly, each component's probability of one row's intervals: enough to choose components by.

    Each column is taken at its likeliest place in its interval, under a Student curve of 8 degrees of freedom.
    """
    count = forms.shape[2]
    guess, places = np.ones(count), np.empty((len(boxed), count))
    for step, j in enumerate(boxed):
        centre = places[step]
        centre[:] = 0
        for i in range(len(x)):
            if x[i] != 0:
                for k in range(count):
                    centre[k] -= forms[j, i, k] * x[i]
        for earlier in range(step):
            for k in range(count):
                centre[k] -= forms[j, boxed[earlier], k] * places[earlier, k]
        for k in range(count):
            mean, width = centre[k] / forms[j, j, k], 8 * variance[k] / forms[j, j, k]
            guess[k] *= abs(_student_cdf(high[j] - mean, width) - _student_cdf(low[j] - mean, width)) + 1e-15
            centre[k] = min(max(mean, low[j]), high[j])
    return guess


@compiled(fastmath=True, inline="always")
def _student_cdf(offset: float, width: float) -> float:
    sine = offset / math.sqrt(width + offset * offset)
    square = 1 - sine * sine
    return sine * (0.5 + square * (0.25 + square * (0.1875 + square * 0.15625)))


@compiled(fastmath=FAST)
def walk(
    forms: Array,
    by_component: Array,
    steps: Array,
    boxed: int,
    freedom: int,
    spreads: Array,
    shares: Array,
    x: Array,
    low: Array,
    high: Array,
    uniforms: Array,
) -> tuple[Array, Array, Array, Array]:
    """Draw the columns `steps`, of which the first `boxed` lie in intervals and the rest are free.

    `x` holds the points, zeros and a last 1. Returns, by row
    and path: the component, the weight, the completed x, and its spread. The weights' mean is the
    probability of the intervals, given the points.
    """
    (rows, size), paths = x.shape, uniforms.shape[1]
    chosen, weight = np.empty((rows, paths), np.int64), np.empty((rows, paths))
    full, reached = np.empty((rows, paths, size)), np.empty((rows, paths))
    for row in range(rows):
        guess = box_guesses(forms, steps[:boxed], np.abs(spreads[row]) / freedom, x[row], low[row], high[row])
        below, known = np.cumsum(shares[row] * guess), (spreads[row], x[row], low[row], high[row])
        found = (chosen[row], weight[row], full[row], reached[row])
        _walk_row(by_component, steps, freedom, below, guess, known, uniforms[row % len(uniforms)], found)
    return chosen, weight, full, reached


@compiled(fastmath=FAST, **LEAF)
def _walk_row(
    by_component: Array,
    steps: Array,
    freedom: int,
    below: Array,
    guess: Array,
    known: tuple[Array, ...],
    levels: Array,
    found: tuple[Array, ...],
) -> None:
    (spreads, x, low, high), (chosen, weight, full, reached) = known, found
    for path in range(len(levels)):
        k, remaining, wanted = 0, len(below), levels[path, 0] * below[-1]
        while remaining > 1:
            half = remaining // 2
            k, remaining = k + half * (below[k + half - 1] < wanted), remaining - half
        point, total, share = full[path], abs(spreads[k]), below[-1] / guess[k]
        for i in range(len(x)):
            point[i] = x[i]
        scale = math.sqrt(total / _chi_square(freedom, levels[path, 1]))
        for j in steps:
            regression, mean = by_component[k, j], 0.0
            for i in range(len(x)):
                mean -= regression[i] * point[i]
            mean, width = mean / regression[j], scale / math.sqrt(regression[j])
            score, mass = truncated_normal((low[j] - mean) / width, (high[j] - mean) / width, levels[path, 2 + j])
            point[j], share, total = mean + width * score, share * mass, total + (scale * score) ** 2
        chosen[path], weight[path], reached[path] = k, share, total


@compiled(fastmath=FAST)
def _chi_square(df: float, level: float) -> float:
    """Wilson and Hilferty's quantile, whose level is off by under 0.001 from 8 degrees of freedom up."""
    variance = 2 / (9 * df)
    return df * max(1 - variance + math.sqrt(variance) * normal_quantile(level), 0.05) ** 3


@compiled(**LEAF)
def draw_tables(cells: Cells, tables: Array, chosen: Array, low: Array, high: Array, uniforms: Array, u: Array) -> None:
    """Fill u, by row and path, with the values of the tabulated axes for the components `chosen`."""
    for row in range(len(chosen)):
        levels = uniforms[row % len(uniforms)]
        for axis in range(low.shape[1]):
            bottom, top = low[row, axis], high[row, axis]
            first, last = touched(cells, axis, bottom, top)
            is_flat = not top > bottom or (last == first + 1 and cells.following[first] == first)
            for path in range(chosen.shape[1]):
                level = levels[path, levels.shape[1] - low.shape[1] + axis]
                u[row, path, axis] = (
                    bottom + level * (top - bottom)
                    if is_flat
                    else quantile_in_cells(cells, tables[chosen[row, path]], first, last, bottom, top, level)
                )
