"""Choosing the structure: the tensor, the vine, the corrected mixture or a blend, by the likelihood of unseen rows."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from scipy.special import ndtri

from copulorpe.copula.boxes import bin_against, mean_density, mean_widths
from copulorpe.copula.correcting import corrected
from copulorpe.copula.cube.average import Blend
from copulorpe.copula.cube.corrected import CorrectedCopula
from copulorpe.copula.incomplete import LevelMap, level_maps, remapped
from copulorpe.copula.inputs import refuse_functions
from copulorpe.copula.mixture.ensemble import region_of
from copulorpe.copula.mixture.search import Pool, first_pool, grown
from copulorpe.copula.model import Copula
from copulorpe.copula.rows import cube_rows, find_ties, is_vague
from copulorpe.copula.stacking import likelihood, stack
from copulorpe.copula.tensor.fit import Scored, fit_tensor
from copulorpe.copula.tensor.lattice import lattice_for
from copulorpe.copula.tensor.screening import CELLS, screen
from copulorpe.copula.vine.fit import fit_vine
from copulorpe.errors import warn
from copulorpe.execution.rows import Block, Rows
from copulorpe.execution.threads import serial_blas
from copulorpe.ingestion.table import Table
from copulorpe.numerics.arrays import Array
from copulorpe.smoothing.binning import Histogram, bin_rows
from copulorpe.smoothing.options import Smoothing
from copulorpe.variables.axes import Axis, Circle, Line
from copulorpe.variables.known import Intervals

# Beyond so many columns a tensor is too coarse to earn a share.
_MOST_TENSOR_COLUMNS = 4
# A tensor is refitted once for each of these that the mean width of a column's boxes exceeds.
_WIDE_BOXES = (0.06, 0.15, 0.3)
# With fewer rows, too few can be held out to show that a mixture is better.
_LEAST_ROWS = 200
# A pair goes beyond the tensor only if it has so many nats of dependence, or so many more than a Gaussian copula sees.
_STRONG_PAIR, _INTRICATE_PAIR = 0.7, 0.2
_GLANCE_ROWS = 4096
# A part must add so many nats a value, since it slows every later call.
_LEAST_GAIN = 0.001
# Mixtures with no more than this share are kept only for the sake of the corrections that come with them.
_TOKEN_SHARE = 0.05
# In a table this many times larger than its pilot, the tensor and the vine must first earn their passes on the pilot.
_LARGE = 4
# Between columns with ties that fill this much of their axes, a vine loses much of the dependence.
_WIDE_TIE = 0.15
# Gaps and censored values matter from this share of a column on. Fewer held-out rows than this cannot set a share.
_LEAST_VAGUE, _LEAST_HELD = 0.01, 100
# A corner is judged on this share of the rows, and on so many at least. It may hold this many times its due.
_CORNER_SHARE, _LEAST_CORNER_ROWS, _CORNER_EXCESS = 0.005, 25, 1.1


@dataclass(frozen=True, eq=False)
class Request:
    """How a copula is to be fitted. `structure` is "auto" only if the data are to decide."""

    start: Any
    structure: str
    truncation: int | None
    options: Smoothing


@dataclass(frozen=True, eq=False)
class CubeFit:
    """Where gaps or censoring show that a column's levels were not uniform, the copula is of their `level_maps`."""

    copula: Copula
    level_maps: Mapping[int, LevelMap] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class _Cube:
    """Rows on the unit cube: all of them for passes, and the pilot in memory."""

    names: tuple[str, ...]
    rows: Rows
    pilot: Block
    size: float


def fit_on_cube(table: Table, to_spans: Callable[[Block], Block], wanted: Request, axes: Sequence[Axis]) -> CubeFit:
    """Fit the table's rows, which `to_spans` sends to points or boxes of the unit cube."""
    refuse_functions(table)
    pilot = to_spans(table.pilot)
    with serial_blas():
        if len(axes) > 1 and wanted.structure in ("auto", "mixture") and _may_mix(wanted, axes):
            return _with_mixture(table, to_spans, pilot, wanted, axes)
        if len(axes) > 1 and any(isinstance(axis, Circle) for axis in axes):
            warn("a tensor or a vine has a seam where a periodic column wraps; leave the copula's options to 'auto'")
        return CubeFit(_tables(_whole(table, to_spans, pilot), wanted).copula)


def _may_mix(wanted: Request, axes: Sequence[Axis]) -> bool:
    """A start or a smoother that the user chose is meant for the tensor and the vine, so they must not be displaced."""
    free = wanted.options == Smoothing() or not all(isinstance(axis, Line) for axis in axes)
    return wanted.structure == "mixture" or (wanted.start == "auto" and free)


