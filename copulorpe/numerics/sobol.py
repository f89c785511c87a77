"""Seeded quasi-random points, so that integrals by simulation repeat."""

from functools import lru_cache

import numpy as np

from copulorpe.numerics.arrays import Array
from copulorpe.numerics.random import strictly_inside


@lru_cache(maxsize=16)
def sobol_points(dimension: int, points: int, replicates: int) -> Array:
    """Independently scrambled sets of Sobol points, one after another."""
    from scipy.stats import qmc

    return strictly_inside(np.concatenate([qmc.Sobol(dimension, rng=k).random(points) for k in range(replicates)]))
