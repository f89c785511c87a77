"""Pointwise bootstrap bands. Each replicate of the data is fitted in the same way as the data."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import expit, logit

from copulorpe.copula.fitting import fit_copula
from copulorpe.copula.model import Copula
from copulorpe.deferred import xr
from copulorpe.distributions import bootstrap
from copulorpe.errors import InputError, quietly
from copulorpe.execution.progress import reporting
from copulorpe.frames.aliases import GridPoints, TableLike
from copulorpe.frames.labelled import free_name
from copulorpe.inference.intervals import interval
from copulorpe.inference.resampling import Sample, check_options, check_replication, open_sample, run_replicates
from copulorpe.ingestion.histograms import Binned
from copulorpe.ingestion.table import open_table
from copulorpe.marginal.fitting import fit_marginal
from copulorpe.marginal.model import Marginal
from copulorpe.numerics.arrays import Array
from copulorpe.numerics.random import Seed, generator, open_uniforms
from copulorpe.smoothing.filters import cell_centres

_MAX_VALUES = 1 << 26
# The fit that shows the bias has at most this many rows. With more in the data, the band is a little too wide.
_MOST_IDEAL_ROWS = 1 << 22
# The band of the survival function has so many points, out to where this many rows are expected.
_THRESHOLDS, _BEYOND_THE_ROWS = 201, 0.1


@reporting("fitting a band")
def marginal_band(
    x: TableLike,
    *,
    level: float = 0.9,
    replicates: int = 100,
    points: ArrayLike = 200,
    rng: Seed = None,
    **options: Any,
) -> "xr.Dataset":
    """Fit `x` with the `options` of `fit_marginal`, and give bands for its density, comparison density and tails.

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
        `comparison_lower` and `comparison_upper` along `u`, under the fit's own start. `survival`, `survival_lower`
        and `survival_upper` are along `threshold`, which reaches far into both tails.
    """
    check_replication(level, replicates)
    check_options(fit_marginal, options)
    rng = generator(rng)
    sample, options = open_sample(x, options)
    fit = sample.fitted(fit_marginal, options)
    if fit.kind != "continuous":
        raise InputError(
            f"a band is for a density of plain numbers, and {fit.name!r} is of the kind {fit.kind!r}; leave kind= out, "
            "and give times as numbers"
        )
    grid = fit.grid(points)
    u = cell_centres(grid.size)
    at = np.concatenate([grid[fit.name].values, fit.start.ppf(u)])
    reach = logit(_BEYOND_THE_ROWS / (fit.size + 1))
    thresholds = np.unique(fit.ppf(expit(np.linspace(reach, -reach, _THRESHOLDS))))
    job = partial(_refitted_marginal, options, at, thresholds)
    densities, survivals = zip(*run_replicates(job, sample, replicates, rng, "bootstrap"))
    ideal = _fit_of_own_values(fit, options, isinstance(sample.data, Binned), rng)

    band = _band(_continuous_density(fit, at), densities, _continuous_density(ideal, at), level)
    own = band[:, : grid.size]
    comparison = band[:, grid.size :] / ((1 - fit.atom_shares.sum()) * fit.start.pdf(at[grid.size :]))
    survival = _survival_band(fit.sf(thresholds), np.array(survivals), level)
    unit, threshold = (free_name(dim, [fit.name]) for dim in ("u", "threshold"))
    variables: dict[str, Any] = {}
    for names, dim, rows in (
        (("density", "lower", "upper"), fit.name, own),
        (("comparison", "comparison_lower", "comparison_upper"), unit, comparison),
        (("survival", "survival_lower", "survival_upper"), threshold, survival),
    ):
        variables |= {free_name(name, [fit.name]): (dim, values) for name, values in zip(names, rows)}
    coords = {fit.name: grid[fit.name], unit: u, threshold: thresholds}
    return xr.Dataset(variables, coords, {**fit.settings, "level": level, "replicates": replicates})


@reporting("fitting a band")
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
    rng = generator(rng)
    sample, options = open_sample(u, options)
    fit = sample.fitted(fit_copula, options)
    grid = fit.grid(points)
    if grid.size * replicates > _MAX_VALUES:
        raise InputError(f"{replicates} replicates of {grid.size:.3g} cells are too many to hold; use fewer points")
    at = {name: grid[name] for name in fit.names}
    replicas = run_replicates(partial(_refitted_copula, options, at), sample, replicates, rng, "bootstrap")
    with quietly():
        size = sample.fitted(open_table, {"missing": options.get("missing", "raise"), "pilot_rows": 2}).size
    band = _band(grid.values, replicas, np.asarray(_fit_of_own_points(fit, size, options, rng).pdf(at)), level)
    variables = {
        free_name(name, fit.names): (grid.dims, values) for name, values in zip(("density", "lower", "upper"), band)
    }
    return xr.Dataset(variables, grid.coords, {**fit.settings, "level": level, "replicates": replicates})


def _continuous_density(marginal: Marginal, at: Array) -> Array:
    return np.asarray((1 - marginal.atom_shares.sum()) * marginal.curve.pdf(at))


def _refitted_marginal(
    options: Mapping[str, Any], at: Array, thresholds: Array, replicate: Sample, number: int
) -> tuple[Array, Array]:
    fit = replicate.fitted(fit_marginal, options)
    return _continuous_density(fit, at), fit.sf(thresholds)


def _refitted_copula(options: Mapping[str, Any], at: Mapping[str, Any], replicate: Sample, number: int) -> Array:
    return np.asarray(replicate.fitted(fit_copula, options).pdf(at))


def _fit_of_own_values(fit: Marginal, options: Mapping[str, Any], binned: bool, rng: np.random.Generator) -> Marginal:
    """The same kind of fit, of one value from each of `size` slices of the fit's probability."""
    size = int(np.clip(fit.size, 2, _MOST_IDEAL_ROWS))
    again = {key: value for key, value in options.items() if key not in ("censored", "truncated")}
    again["atoms"] = list(fit.atoms)
    if binned and not fit.periodic:
        again["support"] = fit.support
    with quietly():
        return fit_marginal(fit.ppf((np.arange(size) + open_uniforms(rng, size)) / size), **again)


