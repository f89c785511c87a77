"""The shares in which to mix estimates, by the likelihood of rows that each did not see."""

import numpy as np

from copulorpe.numerics.arrays import Array


def floored(density: Array, size: float) -> Array:
    """A row that every estimate misses must not decide among them."""
    return density + 0.1 / size


def likelihood(density: Array, mass: Array, size: float) -> float:
    """The log-likelihood of `size` rows, of which each cell or point has the share `mass`."""
    return float(size * mass[mass != 0] @ np.log(floored(density[mass != 0], size)))


def stack(left_out: Array, mass: Array, size: float) -> tuple[Array, float]:
    """The best shares for estimates given as rows of `left_out`, and the log-likelihood that they reach."""
    shares = np.full(len(left_out), 1 / len(left_out))
    left_out = floored(left_out, size)
    for _ in range(50):
        scores = left_out / (shares @ left_out)
        gradient, active = scores @ mass - 1, shares > 0
        active |= gradient > 0
        if size * gradient.max() < 0.02:
            break
        # Newton's step on sum(mass * log(mixture)) - sum(shares), whose maximum has shares that add up to 1.
        curvature = (scores[active] * mass) @ scores[active].T + np.eye(active.sum()) / size
        step = np.linalg.solve(curvature, gradient[active])
        current = shares[active]
        reach = np.min(-current / np.minimum(step, -1e-12), where=current > 0, initial=1.0)
        shares[active] = np.where(current + reach * step > 1e-9, current + reach * step, 0)
        shares /= shares.sum()
    return shares, float(size * mass @ np.log(shares @ left_out))
