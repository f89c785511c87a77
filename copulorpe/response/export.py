"""The correction, its uncertainty and the resolution as correctionlib JSON (schema version 2).

Each is binned in the given columns. Within a bin it is a continuous function of pT, so that a corrected spectrum
has no steps, and it is linear in the three columns that matter most, since a formula has four variables.
"""

import gzip
import json
import math
import os
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.special import ndtr

from copulorpe.errors import listing, warn
from copulorpe.numerics.arrays import Array, midpoints
from copulorpe.numerics.interpolation import all_points
from copulorpe.response.calibration import Inversion
from copulorpe.response.density import ResponseDensity
from copulorpe.response.domain import Discrete, ResponseDomain
from copulorpe.response.jets import Labels
from copulorpe.storage.files import atomic_path

# Knots in log pT, and which of them the slopes in other columns use.
_KNOTS, _SLOPE_KNOTS = 40, slice(None, None, 3)
_SLOPE_VARIABLES = "yzt"
# Bins are split until the correction is this close to the model's, or the file would have too many. The resolution,
# and the correction under the threshold, may be some times farther off.
_TOLERANCE, _MOST_CELLS, _LOOSER = 7e-4, 4000, 5
_NOTABLE_ERROR = 0.005
# The uncertainty is itself known only roughly, so it gets fewer knots and bins.
_ERROR_KNOTS = 22
_ERROR_TOLERANCE = 0.1
_MOST_ERROR_CELLS = 300
# correctionlib's integers have 32 bits.
_INT_LIMIT = 2**31
# Each column's bins are chosen along this many lines through the others.
_LINES = 6
_GENERATOR_LEVEL = re.compile(r"(^|_)gen|gen($|_)|^gen|true|truth|parton|flavou?r|^(mu|dr|near_lepton)$", re.IGNORECASE)

# Takes points of the given columns. Gives the logs of the correction and the resolution, by point and knot.
Tabulator = Callable[[Sequence[Array]], Array]


def write_correctionlib(
    domain: ResponseDomain, inversion: Inversion, replicas: Sequence[ResponseDensity], path: str | os.PathLike[str]
) -> None:
    reco, gen, *given = domain.names
    if hidden := [name for name in given if _GENERATOR_LEVEL.search(name)]:
        warn(
            f"the export needs {listing(hidden)}, known only at generator level, so it cannot be applied to real jets; "
            "fit again given what is reconstructed, such as eta_reco, rho and area"
        )
    lines = [_line(inversion, j) for j in range(len(given))]
    knots = _knots(inversion, inversion.curves([np.concatenate(x) for x in zip(*lines)]))
    tabulate = partial(_tabulate, inversion, knots)
    looseness = np.array([np.where(np.exp(knots[0]) < domain.threshold, _LOOSER, 1), np.full(_KNOTS, _LOOSER)])
    profiles = [tabulate(line) / looseness[:, None] for line in lines]
    columns = _binned(domain, inversion.density.start.nodes[1:], profiles, _MOST_CELLS)
    if (error := math.hypot(*(column.error for column in columns))) > _NOTABLE_ERROR:
        warn(f"the export may differ from the model by {error:.1%}, for want of bins; fit again with fewer predictors")
    descriptions = {
        "correction": f"The factor on {reco} that brings the median response to 1",
        "resolution": f"Half the central 68.3% of corrected pT over its median. For {gen}, corrected pT will do",
    }
    corrections = [
        {"name": name, "description": text, **_correction(pt, own, columns, parameters)}
        for (name, text), pt, own, parameters in zip(
            descriptions.items(), (reco, gen), knots, _parameters(tabulate, knots, columns)
        )
    ]
    if replicas:
        corrections.append(_uncertainty(domain, inversion, replicas, knots[0], lines))
    content = {"schema_version": 2, "description": "A jet response fitted by copulorpe", "corrections": corrections}
    text = json.dumps(content, allow_nan=False, separators=(",", ":")).encode()
    with atomic_path(path) as scratch:
        scratch.write_bytes(gzip.compress(text, mtime=0) if scratch.suffix == ".gz" else text)


def _line(inversion: Inversion, along: int) -> list[Array]:
    """Points at every node of one given column, for each of a few scattered values of the others."""
    nodes, rng = inversion.density.start.nodes[1:], np.random.default_rng(0)
    levels = [rng.permutation(_LINES) / (_LINES - 1) if nodes[1:] else np.zeros(1) for _ in nodes]
    others = [np.quantile(x, 0.1 + 0.8 * own, method="nearest") for x, own in zip(nodes, levels)]
    return [
        np.repeat(nodes[along], len(x)) if j == along else np.tile(x, len(nodes[along])) for j, x in enumerate(others)
    ]


