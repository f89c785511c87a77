"""What a correction needs of the density that it multiplies."""

from collections.abc import Mapping, Sequence
from typing import Protocol

import numpy as np

from copulorpe.numerics.arrays import Array
from copulorpe.smoothing.binning import Histogram, bin_rows
from copulorpe.variables.known import Intervals


class Start(Protocol):
    """A first guess at a density. Its Rosenblatt transform (in one dimension, its CDF) sends rows to the unit
    cube, where they are uniform if the guess is right."""

    @property
    def shapes(self) -> Mapping[str, float]:
        """The share of each named shape in the start."""

    def transform(self, cells: tuple[Array, ...]) -> Sequence[Intervals]:
        """The box of the unit cube to which each cell of the data's histogram goes. `cells` indexes each axis."""


def counts_under(start: Start, counts: Histogram, cells: int) -> Histogram:
    """Move a histogram of the data to the unit cube, where a correction of `start` is fitted.

    Parameters
    ----------
    start : Start
        The density to be corrected.
    counts : Histogram
        The data, on the cells that `start` was fitted to.
    cells : int
        The number of equal cells along each axis of the result.

    Returns
    -------
    Histogram
        Each cell's rows, spread evenly over the box to which the start sends the cell.
    """
    filled = np.nonzero(counts.mass)
    return bin_rows(start.transform(filled), [cells] * len(filled), counts.mass[filled], counts.square[filled])
