"""Turning the tree of an older model file into today's.

Format 1 named its records and fields after the classes of the first release. Each has a line in `_FROM_1`:
today's name if its fields still hold, or else a function from its fields to today's record. Such a function
gets arrays as arrays, and inner records already converted. A field that is merely new needs no function,
provided that its default in the class is right for old files.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from copulorpe.storage.records import Record, map_records


def _joint_density(old: dict[str, Any]) -> Record:
    return Record("joint_density", {"marginals": old["_marginals"], "copula": old["copula"]})


def _response_domain(old: dict[str, Any]) -> Record:
    return Record("response_domain", {**old, "discrete": {}})


def _response_start(old: dict[str, Any]) -> Record:
    """Its parameters were limited at the nodes, and it had no offset, which is now its last output."""
    total = np.clip(np.transpose(sum(old["parts"])), [-200, -12, -2, -9], [200, 3, 2, 2]).T
    return Record("response_start", {**old, "parts": (np.concatenate([total, np.zeros_like(total[:1])]),)})


def _response_atom(old: dict[str, Any]) -> Record:
    """Its log-odds were a constant and a quartic Legendre series in each predictor, which fine tables follow."""
    ranges, (constant, *series), places = old["ranges"], old["coefficients"], np.linspace(-1, 1, 1 << 15)
    parts = []
    for j, own in enumerate(np.reshape(series, (len(ranges), -1))):
        curve = np.polynomial.legendre.legval(places, [constant / len(ranges), *own])
        parts.append(curve.reshape(1, *(-1 if k == j else 1 for k in range(len(ranges)))))
    nodes = tuple(np.linspace(low, high, len(places)) for low, high in ranges)
    log_odds = Record("additive", {"nodes": nodes, "parts": tuple(parts)})
    return Record("response_atom", {"value": old["value"], "log_odds": log_odds})


_FROM_1: dict[str, str | Callable[[dict[str, Any]], Record]] = {
    "Curve": "curve",
    "Johnson": "johnson",
    "Marginal": "marginal",
    "Smoothing": "smoothing",
    "Scan": "scan",
    "Choice": "choice",
    "TensorCopula": "tensor_copula",
    "Edge": "vine_edge",
    "VineCopula": "vine_copula",
    "MixtureCopula": "tensor_vine_blend",
    "SubsetCopula": "subset_copula",
    "JointDensity": _joint_density,
    "JetResponse": "jet_response",
    "ResponseDomain": _response_domain,
    "ResponseDensity": "response_density",
    "ResponseStart": _response_start,
    "ResponseComparison": "response_comparison",
    "ResponseFactor": "response_factor",
    "ResponseAtom": _response_atom,
}


def migrate(tree: Record, version: int) -> Record:
    """The tree of a file of this format version, as today's format would hold it."""
    return map_records(_from_1, tree) if version == 1 else tree


def _from_1(old: Record) -> Record:
    step = _FROM_1.get(old.name, old.name)
    return Record(step, old.fields) if isinstance(step, str) else step(old.fields)