def _whole(table: Table, to_spans: Callable[[Block], Block], pilot: Block) -> _Cube:
    same = table.pilot_is_whole and not table.rows.lazy and len(table.rows.parts[0]) == len(pilot)
    return _Cube(table.names, Rows([pilot]) if same else table.rows.map(to_spans), pilot, table.size)


def _with_mixture(
    table: Table, to_spans: Callable[[Block], Block], pilot: Block, wanted: Request, axes: Sequence[Axis]
) -> CubeFit:
    if isinstance(earlier := wanted.start, CorrectedCopula):
        return CubeFit(corrected(table.names, earlier.start, cube_rows(table.pilot, pilot, axes), earlier.search))
    # A tensor or a vine would give categories an order, and a circle a seam.
    if wanted.structure == "mixture" or not all(isinstance(axis, Line) for axis in axes):
        return _finished(table.names, grown(first_pool(cube_rows(table.pilot, pilot, axes))), None, 1.0)
    on_pilot = len(axes) > 2 and table.count > _LARGE * len(pilot)
    small = _Cube(table.names, Rows([pilot]), pilot, table.size * len(pilot) / table.count)
    cube = small if on_pilot else _whole(table, to_spans, pilot)
    rival = _tables(cube, wanted)
    pool, share = _challenge(table, cube, rival, axes)
    if on_pilot and share < 1:
        cube = _whole(table, to_spans, pilot)
        rival = _tables(cube, wanted)
        share = _mixture_share(pool, _held_out(rival, cube, pool), 2) if pool and share else 0
    if not (pool and share):
        return CubeFit(rival.copula)
    fit = _finished(table.names, pool, rival.copula, share)
    gain = fit.copula.settings["correction_gain"]
    return fit if share > _TOKEN_SHARE or fit.level_maps or gain > _LEAST_GAIN * len(axes) else CubeFit(rival.copula)


def _challenge(table: Table, cube: _Cube, rival: Scored, axes: Sequence[Axis]) -> tuple[Pool | None, float]:
    """Mixtures, and the share that they win from the rival. The search is dropped as soon as it is unlikely to pay.

    Where the rival is known to be wrong, they need not prove that they are better.
    """
    wrong = _loses_wide_boxes(cube.pilot) or _misses_joint_extremes(cube, rival.copula)
    if not wrong and (cube.size < _LEAST_ROWS or (len(axes) == 2 and _is_plain_pair(cube, rival))):
        return None, 0
    pool = first_pool(cube_rows(table.pilot, cube.pilot, axes))
    scores = _held_out(rival, cube, pool)
    if not (wrong or _mixture_share(pool, scores, 1)):
        return None, 0
    pool = grown(pool)
    if not wrong:
        return pool, _mixture_share(pool, scores, 2)
    return pool, 1.0 if pool.held < _LEAST_HELD else max(_mixture_share(pool, scores, 0), _TOKEN_SHARE)


def _loses_wide_boxes(pilot: Block) -> bool:
    """Tables spread a gap or a censored value evenly, and a vine does so with wide ties too."""
    boxed = [known for known in pilot.columns if isinstance(known, Intervals)]
    ties = [find_ties(known.low, known.high, pilot.weights_or_ones) for known in boxed]
    if any(is_vague(known.low, known.high, own).mean() > _LEAST_VAGUE for known, own in zip(boxed, ties)):
        return True
    return len(pilot.columns) > 2 and sum(np.diff(own).max(initial=0) > _WIDE_TIE for own in ties) > 1


def _misses_joint_extremes(cube: _Cube, rival: Copula) -> bool:
    """Whether clearly more rows lie far out in every column at once than the rival expects."""
    count = max(round(_CORNER_SHARE * len(cube.pilot)), _LEAST_CORNER_ROWS)
    if count > 4 * _CORNER_SHARE * len(cube.pilot):
        return False
    u, weights = np.array([known.middle for known in cube.pilot.columns]) - 0.5, cube.pilot.weights_or_ones
    main = np.where(np.linalg.eigh(u @ u.T)[1][:, -1] < 0, -1, 1)
    for signs in {tuple(side * corner) for side in (-1, 1) for corner in (main, np.ones_like(main))}:
        depth = np.min(u * np.array(signs)[:, None], axis=0)
        edge = np.partition(depth, -count)[-count]
        box = [Intervals(*np.sort(0.5 + sign * np.array([[edge], [0.5]]), axis=0)) for sign in signs]
        expected = np.exp(rival.log_mean(box, 0.1)[0][0]) * (0.5 - edge) ** len(u)
        own = weights[depth >= edge] / weights.sum()
        # Rows tied with the edge are only partly inside the box.
        if weights[depth > edge].sum() / weights.sum() > _CORNER_EXCESS * expected + 2.5 * np.linalg.norm(own):
            return True
    return False


