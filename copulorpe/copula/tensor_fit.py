"""The tensor-product fit of one histogram: several starts, each corrected by LOrPE, then mixed."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import softmax

from copulorpe.base.arrays import Array
from copulorpe.copula.correction import Corrected, correct, plain_estimate
from copulorpe.copula.families import FAMILY_NAMES, fit_families
from copulorpe.copula.lattice import Lattice
from copulorpe.copula.multilinear import with_uniform_margins
from copulorpe.copula.normals import T, growing_mixtures, one_normal
from copulorpe.copula.orientation import Orientation, standard_orientation
from copulorpe.copula.stacking import stack
from copulorpe.smoothing.binning import Histogram
from copulorpe.smoothing.options import Smoothing
from copulorpe.smoothing.report import Choice
from copulorpe.smoothing.selection import charge


@dataclass(frozen=True, eq=False)
class TensorFit:
    """`gain` is the left-out log-likelihood above independence; `optimism` is how far the fitted rows' exceeds it."""

    table: Array
    choice: Choice
    gain: float
    optimism: float


@dataclass(frozen=True, eq=False)
class _Start:
    shapes: dict[str, float]
    table: Array
    parameters: float
    both_ways: bool = True


def fit_tensor(histogram: Histogram, lattice: Lattice, start: Any, options: Smoothing) -> TensorFit:
    """Fit a normalised histogram. `start` is "auto", None, a family's name or a function of the lattice."""
    mass, size = histogram.mass, histogram.size
    if start is None:
        plain = plain_estimate(histogram, options)
        return _finished(histogram, lattice, plain, Choice({"none (plain LOrPE)": 1.0}, plain.scan), reserve=0.0)
    turn = Orientation(tuple(range(mass.ndim)), ()) if options.is_manual else standard_orientation(mass, lattice)
    turned = Histogram(turn.turn(mass), turn.turn(histogram.square))
    starts = _starts(mass, size, lattice, start, turn)
    routes = [correct(turned, s.table, lattice, options, both_ways=s.both_ways) for s in starts]
    if start == "auto" and T.get("bare", 0):
        starts, routes = [starts[0], *starts], [Corrected(starts[0].table, starts[0].table, routes[0].scan), *routes]

    filled = turned.mass > 0
    left_out = np.array([r.left_out[filled] * np.exp(-s.parameters / size) for s, r in zip(starts, routes)])
    shares = _shares(left_out, turned.mass[filled], size, starts)
    shapes: dict[str, float] = {}
    for s, share in zip(starts, shares):
        shapes |= {name: shapes.get(name, 0) + float(share * part) for name, part in s.shapes.items() if share * part > 1e-3}
    mixed_left_out = np.zeros_like(turned.mass)
    mixed_left_out[filled] = shares @ left_out
    table = np.tensordot(shares, [route.table for route in routes], 1)
    mixed = Corrected(turn.turn_back(table), turn.turn_back(mixed_left_out), routes[np.argmax(shares)].scan)
    return _finished(histogram, lattice, mixed, Choice(shapes, mixed.scan), T["reserve"] / (size + 1))


def _shares(left_out: Array, mass: Array, size: float, starts: list[_Start]) -> Array:
    """Stacking, unless the first start, the parametric one, does about as well alone."""
    extra = np.array([T["stackpen"] * (k > 0) + (T["mixpen"] - 1) * s.parameters for k, s in enumerate(starts)])
    shares, together = stack(left_out * np.exp(-extra / size)[:, None], mass, size)
    alone = size * mass @ np.log(left_out[0] + 0.1 / size) - extra[0]
    trust = softmax([alone, together - T["blend"]])
    return trust[0] * np.eye(len(starts))[0] + trust[1] * shares


def _starts(mass: Array, size: float, lattice: Lattice, start: Any, turn: Orientation) -> list[_Start]:
    """The starts' tables, turned."""
    turned, independence = turn.turn(mass), _Start({"independence": 1.0}, np.ones(mass.shape), 0, both_ways=False)
    if callable(start):
        return [_Start({"an earlier fit": 1.0}, turn.turn(start(lattice)), 0)]
    if start == "independence":
        return [independence]
    if mass.ndim == 2:
        fits = fit_families(mass, size, lattice, FAMILY_NAMES if start == "auto" else [start])
        shares = softmax([fit.score for fit in fits])
        kept = [(fit, share / shares[shares > 0.02].sum()) for fit, share in zip(fits, shares) if share > 0.02]
        table = turn.turn(np.sum([share * fit.table() for fit, share in kept], axis=0))
        first = _Start({f.name: share for f, share in kept}, table, sum(share * f.parameters for f, share in kept))
    else:
        normal = one_normal(turned, size, lattice)
        first = _Start({"gaussian": 1.0}, normal.table(lattice), normal.parameters)
    if start != "auto":
        return [first]
    wide = one_normal(turned, size, lattice, T["wide"])
    return [
        first,
        independence,
        _Start({"wide gaussian": 1.0}, wide.table(lattice), wide.parameters),
        *_mixture_start(turned, size, lattice, first),
    ]


def _mixture_start(mass: Array, size: float, lattice: Lattice, rival: _Start) -> list[_Start]:
    """Normal mixtures of growing size, averaged, unless the parametric start is far ahead of them."""
    filled = mass > 0

    def score(start: _Start) -> float:
        return size * mass[filled] @ np.log(start.table[filled] + 0.1 / size) - T.get("mc", 1.5) * start.parameters

    starts, scores, to_beat = [], [], score(rival)
    for count, mixture in zip(range(2, T["maxk"] + 1), growing_mixtures(mass, size, lattice)):
        if mixture.parameters > size / 8:
            break
        table = with_uniform_margins(mixture.table(lattice), lattice.widths, sweeps=4)
        starts.append(_Start({f"{count} normals": 1.0}, table, mixture.parameters))
        scores.append(score(starts[-1]))
        if scores[-1] < max(scores) or scores[-1] < to_beat - T.get("behind", 10):
            break
    if not starts or max(scores) < to_beat - T.get("behind", 10):
        return []
    shares = softmax(np.array(scores) / T.get("mt", 3))
    shapes = {name: float(share) for start, share in zip(starts, shares) for name in start.shapes}
    table = np.tensordot(shares, [start.table for start in starts], 1)
    return [_Start(shapes, table, shares @ [start.parameters for start in starts])]


def _finished(histogram: Histogram, lattice: Lattice, estimate: Corrected, choice: Choice, reserve: float) -> TensorFit:
    """Mix in a `reserve` of independence, so that no point has zero density, and make the margins uniform."""
    table = with_uniform_margins((1 - reserve) * estimate.table + reserve, lattice.widths)
    filled, size = histogram.mass > 0, histogram.size
    gain, fitted = (
        float(size * histogram.mass[filled] @ np.log(values[filled] + 0.1 / size)) for values in (estimate.left_out, estimate.table)
    )
    return TensorFit(table, choice, gain, fitted - gain)
