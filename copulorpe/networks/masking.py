"""Masks that make a network autoregressive (Germain et al., 2015), and its evaluation one column at a time.

Every feature, hidden unit and output has a *degree*. The constant has the degree 0, and the features and the outputs of
the k-th column have the degree k, from 1 up. A unit sees the degrees up to its own, and an output only lower ones.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from copulorpe.numerics.arrays import Array


@dataclass(frozen=True, eq=False)
class Degrees:
    """Each array is sorted. `units` serves every hidden layer."""

    features: Array
    units: Array
    outputs: Array

    @classmethod
    def of(cls, feature_counts: Sequence[int], output_counts: Sequence[int], width: int) -> "Degrees":
        """For columns with so many features and outputs each. The units are spread evenly over all but the last."""
        columns = np.arange(1, len(feature_counts) + 1)
        units = np.ceil(np.arange(width) * (len(columns) - 1) / max(width - 1, 1)).astype(int)
        return cls(np.append(0, np.repeat(columns, feature_counts)), units, np.repeat(columns, output_counts))

    def masks(self, depth: int) -> list[Array]:
        """One for each of the layers that `network.forward` takes."""
        first = self.units[:, None] >= self.features
        hidden = self.units[:, None] >= self.units
        last = self.outputs[:, None] > self.units
        linear = self.outputs[:, None] > self.features
        return [mask.astype(np.float32) for mask in (first, *[hidden] * (depth - 1), last, linear)]


class Unfolding:
    """One masked network on many rows, whose columns become known in turn. In all it costs one forward pass."""

    def __init__(self, layers: Sequence[Array], degrees: Degrees, rows: int) -> None:
        self._layers = [layer[0] for layer in layers]
        self._degrees = degrees
        self._column = 1
        sizes = [len(degrees.features), *[len(degrees.units)] * (len(layers) - 2)]
        self._states = [np.empty((size, rows), np.float32) for size in sizes]
        for state in self._states:
            state[0] = 1

    def outputs(self) -> Array:
        """Those of the next column, as (outputs, rows)."""
        own = _of_degree(self._degrees.outputs, self._column)
        units = _of_degree(self._degrees.units, self._column).start
        features = _of_degree(self._degrees.features, self._column).start
        *_, last, linear = self._layers
        return last[own, :units] @ self._states[-1][:units] + linear[own, :features] @ self._states[0][:features]

    def settle(self, features: Array) -> None:
        """Take the features of the next column, as (features, rows), and move on."""
        own = _of_degree(self._degrees.features, self._column)
        self._states[0][own] = features
        known = own.stop
        units = _of_degree(self._degrees.units, self._column)
        for depth, layer in enumerate(self._layers[:-2]):
            half = 0.5 * layer[units, :known] @ self._states[depth][:known]
            activations = half * (1 + np.tanh(half))
            self._states[depth + 1][units] = activations + self._states[depth][units] if depth else activations
            known = units.stop
        self._column += 1


def _of_degree(degrees: Array, degree: int) -> slice:
    return slice(degrees.searchsorted(degree), degrees.searchsorted(degree, "right"))
