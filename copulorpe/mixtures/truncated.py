"""Quantiles within intervals of the normal and of Student's distribution, and the intervals' probabilities."""

from functools import lru_cache

import numpy as np
from scipy.special import ndtr, ndtri, stdtr

from copulorpe.numerics.arrays import Array

# The tables below reach this normal score, whose level is about 1e-300, in so many steps.
_REACH = 37.0
_STEPS = 4096


def truncated_normal(low: Array, high: Array, levels: Array) -> tuple[Array, Array]:
    """The quantiles of a standard normal within intervals, and the intervals' probabilities."""
    # An interval in the upper tail is mirrored, since only the lower tail keeps its precision.
    side = np.where(low + high > 0, -1.0, 1.0)
    start = ndtr(side * low)
    change = ndtr(side * high) - start
    quantiles = side * ndtri(np.minimum(start + levels * change + 1e-300, 1 - 2.0**-53))
    return np.minimum(np.maximum(quantiles, low), high), np.abs(change)


def truncated_student(df: int, low: Array, high: Array, levels: Array) -> tuple[Array, Array]:
    """The same for a standard Student distribution, to about six digits and many times as fast as SciPy's."""
    scores, probabilities = truncated_normal(_normal_score(df, low), _normal_score(df, high), levels)
    rough = _read(_tables(df)[1], np.abs(scores))
    quantiles = np.copysign(np.sqrt(df * np.expm1(rough * rough / df)), scores)
    return np.minimum(np.maximum(quantiles, low), high), probabilities


def student_probability(df: int, low: Array, high: Array) -> Array:
    """The probability of each interval under a standard Student distribution."""
    side = np.where(low + high > 0, -1.0, 1.0)
    return np.abs(ndtr(_normal_score(df, side * high)) - ndtr(_normal_score(df, side * low)))


def _normal_score(df: int, t: Array) -> Array:
    """The normal score with the same level as t. It is nearly Wallace's sqrt(df log(1 + t^2 / df)), the rough score."""
    return np.copysign(_read(_tables(df)[0], np.sqrt(df * np.log1p(t * t / df))), t)


@lru_cache(maxsize=256)
def _tables(df: int) -> tuple[Array, Array]:
    """On an even grid from 0 to `_REACH`: the normal score at each rough score, and the reverse."""
    grid = np.linspace(0, _REACH, _STEPS + 1)
    exact = -ndtri(stdtr(df, -np.sqrt(df * np.expm1(grid * grid / df))))
    return exact, np.interp(grid, exact, grid)


def _read(table: Array, x: Array) -> Array:
    places = np.fmin(x, _REACH) * (_STEPS / _REACH)
    lower = np.minimum(places.astype(int), _STEPS - 1)
    start = table.take(lower)
    return start + (places - lower) * (table.take(lower + 1) - start)
