"""The prior on a regression's coefficients, and how it is learned from the data.

The coefficients are independent and normal. The log of each variance is a first guess plus the effects of
some hyperparameters. Those that many coefficients share are learned from few rows.
"""

from collections import defaultdict
from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from copulorpe.numerics.arrays import Array
from copulorpe.regression.design import Design

# The size of a surface beside a curve, and of an odd function beside an even one.
_SURFACE_SIZE = 0.1
_ODD_SIZE = 0.05
# Few rows show an offset, so anything in it but lines is mostly noise. The sizes of a line in it, and of the rest.
_OFFSET_LINE_SIZE, _OFFSET_REST_SIZE = 0.5, 0.05
# No coefficient's prior is wider than so many times its constant's, lest an unbounded likelihood run away.
_LARGEST = 20
# The power of the frequency by which cosines shrink. 2 is a cubic spline's. The main predictor must be smoother,
# because its curves are extrapolated, and so must a surface, whose noise grows there.
_MAIN_DECAY, _CURVE_DECAY, _SURFACE_DECAY = 3, 2, 4
# A narrow region may depend on the main predictor in any smooth way.
_REGION_DECAY = 1.5
# The standard deviation of each kind of hyperparameter, in log variance.
_HYPERPRIOR = {
    "term": 2.0,  # The size of one term.
    "kind": 1.5,  # That of one kind of function in it, so that a line or one category's effect can stand alone.
    "predictor": 4.0,  # That of all the terms of a predictor, so that a needless one is shrunk away.
    "surfaces": 2.0,  # That of all the surfaces, which few rows cannot tell one by one.
    "regions": 3.0,  # That of a term's narrow regions, which owe nothing to its smooth functions.
    "odd": 5.0,  # How far a predictor is from symmetric.
    "decay": 1.0,  # How fast its cosines shrink.
    "cut-off": 0.5,  # How much faster the highest do, as for a function with no kinks.
}


@dataclass(frozen=True, eq=False)
class Prior:
    """`effects` has a row for each coefficient and a column for each hyperparameter, which is standard normal."""

    log_variance: Array
    log_limit: Array
    effects: Array
    names: list[Hashable]

    @classmethod
    def of(cls, design: Design) -> "Prior":
        sizes, limits = np.empty((2, len(design)))
        effects: dict[tuple[str, Hashable], Array] = defaultdict(lambda: np.zeros(len(design)))
        for term in design.terms:
            parameter, own, is_surface = design.parameters[term.parameter], term.place, len(term.group) == 2
            limits[own] = _LARGEST * parameter.constant_size
            if not term.group:
                sizes[own] = parameter.constant_size
                continue
            sizes[own] = parameter.curve_size
            if is_surface and not parameter.is_offset:
                sizes[own] *= _SURFACE_SIZE
                effects["surfaces", None][own] = 1
            effects["term", (term.parameter, term.group)][own] = 1
            kinds = np.transpose([design.bases[j].kinds[place] for j, place in zip(term.group, term.functions)])
            for kind in np.unique(kinds, axis=0):
                effects["kind", (term.parameter, term.group, *kind)][own] = (kinds == kind).all(axis=1)
            is_region = np.any(
                [place < design.bases[j].regions for j, place in zip(term.group, term.functions)], axis=0
            )
            for j, place in zip(term.group, term.functions):
                basis = design.bases[j]
                frequency = place + 1.0 if parameter.leading and j == 0 else basis.frequency[place]
                decay = _MAIN_DECAY if j == 0 else _SURFACE_DECAY if is_surface else _CURVE_DECAY
                size = frequency ** -np.where(is_region, _REGION_DECAY, decay) * _ODD_SIZE ** basis.is_odd[place]
                if parameter.is_offset:
                    size = np.where(basis.is_line[place], _OFFSET_LINE_SIZE, _OFFSET_REST_SIZE * size)
                sizes[own] *= size
                effects["decay", j][own] = np.log(frequency)
                if j > 0:
                    rank = place - basis.regions
                    effects["predictor", j][own], effects["odd", j][own] = 1, basis.is_odd[place]
                    effects["cut-off", (j, is_surface)][own] = np.clip(rank / 10, 0, 6) ** 2 * (basis.usual > 0)
                    effects["regions", (term.parameter, term.group, j)][own] = rank < 0
        used = {key: _HYPERPRIOR[key[0]] * effect for key, effect in effects.items() if effect.any()}
        return cls(2 * np.log(sizes), 2 * np.log(limits), np.transpose(list(used.values())), list(used))

    def variances(self, hyperparameters: Array) -> Array:
        return np.exp(np.clip(self.log_variance + self.effects @ hyperparameters, -300, self.log_limit))

    def improve(self, hyperparameters: Array, coefficients: Array, freedom: Array) -> Array:
        """Newton steps toward MacKay's fixed point, where each squared coefficient matches its variance
        times the share of it that the data determine."""
        for _ in range(3):
            squares = coefficients**2 / self.variances(hyperparameters)
            slope = self.effects.T @ (squares - freedom) / 2 - hyperparameters
            step = np.linalg.solve(self._curvature(np.maximum(squares, freedom)), slope)
            hyperparameters = hyperparameters + step / max(1, np.abs(self.effects @ step).max() / 2)
        return hyperparameters

    def draw(self, hyperparameters: Array, freedom: Array, rng: np.random.Generator) -> Array:
        """Other hyperparameters that the data would allow, by Laplace's approximation."""
        root = linalg.cholesky(self._curvature(freedom))
        return np.asarray(hyperparameters + linalg.solve_triangular(root, rng.normal(size=len(root))))

    def _curvature(self, weights: Array) -> Array:
        # Most coefficients are shrunk to nothing, and say nothing.
        is_used = weights > 1e-6
        rows = self.effects[is_used] * np.sqrt(weights[is_used, None] / 2)
        return np.asarray(rows.T @ rows + np.eye(len(self.names)))
