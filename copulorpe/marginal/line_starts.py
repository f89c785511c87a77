"""Fitting a Crystal Ball, a double Crystal Ball or a Voigt profile by maximum likelihood."""

import math
from dataclasses import dataclass

import numpy as np

from copulorpe.distributions.likelihood import Grouped, ParametricFamily, cost, maximise
from copulorpe.distributions.line_shapes import TITLES, LineShape
from copulorpe.errors import InputError, warn
from copulorpe.marginal.parametric import grouped_summary, with_covariance
from copulorpe.marginal.summary import Summary
from copulorpe.numerics.arrays import Array
from copulorpe.variables.support import Interval


@dataclass(frozen=True)
class LineSettings:
    """The tuning of the fit of a line shape.

    Attributes
    ----------
    alpha, n : float
        The first guess at a power tail, and the centre of its prior.
    tail_width, core_width : float
        The standard deviations of the faint priors on theta: for power tails, and for the place and the widths.
    upper_tail_price : float
        The nats by which a Crystal Ball's tail above the peak must beat the usual one below it.
    core_share : float
        The first guess at the peak is the shortest interval that holds this share of the data.
    """

    alpha: float = 1.5
    n: float = 4.0
    tail_width: float = 3.0
    core_width: float = 10.0
    upper_tail_price: float = 2.0
    core_share: float = 0.3


SETTINGS = LineSettings()
# The sides on which each shape may have power tails, as in `_Coordinates`.
_TAIL_SIDES: dict[str, list[tuple[int, ...]]] = {
    "crystal ball": [(0,), (1,)],
    "double crystal ball": [(0, 1)],
    "voigt": [()],
}
# Beyond this, the exponential of a component of theta is of no use, and may overflow.
_LARGEST_LOG = 30
# The width of the shortest interval that holds 30% of a normal distribution.
_NORMAL_CORE = 0.77


@dataclass(frozen=True)
class _Coordinates:
    """How theta names a line shape: its place and the log of its width, against a first guess; then logs of the rest.

    `sides` holds 0 for a power tail below the peak, and 1 for one above it.
    """

    name: str
    sides: tuple[int, ...]
    centre: float
    width: float
    support: Interval

    def parameters(self, theta: Array) -> dict[str, float]:
        factors = np.exp(np.clip(theta[1:], -_LARGEST_LOG, _LARGEST_LOG)).tolist()
        values = {"mu": self.centre + self.width * float(theta[0]), "sigma": self.width * factors[0]}
        if self.name == "voigt":
            return values | {"gamma": self.width * factors[1]}
        for side, alpha, excess in zip(self.sides, factors[1::2], factors[2::2]):
            # A tail that has no bound needs n > 1.
            n = excess + math.isinf(self.support[side])
            if self.name == "crystal ball":
                values |= {"alpha": -alpha if side else alpha, "n": n}
            else:
                suffix = "high" if side else "low"
                values |= {f"alpha_{suffix}": alpha, f"n_{suffix}": n}
        return values

    def masses(self, theta: Array, edges: Array) -> Array:
        return LineShape(self.name, self.parameters(theta), self.support).areas(edges[:-1], edges[1:])

    def family(self) -> ParametricFamily:
        core = [0.0, -0.5, -0.5] if self.name == "voigt" else [0.0, 0.0]
        tails = [math.log(SETTINGS.alpha), math.log(SETTINGS.n)] * len(self.sides)
        widths = [SETTINGS.core_width] * len(core) + [SETTINGS.tail_width] * len(tails)
        return ParametricFamily(self.masses, self.parameters, np.array(core + tails), np.array(widths))


def fit_line_shape(name: str, summary: Summary, support: Interval, column: str) -> LineShape:
    """The likeliest curve of this name, truncated to the support. A Crystal Ball's tail may lie on either side."""
    data = grouped_summary(summary, support)
    centre, width = _core(summary)
    fits = []
    for sides in _TAIL_SIDES[name]:
        family = _Coordinates(name, sides, centre, width, support).family()
        theta = maximise(family, data, _first_guess(family, data))
        fits.append((cost(family, data, theta) + SETTINGS.upper_tail_price * (sides == (1,)), family, theta))
    least, family, theta = min(fits, key=lambda fit: fit[0])
    if math.isinf(least):
        raise InputError(f"no {TITLES[name]} was found for column {column!r}; try start='auto'")
    theta, covariance = with_covariance(family, theta, summary, data)
    shape = LineShape(name, family.parameters(theta), support, covariance, column)
    mode = np.clip(shape.parameters["mu"], *support)
    at_ends = shape.density_at(np.array(support))
    if at_ends.min() > shape.density_at(np.array([mode]))[0] / 2:
        warn(
            f"the {TITLES[name]} of column {column!r} is wider than the support, so its parameters describe no peak; "
            "subtract any background, or fit a range that suits the peak"
        )
    return shape


def _core(summary: Summary) -> tuple[float, float]:
    """A guess at the mode and the Gaussian width that heavy tails do not move."""
    levels = np.linspace(0, 1 - SETTINGS.core_share, 71)
    lows = summary.quantile(levels)
    highs = summary.quantile(levels + SETTINGS.core_share)
    shortest = np.argmin(highs - lows)
    return float(lows[shortest] + highs[shortest]) / 2, float(highs[shortest] - lows[shortest]) / _NORMAL_CORE


def _first_guess(family: ParametricFamily, data: Grouped) -> Array:
    """The centre of the prior, with the best of a few widths."""
    along_width = np.eye(len(family.prior_centre))[1]
    guesses = [family.prior_centre + change * along_width for change in (-1.0, 0.0, 1.0, 2.0)]
    return min(guesses, key=lambda guess: cost(family, data, guess))
