"""The tensor-product fit of one histogram: several starts, each corrected by LOrPE, then mixed."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import softmax

from copulorpe.copula.correction import both_ways, correct, plain_estimate
from copulorpe.copula.lattice import Lattice
from copulorpe.copula.model import Copula
from copulorpe.copula.orientation import Orientation, standard_orientation
from copulorpe.copula.stacking import likelihood, stack
from copulorpe.copula.starts import starts_for
from copulorpe.copula.tensor import TensorCopula
from copulorpe.numerics.arrays import Array, along
from copulorpe.numerics.interpolation import node_weights, with_uniform_margins
from copulorpe.smoothing.binning import Histogram
from copulorpe.smoothing.options import Smoothing
from copulorpe.smoothing.report import Choice, pooled_shapes
from copulorpe.smoothing.selection import Estimate

# So many rows' worth of independence is mixed in, so that no point has zero density.
_RESERVE = 0.5
# The nats by which a mix of all starts must beat the parametric one to get half the weight, in a small sample.
_MIXING_COST = 3.0
_WORTH_REVERSING = 0.03


@dataclass(frozen=True, eq=False)
class Scored:
    """A fit, and by how many nats the likelihood of its own rows exceeds that of left-out rows."""

    copula: Any
    optimism: float


def fit_tensor(
    histogram: Histogram, lattice: Lattice, names: tuple[str, ...], start: Any, options: Smoothing
) -> Scored:
    """Fit a histogram on a lattice. `start` is "auto", None, "families", one family's name or an earlier fit."""
    histogram = histogram.normalised()
    size = histogram.size
    if start is None:
        estimate = plain_estimate(histogram, options)
        shapes = {"none (plain LOrPE)": 1.0}
        table = np.maximum(_extended(estimate.density), 1e-12)
    else:
        estimate, shapes = _two_step(histogram, lattice, start, options)
        table = np.pad(estimate.density + _RESERVE / size, 1, mode="edge")
    left_out, fitted = (likelihood(values, histogram.mass, size) for values in (estimate.left_out, estimate.density))
    table = with_uniform_margins(table, node_weights(lattice.nodes))
    return Scored(TensorCopula(names, lattice.nodes, table, Choice(shapes, estimate.scan), left_out), fitted - left_out)


def _two_step(
    histogram: Histogram, lattice: Lattice, start: Any, options: Smoothing
) -> tuple[Estimate, dict[str, float]]:
    mass, size = histogram.mass, histogram.size
    turn = Orientation(tuple(range(mass.ndim)), ()) if options.is_manual else standard_orientation(mass, lattice)
    turned = Histogram(turn.turn(mass), turn.turn(histogram.square))
    if isinstance(start, Copula):
        start = start.density_at([along(lattice.centres, axis, mass.ndim) for axis in range(mass.ndim)])
    starts = starts_for(start, mass, size, lattice, turn)
    routes, filled = [correct(turned, s, options) for s in starts], turned.mass > 0

    def charged() -> Array:
        """Leaving a row out does not refit a start, so its parameters are charged as Akaike would."""
        return np.array([route.left_out * np.exp(-s.parameters / size) for s, route in zip(starts, routes)])

    for k in np.flatnonzero(_shares(charged()[:, filled], turned.mass[filled], size) > _WORTH_REVERSING):
        # Under independence both ways are the same.
        if np.ptp(starts[k].table):
            routes[k] = both_ways(routes[k], turned, starts[k], options)
    left_out = charged()
    shares = _shares(left_out[:, filled], turned.mass[filled], size)
    shapes = pooled_shapes([s.shapes for s in starts], shares)
    table, mixed = (turn.turn_back(np.tensordot(shares, parts, 1)) for parts in ([r.density for r in routes], left_out))
    return Estimate(table, mixed, routes[np.argmax(shares)].scan), shapes


def _shares(left_out: Array, mass: Array, size: float) -> Array:
    """Stacking, unless the first start does about as well alone."""
    shares, together = stack(left_out, mass, size)
    alone = likelihood(left_out[0], mass, size)
    trust = softmax([alone, together - _MIXING_COST - 1.5 * np.log1p(size / 500)])
    return trust[0] * np.eye(len(shares))[0] + trust[1] * shares


def _extended(table: Array) -> Array:
    """Carry a table on equal cells out to the faces of the cube, in straight lines."""
    for axis in range(table.ndim):
        ends = 1.5 * table.take([0, -1], axis) - 0.5 * table.take([1, -2], axis)
        table = np.concatenate([ends.take([0], axis), table, ends.take([1], axis)], axis)
    return table
