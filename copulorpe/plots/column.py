"""A column as it is drawn: its distribution as pins for point masses and a density for the rest, and its data.

Labels and times are handled as their codes throughout the plots, and only the ticks spell them out.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from copulorpe import Marginal
from copulorpe.distributions.distribution import Distribution
from copulorpe.ingestion.coding import Coding
from copulorpe.marginal.periodic import wrap
from copulorpe.marginal.rounding import find_rounding
from copulorpe.numerics.arrays import Array
from copulorpe.plots.points import Observed
from copulorpe.variables.support import Interval

# The hours of a day still get a bar each.
_MOST_BARS = 24
# Recorded values heap on dozens of round numbers. Those lighter than this are drawn as part of the density.
_LEAST_PIN = 0.2


@dataclass(frozen=True, eq=False)
class Column:
    """`curve` is the continuous part of `fit`, and has the probability `share`. `heaps` are the atoms that get no pin.

    `step` is the spacing of the values, or 0. `bars` are the values, if they are few enough for a bar each.
    """

    fit: Distribution
    points: Observed
    curve: Distribution
    share: float = 1.0
    pins: dict[float, float] = field(default_factory=dict)
    heaps: dict[float, float] = field(default_factory=dict)
    step: float = 0.0
    bars: tuple[float, ...] = ()
    coding: Coding = field(default_factory=Coding)
    period: Interval | None = None

    def mass_below(self, x: Array) -> Array:
        """The probability below x, pins apart. Each heap is spread over its step."""
        beyond = np.subtract.outer(x, list(self.heaps))
        passed = beyond / self.step + 0.5 if self.step else beyond > 0
        return np.asarray(self.share * self.curve.lower_tail(x) + passed.clip(0, 1) @ list(self.heaps.values()))

    def levels(self) -> Observed:
        """The points on the scale of the CDF. A censored value or a gap spans all the levels that it may have."""
        points, x = self.points, np.nan_to_num(self.points.values)
        low, high = (self.fit.lower_tail(np.nan_to_num(end)) for end in (points.low, points.high))
        if isinstance(self.fit, Marginal):
            own, has_mass = self.fit.stretch(x, x), np.isin(x, self.fit.atom_places) | bool(self.step)
            low, high = np.where(has_mass, own.low, low), np.where(has_mass, own.high, high)
        cases = [np.isnan(points.values), points.sides < 0, points.sides > 0]
        return replace(points, low=np.select(cases, [0, 0, high], low), high=np.select(cases, [1, low, 1], high))


def column_of(fit: Distribution, points: Observed) -> Column:
    """Split a distribution into its parts, and give each of the points the interval that it stands for."""
    column = Column(fit, points, fit)
    if isinstance(fit, Marginal):
        atoms, least = dict(zip(fit.atom_places.tolist(), fit.atom_shares)), _LEAST_PIN * fit.coding.is_as_recorded
        pins = {place: share for place, share in atoms.items() if share >= least}
        heaps = {place: share for place, share in atoms.items() if share < least}
        share, step = 1 - sum(atoms.values()), fit.steps.width if fit.steps else 0.0
        period = fit.support if fit.periodic else None
        column = Column(fit, points, fit.curve, share, pins, heaps, step, _bars(fit), fit.coding, period)
    if points.has_bins:
        return column
    x = wrap(points.values, column.curve.support) if column.period else points.values
    low, high = x - column.step / 2, x + column.step / 2
    values, counts = np.unique(x[~np.isin(x, [*column.pins, *column.heaps]) & ~np.isnan(x)], return_counts=True)
    if not column.step and len(values) > 1 and (rounding := find_rounding(values, counts, fit.support)):
        low, high = rounding.spans(np.nan_to_num(x))
    exact = np.isin(x, list(column.pins)) | np.isnan(x) | (x < fit.support[0]) | (x > fit.support[1])
    return replace(column, points=replace(points, values=x, low=np.where(exact, x, low), high=np.where(exact, x, high)))


def is_all_atoms(fit: Distribution) -> bool:
    """Whether no more than a trace of probability lies between the atoms."""
    return isinstance(fit, Marginal) and fit.atom_shares.sum() > 1 - 1e-6


def _bars(fit: Marginal) -> tuple[float, ...]:
    if fit.coding.has_labels:
        return tuple(map(float, range(len(fit.coding.labels))))
    places = fit.atom_places if is_all_atoms(fit) else np.zeros(0)
    if len(places) < 2 and fit.steps and fit.is_discrete:
        first, last = fit.steps.nearest(fit.quantile(np.array([2e-4, 1 - 2e-4])))
        places = fit.steps.at(np.arange(first, min(last, first + _MOST_BARS) + 1))
    are_few = len(places) > 1 and np.ptp(places) < (_MOST_BARS - 0.5) * np.diff(places).min()
    return tuple(places.tolist()) if are_few else ()
