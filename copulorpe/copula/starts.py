"""The starts of a tensor fit, as tables on its lattice."""

from typing import Any

import numpy as np
from scipy.special import softmax

from copulorpe.copula.correction import TableStart
from copulorpe.copula.families import FAMILY_NAMES, fit_families
from copulorpe.copula.lattice import Lattice
from copulorpe.copula.normals import growing_mixtures, one_normal
from copulorpe.copula.orientation import Orientation
from copulorpe.copula.stacking import likelihood
from copulorpe.numerics.arrays import Array
from copulorpe.numerics.interpolation import with_uniform_margins

# Under a Gaussian start this much too wide, the comparison density stays bounded whatever the tails.
_WIDENING = 1.6
_MAX_NORMALS = 8
_NATS_A_PARAMETER = 1.5
# A mixture this many nats behind the parametric start is not worth correcting.
_HOPELESS = 10


def starts_for(start: Any, mass: Array, size: float, lattice: Lattice, turn: Orientation) -> list[TableStart]:
    """The starts that `start` asks for, their tables turned. The first is the parametric one."""
    turned, independence = turn.turn(mass), TableStart(lattice, {"independence": 1.0}, np.ones(mass.shape), 0)
    if isinstance(start, np.ndarray):
        return [TableStart(lattice, {"an earlier fit": 1.0}, turn.turn(start), 0)]
    if start == "independence":
        return [independence]
    if mass.ndim == 2:
        first = _families(FAMILY_NAMES if start in ("auto", "families") else (start,), mass, size, lattice, turn)
    else:
        normal = one_normal(turned, size, lattice)
        first = TableStart(lattice, {"gaussian": 1.0}, normal.table(lattice), normal.parameters)
    if start != "auto":
        return [first]
    wide = one_normal(turned, size, lattice, _WIDENING)
    widened = TableStart(lattice, {"wide gaussian": 1.0}, wide.table(lattice), wide.parameters)
    return [first, independence, widened, *_mixtures(turned, size, lattice, first)]


def _families(names: tuple[str, ...], mass: Array, size: float, lattice: Lattice, turn: Orientation) -> TableStart:
    fits = fit_families(mass, size, lattice, names)
    shares = softmax([fit.score for fit in fits])
    kept = [(fit, share / shares[shares > 0.02].sum()) for fit, share in zip(fits, shares) if share > 0.02]
    table = turn.turn(np.sum([share * fit.table() for fit, share in kept], axis=0))
    return TableStart(
        lattice, {fit.name: share for fit, share in kept}, table, sum(share * fit.parameters for fit, share in kept)
    )


def _mixtures(mass: Array, size: float, lattice: Lattice, rival: TableStart) -> list[TableStart]:
    """Normal mixtures of growing size, averaged, unless the rival is far ahead of them."""

    def score(start: TableStart) -> float:
        return likelihood(start.table, mass, size) - _NATS_A_PARAMETER * start.parameters

    starts, scores, to_beat = [], [], score(rival) - _HOPELESS
    for count, mixture in zip(range(2, _MAX_NORMALS + 1), growing_mixtures(mass, size, lattice)):
        if mixture.parameters > size / 8:
            break
        table = with_uniform_margins(mixture.table(lattice), lattice.widths, sweeps=4)
        starts.append(TableStart(lattice, {f"{count} normals": 1.0}, table, mixture.parameters))
        scores.append(score(starts[-1]))
        if scores[-1] < max(*scores, to_beat):
            break
    if not starts or max(scores) < to_beat:
        return []
    # Tempered, since EM finds only local maxima and neighbouring sizes err differently.
    shares = softmax(np.array(scores) / 3)
    shapes = {name: float(share) for start, share in zip(starts, shares) for name in start.shapes}
    table = np.tensordot(shares, [start.table for start in starts], 1)
    return [TableStart(lattice, shapes, table, shares @ [start.parameters for start in starts])]
