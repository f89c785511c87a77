"""The interval of an estimate, from its replicates."""

from copulorpe.distributions.bootstrap import error
from copulorpe.numerics.arrays import Array


def interval(estimate: Array, replicas: Array, level: float, widening: float = 1.0) -> tuple[Array, Array]:
    reach = widening * error(estimate, replicas, level)
    return estimate - reach, estimate + reach