def _is_plain_pair(cube: _Cube, tensor: Scored) -> bool:
    information = tensor.copula.gain / cube.size
    if not _INTRICATE_PAIR <= information < _STRONG_PAIR:
        return information < _INTRICATE_PAIR
    u = np.array([known.middle[:: 1 + len(known) // _GLANCE_ROWS] for known in cube.pilot.columns])
    correlation = np.corrcoef(ndtri(u.clip(1e-9, 1 - 1e-9)))[0, 1]
    return information < _INTRICATE_PAIR - math.log(1 + 1e-12 - correlation**2) / 2


def _held_out(rival: Scored, cube: _Cube, pool: Pool) -> Array:
    """The rival's log-density at the pool's held-out rows. It has seen them, so its optimism is taken off."""
    region = region_of(pool.rows.boxes[: pool.held])
    return rival.copula.log_mean(region, np.inf)[0] - rival.optimism / cube.size


def _mixture_share(pool: Pool, rival: Array, standard_errors: float) -> float:
    """The mixtures' best share: 0 unless they gain so many standard errors, and 1 if the rival adds nothing."""
    weights, least = pool.rows.weights[: pool.held], _LEAST_GAIN * len(pool.rows.axes)
    scores = np.array([pool.scores, np.maximum(rival, pool.scores - 50)])
    share = float(np.clip(stack(np.exp(scores - scores.max(axis=0)), weights)[0][0], 1e-6, 1 - 1e-6))
    over_mixture, over_rival = np.logaddexp(math.log(share) + scores[0], math.log(1 - share) + scores[1]) - scores
    gain = np.average(over_rival, weights=weights)
    error = np.linalg.norm(weights * (over_rival - gain)) / weights.sum()
    if gain < max(standard_errors * error, least * (standard_errors > 0)):
        return 0.0
    return 1.0 if np.average(over_mixture, weights=weights) < 3 * least else round(share, 2)


def _finished(names: tuple[str, ...], pool: Pool, rival: Copula | None, share: float) -> CubeFit:
    """The pool with this share and the rival with the rest, corrected."""
    start = pool.ensemble()
    maps = level_maps(start, pool.rows)
    start, rows = remapped(start, pool.rows, maps)
    # The rival knows only the old levels.
    start = start.with_copula(rival, 0.0 if maps else 1 - share) if rival else start
    return CubeFit(corrected(names, start, rows, pool.report()), maps)


def _tables(cube: _Cube, wanted: Request) -> Scored:
    """The structures that are tables on a lattice: the tensor, the vine, or for a few columns the two blended."""
    dimension = len(cube.names)
    as_vine = partial(fit_vine, cube.rows, cube.names, cube.size, wanted.start, wanted.options, wanted.truncation)
    if wanted.structure == "vine" or (wanted.structure == "auto" and dimension > _MOST_TENSOR_COLUMNS):
        return as_vine()
    widths = mean_widths(cube.pilot)
    tensor = _tensor(cube, widths, wanted)
    if wanted.structure == "tensor" or dimension == 2:
        return tensor
    fits, shares = (tensor, as_vine()), np.linspace(0, 1, 21)
    first, second = (mean_density(f.copula, widths, cube.pilot) * np.exp(-f.optimism / cube.size) for f in fits)
    scores = [likelihood(s * first + (1 - s) * second, cube.pilot.weights_or_ones, cube.size) for s in shares]
    share = round(float(shares[np.argmax(scores)]), 2)
    optimism = share * tensor.optimism + (1 - share) * fits[1].optimism
    return Scored(Blend(tensor.copula, fits[1].copula, share), optimism)


def _tensor(cube: _Cube, widths: Sequence[float], wanted: Request) -> Scored:
    rows, dimension, plain = cube.rows, len(cube.names), wanted.start is None
    information = screen(rows.total(partial(_bin, CELLS))).information if dimension == 2 and not plain else 0.0
    lattice = lattice_for(dimension, cube.size, information, plain=plain)
    histogram = rows.total(partial(_bin, lattice.edges), "binning the copula")
    fit = fit_tensor(histogram, lattice, cube.names, wanted.start, wanted.options)
    # Even spreading over a wide box dilutes dependence. Spreading as the last fit does is a step of EM.
    for _ in range(0 if plain else int(np.searchsorted(_WIDE_BOXES, max(widths)))):
        inside = fit.copula.table[(slice(1, -1),) * dimension]
        spread = rows.total(partial(bin_against, fit.copula, widths, lattice.edges), "spreading tied rows")
        histogram = Histogram(spread.mass * inside, spread.square * inside)
        fit = fit_tensor(histogram, lattice, cube.names, wanted.start, wanted.options)
    return fit


def _bin(cells: int | Array, block: Block) -> Histogram:
    return bin_rows(block.columns, [cells] * len(block.columns), block.weights, block.squares)
