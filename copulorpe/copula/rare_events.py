"""Checks of a fit against rare events, which a mean log-likelihood hardly sees: joint extremes and shared atoms."""

from dataclasses import dataclass

import numpy as np

from copulorpe.copula.cube.density import CubeDensity
from copulorpe.copula.problem import Problem
from copulorpe.copula.ties import distinct_intervals
from copulorpe.numerics.arrays import Array
from copulorpe.variables.axes import Line
from copulorpe.variables.known import Intervals, Known


@dataclass(frozen=True)
class RareEventSettings:
    """The tuning of the checks.

    Attributes
    ----------
    corner_share, least_corner_rows : float, int
        A corner is the box that holds this share of the rows, and at least so many.
    least_atom_rows : int
        An atom, and a pair of atoms, is checked only if it holds so many rows.
    atom_contrast : float
        A repeated value is an atom if its stretch is this many times as wide as those of its neighbours.
    most_atom_pairs : int
        So many of the pairs of atoms that most often occur together are checked.
    excess, standard_errors : float
        A box may hold this many times its due, and so many standard errors more.
    """

    corner_share: float = 0.005
    least_corner_rows: int = 25
    least_atom_rows: int = 5
    atom_contrast: float = 4.0
    most_atom_pairs: int = 8
    excess: float = 1.1
    standard_errors: float = 2.5


SETTINGS = RareEventSettings()
_TOLERANCE = 0.1


def misses_rare_events(problem: Problem, density: CubeDensity) -> bool:
    """Whether some rare event clearly happens more often than the density expects."""
    return _misses_shared_atoms(problem, density) or _misses_joint_extremes(problem, density)


def _is_too_full(density: CubeDensity, box: dict[int, tuple[float, float]], weights: Array) -> bool:
    """`weights` are the shares of the rows that lie in the box, which limits some columns."""
    region: list[Known | None] = [None] * density.dimension
    for column, (low, high) in box.items():
        region[column] = Intervals(np.array([low]), np.array([high]))
    volume = np.prod([high - low for low, high in box.values()])
    expected = np.exp(density.log_mean(region, _TOLERANCE).log_mean.item()) * volume
    return bool(weights.sum() > SETTINGS.excess * expected + SETTINGS.standard_errors * np.linalg.norm(weights))


def _misses_joint_extremes(problem: Problem, density: CubeDensity) -> bool:
    """Look far out in every ordered column at once: all high, all low, and at both ends of the first principal axis."""
    pilot = problem.placed_pilot
    lines = [column for column, axis in enumerate(problem.axes) if isinstance(axis, Line)]
    count = max(round(SETTINGS.corner_share * len(pilot)), SETTINGS.least_corner_rows)
    if len(lines) < 2 or count > 4 * SETTINGS.corner_share * len(pilot):
        return False
    shares = pilot.weights_or_ones / pilot.weights_or_ones.sum()
    centred = np.array([pilot.columns[column].middle for column in lines]) - 0.5
    principal = np.where(np.linalg.eigh(centred @ centred.T).eigenvectors[:, -1] < 0, -1, 1)
    corners = {tuple(side * signs) for side in (-1, 1) for signs in (principal, np.ones_like(principal))}
    for signs in corners:
        depth = np.min(centred * np.array(signs)[:, None], axis=0)
        edge = np.partition(depth, -count)[-count]
        box = {column: (0.5 + edge, 1.0) if sign > 0 else (0.0, 0.5 - edge) for column, sign in zip(lines, signs)}
        # Rows that are tied with the edge lie only partly inside the box, so they are not counted.
        if _is_too_full(density, box, shares[depth > edge]):
            return True
    return False


def _misses_shared_atoms(problem: Problem, density: CubeDensity) -> bool:
    """Look where the atoms of two columns meet."""
    atoms = [
        (column, stretch, is_at)
        for column, (known, axis) in enumerate(zip(problem.pilot.columns, problem.axes))
        if isinstance(known, Intervals) and isinstance(axis, Line)
        for stretch, is_at in _atoms(known)
    ]
    if len(atoms) < 2:
        return False
    shares = problem.pilot.weights_or_ones / problem.pilot.weights_or_ones.sum()
    columns, stretches, indicators = zip(*atoms)
    is_at = np.array(indicators, np.float32)
    together = is_at @ is_at.T
    if_independent = np.outer(together.diagonal(), together.diagonal()) / len(shares)
    is_eligible = np.less.outer(columns, columns) & (together >= SETTINGS.least_atom_rows)
    surprise = np.where(is_eligible, (together - if_independent) / np.sqrt(together + 1), 0)
    for place in np.argsort(-surprise, axis=None)[: SETTINGS.most_atom_pairs]:
        first, second = np.unravel_index(place, surprise.shape)
        if surprise[first, second] < SETTINGS.standard_errors:
            break
        box = {columns[first]: stretches[first], columns[second]: stretches[second]}
        if _is_too_full(density, box, shares[indicators[first] & indicators[second]]):
            return True
    return False


def _atoms(known: Intervals) -> list[tuple[tuple[float, float], Array]]:
    """The stretch of each of a column's three widest atoms, and which rows lie on it."""
    intervals, which = distinct_intervals(known.low, known.high)
    widths = np.diff(intervals)[:, 0]
    counts = np.bincount(which)
    beside = np.maximum(np.r_[0, widths[:-1]], np.r_[widths[1:], 0])
    # An atom holds about its own share of the rows, which a gap or a censored value does not.
    is_filled = (counts >= SETTINGS.least_atom_rows) & (counts > widths * len(known) / 2) & (widths < 1)
    found = np.flatnonzero(is_filled & (widths > SETTINGS.atom_contrast * beside))
    return [(tuple(intervals[k]), which == k) for k in found[np.argsort(-widths[found])][:3]]
