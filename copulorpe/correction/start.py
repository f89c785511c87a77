"""A start, and a start times its correction: what marginals, tensors, wide copulas and jets have in common."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Generic, Protocol, TypeVar

from copulorpe.numerics.arrays import Array
from copulorpe.smoothing.binning import Histogram
from copulorpe.smoothing.filters import Layout
from copulorpe.smoothing.options import Smoothing
from copulorpe.smoothing.selection import Scan

Density = TypeVar("Density", covariant=True)
# One value for all axes, or a value for each.
Candidates = Sequence[float | Sequence[float]]


class Start(Protocol[Density]):
    """A first guess at a density, beside the rows that it is to explain. Each kind names cells in its own way."""

    def counts(self, cells: Any) -> "Counts":
        """The rows observed and expected in these cells of the unit cube."""

    def times(self, correction: "Corrected[Any]") -> Density:
        """The density that results when the start is multiplied by a correction."""


@dataclass(frozen=True, eq=False)
class Counts:
    """The rows `observed` in each cell, and the weight `expected` there. None expects the same in all.

    `expected` is in the units of `observed.mass`: the total weight times the start's probability of each cell.
    Counts are also the simplest `Start`: one that is 1 on the cells that they already have.
    """

    observed: Histogram
    expected: Array | None = None

    def counts(self, cells: None) -> "Counts":
        return self

    def times(self, correction: "Corrected[Any]") -> Array:
        return correction.values


@dataclass(frozen=True, eq=False)
class Search:
    """The smoothers among which a correction is chosen: every combination of the `bandwidths` and `degrees`.

    Attributes
    ----------
    positive : bool
        Whether the correction has a floor. Otherwise it is clipped at zero, as in plain LOrPE.
    penalty : float
        Nats for each degree of freedom, beyond what leaving rows out costs.
    layouts : sequence of Layout
        Which cells of each axis are neighbours. By default they lie in a line.
    prior_rows : float
        Where cells expect unequal weights, each gets so many rows that agree with the start. The correction then
        tends to 1 where rows are few.
    """

    bandwidths: Candidates
    degrees: Candidates
    positive: bool = True
    penalty: float = 0.5
    layouts: Sequence[Layout] = ()
    prior_rows: float = 2.0


@dataclass(frozen=True, eq=False)
class Corrected(Generic[Density]):
    """A start and its correction on some `cells`. `fit_correction` makes one, and `density` multiplies it out.

    Attributes
    ----------
    values : ndarray
        The correction at the centre of each cell.
    left_out : ndarray
        The correction that a row in each cell would get from the other rows.
    gain : float
        The log-likelihood of left-out rows, in nats above that of the start alone.
    scan : Scan
        The bandwidths and degrees that were tried, and the share of each.
    """

    start: Start[Density]
    cells: Any
    options: Smoothing
    values: Array
    left_out: Array
    gain: float
    scan: Scan

    @cached_property
    def density(self) -> Density:
        return self.start.times(self)
