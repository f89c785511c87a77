"""Turning the records of an older model file into today's.

A record is converted after those within it, so its fields already hold arrays and today's objects. A field that is
merely new needs no step, provided that its default in the class is right for old files.
"""

import re
from dataclasses import replace
from typing import Any

import numpy as np

from copulorpe.storage.records import from_record, to_record

# Format 1 named its records after the classes of the first release. But for these, they are format 2's in CamelCase.
_RENAMED = {"Edge": "vine_edge", "MixtureCopula": "tensor_vine_blend"}


def migrated(name: str, fields: dict[str, Any], version: int) -> tuple[str, dict[str, Any]]:
    """The name and the fields that today's format would give a record of this version."""
    if version == 1:
        name, fields = _from_format_1(name, fields)
    if version <= 2:
        name, fields = _from_format_2(name, fields)
    return name, fields


def _from_format_2(name: str, fields: dict[str, Any]) -> tuple[str, dict[str, Any]]:
    """Format 2 had no record for a copula apart from its structure, and two kinds of average."""
    match name:
        case "joint_density":
            return name, {**fields, "copula": from_record("copula", {"density": fields["copula"]})}
        case "tensor_copula":
            return name, {**fields, "nodes": (fields["nodes"],) * len(fields["names"])}
        case "tensor_vine_blend":
            weights = np.array([fields["tensor_share"], 1 - fields["tensor_share"]], float)
            return "average", {"parts": (fields["tensor"], fields["vine"]), "weights": weights}
        case "copula_start":
            return "average", {"parts": (fields["copula"],), "weights": np.ones(1)}
        # The names and the search were in the corrected copula, whose own step hands them down.
        case "scaled_mixture":
            return name, {**fields, "names": ()}
        case "ensemble":
            members = fields["members"]
            return name, {"parts": fields["parts"], "weights": fields["shares"], "members": members, "search": {}}
        case "corrected_copula":
            start = _regrouped(fields["start"], fields["names"], fields["search"])
            return name, {"names": fields["names"], "start": start, "correction": fields["correction"]}
    return name, fields


def _regrouped(ensemble: Any, names: tuple[str, ...], search: dict[str, Any]) -> Any:
    """An ensemble's last part might be a tensor, a vine or their blend. That now stands beside the ensemble."""
    mixtures = tuple(replace(part, names=names) for part in ensemble.parts if to_record(part)[0] == "scaled_mixture")
    weights = ensemble.weights[: len(mixtures)]
    alone = replace(ensemble, parts=mixtures, weights=weights / weights.sum(), search=search)
    if len(mixtures) == len(ensemble.parts):
        return alone
    (tables,) = ensemble.parts[-1].parts
    return from_record("average", {"parts": (alone, tables), "weights": np.r_[weights.sum(), ensemble.weights[-1]]})


def _from_format_1(name: str, fields: dict[str, Any]) -> tuple[str, dict[str, Any]]:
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
