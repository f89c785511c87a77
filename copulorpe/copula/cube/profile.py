"""The density along one column of the cube, under each of some conditions on the others."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from copulorpe.copula.cube.chain import Chain
from copulorpe.copula.cube.simulation import relative_weights
from copulorpe.execution.threads import serial_blas, thread_map
from copulorpe.mixtures.curves import StudentCurves
from copulorpe.numerics.arrays import Array, broadcast
from copulorpe.numerics.interpolation import Stencil, locate, node_weights
from copulorpe.numerics.random import strictly_inside
from copulorpe.numerics.slices import Slices
from copulorpe.variables.axes import Categories, Circle
from copulorpe.variables.known import Points, Region, flattened, shape_of

# Conditions that are profiled at once.
_BATCH = 128
# A chain profiles every column of every row, so it settles for levels that are good to about half of this.
_CHAIN_TOLERANCE = 0.08
# The nodes along an ordered column. They are closer together toward its ends.
_LINE_NODES = np.r_[0, ndtr(1.8 * ndtri((np.arange(400) + 0.5) / 400)), 1]
_CIRCLE_NODES = 385
# The categories of a column share this many nodes, but each has two at least.
_CATEGORY_NODES = 64
# The width of a kernel over paths, in units of their own spread and before the usual fifth root of their number.
_KERNEL_WIDTH = 0.8
# A Student curve with so many degrees of freedom stands for a normal one.
_NORMAL_DF = 120


@dataclass(frozen=True, eq=False)
class Profile:
    """For each condition, the joint density of the condition and of one column, linear between nodes.

    Both fields are (conditions, nodes). The methods take a vector of arguments, and in `owners` the number of each
    argument's condition.
    """

    nodes: Array
    log_heights: Array

    @cached_property
    def _slices(self) -> Slices:
        return Slices.of(self.nodes, relative_weights(self.log_heights)[0] + 1e-200)

    def cdf(self, owners: Array, u: Array) -> tuple[Array, Array]:
        """The conditional CDF and density."""
        return self._slices.cdf(Stencil.on(owners, len(self.log_heights)), u)

    def log_heights_at(self, nodes: Array) -> Array:
        """The log of the joint density at other nodes, which are (conditions, any)."""
        heights, log_largest = relative_weights(self.log_heights)
        log_totals = log_largest + np.log(np.trapezoid(heights, self.nodes)[:, None])
        _, density = self.cdf(np.repeat(np.arange(len(nodes)), nodes.shape[1]), nodes)
        return log_totals + np.log(density.reshape(nodes.shape) + 1e-300)

    def mean(self, owners: Array, low: Array, high: Array) -> Array:
        """The mean conditional density over intervals, which may be points."""
        mass = self.cdf(owners, high)[0] - self.cdf(owners, low)[0]
        at_middle = self.cdf(owners, (low + high) / 2)[1]
        # A smaller difference of levels has lost its digits.
        return np.where(mass > 1e-10, mass / np.maximum(high - low, 1e-300), at_middle)

    def ppf(self, owners: Array, level: Array) -> Array:
        return self._slices.ppf(Stencil.on(owners, len(self.log_heights)), level)


@dataclass(frozen=True, eq=False)
class Section:
    """A profile whose nodes are not yet chosen, so that several can be added up on common nodes.

    Attributes
    ----------
    nodes : ndarray of shape (conditions, any)
        Places at which this section has detail.
    log_heights : callable
        Takes nodes of shape (conditions, nodes), and gives the log of the joint density there.
    """

    nodes: Array
    log_heights: Callable[[Array], Array]


def tabulated_nodes(axis: Categories | Circle) -> Array:
    """Nodes that go evenly round a circle, or that lie within each category and reach almost to its ends."""
    if isinstance(axis, Circle):
        return np.linspace(0, 1, _CIRCLE_NODES)
    across = np.linspace(1e-6, 1 - 1e-6, max(2, _CATEGORY_NODES // len(axis)))
    return (axis.edges[:-1, None] + across * np.diff(axis.edges)[:, None]).ravel()


def fixed_nodes(axis: Categories | Circle | None, *, is_step: bool) -> Array:
    """Nodes that suit any density along a column. None is an ordered axis."""
    if axis is None:
        return _LINE_NODES
    if isinstance(axis, Circle) or is_step:
        return tabulated_nodes(axis)
    return np.union1d(_LINE_NODES, tabulated_nodes(axis))


def section_from_paths(u: Array, log_weights: Array, *, is_binned: bool) -> Section:
    """Estimate a section from the values u of its column on weighted paths. Both arrays are (conditions, paths)."""
    weights, log_scale = relative_weights(log_weights)
    estimate = partial(_binned_density if is_binned else _kernel_density, u, weights / weights.shape[1])
    return Section(np.zeros((len(u), 0)), lambda nodes: log_scale + np.log(estimate(nodes) + 1e-300))


def _kernel_density(u: Array, weights: Array, nodes: Array) -> Array:
    """A kernel estimate in normal scores. The paths are drawn toward their mean, so that it keeps their variance."""
    scores = ndtri(strictly_inside(u))
    shares = weights / weights.sum(axis=1, keepdims=True)
    mean = np.vecdot(shares, scores)[:, None]
    spread = np.sqrt(np.vecdot(shares, (scores - mean) ** 2))[:, None] + 1e-3
    effective_size = 1 / np.vecdot(shares, shares)[:, None]
    bandwidth = _KERNEL_WIDTH * effective_size**-0.2
    centres = mean + (scores - mean) * np.sqrt(1 - bandwidth**2)
    kernels = StudentCurves(weights, centres, np.broadcast_to(bandwidth * spread, scores.shape), _NORMAL_DF)
    node_scores = ndtri(strictly_inside(nodes))
    return kernels.density(node_scores) * np.exp(node_scores**2 / 2) * math.sqrt(2 * math.pi)


def _binned_density(u: Array, weights: Array, nodes: Array) -> Array:
    """Linear binning, which keeps categories apart. All the conditions have the same nodes."""
    stencil = locate([nodes[0]], [u.ravel()], u.size)
    row_starts = nodes.shape[1] * np.repeat(np.arange(len(u)), u.shape[1])
    sums = np.bincount((stencil.index + row_starts).ravel(), (stencil.share * weights.ravel()).ravel(), nodes.size)
    return sums.reshape(nodes.shape) / node_weights(nodes[0])


def read_profiles(
    profile: Callable[[Region, int], Profile], region: Region, column: int, read: Callable[..., Any], *arguments: Array
) -> Array:
    """Profile a column under each condition of the region, batch by batch, and `read` each at its own arguments.

    The region's ends and the arguments broadcast. `read` takes what a method of `Profile` takes. It returns one
    or two vectors, which lie along the first axis of the result.
    """
    shape = shape_of(region) or (1,)
    conditions = math.prod(shape)
    region = flattened(region, shape)
    owners, *values = broadcast(np.arange(conditions).reshape(shape), *arguments)
    result = np.empty((2, *owners.shape))
    if not owners.size:
        return result
    owners = owners.ravel()
    values = [value.ravel() for value in values]
    by_owner = np.argsort(owners, kind="stable")
    firsts = np.arange(0, conditions, _BATCH)
    arguments_of_batches = np.split(by_owner, np.searchsorted(owners[by_owner], firsts[1:]))

    def fill(job: tuple[int, Array]) -> None:
        first, places = job
        profiles = profile([span and span[first : first + _BATCH] for span in region], column)
        result.reshape(2, -1)[:, places] = read(profiles, owners[places] - first, *(value[places] for value in values))

    with serial_blas():
        list(thread_map(fill, list(zip(firsts.tolist(), arguments_of_batches)), "conditioning"))
    return result


class ProfileChain(Chain):
    """The chain of a density that has none in closed form: each column's profile, given the columns before it."""

    def __init__(self, profile: Callable[..., Profile], order: tuple[int, ...]) -> None:
        self.profile = partial(profile, tolerance=_CHAIN_TOLERANCE)
        self.order = order
        self.fixed: list[Array] = []

    def cdf(self, u: Array) -> tuple[Array, Array]:
        if not self.fixed:
            return u, np.ones(())
        level, density = self._read(Profile.cdf, u)
        return level, density

    def ppf(self, level: Array) -> Array:
        return self._read(Profile.ppf, level)[0] if self.fixed else level

    def fix(self, u: Array) -> None:
        self.fixed.append(u)

    def _read(self, method: Callable[..., Any], argument: Array) -> Array:
        known = dict(zip(self.order, map(Points, self.fixed)))
        region = [known.get(column) for column in range(len(self.order))]
        return read_profiles(self.profile, region, self.order[len(known)], method, argument)
