"""The shares in which to mix estimates, by the likelihood of rows that each did not see."""

from collections.abc import Sequence
from functools import reduce

import numpy as np

from copulorpe.numerics.arrays import Array

_FLOOR_ROWS = 0.1
# The search for shares ends when fewer nats than this are left to gain.
_TOLERANCE, _MAX_STEPS = 0.02, 50


def _floored(density: Array, size: float) -> Array:
    """A row that every estimate misses must not decide among them."""
    return density + _FLOOR_ROWS / size


def likelihood(density: Array, mass: Array, size: float) -> float:
    """The log-likelihood of `size` rows, of which each cell or point has the share `mass`."""
    return float(size * np.vdot(mass, np.log(_floored(density, size))))


def weighted_sum(shares: Array, tables: Sequence[Array]) -> Array:
    """The tables, mixed in these shares."""
    return reduce(np.add, (share * table for share, table in zip(shares, tables)))


def stack(left_out: Array, weights: Array) -> tuple[Array, float]:
    """The best shares for estimates given as rows of `left_out`, and the log-likelihood that they reach.

    `weights` counts the rows that each column of `left_out` stands for.
    """
    size, shares = weights.sum(), np.full(len(left_out), 1 / len(left_out))
    left_out, mass = _floored(left_out, size), weights / size
    for _ in range(_MAX_STEPS):
        scores = left_out / (shares @ left_out)
        gradient, active = scores @ mass - 1, shares > 0
        active |= gradient > 0
        if size * gradient.max() < _TOLERANCE:
            break
        # Newton's step on sum(mass * log(mixture)) - sum(shares), whose maximum has shares that add up to 1.
        curvature = (scores[active] * mass) @ scores[active].T + np.eye(active.sum()) / size
        step = np.linalg.solve(curvature, gradient[active])
        current = shares[active]
        reach = np.min(-current / np.minimum(step, -1e-12), where=current > 0, initial=1.0)
        shares[active] = np.where(current + reach * step > 1e-9, current + reach * step, 0)
        shares /= shares.sum()
    return shares, float(size * mass @ np.log(shares @ left_out))
