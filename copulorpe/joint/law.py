"""What a `Conditional` asks of its inner distribution, whichever model it comes from."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from copulorpe.joint.weighted import WeightedRows, plain_rows, quadrature_rule
from copulorpe.marginal.model import Marginal
from copulorpe.numerics.arrays import Array
from copulorpe.numerics.random import open_uniforms
from copulorpe.variables.support import Interval

# The quantiles from which the default moments are summed.
_MOMENT_NODES = 1024


@dataclass(frozen=True, eq=False)
class Question:
    """What is known and what is wanted of a joint density's columns, each named by its place.

    The columns `given` have known values. Each column in `ranges` lies in one of its intervals of codes, and may be
    `wanted` too.
    """

    wanted: tuple[int, ...]
    given: tuple[int, ...] = ()
    ranges: Mapping[int, Sequence[Interval]] = field(default_factory=dict)


class ConditionalLaw(ABC):
    """The distribution of the columns `wanted`, given the values of others. All values are codes.

    `given` holds an array for each given column. These broadcast against one another and against a method's other
    arguments, and the result has their common shape. It is NaN where the conditions are impossible. `sf`, `ppf`,
    `isf` and `moments` are asked only if one column is wanted.
    """

    wanted: tuple[Marginal, ...]

    @property
    def drawn_columns(self) -> int:
        """How many columns a draw holds in memory, wanted or not."""
        return len(self.wanted)

    @abstractmethod
    def log_density(self, given: Sequence[Array], x: Sequence[Array]) -> Array:
        """`x` holds an array for each wanted column."""

    @abstractmethod
    def cdf(self, given: Sequence[Array], x: Sequence[Array]) -> Array:
        """`x` holds an array for each wanted column."""

    @abstractmethod
    def sf(self, given: Sequence[Array], x: Array) -> Array:
        """The probability of a value above x."""

    @abstractmethod
    def ppf(self, given: Sequence[Array], q: Array) -> Array:
        """The quantile at the level q, or NaN for a level outside [0, 1]."""

    def isf(self, given: Sequence[Array], p: Array) -> Array:
        """The value that is exceeded with the probability p."""
        return self.ppf(given, 1 - p)

    def moments(self, given: Sequence[Array]) -> Array:
        """The mean and the standard deviation, of shape (..., 2). Those of a periodic column are circular."""
        levels, weights = quadrature_rule(_MOMENT_NODES)
        x = self.ppf([values[..., None] for values in given], levels)
        marginal = self.wanted[0]
        if marginal.periodic:
            return np.stack(marginal.circular_moments(x, weights), axis=-1)
        mean = x @ weights
        variance = (x - mean[..., None]) ** 2 @ weights
        return np.stack([mean, np.sqrt(variance)], axis=-1)

    def draw(self, given: Sequence[Array], count: int, rng: np.random.Generator) -> Array:
        """Draws of shape (wanted columns, conditions, count), for given vectors of one length.

        The default is for one column.
        """
        levels = open_uniforms(rng, (condition_count(given), count))
        return self.ppf([values[:, None] for values in given], levels)[None]

    def weighted_rows(self, given: Sequence[Array], count: int, rng: np.random.Generator) -> WeightedRows:
        """About `count` rows for each condition, from which to take expectations. `given` is as for `draw`.

        One column gets a quadrature rule over its quantiles, and several get plain draws.
        """
        if len(self.wanted) > 1:
            return plain_rows(self.draw(given, count, rng))
        levels, weights = quadrature_rule(count)
        x = self.ppf([values[:, None] for values in given], levels[None])
        return WeightedRows(x[None], np.broadcast_to(weights, x.shape), np.zeros(count, int))

    def for_columns(self, names: Sequence[str]) -> "ConditionalLaw":
        """The law of other columns under the same conditions. A law that can have only one column is itself."""
        return self


def condition_count(given: Sequence[Array]) -> int:
    """The length of the given vectors. Where no values are given there is one condition."""
    return len(given[0]) if len(given) else 1
