"""Repeated values that are point masses: atoms, the values of a discrete column, and favoured values."""

import numpy as np
from scipy.special import bdtrc

from copulorpe.marginal.rounding import ALIKE, is_continuum, original_steps
from copulorpe.numerics.arrays import Array

# Atoms that are found unasked are few, and each has so many rows and such a share, lest chance ties pass for them.
_MAX_ATOMS, _LEAST_ATOM_ROWS, _LEAST_ATOM_SHARE = 32, 10, 0.002
# With fewer other values than the first, a column is a count or a code, and has no continuous part.
# Among rounded values, more atoms than the second would be the peak of a count.
_LEAST_CONTINUUM, _MAX_ROUNDED_ATOMS = 8, 4
# Counts are low if nine in ten are at most the first of these, and all at most the second.
_LOW_COUNTS = (10, 100)
# A heap needs this many rows, or two on a round value, lest the model give away single rows.
_LEAST_FAVOURED_ROWS = 3
# The false discovery rate among heaps, and the multiples of a step that people favour.
_FALSE_HEAPS, _ROUND_MULTIPLES = 0.1, (1000, 500, 100, 50, 10, 5)
# Among heaps, a value with this many rows tells its own probability better than its neighbours do.
_AMPLE_ROWS = 20
# So many values on each side give the rate that a heap must exceed.
_NEIGHBOURS = 5


def find_atoms(values: Array, counts: Array) -> Array:
    """Those of the distinct `values` that are far commoner than all the rest, and than their neighbours."""
    if counts.max() < _LEAST_ATOM_ROWS:
        return values[:0]
    order = np.argsort(-counts, kind="stable")
    for number in range(min(_MAX_ATOMS, len(values) - 3), 0, -1):
        chosen, runner_up = np.sort(order[:number]), counts[order[number]]
        if counts[chosen].min() < max(_LEAST_ATOM_ROWS, _LEAST_ATOM_SHARE * counts.sum(), ALIKE * runner_up):
            continue
        # Among rounded values, neighbouring common ones are a peak too.
        apart = (np.diff(chosen) > 1).all()
        lone = apart and number <= _MAX_ROUNDED_ATOMS and len(values) - number >= _LEAST_CONTINUUM
        if lone or (runner_up < ALIKE and is_continuum(np.delete(values, chosen))):
            return values[chosen]
    return values[:0]


def is_discrete(values: Array, counts: Array) -> bool:
    """Whether the distinct `values` are a flag, low counts, or a few values that are each repeated many times."""
    repeats = counts.mean()
    if repeats >= _LEAST_FAVOURED_ROWS and values[0] >= 0 and (values == values.round()).all():
        common = np.quantile(values, 0.9, weights=counts, method="inverted_cdf")
        if common <= _LOW_COUNTS[0] and values[-1] <= _LOW_COUNTS[1]:
            return True
    # More values than these on even steps are a rounded continuum, and lone ones are a continuum beside atoms.
    uneven = 1 < len(values) <= _MAX_ATOMS and is_continuum(values)
    few = len(values) <= _LEAST_CONTINUUM or (uneven and not original_steps(values, counts))
    # A few values of which most are rare are a coarsely rounded bell.
    return bool(few and repeats >= _LEAST_ATOM_ROWS and (len(values) <= 3 or np.median(counts) >= ALIKE))


def find_heaps(values: Array, counts: Array, step: float) -> Array:
    """The favoured values: those commoner than a smooth density, rounded to `step`, would make them by chance."""
    eligible = counts >= _LEAST_FAVOURED_ROWS
    if not step:
        return values[eligible]
    heaps = np.zeros(len(values), bool)
    # The top of a narrow bell also stands above its surroundings, but not above the very next values.
    towers = eligible & (_chance_of_heap(values / step, counts, heaps, reach=1) < 0.01)
    if not np.any(_chance_of_heap(values / step, counts, heaps)[towers] < 0.01 / len(values)):
        return values[heaps]
    # Lesser heaps show once the greater ones beside them are set aside.
    for _ in range(3):
        chances = _chance_of_heap(values / step, counts, heaps)
        # Benjamini and Hochberg's rule.
        ranked = np.sort(chances)
        passed = ranked <= _FALSE_HEAPS * np.arange(1, len(values) + 1) / len(values)
        heaps |= eligible & (chances <= ranked[passed].max(initial=0))
    beside = np.convolve(heaps, np.ones(2 * _NEIGHBOURS + 1))[_NEIGHBOURS:-_NEIGHBOURS]
    heaps |= (counts >= _AMPLE_ROWS) & (beside > 1)
    # Where values are sparse no single heap stands out, but round values as a whole still do.
    for multiple in _ROUND_MULTIPLES:
        is_round = (values / step).round() % multiple == 0
        on, rest = counts[is_round & ~heaps].sum(), counts[~heaps].sum()
        if on > 2 * rest / multiple and bdtrc(on - 1, rest, 1 / multiple) < 1e-3:
            heaps |= is_round & (counts > 1)
    return values[heaps]


def _chance_of_heap(places: Array, counts: Array, heaps: Array, reach: int = _NEIGHBOURS) -> Array:
    """The chance that a value that occurs at all is this common, at the rate of its denser side without the `heaps`."""
    own = np.arange(len(places))
    rows, taken = np.append(0, np.cumsum(counts * ~heaps)), np.append(0, np.cumsum(heaps))
    first, last = np.maximum(own - reach, 0), np.minimum(own + reach, own[-1])
    chances = []
    for begin, end, span in ((first, own, places - places[first]), (own + 1, last + 1, places[last] - places)):
        trials, share = counts + rows[end] - rows[begin], 1 / (1 + np.maximum(span - taken[end] + taken[begin], 0))
        chances.append(np.where(share < 0.9, bdtrc(counts - 1, trials, share) / bdtrc(0, trials, share), np.nan))
    return np.nan_to_num(np.fmax(*chances), nan=1.0)
