"""The paper's formula as it stands: unbinned and unclipped. The reference for the binned path."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from copulorpe.errors import InputError
from copulorpe.frames.aliases import TableLike
from copulorpe.frames.columns import as_floats, has_names, named_columns
from copulorpe.frames.labelled import point_columns
from copulorpe.numerics.arrays import Array, broadcast
from copulorpe.smoothing.kernels import Boundary, Kernel, fold_into, local_weight, reach
from copulorpe.smoothing.options import Basis, Smoothing, smoothing_options
from copulorpe.smoothing.polynomials import gauss_rule, nodes_needed, stieltjes
from copulorpe.variables.support import Interval, Support, as_interval, refuse_outside

_WORKING_CELLS = 1 << 21


def lorpe(
    x: TableLike,
    at: TableLike,
    *,
    bandwidth: float | Sequence[float],
    degree: float | Sequence[float] | None = None,
    kernel: Kernel = "quadweight",
    support: Support | Sequence[Support] = None,
    weights: ArrayLike | None = None,
    boundary: Boundary = "truncate",
    basis: Basis = "tensor",
    taper: Sequence[float] | None = None,
) -> Array:
    """The LOrPE estimate by the paper's formula, unbinned and unclipped. It may be negative.

    The cost is n * m * degree for each axis: `fit_marginal` and `fit_copula` are the fast way.

    Parameters
    ----------
    x : array_like or table
        The sample: n values, or n rows of d columns.
    at : array_like or table
        The points at which to estimate: m values, or m rows of d columns.
    bandwidth : float or sequence of float
        The half-width of a compact kernel, or the standard deviation of the Gaussian, for all axes or for each.
    degree : float or sequence of float, optional
        The degree of the polynomials, from 0 to 42 and perhaps fractional. Give this or `taper`.
    kernel : str, default "quadweight"
        "quadweight", "triweight", "biweight", "epanechnikov", "uniform" or "gaussian".
    support : tuple or sequence of tuple, optional
        The bounds ``(low, high)``, with None for an open side, for all axes or for each.
    weights : array_like, optional
        A weight for each row.
    boundary : {"truncate", "fold"}, default "truncate"
        Whether the weight function is cut at a bound, or reflected there.
    basis : {"tensor", "total"}, default "tensor"
        Whether `degree` limits the degree on each axis, or their sum.
    taper : sequence of float, optional
        In place of `degree`, a factor for each degree from 0 up.

    Returns
    -------
    ndarray
        The estimate at each point.

    Examples
    --------
    >>> import copulorpe as cl
    >>> cl.lorpe([0.1, 0.2, 0.6], [0.0, 1.0], bandwidth=float("inf"), degree=1, support=(0, 1)).round(6)
    array([ 2.2, -0.2])
    """
    if has_names(x):
        names = list(named_columns(x))
        x, at = (np.stack(broadcast(*map(as_floats, point_columns(table, names))), axis=-1) for table in (x, at))
    sample, points = as_floats(x), as_floats(at)
    if sample.ndim not in (1, 2) or not sample.size or not np.isfinite(sample).all():
        raise InputError("x must hold n finite values, or be an (n, d) array of them, with n at least 1")
    if sample.ndim == 1:
        sample, points = sample[:, None], points[..., None]
    dimension = sample.shape[1]
    if points.shape[-1:] != (dimension,):
        raise InputError(f"`at` has shape {points.shape}; give {dimension} values a row, as in x")
    options = smoothing_options(
        dimension,
        bandwidth=bandwidth,
        degree=degree,
        kernel=kernel,
        boundary=boundary,
        basis=basis,
        taper=taper,
    )
    supports = _supports(support, dimension)
    for j, (low, high) in enumerate(supports):
        refuse_outside(int(np.sum((sample[:, j] < low) | (sample[:, j] > high))), (low, high), f"x{j}")
    share = _shares(weights, len(sample))

    rows = points.reshape(-1, dimension)
    lows, highs = np.transpose(supports)
    inside = np.flatnonzero(((lows <= rows) & (rows <= highs) & np.isfinite(rows)).all(axis=1))
    estimate = np.where(np.isnan(rows).any(axis=1), np.nan, 0.0)
    work = len(inside) * (len(sample) + 300) * (1 + max(options.degree or [0]))
    for batch in np.array_split(inside, 1 + min(len(inside), int(work // _WORKING_CELLS))):
        estimate[batch] = _kernel_matrix(sample, rows[batch], options, supports) @ share
    return estimate.reshape(points.shape[:-1])[()]


def effective_kernel(
    x: ArrayLike,
    at: float,
    *,
    bandwidth: float,
    degree: float | None = None,
    kernel: Kernel = "quadweight",
    support: Support = None,
    boundary: Boundary = "truncate",
    taper: Sequence[float] | None = None,
) -> Array:
    """What a data point at each `x` adds to the estimate at the point `at`. It integrates to 1 over x.

    Parameters
    ----------
    x : array_like
        The places of the data point.
    at : float
        The point at which the density is estimated.
    bandwidth : float
        The half-width of a compact kernel, or the standard deviation of the Gaussian.
    degree : float, optional
        The degree of the polynomials. Give it or `taper`.
    kernel : str, default "quadweight"
        Any kernel of `lorpe`.
    support : tuple, optional
        The bounds ``(low, high)``, with None for an open side.
    boundary : {"truncate", "fold"}, default "truncate"
        Whether the kernel is cut at a bound or reflected there.
    taper : sequence of float, optional
        In place of `degree`, a factor for each degree from 0 up.

    Returns
    -------
    ndarray
        It has the shape of `x`.

    Examples
    --------
    >>> import copulorpe as cl
    >>> cl.effective_kernel([0.0, 0.5, 1.0], 0.0, bandwidth=1, degree=0, kernel="epanechnikov").round(6)
    array([0.75  , 0.5625, 0.    ])
    """
    options = smoothing_options(1, bandwidth=bandwidth, degree=degree, kernel=kernel, boundary=boundary, taper=taper)
    (low, high), x = as_interval(support), as_floats(x)
    if np.ndim(at) or not low <= at <= high:
        raise InputError(f"`at` is {at!r}; give one point inside the support")
    values = _kernel_matrix(x.reshape(-1, 1), np.array([[at]], float), options, [(low, high)]).reshape(x.shape)
    return np.where(np.isnan(x), np.nan, values * ((low <= x) & (x <= high)))[()]


def _supports(support: Any, dimension: int) -> list[Interval]:
    per_axis = np.iterable(support) and any(np.iterable(item) for item in support)
    if per_axis and len(support) != dimension:
        raise InputError(f"support has {len(support)} intervals for {dimension} axes; give one for each")
    return [as_interval(support[j] if per_axis else support, f"x{j}") for j in range(dimension)]


def _shares(weights: Any, count: int) -> Array:
    weights = np.ones(count) if weights is None else as_floats(weights)
    if weights.shape != (count,) or not np.isfinite(weights).all() or weights.sum() <= 0:
        raise InputError(f"weights must be {count} finite numbers, one for each row, with a positive sum")
    return weights / weights.sum()


def _kernel_matrix(sample: Array, points: Array, options: Smoothing, supports: Sequence[Interval]) -> Array:
    """The effective kernel of each point (rows) at each sample value (columns)."""
    if options.bandwidth is None or options.degree is None:
        raise InputError("give both a bandwidth and a degree (or taper); fit_marginal can select them")
    tapers = [np.array(options.taper_for(degree)) for degree in options.degree]
    terms = (
        _axis_terms(sample[:, j], points[:, j, None], options, options.bandwidth[j], len(taper) - 1, supports[j])
        for j, taper in enumerate(tapers)
    )
    if options.basis == "tensor":
        return math.prod(np.tensordot(taper, axis, 1) for taper, axis in zip(tapers, terms))  # type: ignore[return-value]
    by_total_degree = next(terms)
    for axis in terms:
        by_total_degree = np.array([(by_total_degree[: k + 1] * axis[k::-1]).sum(axis=0) for k in range(len(axis))])
    return np.tensordot(tapers[0], by_total_degree, 1)


def _axis_terms(x: Array, at: Array, options: Smoothing, bandwidth: float, degree: int, support: Interval) -> Array:
    half_width = reach(options.kernel) * bandwidth
    if math.isinf(half_width) and math.isinf(support[1] - support[0]):
        raise InputError("an infinite bandwidth needs a support with two bounds; give one")
    first, last = np.maximum(support[0] - at, -half_width), np.minimum(support[1] - at, half_width)
    edges = [first, last]
    if options.boundary == "fold" and math.isfinite(half_width):
        # The folded weight has a kink where each end of the kernel lands.
        edges += [np.clip(fold_into(at + end, support) - at, first, last) for end in (-half_width, half_width)]
    nodes, widths = gauss_rule(np.sort(np.hstack(edges)), nodes_needed(options.kernel, degree))

    def weight(offset: Array) -> Array:
        return local_weight(options.kernel, options.boundary, bandwidth, support, at, offset)

    scale = last - first
    recurrence = stieltjes(nodes / scale, widths * weight(nodes), degree)
    return np.array(list(recurrence.kernel_terms(np.clip(x - at, first, last) / scale, weight(x - at))))
