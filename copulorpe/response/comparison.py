"""The comparison density psi(u | predictors), where u is the level in the start before truncation."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri_exp

from copulorpe.numerics.arrays import Array, midpoints
from copulorpe.numerics.interpolation import Stencil, locate
from copulorpe.numerics.slices import Slices
from copulorpe.smoothing.filters import cell_centres
from copulorpe.storage.records import stored

_TINY = 1e-200


@stored("response_factor")
@dataclass(frozen=True, eq=False)
class ResponseFactor:
    """One LOrPE estimate, on equal cells of the ranks of the predictors and of u.

    `cells` counts them on each axis, and is 1 for a predictor that is ignored. `values` fill a `window` of
    those cells (the first, and one past the last), outside which the factor is 1. `bandwidth` and `degree`
    are the likeliest choice for each axis that is used, on the window's unit scale.
    """

    cells: tuple[int, ...]
    window: tuple[tuple[int, int], ...]
    values: Array
    bandwidth: tuple[float, ...]
    degree: tuple[float, ...]

    def on(self, shape: Sequence[int]) -> Array:
        """The values at the centres of finer cells, ready to broadcast."""
        values = np.ones(self.cells)
        values[tuple(slice(*ends) for ends in self.window)] = self.values
        for axis, (have, want) in enumerate(zip(values.shape, shape)):
            if have not in (1, want):
                matrix = locate([cell_centres(have)], [cell_centres(want)], want).matrix().toarray()
                values = np.moveaxis(np.tensordot(matrix, values, (1, axis)), 0, axis)
        return values


@stored("response_comparison")
@dataclass(frozen=True, eq=False)
class ResponseComparison:
    """The product of `factors`, normalised in u at each of the predictors' `nodes` and linear in between."""

    nodes: tuple[Array, ...]
    levels: int
    factors: tuple[ResponseFactor, ...]
    columns: tuple[int, ...] = (0, 1, 2)

    def at(self, predictors: Sequence[Array]) -> "Corrections":
        chosen = [predictors[j] for j in self.columns[: len(self.nodes)]]
        return Corrections(locate(self.nodes, chosen, len(predictors[0])), self._slices)

    def describe(self, names: Sequence[str]) -> str:
        """Which predictors each factor varies with."""
        used = [[names[j] for j, cells in zip(self.columns, factor.cells[:-1]) if cells > 1] for factor in self.factors]
        stages = [f"along {' and '.join(columns)}" if columns else "pooled" for columns in used]
        return "; ".join(dict.fromkeys(stages)) or "the start stands uncorrected"

    @cached_property
    def _slices(self) -> Slices:
        """They run from u = 1 down, since a threshold leaves only the upper tail."""
        product = np.ones((*map(len, self.nodes), self.levels))
        for factor in self.factors:
            product *= factor.on(product.shape)
        padded = np.concatenate([product[..., -1:], product[..., ::-1], product[..., :1]], axis=-1)
        heights = midpoints(padded.T).T / product.mean(axis=-1, keepdims=True)
        return Slices.of(np.linspace(0, 1, self.levels + 1), heights)


@dataclass(frozen=True, eq=False)
class Corrections:
    """psi for each of some jets, as a function of the start's normal score z."""

    stencil: Stencil
    slices: Slices

    def density(self, z: Array) -> Array:
        return self.slices.cdf(self.stencil, ndtr(-z))[1]

    def log_sf(self, z: Array) -> Array:
        upper = np.maximum(ndtr(-z), _TINY)
        return np.minimum(log_ndtr(-z) + np.log(self.slices.cdf(self.stencil, upper)[0] / upper), 0)

    def score(self, log_sf: Array) -> Array:
        """The inverse of `log_sf`."""
        target = np.maximum(np.exp(log_sf), _TINY)
        # An inexact last bit must not send a level near 0 to minus infinity.
        return -ndtri_exp(np.minimum(log_sf + np.log(self.slices.ppf(self.stencil, target) / target), -1e-17))
