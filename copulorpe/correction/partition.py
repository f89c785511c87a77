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
# Ties are isolated, as atoms are, if they fill less than this share of their axis. Those of rounded values fill more.
_ISOLATED_SHARE = 0.5


@dataclass(frozen=True, eq=False)
class Partition:
    """A factor is constant across a `tied` cell, which is a category or a repeated value, and linear elsewhere."""

    axis: Axis
    edges: Array
    tied: Array

    @classmethod
    def of(cls, axis: Axis, ties: Array, cells: int, stretch: float) -> "Partition":
        """About so many `cells`, finer toward the ends by `stretch`. None cuts one of the `ties`, which are (ties, 2).

        If there are more categories than cells, the last ones share a cell.
        """
        if isinstance(axis, Categories):
            edges = np.append(axis.edges[:-1][:cells], 1)
            return cls(axis, edges, np.ones(len(edges) - 1, bool))
        if isinstance(axis, Circle):
            return cls(axis, np.linspace(0, 1, cells + 1), np.zeros(cells, bool))
        ties = ties[ties[:, 1] - ties[:, 0] > 1 / cells]
        starts, ends = ties.T
        even = ndtr(stretch * ndtri(np.linspace(0, 1, cells + 1)))
        # An edge too near a tie would leave a sliver of a cell.
        room = np.gradient(even)[:, None] / 3
        is_clear = ((even[:, None] < starts - room) | (even[:, None] > ends + room)).all(axis=1)
        edges = np.union1d(even[is_clear], [0, *starts, *ends, 1])
        edges = np.append(edges[:-1][np.diff(edges) > 1e-9], 1)
        middles = midpoints(edges)[:, None]
        return cls(axis, edges, ((starts < middles) & (middles < ends)).any(axis=1))

    def __len__(self) -> int:
        return len(self.tied)

    @cached_property
    def nodes(self) -> tuple[Array, Array]:
        """The nodes of a table, and the cell whose value each one takes."""
        middles = midpoints(self.edges)
        if isinstance(self.axis, Circle):
            cells = np.arange(len(self))
            return np.r_[middles[-1] - 1, middles, middles[0] + 1], np.r_[cells[-1], cells, 0]
        # A tied cell has a node just inside each end. Any other has one in its middle, and one beside a tied neighbour.
        inset = 1e-6 * np.diff(self.edges)
        places = np.column_stack([self.edges[:-1] + inset, middles, self.edges[1:] - inset])
        padded = np.pad(self.tied, 1)
        is_node = np.column_stack([self.tied | padded[:-2], ~self.tied, self.tied | padded[2:]])
        return places[is_node], np.nonzero(is_node)[0]

    @cached_property
    def layout(self) -> Layout:
        """Categories, wide ties and atoms are smoothed with no other cell."""
        widths = np.diff(self.edges)
        padded = np.pad(self.tied, 1)
        is_atom = ~padded[:-2] & ~padded[2:] & (widths[self.tied].sum() < _ISOLATED_SHARE)
        is_apart = self.tied & (isinstance(self.axis, Categories) | (widths > _WIDE_TIE) | is_atom)
        return Layout(isinstance(self.axis, Circle), tuple(np.flatnonzero(is_apart).tolist()))

    def local_average(self, reach: float) -> Array:
        """The (cells, cells) matrix of LOrPE of degree 0, with a kernel that reaches so many cells."""
        return self.layout.matrices("quadweight", "truncate", reach / len(self), ((1.0,),), len(self))[0]
