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
    """Refit `count` times, without repeating the warnings of the original fit.

    Parameters
    ----------
    refit : callable
        Draws a sample with the generator that it is given, and fits it.
    count : int
        The number of refits.
    rng : int or numpy.random.Generator or None
        The seed.

    Returns
    -------
    list
        What each refit returned.
    """
    rng = generator(rng)
    with quietly():
        return [refit(rng) for _ in track(range(count), "bootstrap")]


def poisson_counts(uniforms: Array) -> Array:
    """How often each row appears in a resample. Unlike a multinomial draw, it needs no view of the other rows."""
    return np.searchsorted(_POISSON_CDF, uniforms)


def error(estimate: Array, replicas: Sequence[Array], level: float | None = None) -> Array:
    """How far the replicas stray from an estimate. It is not taken about their own mean, so it allows for bias.

    Parameters
    ----------
    estimate : ndarray
        The result of the original fit.
    replicas : sequence of ndarray
        The results of the refits.
    level : float, optional
        The share of the replicas that the distance is to hold. By default it is the root mean square.

    Returns
    -------
    ndarray
    """
    distances = np.abs(np.asarray(replicas) - estimate)
    if level is None:
        return np.asarray(np.sqrt(np.mean(distances**2, axis=0)))
    return np.asarray(np.quantile(distances, level, axis=0, method="weibull"))
