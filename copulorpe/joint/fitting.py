"""Fitting a joint density: the marginals first, then the copula of the rows as their CDFs see them."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from copulorpe.copula import fitting as copulas
from copulorpe.errors import InputError, check_choice, warn
from copulorpe.execution.rows import Block
from copulorpe.frames.columns import pick
from copulorpe.ingestion.table import open_table
from copulorpe.joint.model import JointDensity
from copulorpe.joint.unit_map import UnitMap, to_spans
from copulorpe.marginal import fitting as marginals

_SHARED_OPTIONS = ("start", "bandwidth", "degree", "kernel", "select", "boundary", "taper", "alpha")
_COPULA_OPTIONS = (*_SHARED_OPTIONS, "basis", "structure", "truncation")


def fit(
    data: Any,
    columns: Sequence[str] | None = None,
    *,
    support: Any = None,
    weights: Any = None,
    missing: str = "raise",
    atoms: Mapping[str, Sequence[float]] | bool | None = None,
    start: Any = "auto",
    structure: str = "auto",
    marginal_options: Mapping[str, Any] | None = None,
    copula_options: Mapping[str, Any] | None = None,
    ranks: bool = False,
) -> JointDensity:
    """Estimate the joint density of the numeric columns of a table, in memory or on dask.

    `support` maps columns to (low, high), with None for no bound, and `atoms` maps them to point masses.
    `start` is "auto", None for plain LOrPE throughout, or an earlier joint fit. `marginal_options` holds
    options of `fit_marginal` for all columns, and `{column: options}` for single ones; `copula_options`
    holds those of `fit_copula`. With `ranks` the copula is fitted to ranks, not to the fitted CDFs.

    >>> rng = np.random.default_rng(0)
    >>> pt = rng.exponential(size=5000)
    >>> model = fit({"pt": pt, "y": pt + rng.normal(size=5000)}, support={"pt": (0, None)})
    >>> print(f"{model.conditional({'pt': 1.0}).mean():.1f}")
    1.0
    """
    table = open_table(data, columns, weights, missing)
    names = table.names
    for option, value in (("marginal_options", marginal_options), ("copula_options", copula_options)):
        if not isinstance(value, Mapping | None):
            raise InputError(f"{option} is {value!r}; give a mapping, such as {{'kernel': 'gaussian'}}")
    supports = _by_column("support", support, names)
    atom_lists = dict.fromkeys(names, atoms) if isinstance(atoms, bool) else _by_column("atoms", atoms, names)
    marginal_starts, copula_start = _starts(start, names)
    options = _marginal_options(marginal_options or {}, names)
    requests = [
        marginals.request(name, supports.get(name), atom_lists.get(name), **{"start": first, **options[name]})
        for name, first in zip(names, marginal_starts)
    ]
    for option in copula_options or {}:
        check_choice("copula option", option, _COPULA_OPTIONS)
    wanted = copulas.request(names, **{"start": copula_start, "structure": structure, **(copula_options or {})})

    fitted, summaries = marginals.fit_marginals(table, requests)
    if len(names) > 1 and all(column.rounding for column in summaries):
        _warn_of_repeats(table.pilot)
    maps = [UnitMap(m, c.rounding, c.summary.marks if ranks else None) for m, c in zip(fitted, summaries)]
    return JointDensity(tuple(fitted), copulas.fit_on_cube(table, partial(to_spans, maps), wanted))


def _warn_of_repeats(pilot: Block) -> None:
    """Ties that fall in the same rows in every column are copies, and a left-out row must not leave its twin in."""
    distinct = np.unique(pilot.columns, axis=1).shape[1]
    if 30 < distinct < 0.8 * len(pilot) and all(len(np.unique(x)) > 0.98 * distinct for x in pilot.columns):
        warn(
            "many rows are copies of others, which makes the fit too rough; keep one of each, with its count as weight"
        )


def _by_column(option: str, value: Any, names: Sequence[str]) -> dict[str, Any]:
    if value is None:
        return {}
    if not isinstance(value, Mapping):
        raise InputError(f"{option} is {value!r}; give a mapping from columns, such as {{{names[0]!r}: ...}}")
    pick(dict.fromkeys(names), [str(name) for name in value])
    return {str(name): item for name, item in value.items()}


def _starts(start: Any, names: Sequence[str]) -> tuple[list[Any], Any]:
    if isinstance(start, JointDensity):
        earlier = start.subset(names)
        return list(earlier.marginals.values()), earlier.copula if copulas.can_start_from(earlier.copula) else "auto"
    if start is None or (isinstance(start, str) and start == "auto"):
        return [start] * len(names), start
    raise InputError(
        f"the start is {start!r}; give 'auto', None or an earlier joint fit, and name a family in "
        "marginal_options or copula_options"
    )


def _marginal_options(given: Mapping[str, Any], names: Sequence[str]) -> dict[str, dict[str, Any]]:
    """A mapping as a value marks a column's own options, so a column may have an option's name."""
    common = {option: value for option, value in given.items() if not isinstance(value, Mapping)}
    own = _by_column("marginal_options", {k: v for k, v in given.items() if isinstance(v, Mapping)}, names)
    options = {name: {**common, **own.get(name, {})} for name in names}
    for option in {option for chosen in options.values() for option in chosen}:
        check_choice("marginal option", option, _SHARED_OPTIONS)
    return options
