"""The cells of one axis of the unit cube on which a factor is counted, smoothed and tabulated."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtr, ndtri

from copulorpe.numerics.arrays import Array, midpoints
from copulorpe.smoothing.filters import Layout
from copulorpe.variables.axes import Axis, Categories, Circle

# A tie this wide has rows enough of its own, and would swamp any cell that it was smoothed with.
_WIDE_TIE = 0.08


@dataclass(frozen=True, eq=False)
class Partition:
    """A factor is constant across a `tied` cell, which is a category or a repeated value, and linear elsewhere."""

    axis: Axis
    edges: Array
    tied: Array

    @classmethod
    def of(cls, axis: Axis, ties: Array, cells: int, stretch: float) -> "Partition":
        """About `cells` cells, finer toward the ends by `stretch`, none of which cuts one of the (n, 2) `ties`."""
        if isinstance(axis, Categories):
            edges = np.append(axis.edges[:-1][:cells], 1)
            return cls(axis, edges, np.ones(len(edges) - 1, bool))
        if isinstance(axis, Circle):
            return cls(axis, np.linspace(0, 1, cells + 1), np.zeros(cells, bool))
        ties = ties[ties[:, 1] - ties[:, 0] > 1 / cells]
        even = ndtr(stretch * ndtri(np.linspace(0, 1, cells + 1)))
        room = np.gradient(even)[:, None] / 3
        clear = ((even[:, None] < ties[:, 0] - room) | (even[:, None] > ties[:, 1] + room)).all(axis=1)
        edges = np.union1d(even[clear], [0, *ties.ravel(), 1])
        edges = np.append(edges[:-1][np.diff(edges) > 1e-9], 1)
        middles = midpoints(edges)[:, None]
        return cls(axis, edges, np.sum((ties[:, 0] < middles) & (middles < ties[:, 1]), axis=1) > 0)

    def __len__(self) -> int:
        return len(self.tied)

    @cached_property
    def nodes(self) -> tuple[Array, Array]:
        """The nodes of a table, and the cell whose value each one takes."""
        cells, middles, inset = np.arange(len(self)), midpoints(self.edges), 1e-6 * np.diff(self.edges)
        if isinstance(self.axis, Circle):
            return np.r_[middles[-1] - 1, middles, middles[0] + 1], np.r_[cells[-1], cells, 0]
        beside = np.pad(self.tied, 1)
        used = np.column_stack([self.tied | beside[:-2], ~self.tied, self.tied | beside[2:]])
        places = np.column_stack([self.edges[:-1] + inset, middles, self.edges[1:] - inset])
        return places[used], np.nonzero(used)[0]

    @cached_property
    def layout(self) -> Layout:
        apart = self.tied & (isinstance(self.axis, Categories) | (np.diff(self.edges) > _WIDE_TIE))
        return Layout(isinstance(self.axis, Circle), tuple(np.flatnonzero(apart).tolist()))
