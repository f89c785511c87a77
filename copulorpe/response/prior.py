"""The prior on the start's coefficients, and how it is learned from the data.

The coefficients are independent and normal. The log of each variance is a first guess plus the effects of
some dials: one for the size of each term, one for how fast the waves on an axis die away, one for how far
a predictor is from symmetric, and so on. Dials that many coefficients share are learned from few jets.
"""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np

from copulorpe.numerics.arrays import Array
from copulorpe.response.basis import Term

# First guesses of a coefficient's size. For each of the four parameters: that of its constant,
_CONSTANT_SIZES = (1.0, 2.0, 0.5, 2.0)
# and of its curves, the log median's being in widths of the response.
_CURVE_SIZES = (0.25, 0.15, 0.03, 0.15)
# A surface beside a curve, and an odd function of a given column beside an even one.
_SURFACE_SIZE = 0.1
_ODD_SIZE = 0.05
# The power of the frequency by which waves shrink. 2 is a cubic spline's; gen must be smoother, because
# its curves are carried on under the threshold, and so must a surface, whose noise grows there.
_GEN_DECAY, _GIVEN_DECAY, _SURFACE_DECAY = 3, 2, 4
# How far, in log variance, each kind of dial is expected to turn.
_REACH = {"term": 2.0, "part": 1.5, "surfaces": 2.0, "odd": 5.0, "decay": 1.0, "own decay": 0.5, "cut-off": 0.5}


@dataclass(frozen=True, eq=False)
class Prior:
    """`effects` has a row for each coefficient and a column for each dial. The dials are standard normal."""

    log_variance: Array
    effects: Array

    @classmethod
    def of(cls, terms: Sequence[tuple[int, Term, slice]], width: float) -> "Prior":
        count = terms[-1][2].stop
        sizes = np.empty(count)
        dials: dict[tuple[str, Hashable], Array] = defaultdict(lambda: np.zeros(count))
        for number, (parameter, term, part) in enumerate(terms):
            if not term.used:
                sizes[part] = _CONSTANT_SIZES[parameter]
                continue
            sizes[part] = _CURVE_SIZES[parameter] * (1 if parameter else width)
            dials["term", number][part] = 1
            if len(term.used) > 1:
                sizes[part] *= _SURFACE_SIZE
                dials["surfaces", 0][part] = 1
            kinds = np.zeros(len(term), int)
            for axis in term.used:
                place = np.indices(term.shape)[axis].ravel()
                # The log median is nearly a line on the gen axis, so there even the slowest bends are held back.
                frequency = np.maximum((place - 1) / 2, 1) if axis or parameter else place + 1.0
                is_odd = (place % 2 == 0) & (axis > 0)
                decay = (_SURFACE_DECAY if len(term.used) > 1 else _GIVEN_DECAY) if axis else _GEN_DECAY
                sizes[part] *= frequency**-decay * _ODD_SIZE**is_odd
                dials["decay", axis][part] = dials["own decay", (axis, number)][part] = np.log(frequency)
                if axis:
                    dials["odd", axis][part] = is_odd
                    dials["cut-off", (axis, len(term.used))][part] = (place / 10) ** 2
                # The line, the other even functions and the other odd ones.
                kinds = 3 * kinds + (place > 0) * (1 + is_odd)
            for kind in np.unique(kinds):
                dials["part", (number, kind)][part] = kinds == kind
        return cls(2 * np.log(sizes), np.transpose([_REACH[name] * effect for (name, _), effect in dials.items()]))

    def variances(self, dials: Array) -> Array:
        return np.exp(np.clip(self.log_variance + self.effects @ dials, -200, 6))

    def improve(self, dials: Array, coefficients: Array, freedom: Array) -> Array:
        """Newton steps toward MacKay's fixed point, where each squared coefficient matches its variance
        times the share of it that the data determine."""
        for _ in range(3):
            squares = coefficients**2 / self.variances(dials)
            curvature = (self.effects.T * np.maximum(squares, freedom) / 2) @ self.effects + np.eye(len(dials))
            step = np.linalg.solve(curvature, self.effects.T @ (squares - freedom) / 2 - dials)
            dials = dials + step / max(1, np.abs(self.effects @ step).max() / 2)
        return dials
