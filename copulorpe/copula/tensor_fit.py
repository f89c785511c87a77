"""The tensor-product fit of one histogram: several starts, each corrected by LOrPE, then mixed."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from copulorpe.copula.correction import TableStart, correct, plain_estimate
from copulorpe.copula.lattice import Lattice
from copulorpe.copula.model import Copula
from copulorpe.copula.orientation import Orientation, standard_orientation
from copulorpe.copula.stacking import likelihood, stack, weighted_sum
from copulorpe.copula.starts import first_start, flexible_starts
from copulorpe.copula.tensor import TensorCopula
from copulorpe.correction.fitting import Correction
from copulorpe.numerics.arrays import Array, along
from copulorpe.numerics.interpolation import node_weights, with_uniform_margins
from copulorpe.smoothing.binning import Histogram
from copulorpe.smoothing.options import Smoothing
from copulorpe.smoothing.report import Choice, pooled_shapes
from copulorpe.smoothing.selection import shares_of

# Rows' worth of probability set aside for outliers: near the fit, and over the whole cube, so that no point has
# zero density. Any more of the latter would rule the conditional spreads of a long-tailed column.
_NEAR_RESERVE, _FAR_RESERVE = 0.5, 1e-4
# The nats by which a mix of all starts must beat the parametric one to get half the weight.
_MIXING_COST = 3.0


@dataclass(frozen=True, eq=False)
class Scored:
    """A fit, and by how many nats the likelihood of its own rows exceeds that of left-out rows."""

    copula: Any
    optimism: float


def fit_tensor(
    histogram: Histogram, lattice: Lattice, names: tuple[str, ...], start: Any, options: Smoothing
) -> Scored:
    """Fit a histogram on a lattice. `start` is "auto", None, one family's name or an earlier fit."""
    histogram = histogram.normalised()
    size = histogram.size
    if start is None:
        estimate = plain_estimate(histogram, options)
        shapes = {"none (plain LOrPE)": 1.0}
        table = np.maximum(_extended(estimate.values), 1e-12)
    else:
        estimate, shapes = _two_step(histogram, lattice, start, options)
        # The eighth root of a ridge is about three times as wide.
        reserve = _NEAR_RESERVE * np.sqrt(np.sqrt(np.sqrt(estimate.values))) + _FAR_RESERVE
        table = np.pad(estimate.values + reserve / size, 1, mode="edge")
    left_out, fitted = (likelihood(values, histogram.mass, size) for values in (estimate.left_out, estimate.values))
    table = with_uniform_margins(table, node_weights(lattice.nodes))
    return Scored(TensorCopula(names, lattice.nodes, table, Choice(shapes, estimate.scan), left_out), fitted - left_out)


def _two_step(
    histogram: Histogram, lattice: Lattice, start: Any, options: Smoothing
) -> tuple[Correction, dict[str, float]]:
    mass, size = histogram.mass, histogram.size
    if isinstance(start, Copula):
        start = start.density_at([along(lattice.centres, axis, mass.ndim) for axis in range(mass.ndim)])
    first = first_start(start, mass, size, lattice)
    orientation = Orientation(tuple(range(mass.ndim)), ()) if options.is_manual else standard_orientation(mass, lattice)
    mass = orientation.apply(mass)
    histogram, starts = (
        Histogram(mass, orientation.apply(histogram.square)),
        [replace(first, table=orientation.apply(first.table))],
    )
    estimates = [_corrected(histogram, starts[0], options)]
    if isinstance(start, str) and start == "auto":
        starts += flexible_starts(mass, size, starts[0], likelihood(estimates[0].left_out, mass, size))
        estimates += [_corrected(histogram, each, options) for each in starts[1:]]
    filled = mass > 0
    shares = _shares(np.array([estimate.left_out[filled] for estimate in estimates]), mass[filled], size)
    density = orientation.undo(weighted_sum(shares, [estimate.values for estimate in estimates]))
    left_out = orientation.undo(weighted_sum(shares, [estimate.left_out for estimate in estimates]))
    shapes = pooled_shapes([each.shapes for each in starts], shares)
    return replace(estimates[np.argmax(shares)], values=density, left_out=left_out), shapes


def _corrected(histogram: Histogram, start: TableStart, options: Smoothing) -> Correction:
    """Leaving a row out does not refit a start, so each of its parameters overstates the likelihood by a nat."""
    estimate = correct(histogram, start, options)
    return replace(estimate, left_out=estimate.left_out * np.exp(-start.parameters / histogram.size))


def _shares(left_out: Array, mass: Array, size: float) -> Array:
    """Stacking, unless the first start does about as well alone."""
    if len(left_out) == 1:
        return np.ones(1)
    shares, together = stack(left_out, size * mass)
    alone = likelihood(left_out[0], mass, size)
    trust = shares_of([alone, together - _MIXING_COST])
    return trust[0] * np.eye(len(shares))[0] + trust[1] * shares


def _extended(table: Array) -> Array:
    """Carry a table on equal cells out to the faces of the cube, in straight lines."""
    for axis in range(table.ndim):
        ends = 1.5 * table.take([0, -1], axis) - 0.5 * table.take([1, -2], axis)
        table = np.concatenate([ends.take([0], axis), table, ends.take([1], axis)], axis)
    return table
