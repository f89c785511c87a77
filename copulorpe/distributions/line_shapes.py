"""The shapes of a peak in a spectrum: the Crystal Ball, its double-sided form and the Voigt profile.

Each is two flanks that meet at the mode. A flank is a function of the distance t >= 0 from there, in units of sigma,
and gives the area between two distances. So no probability in a tail is a difference of numbers near 1.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, Protocol, TypeAlias, get_args

import numpy as np
from scipy.special import exprel, ndtr, voigt_profile

from copulorpe.distributions.estimates import Parametric
from copulorpe.distributions.inversion import invert_survival
from copulorpe.numerics.arrays import Array, log_or_minus_inf
from copulorpe.storage.records import stored
from copulorpe.variables.support import Interval

LineName: TypeAlias = Literal["crystal ball", "double crystal ball", "voigt"]
LINE_NAMES = get_args(LineName)
TITLES = {"crystal ball": "Crystal Ball", "double crystal ball": "double Crystal Ball", "voigt": "Voigt profile"}

_ROOT_TWO_PI = math.sqrt(2 * math.pi)
# The Voigt profile's area is tabulated at these distances, in its own widths. Beyond them it is a Lorentzian's.
_VOIGT_KNOTS = np.sinh(np.linspace(0, 10, 801))
_GAUSS_NODES, _GAUSS_WEIGHTS = np.polynomial.legendre.leggauss(3)


class Flank(Protocol):
    """One side of a peak, not normalised."""

    def log_height(self, t: Array) -> Array: ...

    def area(self, near: Array, far: Array) -> Array:
        """Between two distances, with 0 <= near <= far <= infinity."""


@dataclass(frozen=True)
class GaussianFlank:
    """exp(-t² / 2)."""

    def log_height(self, t: Array) -> Array:
        return -np.square(t) / 2

    def area(self, near: Array, far: Array) -> Array:
        return _ROOT_TWO_PI * (ndtr(-near) - ndtr(-far))


@dataclass(frozen=True)
class PowerFlank:
    """exp(-t² / 2) up to alpha, and then exp(-alpha² / 2) u^-n with u = 1 + alpha (t - alpha) / n.

    The slope is continuous at alpha. The whole area is finite only if n > 1.
    """

    alpha: float
    n: float

    def log_height(self, t: Array) -> Array:
        return -np.square(np.minimum(t, self.alpha)) / 2 - self.n * self._log_u(t)

    def area(self, near: Array, far: Array) -> Array:
        core = GaussianFlank().area(np.minimum(near, self.alpha), np.minimum(far, self.alpha))
        first = self._log_u(near)
        with np.errstate(invalid="ignore", over="ignore"):
            span = self._log_u(far) - first
            # This is (1 - (u_far / u_near)^(1 - n)) / (n - 1), in a form that holds at n = 1 too.
            fall = np.where(np.isinf(span), 1 / max(self.n - 1, 1e-300), span * exprel((1 - self.n) * span))
            tail = np.exp((1 - self.n) * first - self.alpha**2 / 2) * self.n / self.alpha * fall
        return core + np.where(far > near, tail, 0)

    def _log_u(self, t: Array) -> Array:
        return np.log1p(self.alpha * np.maximum(t - self.alpha, 0) / self.n)


@dataclass(frozen=True)
class VoigtFlank:
    """A standard normal density convolved with a Lorentzian whose half width at half height is `gamma`."""

    gamma: float

    def log_height(self, t: Array) -> Array:
        return log_or_minus_inf(voigt_profile(t, 1.0, self.gamma))

    def area(self, near: Array, far: Array) -> Array:
        return self._beyond(near) - self._beyond(far)

    def _beyond(self, t: Array) -> Array:
        last = self._log_beyond.x[-1]
        return np.where(t < last, np.exp(self._log_beyond(np.minimum(t, last))), np.arctan2(self.gamma, t) / np.pi)

    @cached_property
    def _log_beyond(self) -> Any:
        """The log of the area beyond t, which has no closed form: Gauss's rule between knots, and a spline."""
        from scipy.interpolate import CubicHermiteSpline

        knots = (1 + self.gamma) * _VOIGT_KNOTS
        halves = np.diff(knots)[:, None] / 2
        nodes = knots[:-1, None] + halves * (1 + _GAUSS_NODES)
        pieces = (halves * voigt_profile(nodes, 1.0, self.gamma)) @ _GAUSS_WEIGHTS
        pieces = np.append(pieces, np.arctan2(self.gamma, knots[-1]) / np.pi)
        beyond = np.cumsum(pieces[::-1])[::-1]
        return CubicHermiteSpline(knots, np.log(beyond), -voigt_profile(knots, 1.0, self.gamma) / beyond)