def _knots(inversion: Inversion, curves: Array) -> Array:
    """Those of the correction and of the resolution. They are closer at low pT, where a response bends."""
    log_gen = inversion.log_gen
    ends = [(max(curves.min(), log_gen[0] + np.median(curves - log_gen) - 1), curves.max()), (log_gen[0], log_gen[-1])]
    return np.array([low + (high - low) * np.linspace(0, 1, _KNOTS) ** 1.3 for low, high in ends])


def _tabulate(inversion: Inversion, knots: Array, given: Sequence[Array]) -> Array:
    curves = inversion.curves(given)
    ones, rows = np.ones(len(curves)), []
    for log_reco, log_gen in knots.T:
        responses = inversion.density.at([log_gen * ones, *given])
        quantiles = [responses.ppf(ndtr(z)) for z in (-1, 0, 1)]
        low, median, high = (x * inversion.factor_on(curves, np.log(x) + log_gen) for x in quantiles)
        rows.append([inversion.factor_on(curves, log_reco * ones), (high - low) / (2 * median)])
    return np.log(np.maximum(rows, 1e-9)).transpose(1, 2, 0)


def _uncertainty(
    domain: ResponseDomain,
    inversion: Inversion,
    replicas: Sequence[ResponseDensity],
    knots: Array,
    lines: Sequence[Sequence[Array]],
) -> dict[str, Any]:
    """It has bins of its own, since it grows toward the ends of a column in which the correction is linear."""
    knots = np.quantile(knots, np.linspace(0, 1, _ERROR_KNOTS))

    def tabulate(given: Sequence[Array]) -> Array:
        return np.log(np.maximum(inversion.relative_errors(replicas, knots, given), 1e-9))[None]

    profiles = [tabulate(line) * (_TOLERANCE / _ERROR_TOLERANCE) for line in lines]
    columns = _binned(domain, inversion.density.start.nodes[1:], profiles, _MOST_ERROR_CELLS)
    (parameters,) = _parameters(tabulate, knots[None], columns)
    text = "The relative standard error of the correction: vary that by a factor of 1 plus or minus this"
    return {"name": "uncertainty", "description": text, **_correction(domain.names[0], knots, columns, parameters)}


@dataclass(frozen=True, eq=False)
class _Column:
    """A given column's bins, and the largest error that they leave."""

    name: str
    labels: Labels
    is_sloped: bool
    edges: Array
    centres: Array
    error: float

    @property
    def input_type(self) -> str:
        """correctionlib's name for what the column holds."""
        if not self.labels:
            return "real"
        return "int" if all(map(_is_whole, self.labels)) else "string"

    @property
    def keys(self) -> list[int | str]:
        return [int(label) if self.input_type == "int" else str(label) for label in self.labels]


def _is_whole(label: Any) -> bool:
    """A column of integers that had gaps has labels such as 5.0."""
    return type(label) in (int, float) and abs(label) < _INT_LIMIT and label == int(label)


def _binned(
    domain: ResponseDomain, nodes: Sequence[Array], profiles: Sequence[Array], most_cells: int
) -> list[_Column]:
    """Refine the worst column's bins, until all are good enough or can be refined no more."""
    names, few = domain.names[2:], domain.discrete
    rows = {name: profile.transpose(1, 0, 2).reshape(len(x), -1) for name, x, profile in zip(names, nodes, profiles)}
    continuous = sorted((name for name in names if name not in few), key=lambda name: -np.ptp(rows[name], axis=0).max())
    sloped = continuous[: len(_SLOPE_VARIABLES)]
    refinements = {
        j: _by_value(name, few[name], rows[name]) if name in few else _halvings(name, x, rows[name], name in sloped)
        for j, (name, x) in enumerate(zip(names, nodes))
    }
    columns = [next(own) for own in refinements.values()]
    while refinements and columns[j := max(refinements, key=lambda j: columns[j].error)].error > _TOLERANCE:
        finer, others = next(refinements[j], None), math.prod(len(c.centres) for c in columns if c is not columns[j])
        if finer is None or others * len(finer.centres) > most_cells:
            del refinements[j]
        else:
            columns[j] = finer
    return columns


def _by_value(name: str, few: Discrete, profile: Array) -> Iterator[_Column]:
    """A single bin, and then one for each value. `profile` has a row of tabulated numbers for each."""
    edges = np.r_[few.values[0] - 1, midpoints(few.values), few.values[-1] + 1]
    yield _Column(name, few.labels, False, edges[[0, -1]], np.array([few.commonest]), np.ptp(profile, axis=0).max())
    yield _Column(name, few.labels, False, edges, few.values, 0.0)


