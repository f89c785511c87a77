"""A mixture along one real coordinate: for each row, a weighted sum of Student curves."""

import math
from dataclasses import dataclass

import numpy as np

from copulorpe.mixtures.forms import student_kernel
from copulorpe.numerics.arrays import Array, pick_in_rows

# Curves with less than this share of their row are left out.
_NEGLIGIBLE = 1e-6


@dataclass(frozen=True, eq=False)
class StudentCurves:
    """`weights`, `centres` and `widths` are (rows, curves). All curves have `df` degrees of freedom."""

    weights: Array
    centres: Array
    widths: Array
    df: int

    def around(self, offsets: Array) -> Array:
        """For each row, places at these numbers of widths from curves that are picked evenly by their weights."""
        picks = pick_in_rows(self.weights, (np.arange(len(offsets)) + 0.5) / len(offsets))
        rows = np.arange(len(picks))[:, None]
        return self.centres[rows, picks] + offsets * self.widths[rows, picks]

    def density(self, z: Array) -> Array:
        """The sum at each row's own places. Both are (rows, places)."""
        constant = math.exp(math.lgamma((self.df + 1) / 2) - math.lgamma(self.df / 2)) / math.sqrt(self.df * math.pi)
        matters = self.weights > _NEGLIGIBLE * self.weights.sum(axis=1, keepdims=True)
        # The curves that matter, of one row after another. Each maps (z, 1) to t / sqrt(df) by two coefficients.
        widths = self.widths[matters]
        heights = constant * self.weights[matters] / widths
        scales = 1 / (math.sqrt(self.df) * widths)
        coefficients = np.column_stack([scales, -scales * self.centres[matters]])
        ends = np.cumsum(matters.sum(axis=1)).tolist()

        sums = np.empty(z.shape)
        places = np.ones((2, z.shape[1]))
        for row, (first, end) in enumerate(zip([0, *ends], ends)):
            places[0] = z[row]
            spreads = coefficients[first:end] @ places
            np.square(spreads, out=spreads)
            spreads += 1
            sums[row] = heights[first:end] @ student_kernel(spreads, 1, self.df + 1)
        return sums
