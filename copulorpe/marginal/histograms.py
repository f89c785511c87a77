"""A column that came as an axis of a histogram. Its values are rounded ones whose intervals are known."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from copulorpe.errors import InputError
from copulorpe.ingestion.histograms import BinnedAxis
from copulorpe.marginal.rounding import Rounding
from copulorpe.marginal.summary import Bins
from copulorpe.numerics.arrays import Array, midpoints
from copulorpe.variables.support import Interval, as_interval


@dataclass(frozen=True, eq=False)
class KnownBins(Rounding):
    """Each value stands for the bin that holds it."""

    edges: Array = field(kw_only=True)

    def spans(self, x: Array) -> tuple[Array, Array]:
        place = np.searchsorted(self.edges[1:-1], x, "right")
        return self.edges[place], self.edges[place + 1]


def binned_options(axis: BinnedAxis, support: Any, atoms: Any, period: Any) -> tuple[Any, bool, Any]:
    """The support, atoms and period of a column that has these bins, given those that were asked for.

    A histogram says nothing of values beyond its edges, so the density is truncated to them.
    """
    if not isinstance(atoms, bool | None) and np.size(atoms):
        raise InputError(f"column {axis.name!r} is binned, so it shows no single values; give it no atoms")
    if axis.periodic or period is not None:
        return support, False, axis.span if period is None else period
    low, high = as_interval(support, axis.name)
    first, last = axis.span
    if high <= first or last <= low:
        raise InputError(f"the support of {axis.name!r} misses its bins, from {first:g} to {last:g}; leave it out")
    return (max(low, first), min(high, last)), False, None


def known_bins(axis: BinnedAxis, support: Interval) -> Bins:
    """The histogram's own bins as the cells of a summary, cut to the support."""
    assert axis.edges is not None
    edges = np.unique(np.clip(axis.edges, *support))
    widths = np.diff(edges)
    usual = float(np.median(widths))
    return Bins(edges, KnownBins(midpoints(edges), widths, usual, support, usual, edges=edges), support)
