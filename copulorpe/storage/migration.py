"""Turning the tree of an older model file into today's.

Format 1 named its records and fields after the classes of the first release. Each has a line in `_FROM_1`:
today's name if its fields still hold, or else a function from its fields to today's record. Such a function
gets arrays as arrays, and inner records already converted. A field that is merely new needs no function,
provided that its default in the class is right for old files.
"""

from collections.abc import Callable
from typing import Any

from copulorpe.storage.records import Record, map_records


def _joint_density(old: dict[str, Any]) -> Record:
    return Record("joint_density", {"marginals": old["_marginals"], "copula": old["copula"]})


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
    "MixtureCopula": "blend",
    "SubsetCopula": "subset_copula",
    "JointDensity": _joint_density,
    "JetResponse": "jet_response",
    "ResponseDomain": "response_domain",
    "ResponseDensity": "response_density",
    "ResponseStart": "response_start",
    "ResponseComparison": "response_comparison",
    "ResponseFactor": "response_factor",
    "ResponseAtom": "response_atom",
}


def migrate(tree: Record, version: int) -> Record:
    """The tree of a file of this format version, as today's format would hold it."""
    return map_records(_from_1, tree) if version == 1 else tree


def _from_1(old: Record) -> Record:
    step = _FROM_1.get(old.name, old.name)
    return Record(step, old.fields) if isinstance(step, str) else step(old.fields)
