"""The correction and the resolution as correctionlib JSON (schema version 2).

Each is binned in the given columns, and within a bin is a continuous function of pT, so that a corrected
spectrum has no steps.
"""

import gzip
import json
import os
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from copulorpe.numerics.arrays import Array, midpoints
from copulorpe.response.calibration import Inversion
from copulorpe.response.density import ResponseDensity
from copulorpe.response.domain import ResponseDomain
from copulorpe.response.mesh import all_points
from copulorpe.response.summary import median_and_resolution
from copulorpe.storage.files import atomic_path

_KNOTS = 40
# Bins on a typical axis, by the number of given columns.
_BINS = (0, 300, 80)

# Takes log pT and the given columns.
Quantity = Callable[[Array, Sequence[Array]], Array]


def write_correctionlib(
    domain: ResponseDomain, density: ResponseDensity, inversion: Inversion, path: str | os.PathLike[str]
) -> None:
    def resolution(log_gen: Array, given: Sequence[Array]) -> Array:
        return median_and_resolution(density.at([log_gen, *given]))[1]

    reco, gen, *given = domain.names
    softest = max(
        inversion.log_reco.min(), inversion.log_gen[0] + np.median(inversion.log_reco - inversion.log_gen) - 1
    )
    corrections = [
        {
            "name": "correction",
            "description": f"The factor on {reco} that brings the median response to 1",
            **_tabulate(inversion.factor, [reco, *given], (softest, inversion.log_reco.max()), inversion.given),
        },
        {
            "name": "resolution",
            "description": "Half the central 68.3% of the response before the threshold, over its median",
            **_tabulate(resolution, [gen, *given], inversion.log_gen[[0, -1]], inversion.given),
        },
    ]
    content = {"schema_version": 2, "description": "A jet response fitted by copulorpe", "corrections": corrections}
    text = json.dumps(content, allow_nan=False, separators=(",", ":")).encode()
    with atomic_path(path) as scratch:
        scratch.write_bytes(gzip.compress(text, mtime=0) if scratch.suffix == ".gz" else text)


def _tabulate(quantity: Quantity, names: list[str], log_range: Any, nodes: Sequence[Array]) -> dict[str, Any]:
    """The log of `quantity` as a broken line in log pT: its first value, then its slope between each two knots."""
    # Closer together at low pT, where a response bends.
    knots = log_range[0] + (log_range[1] - log_range[0]) * np.linspace(0, 1, _KNOTS) ** 1.3

    def logs(axes: Sequence[Array]) -> Array:
        given = all_points(axes)
        rows = [quantity(np.full(len(given[0]) if given else 1, knot), given) for knot in knots]
        return np.log(rows).T.reshape(*map(len, axes), _KNOTS)

    edges = _bin_edges(nodes, logs(nodes)) if nodes else []
    values = logs([midpoints(e) for e in edges]).reshape(-1, _KNOTS)
    parameters = np.column_stack([values[:, 0], np.diff(values) / np.diff(knots)]).round(6).tolist()
    pieces = [
        f"[{k + 1}]*min(max(log(x){-knot:+.8f},0),{width:.8f})"
        for k, (knot, width) in enumerate(zip(knots, np.diff(knots)))
    ]
    cells = [{"nodetype": "formularef", "index": 0, "parameters": row} for row in parameters]
    binning = {"nodetype": "multibinning", "inputs": names[1:], "edges": [e.tolist() for e in edges], "flow": "clamp"}
    formula = {"nodetype": "formula", "parser": "TFormula", "variables": names[:1]}
    return {
        "version": 1,
        "inputs": [{"name": name, "type": "real"} for name in names],
        "output": {"name": "value", "type": "real"},
        "generic_formulas": [{**formula, "expression": f"exp([0]+{'+'.join(pieces)})"}],
        "data": {**binning, "content": cells} if nodes else cells[0],
    }


def _bin_edges(nodes: Sequence[Array], table: Array) -> list[Array]:
    """Edges that make the steps of a table from bin to bin about equal, along each axis and among the axes."""
    distances = []
    for axis, x in enumerate(nodes):
        change = np.abs(np.diff(np.moveaxis(table, axis, 0), axis=0)).reshape(len(x) - 1, -1).mean(axis=1)
        distances.append(np.r_[0, np.cumsum(change + (change.sum() + 1e-3) * np.diff(x) / np.ptp(x) / 2)])
    typical = np.exp(np.mean([np.log(distance[-1]) for distance in distances]))
    counts = [round(_BINS[len(nodes)] * np.clip(distance[-1] / typical, 1 / 4, 4)) for distance in distances]
    return [np.interp(np.linspace(0, d[-1], count + 1), d, x) for d, count, x in zip(distances, counts, nodes)]
