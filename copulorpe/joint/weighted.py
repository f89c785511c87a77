"""Weighted rows that stand for a distribution, with far more of them in its tails than plain draws would have."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from copulorpe.numerics.arrays import Array, midpoints

# The quadrature rule reaches this normal score on each side, which leaves out a probability of 1e-12.
_FARTHEST_SCORE = 7.0


@dataclass(frozen=True, eq=False)
class WeightedRows:
    """Rows for each of some conditions.

    Attributes
    ----------
    codes : array of shape (columns, conditions, rows)
    weights : array of shape (conditions, rows)
        They add up to 1 under each condition.
    strata : array of shape (rows,)
        Neighbours with the same number were drawn in the same way.
    """

    codes: Array
    weights: Array
    strata: Array

    def mean(self, values: Array) -> tuple[Array, Array]:
        """The weighted mean of values of shape (conditions, rows), and its standard error.

        The variance comes from successive differences within strata: with r_i = w_i (f_i - mean), it is the sum of
        (r_i - r_(i+1))^2 / 2. That holds for independent draws, and it also sees the jumps of f between the nodes of a
        quadrature rule.
        """
        mean = np.vecdot(self.weights, values)
        residuals = self.weights * (values - mean[:, None])
        same_stratum = np.diff(self.strata) == 0
        differences = np.diff(residuals, axis=1)[:, same_stratum]
        # Scaled, so that the squares of large values do not overflow.
        scale = np.abs(differences).max(axis=1, initial=1e-300)
        return mean, scale * np.linalg.norm(differences / scale[:, None], axis=1) / np.sqrt(2)


def plain_rows(codes: Array) -> WeightedRows:
    """Independent draws of shape (columns, conditions, rows), with equal weights."""
    count = codes.shape[2]
    return WeightedRows(codes, np.full(codes.shape[1:], 1 / count), np.zeros(count, int))


def quadrature_rule(count: int) -> tuple[Array, Array]:
    """The rising levels and the weights of a midpoint rule on [0, 1].

    Half of the cells are spread evenly over the levels, and half evenly over their normal scores.
    """
    scores = np.linspace(-_FARTHEST_SCORE, _FARTHEST_SCORE, 4 * count + 1)
    cells_below = count * (ndtr(scores) + np.linspace(0, 1, len(scores))) / 2
    edges = ndtr(np.interp(np.arange(count + 1), cells_below, scores))
    widths = np.diff(edges)
    return midpoints(edges), widths / widths.sum()
