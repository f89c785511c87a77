"""Fitting a SciPy family, whose own `fit` may fail, or stop far from the data, without a word."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np

from copulorpe.errors import InputError, warn
from copulorpe.marginal.summary import Summary
from copulorpe.numerics.arrays import Array
from copulorpe.variables.support import Interval

# SciPy is shown at most so many quantiles, and a second search counts the rows in at most so many cells.
_MOST_QUANTILES, _MOST_CELLS = 2000, 100
# A fit is searched anew if its CDF misses a decile by this much more than chance would.
_LARGEST_MISS = 0.02
_DECILES = np.arange(1, 10) / 10
_INFEASIBLE = 1e9


@contextmanager
def attempt() -> Iterator[None]:
    """Go on if one of SciPy's numerical routines gives up, and hold back its warnings."""
    with np.errstate(all="ignore"), warnings.catch_warnings(), suppress(ArithmeticError, RuntimeError, ValueError):
        warnings.simplefilter("ignore")
        yield


def fit_scipy(family: Any, summary: Summary, support: Interval, name: str) -> Any:
    """SciPy's own fit or, if that is poor or the support truncates it, the best of several searches; frozen."""
    count = int(np.clip(summary.size, 10, _MOST_QUANTILES))
    x = summary.quantile((np.arange(count) + 0.5) / count)
    # Many families begin at the least value that they are shown, so they must be shown the true one.
    x[[0, -1]] = np.clip(summary.marks[0][[0, -1]], *summary.bulk)
    # SciPy's first guesses and tolerances suit data of unit width.
    width = float(np.diff(summary.quantile([0.25, 0.75]))[0])
    centre = 0.0 if abs(x[count // 2]) < 10 * width else x[count // 2]
    z, bounds = (x - centre) / width, ((support[0] - centre) / width, (support[1] - centre) / width)
    cells = min(count // 2, _MOST_CELLS)
    cuts = (summary.quantile(np.arange(1, cells) / cells) - centre) / width

    def loss(parameters: Array) -> float:
        with attempt():
            frozen = family(*parameters)
            value = -np.log(np.diff(truncated_cdf(frozen, bounds, cuts), prepend=0, append=1)).mean()
            if np.isfinite(value) and (frozen.pdf(z[[0, -1]]) > 0).all():
                return float(value)
        return _INFEASIBLE

    def is_close(parameters: Array) -> bool:
        with attempt():
            levels = truncated_cdf(family(*parameters), bounds, (summary.quantile(_DECILES) - centre) / width)
            return bool(np.abs(levels - _DECILES).max() < _LARGEST_MISS + 1 / np.sqrt(summary.size))
        return False

    fits, settled = [], False
    with attempt():
        fits.append(np.array(family.fit(z)))
        settled = np.diff(family.cdf(bounds, *fits[0]))[0] > 1 - 1e-4 and is_close(fits[0])
    if not settled:
        for guess in [*fits, *sorted(_guesses(family, z), key=loss)[:2]]:
            fits.append(_searched(loss, guess))
            if is_close(fits[-1]) and loss(fits[-1]) < _INFEASIBLE:
                break
        fits.sort(key=loss)
        if not fits or not np.isfinite(fits[0]).all():
            raise InputError(f"SciPy cannot fit {family.name} to column {name!r}; give its parameters, or start='auto'")
        if loss(fits[0]) == _INFEASIBLE:
            warn(f"no {family.name} was found that reaches all of column {name!r}; try start='auto'")
    *shapes, location, scale = fits[0]
    return family(*shapes, centre + width * location, width * scale)


def _guesses(family: Any, z: Array) -> list[Array]:
    """Shapes of a few common sizes, each placed to cover the values."""
    count, guesses, room = family.numargs, [], np.ptp(z) / len(z)
    for first, last in ((1, 1), (0.5, 0.5), (3, 3), (-2, 2), (0.3, 0.7), (1, 5), (2, 0), (10, 10))[: 8 if count else 1]:
        shapes = np.linspace(first, last, count)
        with attempt():
            (low, high), quartiles = family.support(*shapes), family.ppf([0.25, 0.5, 0.75], *shapes)
            scale = np.ptp(z) + 2 * room if np.isfinite(high - low) else 1.0
            scale /= high - low if np.isfinite(high - low) else quartiles[2] - quartiles[0]
            location = min(
                max(np.median(z) - scale * quartiles[1], z[-1] + room - scale * high), z[0] - room - scale * low
            )
            guesses += [np.array([*shapes, location, scale])] if np.isfinite([location, scale]).all() else []
    return guesses


def _searched(loss: Any, guess: Array) -> Array:
    from scipy.optimize import minimize

    steps = np.array([*np.maximum(np.abs(guess[:-2]), 0.1), 1, guess[-1]])
    simplex = np.vstack([np.zeros(len(guess)), np.diag([0.2] * (len(guess) - 2) + [-0.2, 0.2])])
    options = {"initial_simplex": simplex, "fatol": 1e-7, "xatol": 1e-2, "maxfev": 100 * len(guess)}
    found = minimize(lambda change: loss(guess + change * steps), simplex[0], method="Nelder-Mead", options=options)
    return guess + steps * found.x


def truncated_cdf(frozen: Any, support: Interval, x: Array) -> Array:
    """The CDF of a SciPy distribution that is cut to the support."""
    low, high = frozen.cdf(support)
    return (frozen.cdf(x) - low) / (high - low)
