"""A Johnson curve as a distribution."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from copulorpe.distributions.estimates import Parametric
from copulorpe.errors import InputError
from copulorpe.johnson.moments import shape_with
from copulorpe.johnson.shape import LOG_ROOT_TWO_PI, Shape, log_normal_mass, truncated_normal_ppf
from copulorpe.numerics.arrays import Array
from copulorpe.storage.records import stored
from copulorpe.variables.support import REAL_LINE, Interval, as_interval

FREE_PARAMETERS = {"normal": 2, "sl": 3, "su": 4, "sb": 4}
_TITLES = {"normal": "normal", "sl": "S_L", "su": "S_U", "sb": "S_B"}


@stored("johnson", covariance="_covariance")
@dataclass(frozen=True, repr=False)
class Johnson(Parametric):
    """A curve of Johnson's system, perhaps truncated. Make one with `from_moments` or `fit_johnson`.

    The arguments stay finite where one family meets another, unlike Johnson's own `parameters`.

    Parameters
    ----------
    location : float, default 0
        The median before truncation.
    scale : float, default 1
        The slope of x against its normal score at that median.
    skew : float, default 0
        It has the sign of the skewness.
    tail : float, default 0
        Positive for the unbounded S_U, negative for the bounded S_B, and 0 for the lognormal S_L, which with no
        skew is the normal.
    truncation : tuple, optional
        The bounds ``(low, high)`` at which the curve is cut.
    name : str, default "x"
        The name of the variable.
    units : str, optional
        Its units.

    Attributes
    ----------
    support : tuple of float
        The part of `truncation` that the curve reaches.

    Examples
    --------
    >>> import copulorpe as cl
    >>> curve = cl.Johnson.from_moments(0, 1, 0.5, 5)
    >>> curve.family, round(curve.parameters["delta"], 4)
    ('su', 1.9406)
    """

    _listed = (
        *Parametric._listed,
        *("from_moments", "family", "moments", "to_scipy", "location", "scale", "skew", "tail", "truncation"),
    )

    location: float = 0.0
    scale: float = 1.0
    skew: float = 0.0
    tail: float = 0.0
    truncation: Interval = REAL_LINE
    name: str = "x"
    units: str = ""
    _covariance: Array | None = field(default=None, compare=False, kw_only=True)

    def __post_init__(self) -> None:
        for name in ("location", "scale", "skew", "tail"):
            object.__setattr__(self, name, _finite(name, getattr(self, name)))
        object.__setattr__(self, "truncation", as_interval(self.truncation, self.name))
        if self.scale <= 0:
            raise InputError(f"the scale is {self.scale:g}; give a positive number")
        low, high = self._ends
        object.__setattr__(self, "support", (max(low, self.truncation[0]), min(high, self.truncation[1])))
        if not self.support[0] < self.support[1]:
            raise InputError(f"the curve lives on [{low:g}, {high:g}], outside {self.truncation}; widen the truncation")

    @classmethod
    def from_moments(cls, mean: float, std: float, skewness: float, kurtosis: float) -> "Johnson":
        """The one Johnson curve with these moments.

        Parameters
        ----------
        mean, std : float
            The mean and the standard deviation.
        skewness, kurtosis : float
            The third and fourth standardised moments. The kurtosis of a normal is 3, and none is below the square
            of the skewness plus 1.

        Returns
        -------
        Johnson
        """
        mean, std = _finite("mean", mean), _finite("standard deviation", std)
        if std <= 0:
            raise InputError(f"the standard deviation is {std:g}; give a positive number")
        return with_mean_and_std(shape_with(_finite("skewness", skewness), _finite("kurtosis", kurtosis)), mean, std)

    @property
    def family(self) -> str:
        """One of "normal", "sl", "su" and "sb"."""
        return self._shape.family

    @property
    def parameters(self) -> dict[str, float]:
        """Johnson's own four, which make gamma + delta g((x - xi) / lambda) standard normal before truncation.

        g is asinh for S_U, logit for S_B and the identity for the normal. For S_L it is log, and
        lambda is negative if the long tail is on the left.
        """
        rate, (up, down) = self._shape.rate, self._shape.sides
        if self.family == "normal":
            values = (0.0, 1.0, self.location, self.scale)
        elif self.family == "sl":
            values = (0.0, 1 / rate, self.location - self.scale / self.skew, self.scale / self.skew)
        elif self.family == "sb":
            values = (math.log(up / down) / rate, 1 / rate, self._ends[0], self.scale / (rate * up * down))
        else:
            xi, width = self.location - self.scale * self.skew / rate**2, self.scale * math.sqrt(self.tail) / rate**2
            values = (math.log(down / up) / (2 * rate), 1 / rate, xi, width)
        return dict(zip(("gamma", "delta", "xi", "lambda"), values))

    @property
    def settings(self) -> dict[str, str | float]:
        return {"family": self.family, **self.parameters}

    def __repr__(self) -> str:
        values = ", ".join(f"{name}={value:.4g}" for name, value in self.parameters.items())
        low, high = self.support
        return f"Johnson {_TITLES[self.family]} curve of {self.name!r} on [{low:g}, {high:g}]: {values}"

    def moments(self) -> tuple[float, float, float, float]:
        """The first four moments, after truncation.

        Returns
        -------
        tuple of float
            The mean, standard deviation, skewness and kurtosis.
        """
        mean, std, skewness, kurtosis = self._shape.moments(*self._limits)
        return self.location + self.scale * mean, self.scale * std, skewness, kurtosis

    def to_scipy(self) -> Any:
        """The same curve as a frozen `scipy.stats` distribution.

        Returns
        -------
        frozen distribution
            Of SciPy's own family where it has one, and else a wrapper.
        """
        from scipy import stats

        from copulorpe.johnson.scipy_wrapper import Wrapped

        gamma, delta, xi, width = self.parameters.values()
        if self.support != self._ends or width < 0:
            return Wrapped(self, a=self.support[0], b=self.support[1], name="johnson")()
        if self.family in ("su", "sb"):
            return getattr(stats, f"johnson{self.family}")(gamma, delta, xi, width)
        return stats.lognorm(1 / delta, xi, width) if self.family == "sl" else stats.norm(xi, width)

    @cached_property
    def _shape(self) -> Shape:
        return Shape(self.skew, self.tail)

    @property
    def _ends(self) -> Interval:
        low, high = self._shape.ends
        return self.location + self.scale * low, self.location + self.scale * high

    @cached_property
    def _limits(self) -> Interval:
        """The normal scores at which the curve is cut."""
        low, high = self._shape.score_and_slope(self._standard(np.array(self.truncation)))[0]
        return float(low), float(high)

    @cached_property
    def _log_mass(self) -> float:
        return float(log_normal_mass(*self._limits))

    def _standard(self, x: Array) -> Array:
        with np.errstate(over="ignore"):
            return (x - self.location) / self.scale

    def _score(self, x: Array) -> Array:
        z, (low, high) = self._shape.score_and_slope(self._standard(x))[0], self._limits
        return np.where(x <= self.support[0], low, np.where(x >= self.support[1], high, z))

    def log_density(self, x: Array) -> Array:
        z, slope = self._shape.score_and_slope(self._standard(x))
        inside = (self.support[0] <= x) & (x <= self.support[1]) & np.isfinite(z)
        with np.errstate(over="ignore"):
            log_density = -z * z / 2 - np.log(np.where(inside, slope, 1))
        return np.where(inside, log_density - (LOG_ROOT_TWO_PI + math.log(self.scale) + self._log_mass), -np.inf)

    def lower_tail(self, x: Array) -> Array:
        return np.minimum(np.exp(log_normal_mass(self._limits[0], self._score(x)) - self._log_mass), 1)

    def upper_tail(self, x: Array) -> Array:
        return np.minimum(np.exp(log_normal_mass(self._score(x), self._limits[1]) - self._log_mass), 1)

    def quantile(self, q: Array) -> Array:
        x = self.location + self.scale * self._shape.value(truncated_normal_ppf(q, *self._limits))
        return np.where(q <= 0, self.support[0], np.where(q >= 1, self.support[1], np.clip(x, *self.support)))

    def _moments(self) -> tuple[float, float]:
        return self.moments()[:2]


def with_mean_and_std(shape: Shape, mean: float, std: float) -> Johnson:
    centre, spread = shape.moments()[:2] if shape.rate else (0.0, 1.0)
    return Johnson(mean - std * centre / spread, std / spread, shape.skew, shape.tail)


def _finite(what: str, value: object) -> float:
    if not (isinstance(value, int | float | np.integer | np.floating) and math.isfinite(value)):
        raise InputError(f"the {what} is {value!r}; give a finite number")
    return float(value)
