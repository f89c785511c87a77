"""A mixture along one real coordinate: for each row, a weighted sum of Student curves."""

import math
from dataclasses import dataclass

import numpy as np

from copulorpe.mixtures.forms import half_power
from copulorpe.numerics.arrays import Array, compiled

# Curves with less than this share of their row are left out.
_NEGLIGIBLE = 1e-6


@dataclass(frozen=True, eq=False)
class Bells:
    """Each array has a row for each row, and a column for each curve."""

    weights: Array
    centres: Array
    widths: Array
    df: int

    def around(self, offsets: Array) -> Array:
        """For each row, places at these numbers of widths from curves picked evenly by their weights."""
        below = np.cumsum(self.weights + 1e-300, axis=1)
        rows = np.arange(len(below))[:, None]
        wanted = rows + (np.arange(len(offsets)) + 0.5) / len(offsets)
        picks = np.searchsorted((rows + below / below[:, -1:]).ravel(), wanted)
        return self.centres.ravel()[picks] + offsets * self.widths.ravel()[picks]

    def density(self, z: Array) -> Array:
        """The sum at each row's own places."""
        constant = math.exp(math.lgamma((self.df + 1) / 2) - math.lgamma(self.df / 2)) / math.sqrt(self.df * math.pi)
        fields = (np.ascontiguousarray(field) for field in (self.weights, self.centres, self.widths, z))
        return constant * _sum_of_bells(self.df, *fields)


@compiled(fastmath=True)
def _sum_of_bells(df: int, weights: Array, centres: Array, widths: Array, z: Array) -> Array:
    sums, floor = np.zeros(z.shape), 1e-100 ** (2 / (df + 1))
    for row in range(len(z)):
        negligible, total, places = _NEGLIGIBLE * weights[row].sum(), sums[row], z[row]
        for k in np.flatnonzero(weights[row] > negligible):
            centre, scale, height = centres[row, k], 1 / (df * widths[row, k] ** 2), weights[row, k] / widths[row, k]
            for i in range(len(places)):
                total[i] += height * half_power(max(1 / (1 + scale * (places[i] - centre) ** 2), floor), df + 1)
    return sums
