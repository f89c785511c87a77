"""The estimate on a lattice, for ordered columns: several starts, each corrected by LOrPE, and then stacked."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from copulorpe.copula.stacking import likelihood, stack, weighted_sum
from copulorpe.copula.tensor.correction import correct, plain_estimate
from copulorpe.copula.tensor.lattice import Lattice
from copulorpe.copula.tensor.orientation import Orientation, standard_orientation
from copulorpe.copula.tensor.starts import first_start, flexible_starts
from copulorpe.numerics.arrays import Array
from copulorpe.smoothing.binning import Histogram
from copulorpe.smoothing.options import Smoothing
from copulorpe.smoothing.report import Choice, pooled_shapes

# An earlier fit gives way to a fresh one that is better by so many nats.
_CLEAR_LEAD = 5.0


@dataclass(frozen=True, eq=False)
class CellEstimate:
    """A copula density in the cells of a histogram.

    Attributes
    ----------
    density : ndarray
        The estimate in each cell.
    left_out : ndarray
        The density that a row in each cell would get from the other rows.
    choice : Choice
        The starts and the smoothing that were chosen.
    """

    density: Array
    left_out: Array
    choice: Choice


def estimate_ordered(rows: Histogram, lattice: Lattice, start: Any, options: Smoothing) -> CellEstimate:
    """Fit a normalised histogram. `start` is "auto", None for plain LOrPE, one family's name, or an earlier density."""
    if start is None:
        plain = plain_estimate(rows, options)
        return CellEstimate(plain.density, plain.left_out, Choice({"none (plain LOrPE)": 1.0}, plain.scan))

    estimate = _two_step(rows, lattice, start, options)
    if isinstance(start, str) or options.is_manual:
        return estimate
    # An earlier fit may have a sharp feature where the new rows have none, which no smooth correction can undo.
    fresh = _two_step(rows, lattice, "auto", options)
    earlier_score, fresh_score = (likelihood(own.left_out, rows.mass, rows.size) for own in (estimate, fresh))
    return fresh if fresh_score > earlier_score + _CLEAR_LEAD else estimate


def _two_step(rows: Histogram, lattice: Lattice, start: Any, options: Smoothing) -> CellEstimate:
    first = first_start(start, rows, lattice)
    # A bandwidth or a degree that the user gave belongs to its axis, so the axes then stay as they are.
    as_given = Orientation(tuple(range(rows.mass.ndim)), ())
    orientation = as_given if options.is_manual else standard_orientation(rows.mass, lattice)
    rows = Histogram(orientation.apply(rows.mass), orientation.apply(rows.square))
    starts = [replace(first, rows=rows, table=orientation.apply(first.table))]
    # The `density` of each of these is a pair of tables: the estimate, and the estimate for left-out rows.
    fits = [correct(starts[0], options)]
    if isinstance(start, str) and start == "auto":
        starts += flexible_starts(starts[0], likelihood(fits[0].density[1], rows.mass, rows.size))
        fits += [correct(flexible, options) for flexible in starts[1:]]

    filled = rows.mass > 0
    shares, _ = stack(np.array([fit.density[1][filled] for fit in fits]), rows.size * rows.mass[filled])
    density, left_out = weighted_sum(shares, [fit.density for fit in fits])
    choice = Choice(pooled_shapes([own.shapes for own in starts], shares), fits[np.argmax(shares)].scan)
    return CellEstimate(orientation.undo(density), orientation.undo(left_out), choice)
