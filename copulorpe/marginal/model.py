"""A fitted density of one column."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from copulorpe.distributions.curve import Curve
from copulorpe.distributions.distribution import Distribution
from copulorpe.numerics.arrays import Array, log_or_minus_inf
from copulorpe.smoothing.options import Smoothing
from copulorpe.smoothing.report import Choice
from copulorpe.storage.model_file import stored
from copulorpe.variables.known import Known, Points, between
from copulorpe.variables.support import Interval


@stored("marginal")
@dataclass(frozen=True, eq=False, repr=False)
class Marginal(Distribution):
    """The density f = g psi(G) of one column, with any point masses. `fit_marginal` makes one.

    `start` is g and `comparison` is psi, each a distribution in its own right. `curve` is their
    product, the continuous part. At one of the `atoms`, `pdf` gives the atom's probability.
    `edges` are the sharp edges that were found, and `resolution` is the usual step of rounded values.
    """

    curve: Curve
    start: Distribution
    comparison: Curve
    choice: Choice
    options: Smoothing
    atom_places: Array
    atom_shares: Array
    size: float
    support: Interval
    edges: tuple[float, ...] = ()
    resolution: float = 0.0
    name: str = "x"
    units: str = ""

    @property
    def atoms(self) -> dict[float, float]:
        """The probability of each point mass."""
        return dict(zip(self.atom_places.tolist(), self.atom_shares.tolist()))

    @property
    def bandwidth(self) -> float:
        """The bandwidth with the largest share: in data units for plain LOrPE, else on the unit scale."""
        return self.choice.bandwidth[0]

    @property
    def degree(self) -> float:
        return self.choice.degree[0]

    @property
    def degrees_of_freedom(self) -> float:
        """The effective degrees of freedom of the LOrPE filter at `bandwidth` and `degree`."""
        return self.choice.degrees_of_freedom(self.options)

    @property
    def selection(self) -> Any:
        """A Dataset of the criterion over the bandwidths and degrees tried, and the shares of the starts."""
        return self.choice.dataset()

    @property
    def settings(self) -> dict[str, Any]:
        return {**self.choice.settings, "kernel": self.options.kernel, "boundary": self.options.boundary}

    def __repr__(self) -> str:
        low, high = self.support
        title = f"Marginal of {self.name!r} on [{low:g}, {high:g}], from {self.size:,.0f} effective rows"
        return "\n  ".join([title, *self.describe()])

    def describe(self) -> list[str]:
        notes = [f"atom at {place:g} ({share:.1%})" for place, share in self.atoms.items()]
        notes += [f"sharp edge found at {place:.5g}" for place in self.edges]
        notes += [f"rounded to {self.resolution:.3g}"] * (self.resolution > 0)
        return [*self.choice.summary(), *["; ".join(notes)] * bool(notes)]

    def log_density_and_place(self, x: Array) -> tuple[Array, Known]:
        """The log-density, and P(X < x) with P(X <= x), which differ only at an atom."""
        log_density, level = self.curve.log_density_and_level(x)
        span = self.with_atoms(x, level)
        if self.atoms:
            low, high = span.low, span.high
            log_density = np.where(
                high > low, log_or_minus_inf(high - low), log_density + np.log1p(-self.atom_shares.sum())
            )
        return log_density, span

    def with_atoms(self, x: Array, level: Array) -> Known:
        """P(X < x) and P(X <= x), given the level of x in the continuous part."""
        if not self.atoms:
            return Points(level)
        below = np.concatenate([[0], np.cumsum(self.atom_shares)])
        passed, reached = np.searchsorted(self.atom_places, x), np.searchsorted(self.atom_places, x, "right")
        low = (1 - below[-1]) * level + below[passed]
        return between(low, np.minimum(low + (below[reached] - below[passed]), 1))

    def grid_axis(self, size: int) -> Array:
        return self.curve.grid_axis(size)

    def log_density(self, x: Array) -> Array:
        return self.log_density_and_place(x)[0]

    def lower_tail(self, x: Array) -> Array:
        return self.with_atoms(x, self.curve.lower_tail(x)).high

    def upper_tail(self, x: Array) -> Array:
        above = (self.atom_places > x[..., None]) @ self.atom_shares
        return (1 - self.atom_shares.sum()) * self.curve.upper_tail(x) + above

    def quantile(self, q: Array) -> Array:
        if not self.atoms:
            return self.curve.quantile(q)
        jumps = self.with_atoms(self.atom_places, self.curve.lower_tail(self.atom_places))
        passed = np.searchsorted(jumps.high, q)
        below = np.concatenate([[0], np.cumsum(self.atom_shares)])
        x = self.curve.quantile(np.where(q < 1, (q - below[passed]) / (1 - below[-1]), 1))
        return np.where(q >= np.append(jumps.low, np.inf)[passed], np.append(self.atom_places, 0)[passed], x)
