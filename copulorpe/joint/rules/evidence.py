"""The rows in which rules are looked for, and how much they must show before one is believed."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from copulorpe.copula.sklar import any_gap
from copulorpe.joint.rules.bounds import Values
from copulorpe.joint.rules.rule import Derivation
from copulorpe.marginal.model import Marginal
from copulorpe.numerics.arrays import Array


@dataclass(frozen=True)
class RuleSettings:
    """The tuning of the search for rules.

    Attributes
    ----------
    nats : float
        Were the columns independent, any rule of one kind would hold in every row with a chance below exp(-nats).
    glance_rows : int
        Pairs of columns are first tried on so many rows, which rules out nearly all of them.
    least_covered : float
        The sources must be known in this share of the rows that have the target. Else deriving it loses too much.
    least_repeats : float
        For a look-up, this share of the rows must repeat the label of an earlier row.
    most_unfilled : float
        Labels whose target was never seen may hold this share of the rows. They get its commonest value.
    most_knots : int
        The most points that a monotone function keeps.
    sum_rows : int
        Sums are looked for in so many rows without gaps, and then checked in all.
    spare_rows : int
        A sum needs so many more rows than it has weights to fit.
    most_rounding : float
        The rounding of a sum's terms may blur it by this share of its standard deviation.
    """

    nats: float = 9.0
    glance_rows: int = 256
    least_covered: float = 0.5
    least_repeats: float = 0.5
    most_unfilled: float = 0.05
    most_knots: int = 1024
    sum_rows: int = 4096
    spare_rows: int = 10
    most_rounding: float = 0.2


SETTINGS = RuleSettings()


@dataclass(frozen=True, eq=False)
class RuleSearch:
    """The values of the columns that may be in a rule, and the derivations found so far, by target.

    Only the columns `derivable` may be derived, or be in an order.
    """

    marginals: Mapping[str, Marginal]
    values: Values
    derivable: frozenset[str]
    found: dict[str, Derivation] = field(default_factory=dict)

    @property
    def least_nats(self) -> float:
        """The evidence that a rule between two columns needs, allowing for all the pairs that are tried."""
        return SETTINGS.nats + 2 * math.log(max(len(self.values), 1))

    def glance(self, name: str) -> Array:
        x = self.values[name]
        return x[:: 1 + len(x) // SETTINGS.glance_rows]

    def gaps(self, name: str) -> int:
        return int(np.isnan(self.values[name]).sum())

    def pair(self, first: str, second: str) -> tuple[Array, Array]:
        """Two columns, in the rows that have both."""
        has_both = ~np.isnan(self.values[first]) & ~np.isnan(self.values[second])
        return self.values[first][has_both], self.values[second][has_both]

    def roots(self, name: str) -> set[str]:
        """The free columns that a column follows from. A free column is its own root."""
        if name not in self.found:
            return {name}
        return set().union(*(self.roots(source) for source in self.found[name].sources))

    def may_derive(self, target: str, sources: tuple[str, ...]) -> bool:
        """Whether the target is still free, would not follow from itself, and is mostly seen with its sources."""
        if target in self.found or target not in self.derivable:
            return False
        if any(target in self.roots(source) for source in sources):
            return False
        has_target = ~np.isnan(self.values[target])
        has_sources = ~any_gap([self.values[source] for source in sources])
        return bool(has_sources[has_target].mean() >= SETTINGS.least_covered)
