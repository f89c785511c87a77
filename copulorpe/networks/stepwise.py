"""Sparse linear regression by forward selection. It finds a few features among more than there are rows."""

import math
from dataclasses import dataclass

import numpy as np

from copulorpe.numerics.arrays import Array

_MOST_TERMS = 40


@dataclass(frozen=True, eq=False)
class SparseFit:
    """A coefficient for each feature, the spread of a new row's residual, and the residual degrees of freedom."""

    coefficients: Array
    spread: float
    freedom: float


def forward_selection(features: Array, values: Array, weights: Array) -> SparseFit:
    """Weighted least squares on `features` of shape (rows, features), of which the first is the constant.

    Each step adds the feature that lowers the squared error most, for as long as its squared t statistic exceeds
    2 log(features). That is the risk inflation criterion of Foster and George, which few useless features pass.
    """
    size = weights.sum() ** 2 / (weights @ weights)
    roots = np.sqrt(weights / weights.mean())
    design = features * roots[:, None]
    residuals = values * roots
    lengths = np.einsum("ij,ij->j", design, design)
    # The squared length of each feature's part that the chosen ones do not explain.
    remaining = lengths.copy()
    basis = np.empty((0, len(values)))
    threshold = max(2 * math.log(features.shape[1]), 4)
    chosen = [0]
    while True:
        direction = design[:, chosen[-1]] - (basis @ design[:, chosen[-1]]) @ basis
        direction /= np.linalg.norm(direction)
        basis = np.vstack([basis, direction])
        residuals = residuals - (direction @ residuals) * direction
        remaining -= (direction @ design) ** 2
        gains = np.where(remaining > 1e-6 * lengths, (residuals @ design) ** 2 / np.maximum(remaining, 1e-300), 0)
        left = residuals @ residuals - gains.max()
        has_room = len(chosen) < min(_MOST_TERMS, size / 3)
        if not (has_room and gains.max() * (size - len(chosen) - 1) > threshold * left and gains.max() > 0):
            break
        chosen.append(int(np.argmax(gains)))
    coefficients = np.zeros(features.shape[1])
    coefficients[chosen] = np.linalg.lstsq(design[:, chosen], values * roots)[0]
    freedom = max(size - len(chosen), 1.0)
    variance = np.mean(residuals**2) * (size + len(chosen)) / freedom
    return SparseFit(coefficients, math.sqrt(variance), freedom)
