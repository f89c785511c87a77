"""Random numbers that never touch the global state."""

from collections.abc import Sequence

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
