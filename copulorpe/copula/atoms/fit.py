"""Finding atoms that occur together, and fitting the other rows without them.

No smooth copula can hold such rows: ten columns that are all zero on 3% of days have a density of about 1e13 there.
So they are counted, as a marginal counts its atoms. If they also differ from the other rows in some other column, they
are a cluster, and are left to the mixtures.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from copulorpe.copula.atoms.density import SharedAtoms
from copulorpe.copula.cube.density import CubeDensity
from copulorpe.copula.cube.relevelled import Relevelled, moved_block
from copulorpe.copula.problem import Problem
from copulorpe.copula.rare_events import is_too_full
from copulorpe.copula.tensor.fit import TensorJob, fit_tensors, needs_em
from copulorpe.copula.ties import LEAST_ATOM_ROWS, Atom
from copulorpe.errors import warn
from copulorpe.execution.rows import Block, Rows
from copulorpe.numerics.arrays import Array, effective_size
from copulorpe.smoothing.options import Smoothing
from copulorpe.variables.axes import Line


@dataclass(frozen=True)
class SharedAtomSettings:
    """The tuning of the search for shared atoms.

    Attributes
    ----------
    widest : float
        A wider atom has cells of its own in every structure, and is not looked at.
    least_excess : float
        A pattern must be this many times as common as independence would make it.
    most_patterns : int
        So many of the commonest patterns are looked at.
    standard_errors : float
        A pattern's rows differ in another column if a low moment of its levels is off by so many standard errors.
    least_ordinary_rows : float
        Each atom keeps at least so many rows' worth of probability among the ordinary rows.
    """

    widest: float = 0.25
    least_excess: float = 2.0
    most_patterns: int = 8
    standard_errors: float = 3.5
    least_ordinary_rows: float = 0.5


SETTINGS = SharedAtomSettings()

_Pattern = tuple[Atom, ...]
_Maps = tuple[tuple[int, Array, Array], ...]


def fit_around_shared_atoms(problem: Problem, fit: Callable[[Problem], CubeDensity]) -> CubeDensity:
    """`fit` of the problem; or, if some atoms occur together, `fit` of the other rows, with those atoms added."""
    patterns = _patterns(problem)
    if not patterns:
        return fit(problem)
    if not problem.request.allows_wrappers or problem.request.start is None:
        listed = " and ".join(repr(problem.names[atom.column]) for atom in patterns[0][:2])
        warn(
            f"the atoms of {listed} occur together more often than a bare tensor or vine can hold, so their joint "
            "probability is too low; leave the copula's structure and start to 'auto'"
        )
        return fit(problem)

    pilot = problem.placed_pilot
    owners = _owners(patterns, pilot)
    weights = pilot.weights_or_ones
    shares = np.bincount(owners + 1, weights, len(patterns) + 1)[1:] / weights.sum()
    shares = _within_atoms(patterns, shares, SETTINGS.least_ordinary_rows / problem.size)
    maps = _level_maps(patterns, shares)
    keep_ordinary = partial(_ordinary_rows, patterns, maps)
    ordinary = replace(
        problem,
        rows=problem.placed_rows.map(keep_ordinary),
        pilot=keep_ordinary(pilot),
        values=problem.values.take(owners < 0),
        size=problem.size * (1 - shares.sum()),
        placer=None,
    )
    stretches = tuple(tuple((atom.column, atom.low, atom.high) for atom in pattern) for pattern in patterns)
    return SharedAtoms(Relevelled(fit(ordinary), maps), stretches, shares)


def _patterns(problem: Problem) -> list[_Pattern]:
    """The sets of atoms that are to be counted apart, the larger sets first."""
    atoms = [atom for atom in problem.atoms if atom.high - atom.low <= SETTINGS.widest]
    if len({atom.column for atom in atoms}) < 2:
        return []
    pilot = problem.placed_pilot
    is_at = np.column_stack([atom.holds(pilot) for atom in atoms])
    sets, counts = np.unique(is_at[is_at.sum(axis=1) > 1], axis=0, return_counts=True)
    commonest = np.argsort(-counts, kind="stable")[: SETTINGS.most_patterns]
    commonest = commonest[counts[commonest] >= LEAST_ATOM_ROWS]
    patterns: list[_Pattern] = []
    for members in sorted(sets[commonest], key=lambda members: -members.sum()):
        pattern = tuple(atom for atom, is_member in zip(atoms, members) if is_member)
        # The rows of larger patterns are taken already.
        is_left = _owners(patterns, pilot) < 0
        if _is_shared(problem, pattern, pilot.take(is_left)):
            patterns.append(pattern)
    return patterns


def _is_shared(problem: Problem, pattern: _Pattern, rows: Block) -> bool:
    """Whether a pattern is commoner among these rows than a smooth copula allows, and is alike in all else."""
    shares = rows.weights_or_ones / rows.weights_or_ones.sum()
    is_at = np.array([atom.holds(rows) for atom in pattern])
    is_on = np.logical_and.reduce(is_at)
    is_common = shares[is_on].sum() > SETTINGS.least_excess * np.prod(is_at @ shares)
    if is_on.sum() < LEAST_ATOM_ROWS or not is_common or _differs_elsewhere(pattern, rows, is_on):
        return False
    # Atoms at the ends of dependent columns meet by themselves. A tensor of the two narrowest shows whether these do.
    pair = sorted(pattern, key=lambda atom: atom.high - atom.low)[:2]
    columns = [atom.column for atom in pair]
    uses_em = needs_em([problem.mean_tie_widths[column] for column in columns], [Line()] * 2, problem.size)
    size = effective_size(shares)
    job = TensorJob(columns, ("first", "second"), [Line()] * 2, "auto", Smoothing(), size, uses_em=uses_em)
    (smooth,) = fit_tensors([job], Rows([rows]), "looking at atoms")
    box = {place: (atom.low, atom.high) for place, atom in enumerate(pair)}
    return is_too_full(smooth.density, box, shares[pair[0].holds(rows) & pair[1].holds(rows)])


def _differs_elsewhere(pattern: _Pattern, rows: Block, is_on: Array) -> bool:
    pinned = {atom.column for atom in pattern}
    all_weights = rows.weights_or_ones
    weights = all_weights[is_on]
    for column, known in enumerate(rows.columns):
        if column not in pinned:
            # The first three Legendre polynomials of the levels.
            moments = np.polynomial.legendre.legvander(2 * known.middle - 1, 3)[:, 1:]
            centred = moments - np.average(moments, axis=0, weights=all_weights)
            spread = np.sqrt(np.average(centred**2, axis=0, weights=np.abs(all_weights)))
            difference = np.average(centred[is_on], axis=0, weights=weights)
            if (np.abs(difference) * np.sqrt(effective_size(weights)) > SETTINGS.standard_errors * spread).any():
                return True
    return False


def _owners(patterns: Sequence[_Pattern], block: Block) -> Array:
    """For each row, the place of the first pattern on which it lies, or -1."""
    owners = np.full(len(block), -1)
    for place, pattern in reversed(list(enumerate(patterns))):
        owners[np.all([atom.holds(block) for atom in pattern], axis=0)] = place
    return owners


def _taken(patterns: Sequence[_Pattern], shares: Array) -> dict[Atom, float]:
    """The share of all rows that the patterns take from each atom."""
    atoms = dict.fromkeys(atom for pattern in patterns for atom in pattern)
    return {atom: sum(share for pattern, share in zip(patterns, shares) if atom in pattern) for atom in atoms}


def _within_atoms(patterns: Sequence[_Pattern], shares: Array, least_left: float) -> Array:
    """The patterns' shares, cut where they would take more of an atom than its marginal gives it."""
    shares = np.maximum(shares, least_left)
    room = {atom: max(atom.high - atom.low - least_left, 0) / taken for atom, taken in _taken(patterns, shares).items()}
    return shares * [min(1, *(room[atom] for atom in pattern)) for pattern in patterns]


def _level_maps(patterns: Sequence[_Pattern], shares: Array) -> _Maps:
    """For each column of a pattern, the map from its levels to those of the rows that are left."""
    taken = _taken(patterns, shares)
    maps = []
    for column in sorted({atom.column for atom in taken}):
        own = [atom for atom in taken if atom.column == column]
        knots = np.unique([0, 1, *(end for atom in own for end in (atom.low, atom.high))])
        left = knots - sum(taken[atom] * np.clip((knots - atom.low) / (atom.high - atom.low), 0, 1) for atom in own)
        maps.append((column, knots, left / left[-1]))
    return tuple(maps)


def _ordinary_rows(patterns: Sequence[_Pattern], maps: _Maps, block: Block) -> Block:
    kept = block.take(_owners(patterns, block) < 0)
    return moved_block({column: (knots, values) for column, knots, values in maps}, kept)
