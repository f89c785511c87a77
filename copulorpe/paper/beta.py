"""The modified beta kernel estimate of Chen (1999)."""

import math
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import betaln

from copulorpe.distributions.curve import Curve
from copulorpe.errors import InputError
from copulorpe.frames.aliases import ColumnName, TableLike
from copulorpe.numerics.arrays import Array, midpoints
from copulorpe.paper.sample import check_bandwidth, open_sample
from copulorpe.variables.support import Support

_NARROWEST = 1e-5
_WORKING_CELLS = 1 << 21


def beta_kernel(
    x: TableLike,
    *,
    support: Support = None,
    bandwidth: float | None = None,
    weights: ArrayLike | ColumnName | None = None,
    missing: Literal["raise", "drop"] = "raise",
) -> Curve:
    """Chen's second beta kernel estimator, normalised.

    Parameters
    ----------
    x : array_like or table
        One column, in memory or on dask.
    support : tuple, optional
        The bounds ``(low, high)``, with None for an open side. An open side is closed at the extreme value.
    bandwidth : float, optional
        Chen's b, with the support scaled to [0, 1]. The default is n^(-2/5).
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
    >>> x = np.random.default_rng(0).beta(1, 2, size=100_000)
    >>> round(float(cl.paper.beta_kernel(x, support=(0, 1)).pdf(0.0)), 1)
    2.0
    """
    sample = open_sample(x, support, weights, missing)
    b = sample.table.size**-0.4 if bandwidth is None else check_bandwidth(bandwidth)
    if not _NARROWEST <= b <= 1:
        raise InputError(f"the bandwidth is {b:g}; give one from {_NARROWEST:g} to 1: it is not in data units")
    low, high = np.where(np.isinf(sample.support), sample.extremes, sample.support)

    # On the arcsine scale the kernels are about equally wide everywhere: sqrt(b) / 2 radians.
    angles = np.linspace(0, np.pi / 2, 16 * math.ceil(32 / math.sqrt(b)) + 1)
    edges = np.sin(angles) ** 2
    mass = sample.in_cells(low + (high - low) * edges)
    centres, at = midpoints(edges)[mass > 0], edges[::8]
    logs = np.array([np.log(centres), np.log1p(-centres), np.ones_like(centres)])
    left, right = _shape(at, b), _shape(1 - at, b)
    exponents = np.column_stack([left - 1, right - 1, -betaln(left, right)])
    batches = np.array_split(exponents, 1 + len(at) * len(centres) // _WORKING_CELLS)
    heights = np.concatenate([np.exp(batch @ logs) @ mass[mass > 0] for batch in batches])
    knots, first = np.unique(np.clip(low * (1 - at) + high * at, low, high), return_index=True)
    return sample.curve(knots, heights[first], f"modified beta kernel, bandwidth {b:.4g}")


def _shape(distance: Array, b: float) -> Array:
    """The kernel's shape parameter for one end, given the distance from it. It rises from 1 to 2 within 2b."""
    near = np.minimum(distance, 2 * b)
    modified = 2 * b**2 + 2.5 - np.sqrt(4 * b**4 + 6 * b**2 + 2.25 - near**2 - near / b)
    return np.where(distance < 2 * b, modified, distance / b)