@stored("line_shape", parameters="_parameters", covariance="_covariance")
@dataclass(frozen=True, eq=False, repr=False)
class LineShape(Parametric):
    """A fitted Crystal Ball, double Crystal Ball or Voigt profile, truncated to its support.

    Attributes
    ----------
    family : str
        "crystal ball", "double crystal ball" or "voigt".
    support : tuple of float
        The bounds at which the curve is cut.
    """

    _listed = (*Parametric._listed, "family")

    family: str
    _parameters: Mapping[str, float]
    support: Interval
    _covariance: Array | None = None
    name: str = "x"
    units: str = ""

    @property
    def parameters(self) -> dict[str, float]:
        """The mode "mu", the Gaussian width "sigma", and those of the tails.

        A Crystal Ball turns into a power law of exponent "n" at "alpha" sigmas below the mode, or above it if alpha is
        negative. The double form has "alpha_low", "n_low", "alpha_high" and "n_high". The "gamma" of a Voigt profile
        is the half width at half height of its Lorentzian.
        """
        return dict(self._parameters)

    @property
    def settings(self) -> dict[str, Any]:
        return {"family": self.family, **self._parameters}

    def __repr__(self) -> str:
        low, high = self.support
        return f"{TITLES[self.family]} of {self.name!r} on [{low:g}, {high:g}]{self._parameter_lines()}"

    def areas(self, low: Array, high: Array) -> Array:
        """The probability between each two values, up to a common factor."""
        lower, upper = self._flanks
        first = self._standard(low)
        last = self._standard(high)
        below = lower.area(np.maximum(-last, 0), np.maximum(-first, 0))
        above = upper.area(np.maximum(first, 0), np.maximum(last, 0))
        return below + above

    def log_density(self, x: Array) -> Array:
        lower, upper = self._flanks
        z = self._standard(x)
        with np.errstate(over="ignore"):
            log_height = np.where(z < 0, lower.log_height(np.abs(z)), upper.log_height(np.abs(z)))
        is_inside = (self.support[0] <= x) & (x <= self.support[1])
        return np.where(is_inside, log_height - math.log(self._parameters["sigma"] * self._whole_area), -np.inf)

    def lower_tail(self, x: Array) -> Array:
        return np.minimum(self.areas(np.array(self.support[0]), np.clip(x, *self.support)) / self._whole_area, 1)

    def upper_tail(self, x: Array) -> Array:
        return np.minimum(self.areas(np.clip(x, *self.support), np.array(self.support[1])) / self._whole_area, 1)

    def quantile(self, q: Array) -> Array:
        low, high = self.support
        mirrored = invert_survival(lambda y: self.lower_tail(-y), q, -high, -low)
        return np.where(q <= 0, low, np.where(q >= 1, high, -mirrored))

    def upper_quantile(self, p: Array) -> Array:
        return np.where(p <= 0, self.support[1], invert_survival(self.upper_tail, p, *self.support))

    def _moments(self) -> tuple[float, float]:
        """As in SciPy, a moment that a power tail makes infinite is infinite, or NaN if both tails do."""
        powers = [_power(flank) if math.isinf(end) else math.inf for flank, end in zip(self._flanks, self.support)]
        if min(powers) <= 2:
            return math.nan if max(powers) <= 2 else math.copysign(math.inf, powers[0] - powers[1]), math.inf
        mean = self.expect(lambda x: x)
        return mean, math.sqrt(self.expect(lambda x: (x - mean) ** 2)) if min(powers) > 3 else math.inf

    def _standard(self, x: Array) -> Array:
        with np.errstate(over="ignore"):
            return (x - self._parameters["mu"]) / self._parameters["sigma"]

    @cached_property
    def _whole_area(self) -> float:
        return float(self.areas(np.array(self.support[0]), np.array(self.support[1])))

    @cached_property
    def _flanks(self) -> tuple[Flank, Flank]:
        """The lower and the upper."""
        own = self._parameters
        if self.family == "voigt":
            flank = VoigtFlank(own["gamma"] / own["sigma"])
            return flank, flank
        if self.family == "double crystal ball":
            return PowerFlank(own["alpha_low"], own["n_low"]), PowerFlank(own["alpha_high"], own["n_high"])
        tail = PowerFlank(abs(own["alpha"]), own["n"])
        return (tail, GaussianFlank()) if own["alpha"] > 0 else (GaussianFlank(), tail)


def _power(flank: Flank) -> float:
    """The exponent with which the flank falls far out."""
    if isinstance(flank, PowerFlank):
        return flank.n
    return 2.0 if isinstance(flank, VoigtFlank) else math.inf
