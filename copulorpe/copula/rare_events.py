"""Checks of a fit against rare events, which a mean log-likelihood hardly sees: joint extremes and shared atoms."""

from dataclasses import dataclass

import numpy as np

from copulorpe.copula.cube.density import CubeDensity
from copulorpe.copula.problem import Problem
from copulorpe.copula.ties import LEAST_ATOM_ROWS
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
    most_atom_pairs : int
        So many of the pairs of atoms that most often occur together are checked.
    excess, standard_errors : float
        A box may hold this many times its due, and so many standard errors more.
    """

    corner_share: float = 0.005
    least_corner_rows: int = 25
    most_atom_pairs: int = 8
    excess: float = 1.1
    standard_errors: float = 2.5


SETTINGS = RareEventSettings()
_TOLERANCE = 0.1


def misses_rare_events(problem: Problem, density: CubeDensity) -> bool:
    """Whether some rare event clearly happens more often than the density expects."""
    return _misses_shared_atoms(problem, density) or _misses_joint_extremes(problem, density)


def is_too_full(density: CubeDensity, box: dict[int, tuple[float, float]], weights: Array) -> bool:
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
        if is_too_full(density, box, shares[depth > edge]):
            return True
    return False


def _misses_shared_atoms(problem: Problem, density: CubeDensity) -> bool:
    """Look where the atoms of two columns meet."""
    atoms = problem.atoms
    if len(atoms) < 2:
        return False
    shares = problem.pilot.weights_or_ones / problem.pilot.weights_or_ones.sum()
    columns = [atom.column for atom in atoms]
    indicators = [atom.holds(problem.pilot) for atom in atoms]
    is_at = np.array(indicators, np.float32)
    together = is_at @ is_at.T
    if_independent = np.outer(together.diagonal(), together.diagonal()) / len(shares)
    is_eligible = np.less.outer(columns, columns) & (together >= LEAST_ATOM_ROWS)
    surprise = np.where(is_eligible, (together - if_independent) / np.sqrt(together + 1), 0)
    for place in np.argsort(-surprise, axis=None)[: SETTINGS.most_atom_pairs]:
        first, second = np.unravel_index(place, surprise.shape)
        if surprise[first, second] < SETTINGS.standard_errors:
            break
        box = {atom.column: (atom.low, atom.high) for atom in (atoms[first], atoms[second])}
        if is_too_full(density, box, shares[indicators[first] & indicators[second]]):
            return True
    return False