def _halvings(name: str, nodes: Array, profile: Array, is_sloped: bool) -> Iterator[_Column]:
    """A single bin, and then each time with the worst bin halved. `profile` has a row for each node."""

    def error(first: int, last: int) -> float:
        part = profile[first : last + 1]
        chord = np.outer(np.linspace(0, 1, len(part)), part[-1] - part[0])
        return float(np.ptp(part - is_sloped * chord, axis=0).max() / 2)

    errors = {(0, len(nodes) - 1): error(0, len(nodes) - 1)}
    while True:
        edges, (first, last) = nodes[np.unique(list(errors))], max(errors, key=errors.__getitem__)
        yield _Column(name, (), is_sloped, edges, midpoints(edges), errors.pop((first, last)))
        if (middle := (first + last) // 2) == first:
            return
        errors |= {ends: error(*ends) for ends in ((first, middle), (middle, last))}


def _parameters(tabulate: Tabulator, knots: Array, columns: Sequence[_Column]) -> list[Array]:
    """For each quantity, a row for each cell: a broken line, then for each sloped column its middle, half its
    width, and the broken line of the change across that."""
    centres = all_points([column.centres for column in columns])
    middle, sag, slopes = tabulate(centres), 0.0, []
    for j, column in enumerate(columns):
        if column.is_sloped:
            half = all_points([np.diff(c.edges) / 2 if c is column else c.centres for c in columns])[j]
            low, high = (tabulate([x + sign * half * (k == j) for k, x in enumerate(centres)]) for sign in (-1, 1))
            # The closest line lies halfway between the chord and the middle.
            sag += ((low + high) / 2 - middle) / 2
            slopes.append((centres[j], half, (high - low) / 2))
    parameters = []
    for k, own in enumerate(knots):
        pieces = [_broken_line(own, (middle + sag)[k])]
        for centre, half, change in slopes:
            pieces += [centre, half, _broken_line(own[_SLOPE_KNOTS], change[k][:, _SLOPE_KNOTS])]
        parameters.append(np.column_stack(pieces))
    return parameters


def _broken_line(knots: Array, values: Array) -> Array:
    """The first value, then the slope between each two knots."""
    return np.column_stack([values[:, 0], np.diff(values) / np.diff(knots)]).round(6)


def _expression(knots: Array, slopes: int) -> str:
    numbers = iter(range(10_000))

    def broken_line(knots: Array) -> str:
        first = f"[{next(numbers)}]"
        # The inner max gives a pT of zero or less the first value.
        ramps = (f"min(max(log(max(x,1e-300)){-a:+.8f},0),{b - a:.8f})" for a, b in pairwise(knots))
        return "+".join([first, *(f"[{next(numbers)}]*{ramp}" for ramp in ramps)])

    terms = [broken_line(knots)]
    for variable in _SLOPE_VARIABLES[:slopes]:
        across = f"min(max(({variable}-[{next(numbers)}])/[{next(numbers)}],-1),1)"
        terms.append(f"{across}*({broken_line(knots[_SLOPE_KNOTS])})")
    return f"exp({'+'.join(terms)})"


def _correction(pt: str, knots: Array, columns: Sequence[_Column], parameters: Array) -> dict[str, Any]:
    sloped = [column.name for column in columns if column.is_sloped]
    formula = {"nodetype": "formula", "parser": "TFormula", "variables": [pt, *sloped]}
    cells = ({"nodetype": "formularef", "index": 0, "parameters": row} for row in parameters.tolist())
    kinds = {column.name: column.input_type for column in columns}
    return {
        "version": 1,
        "inputs": [{"name": name, "type": kind} for name, kind in {pt: "real", **kinds}.items()],
        "output": {"name": "value", "type": "real"},
        "generic_formulas": [{**formula, "expression": _expression(knots, len(sloped))}],
        "data": _nested(columns, cells),
    }


def _nested(columns: Sequence[_Column], cells: Iterator[dict[str, Any]]) -> dict[str, Any]:
    """A node for the first column, which holds the nodes of the others."""
    if not columns:
        return next(cells)
    column, content = columns[0], [_nested(columns[1:], cells) for _ in columns[0].centres]
    if len(content) == 1:
        return content[0]
    if column.labels:
        items = [{"key": key, "value": value} for key, value in zip(column.keys, content)]
        return {"nodetype": "category", "input": column.name, "content": items}
    edges = column.edges.tolist()
    return {"nodetype": "binning", "input": column.name, "edges": edges, "content": content, "flow": "clamp"}
