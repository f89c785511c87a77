"""The densities of the study."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import stats

from copulorpe.distributions.distribution import Distribution
from copulorpe.numerics.arrays import Array, midpoints
from copulorpe.variables.support import REAL_LINE, Interval

_ERROR_CELLS = 4096
_POSITIVE = (0.0, math.inf)


@dataclass(frozen=True, eq=False)
class Truth:
    """A mixture of SciPy distributions, given with their weights, and cut to `window`.

    `support` is what a user would declare. `window` closes its open sides where next to nothing is lost.
    """

    parts: tuple[tuple[float, Any], ...]
    support: Interval
    window: Interval

    def shares(self, cells: int) -> Array:
        """The probability of each of so many equal cells of the window."""
        edges = np.linspace(*self.window, cells + 1)
        mass = np.diff(sum(weight * part.cdf(edges) for weight, part in self.parts))
        return mass / mass.sum()

    def draw(self, n: int, rng: np.random.Generator) -> Array:
        draws = []
        for (_, part), count in zip(self.parts, rng.multinomial(n, [weight for weight, _ in self.parts])):
            low, high = part.cdf(self.window)
            draws.append(part.ppf(rng.uniform(low, high, count)))
        return np.concatenate(draws)

    def squared_error(self, estimate: Distribution) -> float:
        """The integrated squared error over the window."""
        at, density = self._tabulated
        return float(np.mean((estimate.pdf(at) - density) ** 2) * self.length)

    @property
    def length(self) -> float:
        return self.window[1] - self.window[0]

    @cached_property
    def _tabulated(self) -> tuple[Array, Array]:
        at = midpoints(np.linspace(*self.window, _ERROR_CELLS + 1))
        return at, self.shares(_ERROR_CELLS) * _ERROR_CELLS / self.length


def _single(whole: Any, support: Interval, window: Interval | None = None) -> Truth:
    return Truth(((1.0, whole),), support, window or support)


# The paper does not state its windows, though LOrPE's best error depends on them. Those of the normals
# and the exponential were found by matching its oracle table.
TRUTHS = {
    "normal": _single(stats.norm(), REAL_LINE, (-20.0, 20.0)),
    "bimodal": Truth(((3 / 4, stats.norm()), (1 / 4, stats.norm(1.5, 1 / 3))), REAL_LINE, (-6.0, 6.0)),
    "sharp peak": Truth(((2 / 3, stats.norm()), (1 / 3, stats.norm(0, 0.1))), REAL_LINE, (-5.0, 5.0)),
    "normal > 0": _single(stats.norm(), _POSITIVE, (0.0, 5.0)),
    "normal > -1": _single(stats.norm(), (-1.0, math.inf), (-1.0, 5.0)),
    "beta(4,4)": _single(stats.beta(4, 4, -1, 2), (-1.0, 1.0)),
    "exponential": _single(stats.expon(), _POSITIVE, (0.0, 15.0)),
    **{f"t({k})": _single(stats.t(k), (-1.0, 2.0)) for k in (1, 2, 3)},
}
