"""Measures of the dependence of a pair, from the probabilities of cells that are filled evenly."""

from collections.abc import Sequence

import numpy as np
from scipy.special import xlogy

from copulorpe.numerics.arrays import Array, midpoints
from copulorpe.variables.axes import Axis, Categories, Line


def has_order(axis: Axis) -> bool:
    """Whether ranks mean anything along an axis. Those of two labels do, but for their sign."""
    return isinstance(axis, Line) or (isinstance(axis, Categories) and len(axis) <= 2)


def kendall_tau(mass: Array) -> float:
    """4 E[C(U, V)] - 1. Half of a cell's own row and column lie below a point in it."""
    below_first = np.cumsum(mass, axis=0) - mass / 2
    below_both = np.cumsum(below_first, axis=1) - below_first / 2
    return float(4 * np.vdot(mass, below_both) - 1)


def spearman_rho(edges: Sequence[Array], mass: Array) -> float:
    """12 E[(U - 1/2) (V - 1/2)]."""
    first, second = (midpoints(own) - 0.5 for own in edges)
    return float(12 * first @ mass @ second)


def mutual_information(edges: Sequence[Array], mass: Array) -> float:
    """E[log c(U, V)], in nats."""
    areas = np.outer(np.diff(edges[0]), np.diff(edges[1]))
    return float(xlogy(mass, mass / np.maximum(areas, 1e-300)).sum())
