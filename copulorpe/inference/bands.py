"""Pointwise bootstrap bands. Each replicate of the data is fitted in the same way as the data."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from copulorpe.copula.fitting import fit_copula
from copulorpe.deferred import xr
from copulorpe.distributions import bootstrap
from copulorpe.errors import InputError
from copulorpe.frames.aliases import GridPoints, TableLike
from copulorpe.frames.labelled import free_name
from copulorpe.inference.resampling import Sample, check_options, check_replication, open_sample, run_replicates
from copulorpe.marginal.fitting import fit_marginal
from copulorpe.marginal.model import Marginal
from copulorpe.numerics.arrays import Array
from copulorpe.numerics.random import Seed
from copulorpe.smoothing.filters import cell_centres

_MAX_VALUES = 1 << 26


def marginal_band(
    x: TableLike,
    *,
    level: float = 0.9,
    replicates: int = 100,
    points: ArrayLike = 200,
    rng: Seed = None,
    **options: Any,
) -> "xr.Dataset":
    """Fit `x` with the `options` of `fit_marginal`, and give bands for its density and comparison density.

    Parameters
    ----------
    x : array_like
        One column of numbers, or a histogram. Replicates keep its weights, counts, censoring and truncation.
    level : float, default 0.9
        The chance that the band holds the truth at each point.
    replicates : int, default 100
        The number of bootstrap fits.
    points : int or array_like, default 200
        The number of points, or their coordinates.
    rng : int or Generator, optional
        The source of randomness.
    **options
        Those of `fit_marginal`.

    Returns
    -------
    Dataset
        `density`, `lower` and `upper` along the column, for the continuous part, and `comparison`,
        `comparison_lower` and `comparison_upper` along `u`, under the fit's own start.
    """
    check_replication(level, replicates)
    check_options(fit_marginal, options)
    sample, options = open_sample(x, options)
    fit = sample.fitted(fit_marginal, options)
    if fit.kind != "continuous":
        raise InputError(
            f"a band is for a density of plain numbers, and {fit.name!r} is of the kind {fit.kind!r}; leave kind= out, "
            "and give times as numbers"
        )
    grid, continuous = fit.grid(points), 1 - fit.atom_shares.sum()
    u = cell_centres(grid.size)
    at = np.concatenate([grid[fit.name].values, fit.start.ppf(u)])
    replicas = run_replicates(partial(_refitted_marginal, options, at), sample, replicates, rng, "bootstrap")
    band = _band(_continuous_density(fit, at), replicas, level)
    own, comparison = band[:, : grid.size], band[:, grid.size :] / (continuous * fit.start.pdf(at[grid.size :]))
    unit = free_name("u", [fit.name])
    variables = {
        free_name(name, [fit.name]): (fit.name, values) for name, values in zip(("density", "lower", "upper"), own)
    }
    variables |= {
        free_name(f"comparison{suffix}", [fit.name]): (unit, values)
        for suffix, values in zip(("", "_lower", "_upper"), comparison)
    }
    return xr.Dataset(
        variables, {fit.name: grid[fit.name], unit: u}, {**fit.settings, "level": level, "replicates": replicates}
    )


def copula_band(
    u: TableLike,
    *,
    level: float = 0.9,
    replicates: int = 100,
    points: GridPoints = 32,
    rng: Seed = None,
    **options: Any,
) -> "xr.Dataset":
    """Fit `u` with the `options` of `fit_copula`, and give a band for its density.

    Parameters
    ----------
    u : table or array_like
        Points of the unit cube.
    level : float, default 0.9
        The chance that the band holds the truth at each point.
    replicates : int, default 100
        The number of bootstrap fits.
    points : int or mapping, default 32
        The number of points on each axis, or a number or coordinates for each column.
    rng : int or Generator, optional
        The source of randomness.
    **options
        Those of `fit_copula`.

    Returns
    -------
    Dataset
        `density`, `lower` and `upper` on the grid.
    """
    check_replication(level, replicates)
    if unfit := [option for option in ("kinds", "periodic", "censored", "counts") if option in options]:
        raise InputError(f"{unfit[0]}= is an option of fit; a copula's band needs plain points of the unit cube")
    check_options(fit_copula, options)
    sample, options = open_sample(u, options)
    fit = sample.fitted(fit_copula, options)
    grid = fit.grid(points)
    if grid.size * replicates > _MAX_VALUES:
        raise InputError(f"{replicates} replicates of {grid.size:.3g} cells are too many to hold; use fewer points")
    at = {name: grid[name] for name in fit.names}
    replicas = run_replicates(partial(_refitted_copula, options, at), sample, replicates, rng, "bootstrap")
    band = _band(grid.values, replicas, level)
    variables = {
        free_name(name, fit.names): (grid.dims, values) for name, values in zip(("density", "lower", "upper"), band)
    }
    return xr.Dataset(variables, grid.coords, {**fit.settings, "level": level, "replicates": replicates})


def _continuous_density(marginal: Marginal, at: Array) -> Array:
    return np.asarray((1 - marginal.atom_shares.sum()) * marginal.curve.pdf(at))


def _refitted_marginal(options: Mapping[str, Any], at: Array, replicate: Sample, number: int) -> Array:
    return _continuous_density(replicate.fitted(fit_marginal, options), at)


def _refitted_copula(options: Mapping[str, Any], at: Mapping[str, Any], replicate: Sample, number: int) -> Array:
    return np.asarray(replicate.fitted(fit_copula, options).pdf(at))


def _band(density: Array, replicas: Sequence[Array], level: float) -> Array:
    """The density and its limits. Errors are taken in the square root, where they are about even, and
    without their sign, so that the band allows for bias on either side."""
    root = np.sqrt(density)
    reach = bootstrap.error(root, [np.sqrt(replica) for replica in replicas], level)
    return np.array([density, np.maximum(root - reach, 0) ** 2, (root + reach) ** 2])
