"""Cutting a column into the cells that windows are made of: even in the bulk, and ever rarer into the tails."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import expit, ndtr, ndtri

from copulorpe.inference.hypotheses import Law, Variable
from copulorpe.inference.settings import SEARCH
from copulorpe.numerics.arrays import Array


@dataclass(frozen=True, eq=False)
class Ruler:
    """The cells of one column. Cell k holds the codes in ``(cuts[k - 1], cuts[k]]``; the outer two have no end.

    A histogram's ruler `is_bounded`: its outer two cells are not searched.
    """

    variable: Variable
    cuts: Array
    is_bounded: bool = False

    def __len__(self) -> int:
        return len(self.cuts) + 1

    def cell_of(self, codes: Array) -> Array:
        """The cell of each value. Gaps get one more, past the last."""
        return np.where(np.isnan(codes), len(self), np.searchsorted(self.cuts, codes))

    @cached_property
    def probabilities(self) -> Array:
        """The probability of each cell under the variable's law, taken from the nearer tail to keep its digits."""
        law = self.variable.law
        assert law is not None
        below = np.r_[0, law.lower_tail(self.cuts), 1]
        above = np.r_[1, law.upper_tail(self.cuts), 0]
        return np.maximum(np.where(below[1:] <= 0.5, np.diff(below), -np.diff(above)), 0)

    def ends(self, start: int, stop: int) -> tuple[float, float]:
        """The lowest and the highest code in the cells from `start` up to, but not including, `stop`."""
        edges = np.r_[-np.inf, self.cuts, np.inf]
        low = float(edges[start])
        high = float(edges[stop])
        if self.variable.coding.has_labels:
            return max(low + 0.5, 0), min(high - 0.5, len(self.variable.coding.labels))
        if step := self.variable.step:
            return low + step / 2, high - step / 2
        if self.is_bounded and stop < len(self.cuts):
            high = float(np.nextafter(high, np.inf))
        return (float(np.nextafter(low, np.inf)) if start else low), high

    @cached_property
    def runs(self) -> Array:
        """The runs of cells that are searched, as rows of (start, stop).

        Their widths grow by about half from one to the next, and runs of one width overlap by half or more.
        Unordered categories are searched one at a time.
        """
        cells = len(self)
        if self.variable.coding.kind == "category":
            single = [k for k in range(cells) if np.ptp(self.ends(k, k + 1)) == 0]
            return np.add.outer(single, [0, 1])
        cells -= 2 * self.is_bounded
        places = np.arange(1, cells + 1)
        runs = [np.c_[np.zeros(cells, int), places], np.c_[places - 1, np.full(cells, cells)]]
        for width in np.unique(np.round(1.45 ** np.arange(np.log(cells) / np.log(1.45)))).astype(int):
            starts = np.arange(0, cells - width + 1, max(width // 2, 1))
            runs.append(np.c_[starts, starts + width])
        return np.unique(np.concatenate(runs), axis=0) + self.is_bounded


def column_levels(rows: float, rarest: float) -> Array:
    """The levels at which a single column is cut. Below the probability `rarest`, at most a row is expected."""
    bulk_cells = int(np.clip(rows / SEARCH.rows_per_cell, *SEARCH.bulk_cells))
    deepest = np.log(SEARCH.deepest_level)
    # Levels are evenly spaced on a scale that counts bulk cells plus tail cells: K u + L logit(u).
    logits = np.linspace(max(np.log(rarest), deepest), 0, 2000)
    scale = bulk_cells * (expit(logits) - 0.5) + SEARCH.tail_cells * logits
    near = np.interp(np.arange(0, scale[0], -1), scale, logits)
    far = np.arange(logits[0], deepest, -1)
    return np.unique(expit(np.r_[near, far, -near, -far]))


def pair_levels(rows: float, pairs: int) -> Array:
    """The levels at which the side of a pair is cut. They are even in normal scores, out to a few rows."""
    affordable = np.sqrt(SEARCH.pair_cell_budget / pairs)
    cells = int(np.clip(min(2 * rows ** (1 / 3), affordable), *SEARCH.pair_cells))
    reach = -ndtri(min(3 / rows, 0.1))
    return ndtr(np.linspace(-reach, reach, cells - 1))


def ruler_at(variable: Variable, levels: Array, seen: Array, typical: Array) -> Ruler:
    """A ruler with cuts near these levels.

    `seen` are some of the rows' values, which show their rounding. `typical` values give the quantiles of a
    variable that has no law.
    """
    if variable.coding.has_labels:
        return Ruler(variable, _label_cuts(variable, len(levels), typical))
    if variable.law is not None:
        cuts = _law_cuts(variable.law, levels, variable.step)
    else:
        typical = typical[np.isfinite(typical)]
        cuts = np.quantile(typical, levels, method="inverted_cdf") if len(typical) else np.zeros(1)
    if variable.step:
        return Ruler(variable, np.unique(cuts + variable.step / 2))
    return Ruler(variable, _between_ties(cuts, seen))


def _law_cuts(law: Law, levels: Array, step: float) -> Array:
    """The quantiles, and cuts that give values beyond the support cells of their own."""
    low, high = law.support
    if step:
        # The bounds need not lie on a step, so the extreme values stand in for them.
        first, last = law.quantile(np.array([SEARCH.deepest_level, 1 - SEARCH.deepest_level]))
        bounds = [first - step, last]
    else:
        bounds = [np.nextafter(low, -np.inf) if np.isfinite(low) else low, high]
    cuts = np.r_[law.quantile(levels), bounds]
    return np.unique(cuts[np.isfinite(cuts)])


def _label_cuts(variable: Variable, most: int, typical: Array) -> Array:
    """Cuts on both sides of the `most` labels that rows or the model favour. The last cell is for unknown labels."""
    count = len(variable.coding.labels)
    frequencies = np.bincount(typical[typical < count].astype(int), minlength=count) / (len(typical) + 1)
    if variable.law is not None:
        frequencies += np.diff(variable.law.lower_tail(np.arange(count + 1) - 0.5))
    commonest = np.argsort(-frequencies, kind="stable")[:most]
    cuts = np.unique(np.r_[commonest - 0.5, commonest + 0.5, count - 0.5])
    return cuts[cuts > 0]


def _between_ties(cuts: Array, seen: Array) -> Array:
    """Move the cuts out of the intervals that tied values were rounded from, so that rounding is no departure.

    Such an interval reaches half-way to the next value on each side, but no farther than the nearer of the two.
    """
    values, counts = np.unique(seen[np.isfinite(seen)], return_counts=True)
    if len(values) < 2 or counts.max() < 2:
        return np.unique(cuts)
    gaps = np.r_[np.inf, np.diff(values), np.inf]
    nearer = np.minimum(gaps[:-1], gaps[1:])
    middles = np.r_[-np.inf, (values[:-1] + values[1:]) / 2, np.inf]
    # Beyond the last value of a lattice, or beside a hole in it, the interval is half a step.
    low = np.where(gaps[:-1] < 2.01 * nearer, middles[:-1], values - nearer / 2)
    high = np.where(gaps[1:] < 2.01 * nearer, middles[1:], values + nearer / 2)
    nearest = np.searchsorted(middles[1:-1], cuts)
    inside = (counts[nearest] > 1) & (low[nearest] < cuts) & (cuts < high[nearest])
    moved = np.where(cuts < values[nearest], low[nearest], high[nearest])
    return np.unique(np.where(inside, moved, cuts))
