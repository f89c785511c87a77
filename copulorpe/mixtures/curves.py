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
        # The curves that matter, of one row after another. The spread 1 + t * t / df of each is a quadratic in z.
        widths = self.widths[matters]
        heights = constant * self.weights[matters] / widths
        centres = self.centres[matters]
        curvatures = 1 / (self.df * widths**2)
        coefficients = np.column_stack([1 + curvatures * centres**2, -2 * curvatures * centres, curvatures])
        powers = np.stack([np.ones(z.shape), z, z * z], axis=1)
        ends = np.cumsum(matters.sum(axis=1)).tolist()

        sums = np.empty(z.shape)
        for row, (first, end) in enumerate(zip([0, *ends], ends)):
            spreads = coefficients[first:end] @ powers[row]
            sums[row] = heights[first:end] @ student_kernel(spreads, 1, self.df + 1)
        return sums
