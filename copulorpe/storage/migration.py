"""Turning the records of an older model file into today's.

A record is converted after those within it, so its fields already hold arrays and today's objects. A field that is
merely new needs no step, provided that its default in the class is right for old files.
"""

import re
from typing import Any

import numpy as np

from copulorpe.storage.records import from_record

# Format 1 named its records after the classes of the first release. But for these, they are today's in CamelCase.
_RENAMED = {"Edge": "vine_edge", "MixtureCopula": "tensor_vine_blend"}


def migrated(name: str, fields: dict[str, Any], version: int) -> tuple[str, dict[str, Any]]:
    """The name and the fields that today's format would give a record of this version."""
    if version > 1:
        return name, fields
    match name:
        case "JointDensity":
            fields = {"marginals": fields["_marginals"], "copula": fields["copula"]}
        case "ResponseDomain":
            fields = {**fields, "discrete": {}}
        case "ResponseStart":
            fields = {**fields, "parts": _start_parts(fields["parts"])}
        case "ResponseAtom":
            fields = {"value": fields["value"], "log_odds": _log_odds(fields["ranges"], fields["coefficients"])}
    return _RENAMED.get(name) or re.sub(r"(?<=.)(?=[A-Z])", "_", name).lower(), fields


def _start_parts(parts: tuple[Any, ...]) -> tuple[Any, ...]:
    """A start's parameters were limited at the nodes, and it had no offset, which is now its last output."""
    total = np.clip(np.transpose(sum(parts)), [-200, -12, -2, -9], [200, 3, 2, 2]).T
    return (np.concatenate([total, np.zeros_like(total[:1])]),)


def _log_odds(ranges: Any, coefficients: Any) -> Any:
    """An atom's were a constant and a quartic Legendre series in each predictor, which fine tables follow."""
    constant, *series = coefficients
    places, parts = np.linspace(-1, 1, 1 << 15), []
    for j, own in enumerate(np.reshape(series, (len(ranges), -1))):
        curve = np.polynomial.legendre.legval(places, [constant / len(ranges), *own])
        parts.append(curve.reshape(1, *(-1 if k == j else 1 for k in range(len(ranges)))))
    nodes = tuple(np.linspace(low, high, len(places)) for low, high in ranges)
    return from_record("additive", {"nodes": nodes, "parts": tuple(parts)})