def _fit_of_own_points(fit: Copula, size: float, options: Mapping[str, Any], rng: np.random.Generator) -> Copula:
    """The same kind of fit, of `size` evenly spread points of the fit."""
    from scipy.stats import qmc

    levels = qmc.Halton(fit.dimension, rng=rng).random(int(min(size, _MOST_IDEAL_ROWS)))
    with quietly():
        return fit_copula(dict(zip(fit.names, fit.inverse_rosenblatt(levels).T)), **options)


def _band(density: Array, replicas: Sequence[Array], ideal: Array, level: float) -> Array:
    """The density and its limits, from errors in its square root, where they are about even.

    Every replicate misses the detail that smoothing removed. So their errors are centred anew, on the bias that the
    fit can see in itself: the error of the `ideal` fit, whose rows follow `density` without noise. Errors are then
    taken without their sign, which allows for bias on either side.
    """
    root = np.sqrt(density)
    roots = np.sqrt(replicas)
    reach = bootstrap.error(root, roots - roots.mean(axis=0) + np.sqrt(ideal), level)
    return np.array([density, np.maximum(root - reach, 0) ** 2, (root + reach) ** 2])


def _survival_band(survival: Array, replicas: Array, level: float) -> Array:
    """The survival function and its limits, each found from the probability of the nearer tail."""
    is_lower = survival > 0.5
    low, high = interval(np.where(is_lower, 1 - survival, survival), np.where(is_lower, 1 - replicas, replicas), level)
    return np.array([survival, np.where(is_lower, 1 - high, low), np.where(is_lower, 1 - low, high)]).clip(0, 1)
