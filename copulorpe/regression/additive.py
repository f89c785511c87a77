"""Functions of many predictors, as sums of tables over none, one or two of them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from copulorpe.numerics.arrays import Array
from copulorpe.numerics.interpolation import Stencil, locate
from copulorpe.storage.records import stored


@stored("additive")
@dataclass(frozen=True, eq=False)
class Additive:
    """A sum of `parts`, each linear between the predictors' `nodes` and constant beyond them.

    A part has an axis for the function's outputs, then one for each predictor. That has length 1 if the
    predictor is ignored, and may skip nodes evenly.
    """

    nodes: tuple[Array, ...]
    parts: tuple[Array, ...]

    def __call__(self, predictors: Sequence[Array]) -> Array:
        """A row for each output, and a column for each point."""
        total = np.zeros((len(self.parts[0]), len(predictors[0])))
        for part in self.parts:
            stencil = stencil_of(self.nodes, part.shape[1:], predictors)
            for output, table in zip(total, part):
                output += stencil.read(table)
        return total


def stencil_of(nodes: Sequence[Array], shape: Sequence[int], predictors: Sequence[Array]) -> Stencil:
    """Find points in a table of this shape."""
    used = [j for j, size in enumerate(shape) if size > 1]
    axes = [nodes[j][:: (len(nodes[j]) - 1) // (shape[j] - 1)] for j in used]
    return locate(axes, [predictors[j] for j in used], len(predictors[0]))
