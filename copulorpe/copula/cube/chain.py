"""A copula as a chain of conditional distributions, one column after another."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from copulorpe.numerics.arrays import Array, log_or_minus_inf
from copulorpe.variables.known import Points, Region


class Chain(ABC):
    """The distribution of the next column in `order`, given those fixed so far, on many paths at once."""

    order: tuple[int, ...]

    @abstractmethod
    def cdf(self, u: Array) -> tuple[Array, Array]:
        """The conditional CDF and density."""

    @abstractmethod
    def fix(self, u: Array) -> None:
        """Settle the next column, and move on."""

    def ppf(self, level: Array) -> Array:
        """Newton's method, with bisection where a step would leave the bracket."""
        u, low, high = level, np.zeros_like(level), np.ones_like(level)
        for _ in range(60):
            reached, density = self.cdf(u)
            settled = (np.abs(reached - level) <= 1e-11 * level) | (high - low < 1e-12)
            if settled.all():
                break
            low, high = np.where(reached < level, u, low), np.where(reached < level, high, u)
            step = u + (level - reached) / np.maximum(density, 1e-300)
            u = np.where(settled, u, np.where((low < step) & (step < high), step, (low + high) / 2))
        return u


def preferences(region: Region) -> list[int]:
    """How early each column had best come: 0 for points, 1 for intervals and 2 for free columns."""
    return [0 if isinstance(span, Points) else 1 if span else 2 for span in region]


def rosenblatt(chain: Chain, u: Sequence[Array]) -> list[Array]:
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
    """The weight of each path, the conditional level of each fixed point, and the values of the columns."""

    log_weight: Array
    levels: list[Array]
    u: dict[int, Array]


def walk(chain: Chain, region: Region, uniforms: Sequence[Array]) -> Walk:
    """Go down the chain inside the region, spending one of `uniforms` on each column that is not a point.

    The mean weight is the mean density over the region. The walk ends at a column for which no uniform is left.
    """
    log_weight, levels, u, remaining = np.zeros(()), [], {}, list(uniforms)[::-1]
    for column in chain.order:
        span, below, share = region[column], np.zeros(()), np.ones(())
        if isinstance(span, Points):
            level, density = chain.cdf(span.low)
            log_weight, u[column] = log_weight + log_or_minus_inf(density), span.low
            levels.append(level)
        else:
            if span is not None:
                below = chain.cdf(span.low)[0] if span.low.any() else below
                share = np.maximum(chain.cdf(span.high)[0] - below, 0)
                log_weight = log_weight + log_or_minus_inf(share) - np.log(span.high - span.low)
            if not remaining:
                break
            u[column] = (
                chain.ppf(remaining.pop())
                if span is None
                else np.clip(chain.ppf(below + share * remaining.pop()), span.low, span.high)
            )
        chain.fix(u[column])
    return Walk(log_weight, levels, u)
