"""The scale, resolution and tails of the response over the predictors, as Datasets with errors."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from scipy.optimize import nnls
from scipy.special import ndtr

from copulorpe.deferred import xr
from copulorpe.distributions import bootstrap
from copulorpe.errors import InputError
from copulorpe.execution.progress import track
from copulorpe.frames.columns import as_floats
from copulorpe.frames.labelled import free_name, unit_attrs
from copulorpe.numerics.arrays import Array
from copulorpe.response.density import ResponseDensity
from copulorpe.response.domain import LEAST_EFFICIENCY, ResponseDomain, predictors_on
from copulorpe.response.turn_on import Responses

_SCORES = np.linspace(-5, 5, 81)
_TERM_POINTS = 30

# The dimensions and values of each variable.
Variables = dict[str, tuple[Sequence[str], Array]]


def with_errors(
    compute: Callable[[ResponseDensity], Variables],
    densities: Sequence[ResponseDensity],
    coords: Mapping[str, Any],
    exact: Variables | None = None,
) -> "xr.Dataset":
    """A Dataset of what `compute` gives for the first density, and as NAME_error how far the others stray from it."""
    central, *replicas = (compute(density) for density in track(densities, "summarising"))
    variables = dict(central)
    if replicas:
        for name, (dims, values) in central.items():
            variables[f"{name}_error"] = dims, bootstrap.error(values, [replica[name][1] for replica in replicas])
    variables |= exact or {}
    return xr.Dataset({free_name(name, coords): variable for name, variable in variables.items()}, coords)


def _median_and_resolution(responses: Responses) -> tuple[Array, Array]:
    """The resolution is half the width of the central 68.3%, over the median."""
    low, median, high = (responses.ppf(ndtr(z)) for z in (-1, 0, 1))
    return median, (high - low) / (2 * median)


def is_extrapolated(domain: ResponseDomain, density: ResponseDensity, predictors: Sequence[Array]) -> Array:
    return ~domain.covers(predictors) | (density.selected(predictors, domain.cut_at(predictors)) < LEAST_EFFICIENCY)


def summarise(
    domain: ResponseDomain, densities: Sequence[ResponseDensity], points: Any, observed: bool, levels: Any, tails: Any
) -> "xr.Dataset":
    levels, tails = as_floats(levels).ravel(), as_floats(tails).ravel()
    if not ((levels > 0) & (levels < 1)).all() or not (tails > 0).all():
        raise InputError("levels must lie between 0 and 1, and tails must be positive; mend them")
    axes = domain.axes(points)
    predictors, dims, shape = predictors_on(axes), list(axes), [len(axis) for axis in axes.values()]
    level_dim, tail_dim = free_name("level", dims), free_name("widths", dims)
    cut = domain.cut_at(predictors)

    def compute(density: ResponseDensity) -> Variables:
        responses = density.at(predictors, cut if observed else None)
        median, resolution = _median_and_resolution(responses)
        mean, std, mode = _mean_std_and_mode(responses)
        single = {
            "response_mean": mean,
            "response_median": median,
            "response_mode": mode,
            "response_std": std,
            "resolution": resolution,
            "efficiency": density.efficiency(predictors, cut),
        }
        stacked = {
            "response_quantile": (level_dim, [responses.ppf(level) for level in levels]),
            "low_tail": (tail_dim, [-np.expm1(responses.log_sf(median * (1 - k * resolution))) for k in tails]),
            "high_tail": (tail_dim, [np.exp(responses.log_sf(median * (1 + k * resolution))) for k in tails]),
        }
        variables: Variables = {name: (dims, values.reshape(shape)) for name, values in single.items()}
        for name, (dim, rows) in stacked.items():
            variables[name] = [*dims, dim], np.transpose(rows).reshape(*shape, len(rows))
        return variables

    doubtful = ~domain.covers(predictors) if observed else is_extrapolated(domain, densities[0], predictors)
    coords = {**domain.coords(axes), level_dim: levels, tail_dim: tails}
    return with_errors(compute, densities, coords, {"extrapolated": (dims, doubtful.reshape(shape))})


def _mean_std_and_mode(responses: Responses) -> tuple[Array, Array, Array]:
    """Moments by the trapezoid rule in normal scores; the mode by a parabola through the highest points."""
    values = np.array([responses.ppf(level) for level in ndtr(_SCORES)])
    weights = np.exp(-(_SCORES**2) / 2)
    mean = np.average(values, axis=0, weights=weights)
    std = np.sqrt(np.average((values - mean) ** 2, axis=0, weights=weights))
    heights = np.array([responses.logpdf(row) for row in values])
    around = np.clip(heights.argmax(axis=0), 1, len(_SCORES) - 2) + np.arange(-1, 2)[:, None]
    left, top, right = np.take_along_axis(heights, around, 0)
    shift = np.clip((right - left) / (2 * np.maximum(2 * top - left - right, 1e-12)), -1, 1)
    return mean, std, responses.ppf(ndtr(_SCORES[around[1]] + shift * (_SCORES[1] - _SCORES[0])))


def resolution_terms(domain: ResponseDomain, densities: Sequence[ResponseDensity], points: Any) -> "xr.Dataset":
    """Fit resolution^2 = (noise / gen)^2 + stochastic^2 / gen + constant^2, where it is not extrapolation."""
    axes, gen = domain.axes(points, first=1), domain.default_axis(0, _TERM_POINTS)
    dims, shape = list(axes), [len(axis) for axis in axes.values()]
    predictors = predictors_on({domain.names[1]: gen, **axes})
    trusted = ~is_extrapolated(domain, densities[0], predictors).reshape(len(gen), -1).T
    # In units of the softest pT, so that the least squares do not depend on the data's.
    powers = (gen[0] / gen[:, None]) ** np.array([2, 1, 0])

    def compute(density: ResponseDensity) -> Variables:
        curves = _median_and_resolution(density.at(predictors))[1].reshape(len(gen), -1).T
        results = np.full((len(curves), 4), np.nan)
        for result, resolution, used in zip(results, curves, trusted):
            if used.sum() >= 4:
                design = powers[used] / resolution[used, None] ** 2
                squares = nnls(design, np.ones(used.sum()))[0]
                result[:] = (
                    *np.sqrt(squares * gen[0] ** np.array([2, 1, 0])),
                    np.abs(np.sqrt(design @ squares) - 1).max(),
                )
        names = ("noise", "stochastic", "constant", "misfit")
        return {name: (dims, column.reshape(shape)) for name, column in zip(names, results.T)}

    terms, unit = with_errors(compute, densities, domain.coords(axes)), domain.units[1]
    for name, units in (("noise", unit), ("stochastic", unit and f"{unit}^0.5")):
        terms[free_name(name, dims)].attrs.update(unit_attrs(units))
    return terms
