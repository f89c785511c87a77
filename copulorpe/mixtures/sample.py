"""The rows to which a mixture is fitted."""

from dataclasses import dataclass
from functools import cached_property

from copulorpe.mixtures.boxes import Boxes
from copulorpe.mixtures.cells import TableCells
from copulorpe.numerics.arrays import Array
from copulorpe.variables.axes import Categories, Circle


@dataclass(frozen=True, eq=False)
class Sample:
    """Rows whose real coordinates have variances near 1.

    Attributes
    ----------
    boxes : Boxes
        What is known of each row.
    x : ndarray of shape (rows, columns)
        A point within each box, from which the fit starts.
    weights : ndarray of shape (rows,)
        Positive, and on the scale of a count of rows.
    axes : tuple
        The tabulated axes, which are those of the last columns.
    """

    boxes: Boxes
    x: Array
    weights: Array
    axes: tuple[Categories | Circle, ...] = ()

    def __len__(self) -> int:
        return len(self.x)

    def __getitem__(self, rows: Array) -> "Sample":
        return Sample(self.boxes[rows], self.x[rows], self.weights[rows], self.axes)

    @property
    def real(self) -> int:
        """The number of real coordinates."""
        return self.x.shape[1] - len(self.axes)

    @cached_property
    def cells(self) -> TableCells:
        return TableCells.of(self.axes)
