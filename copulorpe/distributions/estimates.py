"""The parameters of a fitted curve and their covariance, as users see them."""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from copulorpe.deferred import pd
from copulorpe.distributions.curve import Curve
from copulorpe.distributions.distribution import Distribution
from copulorpe.numerics.arrays import Array
from copulorpe.storage.records import stored


class Parametric(Distribution):
    """A distribution that has named parameters."""

    _listed = (*Distribution._listed, "parameters", "errors", "covariance")
    # In the order of `parameters`, or None if they were not fitted.
    _covariance: Array | None

    @property
    @abstractmethod
    def parameters(self) -> dict[str, float]: ...

    @property
    def errors(self) -> dict[str, float]:
        """The standard error of each of the `parameters`.

        It is infinite if the data do not determine the parameter, and NaN if the curve was not fitted.
        """
        return dict(zip(self.parameters, np.sqrt(np.diag(self._matrix())).tolist()))

    @property
    def covariance(self) -> "pd.DataFrame":
        """The covariance of the `parameters`, with their names on both axes. It allows for weights and truncation."""
        names = list(self.parameters)
        return pd.DataFrame(self._matrix(), index=names, columns=names)

    def _matrix(self) -> Array:
        if self._covariance is None:
            return np.full((len(self.parameters),) * 2, np.nan)
        return np.array(self._covariance)

    def _parameter_lines(self) -> str:
        return "".join(f"\n  {name} = {_with_error(x, self.errors[name])}" for name, x in self.parameters.items())


@stored("parametric_curve", parameters="_parameters", covariance="_covariance")
@dataclass(frozen=True, eq=False, repr=False)
class ParametricCurve(Parametric, Curve):
    """The table of a SciPy distribution, with its parameters. A model file thus needs no formula of SciPy's."""

    _parameters: Mapping[str, float] = field(default_factory=dict)
    _covariance: Array | None = None

    @property
    def parameters(self) -> dict[str, float]:
        """SciPy's own arguments, which are the shapes, "loc" and "scale"."""
        return dict(self._parameters)

    def __repr__(self) -> str:
        return super().__repr__() + self._parameter_lines()


def _with_error(value: float, error: float) -> str:
    """The value, to the second digit of its error."""
    if not 0 < error < np.inf:
        return f"{value:.6g}" + " (not determined)" * (error == np.inf)
    digits = int(np.clip(np.floor(np.log10(max(abs(value), error))) - np.floor(np.log10(error)) + 2, 2, 16))
    return f"{value:#.{digits}g}".rstrip(".") + f" +- {error:#.2g}".rstrip(".")
