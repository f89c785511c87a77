"""One column given others, by tabulating the copula density along that column for each condition.

Each function takes the model, the places of the given columns and of the wanted one, and their values.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy.special import ndtr

from copulorpe.copula.lattice import stretched_lattice
from copulorpe.copula.multivariate import DENSITY_TOLERANCE, warn_if_rough
from copulorpe.numerics.arrays import Array, broadcast, midpoints
from copulorpe.numerics.interpolation import Slices
from copulorpe.variables.known import Points

_NODES = 400
_CONDITIONS_A_BATCH = 256


def cdf(model: Any, given: Sequence[int], wanted: Sequence[int], columns: Sequence[Array]) -> Array:
    def levels(slices: Slices, owners: Array, x: Array) -> Array:
        return slices.forward_in(owners, model.to_unit(wanted[0], x)[1].high)[0]

    return _by_condition(model, given, wanted[0], columns, levels)


def ppf(model: Any, given: Sequence[int], wanted: Sequence[int], columns: Sequence[Array]) -> Array:
    def quantiles(slices: Slices, owners: Array, q: Array) -> Array:
        return model.from_unit(wanted[0], np.where((q > 0) & (q < 1), slices.inverse_in(owners, q), q))

    q = np.where((columns[-1] >= 0) & (columns[-1] <= 1), columns[-1], np.nan)
    return _by_condition(model, given, wanted[0], [*columns[:-1], q], quantiles)


def mean(model: Any, given: Sequence[int], wanted: Sequence[int], columns: Sequence[Array]) -> Array:
    return _moment(model, given, wanted[0], columns, spread=False)


def std(model: Any, given: Sequence[int], wanted: Sequence[int], columns: Sequence[Array]) -> Array:
    return _moment(model, given, wanted[0], columns, spread=True)


def _moment(model: Any, given: Sequence[int], column: int, columns: Sequence[Array], *, spread: bool) -> Array:
    scores = np.linspace(-7, 7, 2001)
    x, edges = model.from_unit(column, ndtr(midpoints(scores))), ndtr(scores)

    def moments(slices: Slices, owners: Array, _: Array) -> Array:
        below = slices.forward_in(np.repeat(owners, len(edges)), np.tile(edges, len(owners)))[0]
        mass = np.diff(below.reshape(len(owners), -1), axis=1)
        mass /= mass.sum(axis=1, keepdims=True)
        return np.sqrt(np.sum(mass * (x - (mass @ x)[:, None]) ** 2, axis=1)) if spread else mass @ x

    return _by_condition(model, given, column, [*columns, np.zeros(())], moments)


def _by_condition(
    model: Any,
    given: Sequence[int],
    column: int,
    columns: Sequence[Array],
    read: Callable[[Slices, Array, Array], Array],
) -> Array:
    """Apply `read` to the tables, the number of each argument's table, and the arguments (the last column)."""
    conditions = broadcast(*columns[:-1])
    logs, region = model.on_cube(given, [x.ravel() for x in conditions])
    owners, arguments = broadcast(np.arange(conditions[0].size).reshape(conditions[0].shape), columns[-1])
    result = np.full(owners.shape, np.nan)
    valid = np.flatnonzero(np.isfinite(sum(logs))[owners] & ~np.isnan(arguments))
    owners, arguments = owners.ravel(), arguments.ravel()
    valid = valid[np.argsort(owners[valid], kind="stable")]
    firsts = np.arange(0, conditions[0].size, _CONDITIONS_A_BATCH)
    # Any subset of a tensor is linear between its own nodes, so those make the table exact.
    nodes = getattr(model.copula, "nodes", stretched_lattice(_NODES, 1.8).nodes)
    for first, batch in zip(firsts, np.split(valid, np.searchsorted(owners[valid], firsts[1:]))):
        rows = (slice(first, first + _CONDITIONS_A_BATCH), None)
        along = [
            Points(nodes) if k == column else None if span is None else span[rows] for k, span in enumerate(region)
        ]
        log_density, error = model.log_mean(along, DENSITY_TOLERANCE)
        log_density = log_density + np.zeros((len(logs[0][rows]), len(nodes)))
        heights = np.exp(log_density - log_density.max(axis=1, keepdims=True))
        warn_if_rough(np.average(error + 0 * heights, axis=1, weights=heights * np.gradient(nodes)))
        if len(batch):
            result.flat[batch] = read(Slices.of(nodes, heights), owners[batch] - first, arguments[batch])
    return result
