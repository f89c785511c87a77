"""The density along one column of the cube, under each of some conditions on the others."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from copulorpe.copula.cube.simulation import scaled
from copulorpe.execution.threads import serial_blas, thread_map
from copulorpe.numerics.arrays import Array, broadcast
from copulorpe.numerics.interpolation import Stencil
from copulorpe.numerics.slices import Slices
from copulorpe.variables.known import Region, flattened, shape_of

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
    def _slices(self) -> Slices:
        return Slices.of(self.nodes, scaled(self.log_heights)[0] + 1e-200)

    def cdf(self, owners: Array, u: Array) -> tuple[Array, Array]:
        """The conditional CDF and density."""
        return self._slices.cdf(Stencil.on(owners, len(self.log_heights)), u)

    def mean(self, owners: Array, low: Array, high: Array) -> Array:
        """The mean conditional density over intervals, which may be points."""
        mass, middle = self.cdf(owners, high)[0] - self.cdf(owners, low)[0], self.cdf(owners, (low + high) / 2)[1]
        # A smaller difference of levels has lost its digits.
        return np.where(mass > 1e-10, mass / np.maximum(high - low, 1e-300), middle)

    def ppf(self, owners: Array, level: Array) -> Array:
        return self._slices.ppf(Stencil.on(owners, len(self.log_heights)), level)


def read_profiles(
    profile: Callable[[Region, int], Profile], region: Region, column: int, read: Callable[..., Any], *arguments: Array
) -> Array:
    """Profile a column under each condition of the region, batch by batch, and `read` each at its own arguments.

    The region's ends and the arguments broadcast. `read` takes what a method of `Profile` takes, and returns one
    or two vectors, which lie along the first axis of the result.
    """
    shape = shape_of(region) or (1,)
    region = flattened(region, shape)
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
