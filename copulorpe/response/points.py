"""A response model at points. Each function takes arrays that broadcast, and gives NaN for an impossible jet."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy.special import ndtri

from copulorpe.frames.columns import is_instance, is_lazy, with_known_length
from copulorpe.numerics.arrays import Array
from copulorpe.numerics.random import open_uniforms
from copulorpe.response.calibration import Inversion
from copulorpe.response.density import ResponseDensity

# Takes the density, the threshold, a value for each jet, gen, and the predictors.
Rule = Callable[[ResponseDensity, float, Array, Array, list[Array]], Array]


def at_points(rule: Rule, density: ResponseDensity, threshold: float, columns: Sequence[Array]) -> Array:
    """Apply a rule to the columns (value, gen, *given)."""
    shape, (value, gen, *given), valid = _flatten(columns, pt=1)
    with np.errstate(over="ignore"):
        return np.where(valid, rule(density, threshold, value, gen, [np.log(gen), *given]), np.nan).reshape(shape)


def logpdf(density: ResponseDensity, threshold: float, reco: Array, gen: Array, predictors: list[Array]) -> Array:
    # At an atom this is a probability, which does not scale with gen.
    log_scale = np.where(density.is_atom(reco / gen), 0, predictors[0])
    return np.where(reco >= threshold, density.at(predictors, threshold).logpdf(reco / gen) - log_scale, -np.inf)


def pdf(*arguments: Any) -> Array:
    return np.exp(logpdf(*arguments))


def response_pdf(
    density: ResponseDensity, threshold: float, response: Array, gen: Array, predictors: list[Array]
) -> Array:
    return np.where(density.is_atom(response), 1, gen) * pdf(density, threshold, response * gen, gen, predictors)


def comparison(density: ResponseDensity, _: float, level: Array, gen: Array, predictors: list[Array]) -> Array:
    return np.where((level >= 0) & (level <= 1), density.comparison.at(predictors).density(ndtri(level)), 0)


def _log_sf(density: ResponseDensity, threshold: float, reco: Array, gen: Array, predictors: list[Array]) -> Array:
    return np.where(reco > threshold, density.at(predictors, threshold).log_sf(reco / gen), 0)


def sf(*arguments: Any) -> Array:
    return np.exp(_log_sf(*arguments))


def cdf(*arguments: Any) -> Array:
    return np.abs(np.expm1(_log_sf(*arguments)))


def ppf(density: ResponseDensity, threshold: float, level: Array, gen: Array, predictors: list[Array]) -> Array:
    inner = (level > 0) & (level < 1)
    reco = np.maximum(gen * density.at(predictors, threshold).ppf(np.where(inner, level, 0.5)), threshold)
    return np.select([inner, level == 0, level == 1], [reco, threshold, np.inf], np.nan)


def correction(inversion: Inversion, columns: Sequence[Array]) -> Array:
    """The correction factor at the columns (reco, *given)."""
    shape, (reco, *given), valid = _flatten(columns, pt=0)
    return np.where(valid, inversion.factor(np.log(reco), given), np.nan).reshape(shape)


def _flatten(columns: Sequence[Array], pt: int) -> tuple[tuple[int, ...], list[Array], Array]:
    """Broadcast and flatten, with 1 in place of every row that has a NaN or an impossible value in column `pt`."""
    columns = np.broadcast_arrays(*columns)
    valid = np.logical_and.reduce([columns[pt] > 0, columns[pt] < np.inf, *(~np.isnan(c) for c in columns)]).ravel()
    return columns[0].shape, [np.where(valid, column.ravel(), 1.0) for column in columns], valid


def with_uniforms(columns: Sequence[Any], rng: Any) -> list[Any]:
    """A uniform number for each point of the columns, of their kind and as lazy as they are; then the columns."""
    if labelled := [c for c in columns if is_instance(c, "xarray", "DataArray")]:
        import xarray as xr

        spread = xr.broadcast(*labelled)
        return [spread[0].copy(data=with_uniforms([c.data for c in spread], rng)[0]), *columns]
    columns = list(map(with_known_length, columns))
    if not any(map(is_lazy, columns)):
        return [open_uniforms(rng, np.broadcast(*columns).shape), *columns]
    import dask.array as da

    like = da.broadcast_arrays(*columns)[0]
    generator = da.random.default_rng(int(np.random.default_rng(rng).integers(2**63)))
    return [generator.random(like.shape, chunks=like.chunks), *columns]
