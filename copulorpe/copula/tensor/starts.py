"""The starts of a tensor fit, as tables on its lattice. Their rows are a normalised histogram."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from copulorpe.copula.cube.density import CubeDensity
from copulorpe.copula.stacking import likelihood, weighted_sum
from copulorpe.copula.tensor.correction import TableStart
from copulorpe.copula.tensor.families import FAMILY_NAMES
from copulorpe.copula.tensor.families.fitting import fit_families
from copulorpe.copula.tensor.lattice import Lattice
from copulorpe.copula.tensor.normals import free_parameters, growing_mixtures, one_normal
from copulorpe.numerics.arrays import along
from copulorpe.smoothing.binning import Histogram
from copulorpe.smoothing.report import pooled_shapes
from copulorpe.smoothing.selection import shares_of


@dataclass(frozen=True)
class StartSettings:
    """The tuning of a tensor's starts. Gains and losses are in nats over all rows.

    Attributes
    ----------
    least_family_share : float
        A family with a smaller share is not worth its table.
    least_misfit : float
        Mixtures of normals are tried only if LOrPE gains this much on the parametric start, which shows a misfit.
    most_normals, rows_a_parameter : int
        A mixture has at most so many components, and at least so many rows for each parameter.
    hopeless_loss : float
        A mixture that is this far behind the parametric start is not worth correcting.
    least_growth : float
        Gains dwindle, so a size that gains less than this on the last is the largest that is tried.
        So is the first size, if neither it nor LOrPE gains this much on the parametric start.
    """

    least_family_share: float = 0.02
    least_misfit: float = 1.0
    most_normals: int = 8
    rows_a_parameter: int = 8
    hopeless_loss: float = 10.0
    least_growth: float = 10.0


SETTINGS = StartSettings()


def first_start(start: Any, rows: Histogram, lattice: Lattice) -> TableStart:
    """The start that `start` names: an earlier fit, one family, or the families averaged."""
    dimension = rows.mass.ndim
    if isinstance(start, CubeDensity):
        table = np.exp(start.log_density([along(lattice.centres, axis, dimension) for axis in range(dimension)]))
        return TableStart(rows, lattice, {"an earlier fit": 1.0}, table, 0)
    if start == "independence":
        return TableStart(rows, lattice, {start: 1.0}, np.ones(rows.mass.shape), 0)
    if dimension > 2:
        normal = one_normal(rows.mass, rows.size, lattice)
        return TableStart(rows, lattice, {"gaussian": 1.0}, normal.table(lattice), normal.parameters)
    fits = fit_families(rows.mass, rows.size, lattice, FAMILY_NAMES if start == "auto" else (start,))
    least = max(fit.score for fit in fits) + np.log(SETTINGS.least_family_share)
    kept = [fit for fit in fits if fit.score > least]
    starts = [TableStart(rows, lattice, {fit.name: 1.0}, fit.table(), fit.parameters) for fit in kept]
    return _average(starts, [fit.score for fit in kept])


def flexible_starts(first: TableStart, corrected: float) -> list[TableStart]:
    """The starts to try beside the parametric one, whose correction gives left-out rows the likelihood `corrected`."""
    alone = _expected_likelihood(first)
    if corrected <= alone + SETTINGS.least_misfit:
        return []
    starts = _mixtures(first.rows, first.lattice, alone, corrected)
    # Where the families miss most of the dependence, they may only be in the way.
    return [*starts, first_start("independence", first.rows, first.lattice)] if alone < corrected / 2 else starts


def _expected_likelihood(start: TableStart) -> float:
    """Akaike's estimate of the log-likelihood of new rows."""
    return likelihood(start.table, start.rows.mass, start.rows.size) - start.parameters


def _mixtures(rows: Histogram, lattice: Lattice, alone: float, corrected: float) -> list[TableStart]:
    """Normal mixtures of growing size, averaged, unless all are hopeless.

    `alone` and `corrected` are the scores of the parametric start, before and after its correction.
    """
    to_beat = alone - SETTINGS.hopeless_loss
    starts = []
    scores = [-np.inf]
    mixtures = growing_mixtures(rows.mass, rows.size, lattice)
    for count in range(2, SETTINGS.most_normals + 1):
        if free_parameters(count, rows.mass.ndim) * SETTINGS.rows_a_parameter > rows.size:
            break
        mixture = next(mixtures)
        table = mixture.table(lattice)
        table /= np.vdot(table, lattice.volumes(table.ndim))
        starts.append(TableStart(rows, lattice, {f"{count} normals": 1.0}, table, mixture.parameters))
        scores.append(_expected_likelihood(starts[-1]))
        if scores[-1] < max(max(scores[:-1]) + SETTINGS.least_growth, to_beat):
            break
        if max(scores[-1], corrected) < alone + SETTINGS.least_growth:
            break
    return [_average(starts, scores[1:])] if max(scores) >= to_beat else []


def _average(starts: list[TableStart], scores: list[float]) -> TableStart:
    shares = shares_of(scores)
    table = weighted_sum(shares, [start.table for start in starts])
    shapes = pooled_shapes([start.shapes for start in starts], shares)
    parameters = float(shares @ [start.parameters for start in starts])
    return replace(starts[0], shapes=shapes, table=table, parameters=parameters)
