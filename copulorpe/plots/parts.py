"""How a column's distribution is drawn: as bars for its values, or as pins for point masses and a density for the rest.

Labels and times are handled as their codes throughout the plots, and only the ticks spell them out.
"""

import numpy as np

from copulorpe.distributions.distribution import Distribution
from copulorpe.ingestion.coding import Coding
from copulorpe.marginal.model import Marginal
from copulorpe.numerics.arrays import Array

# The hours of a day still get a bar each.
_MOST_BARS = 24
# Recorded values heap on dozens of round numbers. Those lighter than this are drawn as part of the density.
_LEAST_PIN = 0.2


def coding_of(fit: Distribution) -> Coding:
    return fit.coding if isinstance(fit, Marginal) else Coding()


def step_of(fit: Distribution) -> float:
    """The spacing of the column's values, or 0."""
    return fit.steps.width if isinstance(fit, Marginal) and fit.steps else 0.0


def atoms_of(fit: Distribution) -> dict[float, float]:
    return dict(zip(fit.atom_places.tolist(), fit.atom_shares.tolist())) if isinstance(fit, Marginal) else {}


def pins_of(fit: Distribution) -> dict[float, float]:
    least = _LEAST_PIN * coding_of(fit).is_as_recorded
    return {place: share for place, share in atoms_of(fit).items() if share >= least}


def heaps_of(fit: Distribution) -> dict[float, float]:
    """The atoms that get no pin."""
    pins = pins_of(fit)
    return {place: share for place, share in atoms_of(fit).items() if place not in pins}


def mass_below(fit: Distribution, x: Array) -> Array:
    """The probability below x, pins apart. Each heap is spread over its step."""
    (curve, share), heaps = continuous_part(fit), heaps_of(fit)
    beyond = np.subtract.outer(x, list(heaps))
    passed = beyond / step_of(fit) + 0.5 if step_of(fit) else beyond > 0
    return np.asarray(share * curve.lower_tail(x) + passed.clip(0, 1) @ list(heaps.values()))


def continuous_part(fit: Distribution) -> tuple[Distribution, float]:
    """The distribution apart from its atoms, and its probability."""
    return getattr(fit, "curve", fit), 1 - sum(atoms_of(fit).values())


def is_all_atoms(fit: Distribution) -> bool:
    """Whether no more than a trace of probability lies between the atoms."""
    return continuous_part(fit)[1] < 1e-6


def bars_of(fit: Distribution) -> Array:
    """The values of a column that has few enough for a bar each. Otherwise none."""
    if not isinstance(fit, Marginal):
        return np.zeros(0)
    if fit.coding.has_labels:
        return np.arange(float(len(fit.coding.labels)))
    if is_all_atoms(fit) and len(fit.atom_places) > 1:
        places = fit.atom_places
    elif fit.steps and fit.is_discrete:
        first, last = fit.steps.nearest(fit.quantile(np.array([2e-4, 1 - 2e-4])))
        places = fit.steps.at(np.arange(first, min(last, first + _MOST_BARS) + 1))
    else:
        return np.zeros(0)
    return places if len(places) > 1 and np.ptp(places) < (_MOST_BARS - 0.5) * np.diff(places).min() else np.zeros(0)
