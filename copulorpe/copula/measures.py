"""Measures of the dependence of a pair, from the probabilities of cells that are filled evenly."""

from typing import Any

import numpy as np
from scipy.special import xlogy

from copulorpe.copula.multivariate import Multivariate
from copulorpe.deferred import xr
from copulorpe.errors import InputError
from copulorpe.frames.columns import as_floats
from copulorpe.numerics.arrays import Array, midpoints


def kendall_tau(mass: Array) -> float:
    below = np.cumsum(mass, axis=0) - mass / 2
    return float(4 * np.vdot(mass, np.cumsum(below, axis=1) - below / 2) - 1)


def spearman_rho(edges: Array, mass: Array) -> float:
    centred = midpoints(edges) - 0.5
    return float(12 * centred @ mass @ centred)


def mutual_information(edges: Array, mass: Array) -> float:
    return float(xlogy(mass, mass / np.outer(np.diff(edges), np.diff(edges))).sum())


def tail_concentration(pair: Multivariate, level: Any) -> Any:
    levels = as_floats(level)
    if levels.ndim > 1 or not np.all((levels > 0) & (levels <= 1)):
        raise InputError(f"the level is {level!r}; give a number in (0, 1], or a list of them")
    sides = {"lower": (None, levels), "upper": (1 - levels, None)}
    corners = {a if a == b else f"{a} {b}": (sides[a], sides[b]) for a in sides for b in sides}
    values = [pair.probability(dict(zip(pair.names, box))).value / levels for box in corners.values()]
    dims = ["corner", "level"][: 1 + levels.ndim]
    return xr.DataArray(values, {"corner": list(corners), "level": levels}, dims, "tail_concentration")
