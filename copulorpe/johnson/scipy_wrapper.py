"""SciPy's interface for the curves that SciPy lacks: truncated ones and the mirrored lognormal."""

from typing import Any

from scipy import stats

from copulorpe.distributions.distribution import Distribution
from copulorpe.numerics.arrays import Array


class Wrapped(stats.rv_continuous):
    def __init__(self, curve: Distribution, **options: Any) -> None:
        self.curve = curve
        super().__init__(**options)

    def _updated_ctor_param(self) -> dict[str, Any]:
        # SciPy freezes a distribution by constructing it again from these.
        return {**super()._updated_ctor_param(), "curve": self.curve}

    def _pdf(self, x: Array) -> Array:
        return self.curve.pdf(x)

    def _logpdf(self, x: Array) -> Array:
        return self.curve.logpdf(x)

    def _cdf(self, x: Array) -> Array:
        return self.curve.cdf(x)

    def _sf(self, x: Array) -> Array:
        return self.curve.sf(x)

    def _ppf(self, q: Array) -> Array:
        return self.curve.ppf(q)
