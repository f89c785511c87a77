"""The starts of a tensor fit, as tables on its lattice."""

from typing import Any

import numpy as np

from copulorpe.copula.correction import TableStart
from copulorpe.copula.families import FAMILY_NAMES
from copulorpe.copula.families.fitting import fit_families
from copulorpe.copula.lattice import Lattice
from copulorpe.copula.normals import growing_mixtures, one_normal
from copulorpe.copula.stacking import likelihood, weighted_sum
from copulorpe.numerics.arrays import Array
from copulorpe.smoothing.report import pooled_shapes
from copulorpe.smoothing.selection import shares_of

_MAX_NORMALS = 8
# A mixture needs so many rows for each parameter.
_ROWS_A_PARAMETER = 8
# A mixture this many nats behind the parametric start is not worth correcting.
_HOPELESS = 10
# Gains dwindle, so a size that gains fewer nats than this on the last is the largest tried.
_LEAST_GROWTH = 8
# Mixtures' scores are divided by this, since EM finds only local maxima and neighbouring sizes err differently.
_TEMPERATURE = 3
# A family with a smaller share is not worth its table.
_LEAST_SHARE = 0.02


def first_start(start: Any, mass: Array, size: float, lattice: Lattice) -> TableStart:
    """The start that `start` names: an earlier fit's table, one family, or the families averaged."""
    if isinstance(start, np.ndarray):
        return TableStart(lattice, {"an earlier fit": 1.0}, start, 0)
    if start == "independence":
        return _independence(mass, lattice)
    if mass.ndim == 2:
        return _families(FAMILY_NAMES if start == "auto" else (start,), mass, size, lattice)
    normal = one_normal(mass, size, lattice)
    return TableStart(lattice, {"gaussian": 1.0}, normal.table(lattice), normal.parameters)


def flexible_starts(mass: Array, size: float, first: TableStart, corrected: float) -> list[TableStart]:
    """The starts to try beside the parametric one, whose correction gives left-out rows the likelihood `corrected`."""
    lattice, alone = first.lattice, _expected_likelihood(first, mass, size)
    if corrected <= alone:
        return []
    starts = _mixtures(mass, size, lattice, alone - _HOPELESS)
    # Where the families miss most of the dependence, they may only be in the way.
    return starts + [_independence(mass, lattice)] * bool(alone < corrected / 2)


def _expected_likelihood(start: TableStart, mass: Array, size: float) -> float:
    """Akaike's estimate of the log-likelihood of new rows."""
    return likelihood(start.table, mass, size) - start.parameters


def _independence(mass: Array, lattice: Lattice) -> TableStart:
    return TableStart(lattice, {"independence": 1.0}, np.ones(mass.shape), 0)


def _families(names: tuple[str, ...], mass: Array, size: float, lattice: Lattice) -> TableStart:
    fits = fit_families(mass, size, lattice, names)
    best = max(fit.score for fit in fits)
    fits = [fit for fit in fits if fit.score > best + np.log(_LEAST_SHARE)]
    starts = [TableStart(lattice, {fit.name: 1.0}, fit.table(), fit.parameters) for fit in fits]
    return _average(starts, np.array([fit.score for fit in fits]))


def _mixtures(mass: Array, size: float, lattice: Lattice, to_beat: float) -> list[TableStart]:
    """Normal mixtures of growing size, averaged, unless none reaches the score `to_beat`."""
    starts, scores = [], [-np.inf]
    for count, mixture in zip(range(2, _MAX_NORMALS + 1), growing_mixtures(mass, size, lattice)):
        if mixture.parameters * _ROWS_A_PARAMETER > size:
            break
        table = mixture.table(lattice)
        table /= np.vdot(table, lattice.volumes(mass.ndim))
        starts.append(TableStart(lattice, {f"{count} normals": 1.0}, table, mixture.parameters))
        scores.append(_expected_likelihood(starts[-1], mass, size))
        if scores[-1] < max(max(scores[:-1]) + _LEAST_GROWTH, to_beat):
            break
    return [_average(starts, np.array(scores[1:]) / _TEMPERATURE)] if max(scores) >= to_beat else []


def _average(starts: list[TableStart], scores: Array) -> TableStart:
    shares = shares_of(scores)
    table = weighted_sum(shares, [start.table for start in starts])
    shapes = pooled_shapes([start.shapes for start in starts], shares)
    return TableStart(starts[0].lattice, shapes, table, float(shares @ [start.parameters for start in starts]))
