"""Checking the options of `fit`, and handing each to the marginal or the copula that it is for."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from copulorpe.errors import InputError, check_choice, listing, warn
from copulorpe.frames.columns import pick
from copulorpe.ingestion.table import Table

_SHARED_OPTIONS = ("start", "bandwidth", "degree", "kernel", "select", "boundary", "taper", "alpha")
_COPULA_OPTIONS = (*_SHARED_OPTIONS, "basis", "structure", "truncation", "like")


def by_column(option: str, value: Any, names: Sequence[str]) -> dict[str, Any]:
    """An option that is a mapping from some of the columns, with text for its keys."""
    if value is None:
        return {}
    if not isinstance(value, Mapping):
        raise InputError(f"{option} is {value!r}; give a mapping from columns, such as {{{names[0]!r}: ...}}")
    pick(dict.fromkeys(names), [str(name) for name in value])
    return {str(name): item for name, item in value.items()}


def options_of_marginals(given: Mapping[Any, Any] | None, table: Table) -> dict[str, dict[str, Any]]:
    """The options of each column. A mapping as a value marks a column's own, so a column may have an option's name."""
    given = _mapping("marginal_options", given)
    common = {option: value for option, value in given.items() if not isinstance(value, Mapping)}
    own = by_column("marginal_options", {key: given[key] for key in given if key not in common}, table.names)
    options = {name: {**common, **own.get(name, {})} for name in table.names}
    for option in {option for chosen in options.values() for option in chosen}:
        check_choice("marginal option", option, _SHARED_OPTIONS)

    constants = [name for name, low, high in zip(table.names, table.lowest, table.highest) if low == high]
    if unused := [name for name in constants if own.get(name)]:
        warn(f"the marginal_options of {listing(unused)} are not used, since a constant is not smoothed")
    return options


def options_of_copula(given: Mapping[str, Any] | None, structure: str) -> dict[str, Any]:
    """The copula's options, with the `structure` among them."""
    given = _mapping("copula_options", given)
    for option in given:
        check_choice("copula option", option, _COPULA_OPTIONS)
    if structure != "auto" and given.get("structure", structure) != structure:
        warn(f"structure={structure!r} is not used, since copula_options asks for {given['structure']!r}")
    return {"structure": structure, **given}


def for_free_columns(options: Mapping[str, Any], names: Sequence[str], free: Sequence[str]) -> dict[str, Any]:
    """The copula's options, less what they say of the axes of columns that are not `free`."""
    options = dict(options)
    for option in ("bandwidth", "degree"):
        if np.shape(options.get(option, ())) == (len(names),):
            options[option] = [value for name, value in zip(names, options[option]) if name in free]
    if len(free) == 1 and options != {"structure": "auto"}:
        warn(f"the copula's options are not used, since {free[0]!r} is the only column to model")
    return options


def _mapping(option: str, value: Any) -> Mapping[Any, Any]:
    if not isinstance(value, Mapping | None):
        raise InputError(f"{option} is {value!r}; give a mapping, such as {{'kernel': 'gaussian'}}")
    return value or {}
