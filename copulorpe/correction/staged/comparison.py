"""The comparison density psi(u | predictors), where u is the level in the start before truncation."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri_exp

from copulorpe.correction.staged.rates import TailRate, in_halved_cells
from copulorpe.correction.staged.tails import Tails
from copulorpe.numerics.arrays import Array, midpoints
from copulorpe.numerics.interpolation import Stencil, locate
from copulorpe.numerics.slices import Slices
from copulorpe.smoothing.filters import cell_centres
from copulorpe.storage.records import stored

_TINY = 1e-200
_SHARPENINGS = 4


@stored("response_factor")
@dataclass(frozen=True, eq=False)
class Stage:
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
class Comparison:
    """The product of `factors`, normalised in u at each of the predictors' `nodes` and linear in between.

    u is the level in the start once its `tails` are corrected. `scores` are the normal scores of u between the cells,
    of which the two at the ends are halved for the sake of the `rates`. None stands for equal cells.
    """

    nodes: tuple[Array, ...]
    levels: int
    factors: tuple[Stage, ...]
    columns: tuple[int, ...] = (0, 1, 2)
    tails: Tails = field(default_factory=Tails)
    scores: Array | None = None
    rates: tuple[TailRate, ...] = ()

    def at(self, predictors: Sequence[Array]) -> "Corrections":
        chosen = [predictors[j] for j in self.columns[: len(self.nodes)]]
        return Corrections(locate(self.nodes, chosen, len(predictors[0])), self.tails, *self._slices)

    def describe(self, names: Sequence[str]) -> str:
        """Which predictors each factor varies with."""
        used = [[names[j] for j, cells in zip(self.columns, factor.cells[:-1]) if cells > 1] for factor in self.factors]
        stages = [f"along {' and '.join(columns)}" if columns else "pooled" for columns in used]
        rates = [f"a tail along {names[self.columns[rate.axis]]}" for rate in self.rates]
        return "; ".join(dict.fromkeys([*self.tails.describe(), *rates, *stages])) or "the start stands uncorrected"

    @cached_property
    def _slices(self) -> tuple[Slices, Slices]:
        """psi from u = 1 down and from u = 0 up. Each is accurate in the tail at which it begins."""
        product = np.ones((*map(len, self.nodes), self.levels))
        for factor in self.factors:
            product *= factor.on(product.shape)
        below = np.linspace(0, 1, self.levels + 1)
        if self.scores is not None:
            below = np.r_[0, ndtr(self.scores), 1]
            product = in_halved_cells(product)
        for rate in self.rates:
            product *= rate.on(product.shape)
        widths = np.diff(below) + _TINY
        product /= (product @ widths)[..., None]
        heights = _edge_heights(product, widths)
        # Averaging blurs the step of a rate into the next cell, so the heights are mended until the masses agree.
        sharpened = product
        for _ in range(_SHARPENINGS if self.rates else 0):
            sharpened = sharpened * product / midpoints(heights.T).T
            heights = _edge_heights(sharpened, widths)
        return Slices.of(1 - below[::-1], heights[..., ::-1]), Slices.of(below, heights)


def _edge_heights(values: Array, widths: Array) -> Array:
    """At each edge, the mean over the two cells beside it. A density that is linear in between keeps the total mass."""
    cells = np.r_[0, np.arange(len(widths)), -1]
    return np.asarray(midpoints((values * widths)[..., cells].T).T / midpoints(widths[cells]))


@dataclass(frozen=True, eq=False)
class Corrections:
    """The correction of each of some rows, as a function of the start's normal score z. Methods take one z a row."""

    stencil: Stencil
    tails: Tails
    from_above: Slices
    from_below: Slices

    def log_ratio(self, z: Array) -> Array:
        """The log of the corrected density over the start's."""
        staged = self.from_above.cdf(self.stencil, ndtr(-self.tails.corrected(z)))[1]
        return np.asarray(self.tails.log_ratio(z) + np.log(staged))

    def log_sf(self, z: Array) -> Array:
        """The log of the corrected chance of a higher score."""
        return self._log_tail(self.from_above, -self.tails.corrected(z))

    def log_cdf(self, z: Array) -> Array:
        """The log of the corrected chance of a lower score."""
        return self._log_tail(self.from_below, self.tails.corrected(z))

    def score_at_sf(self, log_sf: Array) -> Array:
        """The inverse of `log_sf`."""
        return self.tails.original(-self._tail_score(self.from_above, log_sf))

    def score_at_cdf(self, log_cdf: Array) -> Array:
        """The inverse of `log_cdf`."""
        return self.tails.original(self._tail_score(self.from_below, log_cdf))

    def _log_tail(self, slices: Slices, z: Array) -> Array:
        level = np.maximum(ndtr(z), _TINY)
        return np.minimum(log_ndtr(z) + np.log(slices.cdf(self.stencil, level)[0] / level), 0)

    def _tail_score(self, slices: Slices, log_tail: Array) -> Array:
        target = np.maximum(np.exp(log_tail), _TINY)
        # An inexact last bit must not send a level near the far end to infinity.
        return np.asarray(ndtri_exp(np.minimum(log_tail + np.log(slices.ppf(self.stencil, target) / target), -1e-17)))
