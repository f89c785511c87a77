"""One column given others, by tabulating the copula density along that column for each condition.

Each function takes the model, the region of the cube that the conditions stand for, and the place of the wanted
column. The region's ends have at least one axis, and broadcast against one another and against the argument.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import ndtr

from copulorpe.copula.lattice import stretched_lattice
from copulorpe.copula.multivariate import DENSITY_TOLERANCE, warn_if_rough
from copulorpe.numerics.arrays import Array, broadcast, common_shape, midpoints
from copulorpe.numerics.interpolation import Slices
from copulorpe.variables.known import Points, Region

_NODES = 400
_CONDITIONS_A_BATCH = 256


def cdf(model: Any, region: Region, column: int, u: Array) -> Array:
    """The conditional probability that the column's level is at most `u`."""
    return _by_condition(model, region, column, u, lambda slices, owners, u: slices.forward_in(owners, u)[0])


def ppf(model: Any, region: Region, column: int, q: Array) -> Array:
    """The level, on [0, 1], at which `cdf` reaches `q`."""
    return _by_condition(model, region, column, q, lambda slices, owners, q: slices.inverse_in(owners, q))


def moments(model: Any, region: Region, column: int) -> tuple[Array, Array]:
    """The conditional mean and standard deviation of the column's values."""
    scores = np.linspace(-7, 7, 2001)
    x, edges = model.from_unit(column, ndtr(midpoints(scores))), ndtr(scores)

    def moment(slices: Slices, owners: Array, spread: Array) -> Array:
        below = slices.forward_in(np.repeat(owners, len(edges)), np.tile(edges, len(owners)))[0]
        mass = np.diff(below.reshape(len(owners), -1), axis=1)
        mass /= mass.sum(axis=1, keepdims=True)
        return np.where(spread, np.sqrt(np.sum(mass * (x - (mass @ x)[:, None]) ** 2, axis=1)), mass @ x)

    both = _by_condition(model, [span and span[..., None] for span in region], column, np.arange(2), moment)
    return both[..., 0], both[..., 1]


def _by_condition(
    model: Any, region: Region, column: int, arguments: Array, read: Callable[[Slices, Array, Array], Array]
) -> Array:
    """Apply `read` to the tables, the number of each argument's table, and the arguments."""
    shape = common_shape(end for span in region if span for end in (span.low, span.high))
    count = int(np.prod(shape))
    region = [span and span.map(lambda end: np.broadcast_to(end, shape).ravel()) for span in region]
    owners, arguments = broadcast(np.arange(count).reshape(shape), arguments)
    result = np.empty(owners.shape)
    owners, arguments = owners.ravel(), arguments.ravel()
    order = np.argsort(owners, kind="stable")
    firsts = np.arange(0, count, _CONDITIONS_A_BATCH)
    # Any subset of a tensor is linear between its own nodes, so those make the table exact.
    nodes = getattr(model.copula, "nodes", stretched_lattice(_NODES, 1.8).nodes)
    for first, batch in zip(firsts, np.split(order, np.searchsorted(owners[order], firsts[1:]))):
        rows = (slice(first, first + _CONDITIONS_A_BATCH), None)
        along = [Points(nodes) if k == column else span and span[rows] for k, span in enumerate(region)]
        log_density, error = model.log_mean(along, DENSITY_TOLERANCE)
        log_density = log_density + np.zeros((min(_CONDITIONS_A_BATCH, count - int(first)), len(nodes)))
        heights = np.exp(log_density - log_density.max(axis=1, keepdims=True))
        warn_if_rough(np.average(error + 0 * heights, axis=1, weights=heights * np.gradient(nodes)))
        if len(batch):
            result.flat[batch] = read(Slices.of(nodes, heights), owners[batch] - first, arguments[batch])
    return result
