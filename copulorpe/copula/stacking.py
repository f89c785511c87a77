"""Stacking: the shares in which to average estimates, by the likelihood of rows that each did not see."""

from collections.abc import Sequence
from functools import reduce

import numpy as np

from copulorpe.numerics.arrays import Array

# Every density is raised by this many rows' worth, so that a row which all estimates miss does not decide among them.
_FLOOR_ROWS = 0.1
# Stop when the gain that is left is below this many nats.
_TOLERANCE = 0.02
_MOST_STEPS = 50


def likelihood(density: Array, mass: Array, size: float) -> float:
    """The log-likelihood of `size` rows, of which each cell or point has the share `mass`."""
    return float(size * np.vdot(mass, np.log(density + _FLOOR_ROWS / size)))


def weighted_sum(shares: Array, tables: Sequence[Array]) -> Array:
    """The tables, mixed in these shares."""
    return reduce(np.add, (share * table for share, table in zip(shares, tables)))


def stack(left_out: Array, weights: Array) -> tuple[Array, float]:
    """The shares that maximise the likelihood of an average of estimates, and that log-likelihood.

    `left_out` is each estimate's density at each point, as (estimates, points). `weights` counts each point's rows.

    The method is Newton's, on sum(mass * log(shares @ left_out)) - sum(shares), with an active set. The shares at that
    maximum add up to 1.
    """
    size = weights.sum()
    mass = weights / size
    left_out = left_out + _FLOOR_ROWS / size
    shares = np.full(len(left_out), 1 / len(left_out))
    for _ in range(_MOST_STEPS):
        ratios = left_out / (shares @ left_out)
        gradient = ratios @ mass - 1
        if size * gradient.max() < _TOLERANCE:
            break
        active = (shares > 0) | (gradient > 0)
        curvature = (ratios[active] * mass) @ ratios[active].T + np.eye(active.sum()) / size
        step = np.linalg.solve(curvature, gradient[active])
        current = shares[active]
        # The step is cut short where a share would pass 0.
        length = np.min(-current / np.minimum(step, -1e-12), where=current > 0, initial=1.0)
        moved = current + length * step
        shares[active] = np.where(moved > 1e-9, moved, 0)
        shares /= shares.sum()
    return shares, float(size * mass @ np.log(shares @ left_out))
