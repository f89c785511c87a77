"""The tensor-product fit of one histogram: several starts, each corrected by LOrPE, then mixed."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from copulorpe.copula.stacking import likelihood, stack, weighted_sum
from copulorpe.copula.tensor.correction import correct, plain_estimate
from copulorpe.copula.tensor.density import TensorCopula
from copulorpe.copula.tensor.lattice import Lattice
from copulorpe.copula.tensor.orientation import Orientation, standard_orientation
from copulorpe.copula.tensor.starts import first_start, flexible_starts
from copulorpe.numerics.arrays import Array
from copulorpe.numerics.interpolation import node_weights, with_uniform_margins
from copulorpe.smoothing.binning import Histogram
from copulorpe.smoothing.options import Smoothing
from copulorpe.smoothing.report import Choice, pooled_shapes

# Rows' worth of probability set aside for outliers: near the fit, and over the whole cube, so that no point has
# zero density. Any more of the latter would rule the conditional spreads of a long-tailed column.
_NEAR_RESERVE, _FAR_RESERVE = 0.5, 1e-4


@dataclass(frozen=True, eq=False)
class Scored:
    """A fit, and by how many nats the likelihood of its own rows exceeds that of left-out rows."""

    copula: Any
    optimism: float


def fit_tensor(
    histogram: Histogram, lattice: Lattice, names: tuple[str, ...], start: Any, options: Smoothing
) -> Scored:
    """Fit a histogram on a lattice. `start` is "auto", None, one family's name or an earlier fit."""
    rows = histogram.normalised()
    if start is None:
        plain = plain_estimate(rows, options)
        density, left_out, choice = plain.density, plain.left_out, Choice({"none (plain LOrPE)": 1.0}, plain.scan)
        table = np.maximum(_extended(density), 1e-12)
    else:
        density, left_out, choice = _two_step(rows, lattice, start, options)
        # The eighth root of a ridge is about three times as wide.
        reserve = _NEAR_RESERVE * np.sqrt(np.sqrt(np.sqrt(density))) + _FAR_RESERVE
        table = np.pad(density + reserve / rows.size, 1, mode="edge")
    gain, fitted = (likelihood(values, rows.mass, rows.size) for values in (left_out, density))
    table = with_uniform_margins(table, node_weights(lattice.nodes))
    return Scored(TensorCopula(names, lattice.nodes, table, choice, gain), fitted - gain)


def _two_step(rows: Histogram, lattice: Lattice, start: Any, options: Smoothing) -> tuple[Array, Array, Choice]:
    """The density on the lattice, that of left-out rows, and what was chosen."""
    first, unturned = first_start(start, rows, lattice), Orientation(tuple(range(rows.mass.ndim)), ())
    orientation = unturned if options.is_manual else standard_orientation(rows.mass, lattice)
    rows = Histogram(orientation.apply(rows.mass), orientation.apply(rows.square))
    starts = [replace(first, rows=rows, table=orientation.apply(first.table))]
    fits = [correct(starts[0], options)]
    if isinstance(start, str) and start == "auto":
        starts += flexible_starts(starts[0], likelihood(fits[0].density[1], rows.mass, rows.size))
        fits += [correct(each, options) for each in starts[1:]]
    filled = rows.mass > 0
    shares = stack(np.array([fit.density[1][filled] for fit in fits]), rows.size * rows.mass[filled])[0]
    density, left_out = map(orientation.undo, weighted_sum(shares, [fit.density for fit in fits]))
    shapes = pooled_shapes([each.shapes for each in starts], shares)
    return density, left_out, Choice(shapes, fits[np.argmax(shares)].scan)


def _extended(table: Array) -> Array:
    """Carry a table on equal cells out to the faces of the cube, in straight lines."""
    for axis in range(table.ndim):
        ends = 1.5 * table.take([0, -1], axis) - 0.5 * table.take([1, -2], axis)
        table = np.concatenate([ends.take([0], axis), table, ends.take([1], axis)], axis)
    return table
