"""The one routine that fits a correction: LOrPE of counts on the unit cube, or of their ratio to expected counts."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from copulorpe.numerics.arrays import Array, log_or_minus_inf
from copulorpe.numerics.interpolation import interpolate
from copulorpe.smoothing.binning import Histogram
from copulorpe.smoothing.filters import cell_centres
from copulorpe.smoothing.options import Smoothing
from copulorpe.smoothing.selection import Scan, select


@dataclass(frozen=True, eq=False)
class Search:
    """The smoothers among which a correction is chosen.

    Parameters
    ----------
    bandwidths, degrees : sequence
        Each entry is one value for all axes, or a value for each. Every combination of the two is tried.
    positive : bool, default True
        Whether the correction has a floor. Otherwise it is clipped at zero, as in plain LOrPE.
    penalty : float, default 0.5
        Nats for each degree of freedom, beyond what leaving rows out costs.
    """

    bandwidths: Sequence[float | Sequence[float]]
    degrees: Sequence[float | Sequence[float]]
    positive: bool = True
    penalty: float = 0.5


@dataclass(frozen=True, eq=False)
class Correction:
    """The factor by which a start is multiplied, on equal cells of the unit cube.

    Attributes
    ----------
    values : ndarray
        The factor at the centre of each cell.
    left_out : ndarray
        The factor that a row in each cell would get from the other rows.
    gain : float
        The log-likelihood of left-out rows, in nats above that of the start alone.
    scan : Scan
        The bandwidths and degrees that were tried, and the share of each.
    """

    values: Array
    left_out: Array
    gain: float
    scan: Scan

    def at(self, points: Sequence[Array]) -> Array:
        """The factor at points of the cube, given as an array for each axis. It is linear between centres."""
        return interpolate([cell_centres(cells) for cells in self.values.shape], self.values, points)


def fit_correction(
    observed: Histogram, options: Smoothing, search: Search, expected: Array | None = None
) -> Correction:
    """Smooth counts on equal cells of the unit cube, and judge each smoother by leaving rows out.

    Parameters
    ----------
    observed : Histogram
        The rows as the start sees them, with a positive total weight.
    options : Smoothing
        The kernel and the criterion. A bandwidth or degree that is fixed here replaces those of `search`.
    search : Search
        The smoothers to try.
    expected : ndarray, optional
        The weight that the start expects in each cell. By default every cell expects an equal share.

    Returns
    -------
    Correction
        Observed over expected, smoothed.

    Examples
    --------
    >>> counts = np.linspace(500, 1500, 16)
    >>> fit = fit_correction(Histogram(counts, counts), Smoothing(), Search([0.2, np.inf], [0, 1]))
    >>> fit.values[[0, -1]].round(1)
    array([0.5, 1.5])
    """
    ratio = observed if expected is None else _ratio(observed, expected)
    level, ratio = 1.0 if expected is None else ratio.mass.mean(), ratio.normalised()
    estimate = select(
        ratio, options, search.bandwidths, search.degrees, positive=search.positive, penalty=search.penalty
    )
    filled = ratio.mass > 0
    gain = ratio.size * ratio.mass[filled] @ log_or_minus_inf(estimate.left_out[filled])
    return Correction(level * estimate.density, level * estimate.left_out, float(gain), estimate.scan)


def exposure(expected: Array) -> Array:
    """The expected counts, with each cell under the average topped up by rows that agree with the start.

    The noise of a ratio to these is even, and the ratio tends to 1 where few rows are expected.
    """
    return np.maximum(expected, max(expected.mean(), 1e-300))


def _ratio(observed: Histogram, expected: Array) -> Histogram:
    divisor = exposure(expected)
    return Histogram(1 + (observed.mass - expected) / divisor, observed.square / divisor**2)
