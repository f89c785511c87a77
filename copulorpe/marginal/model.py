"""A fitted density of one column."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from copulorpe.deferred import xr
from copulorpe.distributions.curve import Curve
from copulorpe.distributions.distribution import Distribution
from copulorpe.errors import InputError, listing
from copulorpe.ingestion.coding import Coding
from copulorpe.ingestion.labels import NEW_LABEL, chance_of_new_label, encode_rows
from copulorpe.marginal.periodic import wrap
from copulorpe.marginal.steps import Steps
from copulorpe.marginal.tails import warn_of_extrapolation
from copulorpe.numerics.arrays import Array, log_or_minus_inf, midpoints
from copulorpe.smoothing.options import Smoothing
from copulorpe.smoothing.report import Choice
from copulorpe.storage.records import stored
from copulorpe.variables.axes import Axis, Categories, Circle, Line
from copulorpe.variables.known import Intervals, Known, Points, between
from copulorpe.variables.support import REAL_LINE, Interval

# The share left for values that the data all but rule out, so that their log-density is still finite.
TRACE = 1e-9
# The difference of two levels that are closer than this has lost half its digits.
_NARROW = 1e-7
_ATOMS_SHOWN = 6
# A discrete axis with no more values than this gets them all, so that its grid sums to 1.
_WHOLE_AXIS = 256


@stored("marginal")
@dataclass(frozen=True, eq=False, repr=False)
class Marginal(Distribution):
    """The density f = g psi(G) of one column, with any point masses. `fit_marginal` makes one.

    `pdf` is a probability at one of the `atoms`, and everywhere for categories, integers and evenly spaced times.
    Methods take and give the column's own labels and times. Unordered categories have no `cdf`, `ppf` or `mean`.
    Among low counts, one that no row had gets the probability that its neighbours suggest, but samples and moments
    keep to those that were seen. `mean` and `std` warn if they rest on a tail beyond the data.

    Attributes
    ----------
    start : Distribution
        The parametric first guess g, whose CDF is G. A named or SciPy start has `parameters` and their `errors`.
    comparison : Distribution
        The comparison density psi on [0, 1], which is 1 wherever the start is right.
    curve : Distribution
        The continuous part. Like g, it counts times in seconds.
    support : tuple of float
        The bounds, or the period of a periodic column.
    edges : tuple of float
        The sharp edges that were found.
    resolution : float
        The usual step of rounded values, or 0.
    size : float
        The effective number of rows in which the column has no gap.
    """

    _listed = (
        *Distribution._listed,
        *("start", "comparison", "curve", "edges", "resolution", "size", "kind", "atoms"),
        *("bandwidth", "degree", "degrees_of_freedom", "selection"),
    )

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
    coding: Coding = field(default_factory=Coding)
    steps: Steps | None = None
    periodic: bool = False
    extent: Interval = REAL_LINE
    unseen: float = 0.0

    @property
    def kind(self) -> str:
        """One of "continuous", "integer", "time", "category" and "ordered", for ordered categories."""
        return "continuous" if self.coding.kind in ("number", "decimal") else self.coding.kind

    @property
    def atoms(self) -> dict[Any, float]:
        """The probability of each point mass, or of each category."""
        places = self.atom_places.tolist() if self.coding.is_numeric else self.decode(self.atom_places)
        return dict(zip(places.tolist() if self.coding.has_labels else places, self.atom_shares.tolist()))

    @property
    def bandwidth(self) -> float:
        """The bandwidth with the largest share. It is in data units for plain LOrPE, and else on the unit scale."""
        return self.choice.bandwidth[0]

    @property
    def degree(self) -> float:
        """The degree of the polynomials with the largest share."""
        return self.choice.degree[0]

    @property
    def degrees_of_freedom(self) -> float:
        """The effective degrees of freedom of the LOrPE filter at `bandwidth` and `degree`."""
        return self.choice.degrees_of_freedom(self.options)

    @property
    def selection(self) -> "xr.Dataset":
        """The criterion over the bandwidths and degrees tried, and the shares of the starts."""
        return self.choice.dataset()

    @property
    def settings(self) -> dict[str, Any]:
        """What was chosen, as text and numbers."""
        return {**self.choice.settings, "kernel": self.options.kernel, "boundary": self.options.boundary}

    @property
    def is_discrete(self) -> bool:
        """Whether `pdf` is a probability at every value."""
        return self.steps is not None and self.kind != "continuous"

    @property
    def axis(self) -> Axis:
        """Which of the column's levels are neighbours."""
        if self.kind != "category":
            return Circle() if self.periodic else Line()
        return Categories(np.unique(np.r_[0, self.lower_tail(self.atom_places[:-1]), 1]))

    def __repr__(self) -> str:
        title = f"Marginal of {self.name!r} {self.domain()}, from {self.size:,.0f} effective rows"
        return "\n  ".join([title, *self.describe()])

    def domain(self) -> str:
        """Where the column's values lie, in words."""
        if self.coding.has_labels:
            return f"in {len(self.atom_places)} {'ordered ' * (self.kind == 'ordered')}categories"
        low, high = map(self.coding.show, self.support)
        kind = {"integer": ", whole numbers", "time": ", times"}.get(self.kind, "")
        return f"on the circle [{low}, {high}){kind}" if self.periodic else f"on [{low}, {high}]{kind}"

    def describe(self) -> list[str]:
        """A few lines on what was chosen and found."""
        largest = np.sort(np.argsort(-self.atom_shares, kind="stable")[:_ATOMS_SHOWN])
        lead, others = "" if self.coding.has_labels else "atom at ", len(self.atom_places) - len(largest)
        notes = [f"{lead}{self.coding.show(self.atom_places[k])} ({self.atom_shares[k]:.1%})" for k in largest]
        notes += [f"and {others} more"] * bool(others)
        if self._is_all_atoms:
            return ["; ".join(notes)]
        notes += [f"sharp edge found at {place:.5g}" for place in self.edges if self.coding.is_numeric]
        if self.coding.calendar is not None:
            notes.append(str(self.coding.calendar))
        elif self.resolution > 0:
            notes.append(f"rounded to {self.resolution:.3g}{' s' * (self.kind == 'time')}")
        return [*self.choice.summary(), *["; ".join(notes)] * bool(notes)]

    def reshaped(self, old_levels: Array, new_levels: Array) -> "Marginal":
        """The same marginal, with its CDF sent through a piecewise linear map of [0, 1] with these knots and values.

        Atoms and categories get the mapped widths. `start` and `comparison` stay those of the first fit."""
        old, new = np.asarray(old_levels, float), np.asarray(new_levels, float)
        jumps = self.with_atoms(self.atom_places, self.curve.lower_tail(self.atom_places))
        shares = np.interp(jumps.high, old, new) - np.interp(jumps.low, old, new)
        breaks = np.union1d(self._latent_quantile(old[1:-1]), self.atom_places)
        breaks = breaks[(self.curve.knots[0] < breaks) & (breaks < self.curve.knots[-1])]
        inside = midpoints(np.r_[self.curve.knots[0], breaks, self.curve.knots[-1]])
        pieces = np.searchsorted(old[1:-1], self._latent_level(inside), "right")
        slopes = np.maximum(np.diff(new) / np.maximum(np.diff(old), 1e-300), TRACE)
        shares = np.maximum(shares, TRACE * self.atom_shares)
        shares /= max(1, shares.sum() + TRACE)
        return replace(self, curve=self.curve.scaled(breaks, slopes[pieces]), atom_shares=shares)

    def encode(self, x: Any) -> Any:
        return self.coding.encode(x, self.name)

    def encode_scored(self, x: Any) -> Any:
        # A single label that the fit did not see is likelier a misspelling than a new row's.
        return self.encode(x) if np.isscalar(x) else encode_rows([self.coding], [self.name], [x])[0]

    def decode(self, codes: Any) -> Any:
        return self.coding.decode(codes)

    def quantile_values(self, codes: Any) -> Any:
        """Quantiles of numbers stay doubles, which can be infinite or NaN."""
        return codes if self.coding.is_numeric else self.coding.decode(codes)

    def coordinates(self, codes: Array) -> Any:
        if self.coding.has_labels:
            return self.coding.decode(codes, plain=True)
        return codes if self.coding.is_numeric and (self.kind != "integer" or (codes % 1).any()) else self.decode(codes)

    def require_order(self, what: str) -> None:
        if self.kind == "category" and not self.coding.is_flag:
            raise InputError(
                f"column {self.name!r} has unordered categories ({listing(list(map(str, self.atoms)), 4)}), so {what} "
                "has no meaning; use pdf for their probabilities, or fit an ordered pandas Categorical"
            )

    def require_distances(self, what: str) -> None:
        if self.coding.has_labels and not self.coding.is_flag:
            raise InputError(f"column {self.name!r} has categories, so {what} has no meaning; use pdf")

    def moment_values(self, values: Any, *, spread: bool) -> Any:
        """A mean or a standard deviation of codes, as a time or a duration if the column holds times."""
        if self.kind != "time":
            return values
        is_duration = spread or self.coding.dtype.startswith("timedelta")
        dtype = "timedelta64[us]" if is_duration else "datetime64[us]"
        return replace(self.coding, dtype=dtype, zone="" if spread else self.coding.zone).decode(values)

    def circular_moments(self, x: Array, weights: Array) -> tuple[Array, Array]:
        """The mean direction and the circular standard deviation, along the last axis."""
        radius = (self.support[1] - self.support[0]) / (2 * np.pi)
        centre = np.exp(1j * x / radius) @ weights
        spread = np.sqrt(np.maximum(-2 * log_or_minus_inf(np.abs(centre)), 0))
        return wrap(radius * np.angle(centre), self.support), radius * spread

    def log_density_and_place(self, x: Array) -> tuple[Array, Known]:
        """The log-density, and the level of x, or its stretch of levels where it has a probability."""
        if self.coding.has_labels and (is_new := x == NEW_LABEL).any():
            # A new label may lie anywhere among the others.
            log_density, span = self.log_density_and_place(np.where(is_new, 0.0, x))
            log_chance = np.log(chance_of_new_label(self.atom_shares, self.size))
            anywhere = Intervals(np.where(is_new, 0.0, span.low), np.where(is_new, 1.0, span.high))
            return np.where(is_new, log_chance, log_density), anywhere
        x = wrap(x, self.curve.support) if self.periodic else x
        log_density, level = self.curve.log_density_and_level(x)
        if not len(self.atom_places) and self.steps is None:
            return log_density, Points(level)
        log_density, span = log_density + log_or_minus_inf(self._continuous_share), self.with_atoms(x, level)
        if self.steps is None:
            return np.where(span.high > span.low, log_or_minus_inf(span.high - span.low), log_density), span
        nearest, on_step = self.steps.snap(x), self.steps.holds(x)
        cell, has_mass = self.stretch(nearest, nearest), np.isin(nearest, self.atom_places)
        if self.is_discrete:
            has_mass |= cell.high - cell.low > _NARROW
            # A value between the steps that the column's dtype can hold is not impossible, only unheard of.
            is_possible = (self.kind == "time") | self.coding.dtype.startswith("float") | (x == x.round())
            chance = TRACE if self.coding.calendar is None else 1 / self.size
            off_step = np.where(is_possible, np.log(chance), -np.inf)
            log_density = np.where(
                has_mass, log_or_minus_inf(cell.high - cell.low), log_density + np.log(self.steps.width)
            )
            log_density = log_density + np.where(on_step, 0, off_step)
        else:
            has_mass &= on_step
            log_density = np.where(has_mass, log_or_minus_inf(cell.high - cell.low), log_density)
        if not self.periodic:
            value = np.where(on_step, nearest, x)
            inside = (self.support[0] <= np.maximum(x, value)) & (np.minimum(x, value) <= self.support[1])
            log_density = np.where(inside, log_density, -np.inf)
        return log_density, between(np.where(has_mass, cell.low, span.low), np.where(has_mass, cell.high, span.low))

    def stretch(self, low: Array, high: Array) -> Intervals:
        """P(X < low) and P(X <= high), or the first again if the second is less."""
        if self.steps is not None:
            low = self.steps.at(self.steps.ceil(low) - 0.5)
        below = self.with_atoms(low, self.curve.lower_tail(low)).low
        return Intervals(below, np.maximum(below, self.lower_tail(high)))

    def with_atoms(self, x: Array, level: Array) -> Known:
        """P(X < x) and P(X <= x) before any rounding to steps, given the level of x in the continuous part."""
        if not len(self.atom_places):
            return Points(level)
        passed, reached = np.searchsorted(self.atom_places, x), np.searchsorted(self.atom_places, x, "right")
        low, high = (np.minimum(self._continuous_share * level + self._atoms_below[k], 1) for k in (passed, reached))
        return between(low, high)

    def grid_axis(self, size: int) -> Array:
        if self.coding.has_labels or self._is_all_atoms:
            return self.atom_places
        axis = midpoints(np.linspace(*self.support, size + 1)) if self.periodic else self.curve.grid_axis(size)
        if self.steps is None or not self.is_discrete:
            return axis
        first, last = self.steps.nearest(self.quantile(np.array([0.0, 1.0] if self.periodic else [1e-5, 1 - 1e-5])))
        return self.steps.at(
            np.arange(first, last + 1) if last - first < max(size, _WHOLE_AXIS) else np.unique(self.steps.nearest(axis))
        )

    def log_density(self, x: Array) -> Array:
        return self.log_density_and_place(x)[0]

    def lower_tail(self, x: Array) -> Array:
        return self._latent_level(self._cell_top(x))

    def upper_tail(self, x: Array) -> Array:
        x, above = self._cell_top(x), np.append(np.cumsum(self.atom_shares[::-1])[::-1], 0)
        return self._continuous_share * self.curve.upper_tail(x) + above[np.searchsorted(self.atom_places, x, "right")]

    def quantile(self, q: Array) -> Array:
        if self._is_all_atoms:
            # The trace between atoms is no answer, and must not tip a level on which an atom ends to the next one.
            reached = self.lower_tail(self.atom_places[:-1])
            return self.atom_places[np.searchsorted(reached, q - 2 * min(self._continuous_share, TRACE))]
        x = self._latent_quantile(q)
        if self.steps is None:
            return x
        k = self.steps.nearest(x)
        # At the very level where a value ends, rounding errors must not tip the answer to the next one.
        k = k - ((self._latent_level(self.steps.at(k - 0.5)) >= q) & (q < 1))
        first, last = self.steps.ceil(self.curve.support[0]), self.steps.floor(self.curve.support[1])
        return self.steps.at(np.clip(k, first, last))

    def upper_quantile(self, p: Array) -> Array:
        if self._is_all_atoms:
            return self.quantile(np.maximum(1 - p - 1e-13, 0))
        x = super().upper_quantile(p)
        return x if self.steps is None else self.steps.snap(x)

    def quadrature(self) -> tuple[Array, Array]:
        if self.unseen:
            return self.atom_places, self.atom_shares / self.atom_shares.sum()
        x, weights = self.curve.quadrature()
        x = np.append(x if self.steps is None else self.steps.snap(x), self.atom_places)
        return x, np.append(self._continuous_share * weights, self.atom_shares)

    def _quantiles(self, q: ArrayLike) -> Any:
        # Unlike a sample, a quantile may be a count that no row had.
        return self._with_unseen._quantiles(q) if self.unseen else super()._quantiles(q)

    def _upper_quantiles(self, p: ArrayLike) -> Any:
        return self._with_unseen._upper_quantiles(p) if self.unseen else super()._upper_quantiles(p)

    @cached_property
    def _with_unseen(self) -> "Marginal":
        """The same counts, with no preference for those that were seen, and none below zero."""
        assert self.steps is not None
        curve = replace(self.curve, support=self.steps.cells((max(self.support[0], 0), self.support[1])))
        return replace(self, curve=curve, unseen=0.0)

    def _moment(self, *, spread: bool) -> float:
        moment = super()._moment(spread=spread)
        if self.extent != REAL_LINE and not self._is_all_atoms:
            warn_of_extrapolation(*self.quadrature(), self.extent, self.size, self.name, spread=spread)
        return moment

    def _moments(self) -> tuple[float, float]:
        if not self.periodic:
            return super()._moments()
        mean, std = self.circular_moments(*self.quadrature())
        return float(mean), float(std)

    @cached_property
    def _atoms_below(self) -> Array:
        return np.append(0, np.cumsum(self.atom_shares))

    @property
    def _continuous_share(self) -> float:
        return max(1 - self._atoms_below[-1], 0.0)

    @property
    def _is_all_atoms(self) -> bool:
        return self.unseen > 0 or self._continuous_share < 10 * TRACE

    def _cell_top(self, x: Array) -> Array:
        return x if self.steps is None else self.steps.at(self.steps.floor(x) + 0.5)

    def _latent_level(self, x: Array) -> Array:
        return self.with_atoms(x, self.curve.lower_tail(x)).high

    def _latent_quantile(self, q: Array) -> Array:
        if not len(self.atom_places):
            return self.curve.quantile(q)
        jumps = self.with_atoms(self.atom_places, self.curve.lower_tail(self.atom_places))
        passed = np.searchsorted(jumps.high, q)
        level = (q - self._atoms_below[passed]) / max(self._continuous_share, 1e-300)
        x = self.curve.quantile(np.where(q < 1, np.minimum(level, 1 - 2.0**-53), 1))
        return np.where(q >= np.append(jumps.low, np.inf)[passed], np.append(self.atom_places, 0)[passed], x)
