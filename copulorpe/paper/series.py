"""The orthogonal series estimate in Legendre polynomials, cut off by the rule of Hart (1985)."""

import math
from typing import Literal

import numpy as np
from numpy.polynomial.legendre import legvander
from numpy.typing import ArrayLike

from copulorpe.distributions.curve import Curve
from copulorpe.errors import InputError, check_count
from copulorpe.frames.aliases import ColumnName, TableLike
from copulorpe.numerics.arrays import Array
from copulorpe.paper.sample import Sample, open_sample
from copulorpe.variables.support import Interval, Support

_MAX_TERMS = 64
# Crowded at the ends, like the zeros of the polynomials.
_KNOTS = np.sin(np.linspace(0, np.pi / 2, 2049)) ** 2


def orthogonal_series(
    x: TableLike,
    *,
    support: Support = None,
    degree: int | None = None,
    weights: ArrayLike | ColumnName | None = None,
    missing: Literal["raise", "drop"] = "raise",
) -> Curve:
    """A Legendre series, clipped at zero and normalised.

    Parameters
    ----------
    x : array_like or table
        One column, in memory or on dask.
    support : tuple, optional
        The bounds ``(low, high)``, with None for an open side. An open side is closed so that the extreme value
        lies 1 / (2n) of the length inside it.
    degree : int, optional
        The highest degree, up to 64. By default Hart's rule chooses it.
    weights : array_like or str, optional
        A weight for each row, or the name of their column. Only their ratios count, and some may be negative.
    missing : {"raise", "drop"}, default "raise"
        What to do with rows that have gaps.

    Returns
    -------
    Distribution
        It has the methods of a marginal, and a `description` of what was chosen.

    Examples
    --------
    >>> import numpy as np
    >>> import copulorpe as cl
    >>> x = np.random.default_rng(1).beta(2, 2, size=5000)
    >>> cl.paper.orthogonal_series(x, support=(0, 1))
    Density of 'x0' on [0, 1]: Legendre series of degree 2
    """
    if degree is not None and check_count(degree, "the degree") > _MAX_TERMS:
        raise InputError(f"the degree is {degree}; give at most {_MAX_TERMS}")
    sample = open_sample(x, support, weights, missing)
    low, high = _closed(sample)
    n = sample.table.size
    most = min(_MAX_TERMS, int(n) - 1) if degree is None else degree
    coefficients, squares = np.split(sample.average(lambda x: np.hstack([p := _terms(low, high, most, x), p**2])), 2)
    if degree is None:
        # A term adds its variance to the error, and removes its true square: the estimated one less that variance.
        variances = (squares - coefficients**2) / (n - 1)
        degree = int(np.argmin(np.cumsum(2 * variances - coefficients**2)))
    knots = np.unique(np.clip(low * (1 - _KNOTS) + high * _KNOTS, low, high))
    heights = _terms(low, high, degree, knots) @ coefficients[: degree + 1]
    return sample.curve(knots, heights, f"Legendre series of degree {degree}")


def _closed(sample: Sample) -> Interval:
    is_open = [math.isinf(bound) for bound in sample.support]
    low, high = np.where(is_open, sample.extremes, sample.support)
    margin = (high - low) / (2 * sample.table.size - sum(is_open))
    return float(low - margin * is_open[0]), float(high + margin * is_open[1])


def _terms(low: float, high: float, degree: int, x: Array) -> Array:
    return legvander(2 * (x - low) / (high - low) - 1, degree) * np.sqrt(2 * np.arange(degree + 1) + 1)
