"""The one bootstrap: refits, the resampling of rows, and errors that allow for bias."""

import math
from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np

from copulorpe.errors import quietly
from copulorpe.execution.progress import track
from copulorpe.numerics.arrays import Array
from copulorpe.numerics.random import Seed, generator

T = TypeVar("T")

_POISSON_CDF = np.cumsum([math.exp(-1) / math.factorial(k) for k in range(12)])


def replicate(refit: Callable[[np.random.Generator], T], count: int, rng: Seed) -> list[T]:
    """Call `refit`, which draws a sample and fits it, `count` times, without repeating the original fit's warnings."""
    rng = generator(rng)
    with quietly():
        return [refit(rng) for _ in track(range(count), "bootstrap")]


def poisson_counts(uniforms: Array) -> Array:
    """How often each row appears in a resample. Unlike a multinomial draw, it needs no view of the other rows."""
    return np.searchsorted(_POISSON_CDF, uniforms)


def error(estimate: Array, replicas: Sequence[Array] | Array, level: float | None = None) -> Array:
    """How far the replicas stray from an estimate: the distance that holds the share `level`, or the root mean square.

    It is not taken about their own mean, so it allows for bias."""
    distances = np.abs(np.asarray(replicas) - estimate)
    if level is None:
        return np.asarray(np.sqrt(np.mean(distances**2, axis=0)))
    return np.asarray(np.quantile(distances, level, axis=0, method="weibull"))
