"""A density as a chain of conditional distributions, one column after another."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from copulorpe.numerics.arrays import Array, log_or_minus_inf
from copulorpe.variables.known import Points, Region

_NEWTON_STEPS = 60


class Chain(ABC):
    """The distribution of the next column in `order`, given those that are fixed so far, on many paths at once."""

    order: tuple[int, ...]

    @abstractmethod
    def cdf(self, u: Array) -> tuple[Array, Array]:
        """The conditional CDF and density."""

    @abstractmethod
    def fix(self, u: Array) -> None:
        """Settle the next column, and move on."""

    def ppf(self, level: Array) -> Array:
        """The conditional quantile, by Newton's method, with bisection where a step would leave the bracket."""
        u = level
        low = np.zeros_like(level)
        high = np.ones_like(level)
        for _ in range(_NEWTON_STEPS):
            reached, density = self.cdf(u)
            has_converged = (np.abs(reached - level) <= 1e-11 * level) | (high - low < 1e-12)
            if has_converged.all():
                break
            low = np.where(reached < level, u, low)
            high = np.where(reached < level, high, u)
            newton = u + (level - reached) / np.maximum(density, 1e-300)
            step = np.where((low < newton) & (newton < high), newton, (low + high) / 2)
            u = np.where(has_converged, u, step)
        return u


def preferences_for(region: Region) -> list[int]:
    """How early each column had best come: 0 for points, 1 for intervals and 2 for free columns."""
    return [0 if isinstance(span, Points) else 1 if span else 2 for span in region]


def in_order_of(preferences: Sequence[int]) -> tuple[int, ...]:
    """The columns, those of lower preference first."""
    return tuple(np.argsort(preferences, kind="stable").tolist())


def rosenblatt(chain: Chain, u: Sequence[Array]) -> list[Array]:
    """Each column's CDF given the columns before it."""
    levels = list(u)
    for column in chain.order:
        levels[column] = chain.cdf(u[column])[0]
        chain.fix(u[column])
    return levels


def inverse_rosenblatt(chain: Chain, levels: Sequence[Array]) -> list[Array]:
    u = list(levels)
    for column in chain.order:
        u[column] = chain.ppf(levels[column])
        chain.fix(u[column])
    return u


@dataclass(frozen=True, eq=False)
class Walk:
    """Paths down a chain.

    Attributes
    ----------
    log_weight : ndarray
        The log of each path's importance weight.
    levels : list of ndarray
        The conditional CDF at each column that was a point.
    u : dict
        The values of the columns that were reached.
    """

    log_weight: Array
    levels: list[Array]
    u: dict[int, Array]


def walk(chain: Chain, region: Region, uniforms: Sequence[Array]) -> Walk:
    """Go down the chain inside the region. This is the simulator of Geweke, Hajivassiliou and Keane.

    A point multiplies the weight by its conditional density, and an interval by its mean conditional density.
    Each column that is not a point is drawn with one of the `uniforms`. The walk ends when none is left.
    """
    log_weight = np.zeros(())
    levels = []
    u = {}
    unused = iter(uniforms)
    for column in chain.order:
        span = region[column]
        if isinstance(span, Points):
            level, density = chain.cdf(span.at)
            levels.append(level)
            log_weight = log_weight + log_or_minus_inf(density)
            u[column] = span.at
        elif span is None:
            uniform = next(unused, None)
            if uniform is None:
                break
            u[column] = chain.ppf(uniform)
        else:
            below = chain.cdf(span.low)[0] if span.low.any() else np.zeros(())
            probability = np.maximum(chain.cdf(span.high)[0] - below, 0)
            log_weight = log_weight + log_or_minus_inf(probability) - np.log(span.high - span.low)
            uniform = next(unused, None)
            if uniform is None:
                break
            u[column] = np.clip(chain.ppf(below + probability * uniform), span.low, span.high)
        chain.fix(u[column])
    return Walk(log_weight, levels, u)
