"""Random numbers that never touch the global state."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from copulorpe.errors import InputError
from copulorpe.numerics.arrays import Array

Seed = int | np.integer | Sequence[int] | Array | np.random.SeedSequence | np.random.Generator | None


def generator(rng: Seed) -> np.random.Generator:
    try:
        return np.random.default_rng(rng)
    except (TypeError, ValueError):
        raise InputError(f"rng is {rng!r}; give a seed of 0 or more, or a NumPy Generator") from None


def strictly_inside(u: Array) -> Array:
    """Levels moved off 0 and 1, whose quantiles could be infinite."""
    return u.clip(2.0**-54, 1 - 2.0**-53)


def open_uniforms(rng: Seed, shape: int | tuple[int, ...]) -> Array:
    return strictly_inside(generator(rng).random(shape))


@lru_cache(maxsize=16)
def sobol_points(dimension: int, points: int, replicates: int) -> Array:
    """Independently scrambled sets of Sobol points, one after another. They are seeded, so that integrals repeat."""
    from scipy.stats import qmc

    return strictly_inside(np.concatenate([qmc.Sobol(dimension, rng=k).random(points) for k in range(replicates)]))


def hashed_uniforms(seed: int, columns: Sequence[Array], *, repeats_differ: bool = True) -> Array:
    """A uniform number for each row, from a hash of its values, so that neither order nor chunking matters."""
    state = _scramble(np.full(len(columns[0]), seed, np.uint64))
    for column in columns:
        state = _scramble(state + np.where(np.isnan(column), np.nan, column + 0.0).view(np.uint64))
    if repeats_differ:
        order = np.argsort(state, kind="stable")
        state[order] += (np.arange(len(state)) - np.searchsorted(state[order], state[order])).astype(np.uint64)
    return strictly_inside(_scramble(state) / 2.0**64)


def _scramble(state: Array) -> Array:
    """The output function of SplitMix64."""
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
        state = (state ^ (state >> np.uint64(shift))) * np.uint64(factor)
    return state
