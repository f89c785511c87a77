"""The density along one column of the cube, under each of some conditions on the others."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from copulorpe.execution.threads import serial_blas, thread_map
from copulorpe.numerics.arrays import Array, broadcast, common_shape, compiled, flat, trapezoid_fraction
from copulorpe.variables.known import Region

# Conditions that are profiled at once.
_BATCH = 128


@dataclass(frozen=True, eq=False)
class Profile:
    """For each condition a row of `nodes`, between which the density is linear, and its logs there.

    The density is that of the column and the condition together. Methods take a vector of arguments, and the
    number of each one's condition.
    """

    nodes: Array
    log_heights: Array

    @cached_property
    def _table(self) -> tuple[Array, Array, Array]:
        """The nodes, and the heights and their running integral once normalised."""
        top = np.maximum(self.log_heights.max(axis=1, keepdims=True), -1e300)
        nodes, heights = np.ascontiguousarray(self.nodes), np.exp(self.log_heights - top) + 1e-300
        below = np.zeros(heights.shape)
        np.cumsum((heights[:, 1:] + heights[:, :-1]) * np.diff(nodes) / 2, axis=1, out=below[:, 1:])
        return nodes, heights / below[:, -1:], below / below[:, -1:]

    def cdf(self, owners: Array, u: Array) -> tuple[Array, Array]:
        """The conditional CDF and density."""
        return _forward(*self._table, owners.astype(np.int64), flat(u))

    def mean(self, owners: Array, low: Array, high: Array) -> Array:
        """The mean conditional density over intervals, which may be points."""
        mass, middle = self.cdf(owners, high)[0] - self.cdf(owners, low)[0], self.cdf(owners, (low + high) / 2)[1]
        # A smaller difference of levels has lost its digits.
        return np.where(mass > 1e-10, mass / np.maximum(high - low, 1e-300), middle)

    def ppf(self, owners: Array, level: Array) -> Array:
        return _inverse(*self._table, owners.astype(np.int64), flat(level))


def read_profiles(
    profile: Callable[[Region, int], Profile], region: Region, column: int, read: Callable[..., Any], *arguments: Array
) -> Array:
    """Profile a column under each condition of the region, batch by batch, and `read` each at its own arguments.

    The region's ends and the arguments broadcast. `read` takes what a method of `Profile` takes, and returns one
    or two vectors, which lie along the first axis of the result.
    """
    shape = common_shape([np.empty(1), *(end for span in region if span for end in (span.low, span.high))])
    region = [span and span.map(lambda end: np.broadcast_to(end, shape).ravel()) for span in region]
    owners, *values = broadcast(np.arange(np.prod(shape)).reshape(shape), *arguments)
    result, order = np.empty((2, *owners.shape)), np.argsort(owners, axis=None, kind="stable")
    owners, values = owners.ravel(), [value.ravel() for value in values]
    firsts = np.arange(0, np.prod(shape) * bool(len(owners)), _BATCH)

    def fill(job: tuple[int, Array]) -> None:
        first, batch = job
        profiles = profile([span and span[first : first + _BATCH] for span in region], column)
        result.reshape(2, -1)[:, batch] = read(profiles, owners[batch] - first, *(value[batch] for value in values))

    with serial_blas():
        batches = np.split(order, np.searchsorted(owners[order], firsts[1:]))
        list(thread_map(fill, list(zip(firsts.tolist(), batches)), "conditioning"))
    return result


@compiled
def _forward(nodes: Array, heights: Array, below: Array, owners: Array, u: Array) -> tuple[Array, Array]:
    level, density = np.empty(len(u)), np.empty(len(u))
    for i, row in enumerate(owners):
        k = min(max(np.searchsorted(nodes[row], u[i], "right") - 1, 0), nodes.shape[1] - 2)
        width = nodes[row, k + 1] - nodes[row, k]
        step = min(max(u[i] - nodes[row, k], 0.0), width)
        density[i] = heights[row, k] + (heights[row, k + 1] - heights[row, k]) * step / max(width, 1e-300)
        level[i] = min(below[row, k] + step * (heights[row, k] + density[i]) / 2, 1.0)
    return level, density


@compiled
def _inverse(nodes: Array, heights: Array, below: Array, owners: Array, level: Array) -> Array:
    u = np.empty(len(level))
    for i, row in enumerate(owners):
        k = min(max(np.searchsorted(below[row], level[i], "right") - 1, 0), nodes.shape[1] - 2)
        share = min((level[i] - below[row, k]) / max(below[row, k + 1] - below[row, k], 1e-300), 1.0)
        across = trapezoid_fraction(heights[row, k], heights[row, k + 1], share)
        u[i] = nodes[row, k] + across * (nodes[row, k + 1] - nodes[row, k])
    return u
