"""Event weights. A factor that depends on the predictors alone leaves the response as it is, so it is divided out:
that costs nothing, and keeps a steep spectrum from hiding the hard jets."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from copulorpe.numerics.arrays import Array
from copulorpe.response.additive import Additive
from copulorpe.response.basis import Basis
from copulorpe.response.design import Parameter
from copulorpe.response.regression import climb, regress

# Weights whose sizes leave more than this share of the jets effective are even enough.
_EVEN_ENOUGH = 0.9
# Only the broad trend of sizes is wanted, and this many show it.
_MOST_SIZES = 20_000


@dataclass(frozen=True, eq=False)
class Levelling:
    """Weights are divided by `heaviest`, and by the exponential of `log_size`."""

    heaviest: float
    log_size: Additive | None = None

    @classmethod
    def of(
        cls, bases: Sequence[Basis], predictors: Sequence[Array], weights: Array, ignored: Sequence[int] = ()
    ) -> "Levelling":
        plain = cls(float(np.abs(weights).max()))
        sizes = np.maximum(np.abs(weights) / plain.heaviest, 1e-300)
        if effective_size(sizes) > _EVEN_ENOUGH * len(sizes):
            return plain
        levelled = cls(plain.heaviest, fit_size(bases, predictors, sizes, ignored))
        return max(plain, levelled, key=lambda way: effective_size(way(predictors, weights)))

    def __call__(self, predictors: Sequence[Array], weights: Array) -> Array:
        scaled = weights / self.heaviest
        return np.asarray(scaled if self.log_size is None else scaled * np.exp(-self.log_size(predictors)[0]))


def effective_size(weights: Array, stands_for: Array | float = 1.0) -> float:
    """Kish's effective number of jets. It is rounded, lest the order of a sum decide a comparison."""
    return round(float(np.sum(weights * stands_for) ** 2 / np.sum(weights**2 * stands_for)), 5)


def fit_size(
    bases: Sequence[Basis], predictors: Sequence[Array], sizes: Array, ignored: Sequence[int] = ()
) -> Additive:
    """The log of the mean of some positive numbers, as a function of the predictors."""
    some = slice(None, None, 1 + len(sizes) // _MOST_SIZES)
    predictors, logs, ones = [x[some] for x in predictors], np.log(sizes[some]), np.ones(len(sizes))[some]
    spread = float(np.clip(logs.std(), 1e-3, 1))

    def normal(parameters: Array) -> tuple[Array, Array, Array]:
        residuals = (logs - parameters) / spread
        return -(residuals[0] ** 2) / 2, residuals / spread, ones[None] / spread

    def gamma(parameters: Array) -> tuple[Array, Array, Array]:
        ratios = np.exp(np.minimum(logs - parameters, 50))
        return -(parameters + ratios)[0] / spread**2, (ratios - 1) / spread**2, ones[None] / spread

    # The mean of the logs is found first, because it is found in one step however steep the sizes are.
    parameter = Parameter(float(logs.mean()), 3.0, max(float(logs.std()), spread), 1.0, 0.4)
    first = regress(bases, [parameter], predictors, ones, normal, ignored=ignored)
    return climb(first.design, predictors, ones, gamma, first).function
