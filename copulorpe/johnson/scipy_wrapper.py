"""SciPy's interface for the curves that SciPy lacks: truncated ones and the mirrored lognormal."""

from typing import Any

from scipy import stats

from copulorpe.distributions.distribution import Distribution


class Wrapped(stats.rv_continuous):
    def __init__(self, curve: Distribution, **options: Any) -> None:
        self.curve = curve
        # The methods that SciPy asks of a subclass.
        self._pdf, self._logpdf = curve.pdf, curve.logpdf
        self._cdf, self._sf, self._ppf = curve.cdf, curve.sf, curve.ppf
        super().__init__(**options)

    def _updated_ctor_param(self) -> dict[str, Any]:
        # SciPy freezes a distribution by constructing it again from these.
        return {**super()._updated_ctor_param(), "curve": self.curve}
