"""Fitting a joint density: the marginals first, then the copula of the rows as their CDFs see them."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Literal

from numpy.typing import ArrayLike

from copulorpe.copula import fitting as copulas
from copulorpe.copula.inputs import refuse_redundant
from copulorpe.copula.model import Copula
from copulorpe.errors import InputError, quietly, warn
from copulorpe.execution.progress import reporting
from copulorpe.frames.aliases import ColumnName, FilePath, TableLike
from copulorpe.ingestion.table import Censoring, Kinds, Missing, Table, open_table
from copulorpe.joint import earlier
from copulorpe.joint.checks import warn_of_repeats, warn_of_sums
from copulorpe.joint.model import JointDensity, with_rules
from copulorpe.joint.options import by_column, for_free_columns, options_of_copula, options_of_marginals
from copulorpe.joint.rules.finding import find_rules, free_columns
from copulorpe.joint.tabulated import constant_marginal
from copulorpe.joint.unit_map import UnitMap, to_spans
from copulorpe.marginal import fitting as marginals
from copulorpe.marginal.column import Column, Request
from copulorpe.marginal.model import Marginal
from copulorpe.variables.support import Support


@reporting("fitting")
def fit(
    data: TableLike | FilePath,
    columns: Sequence[ColumnName] | None = None,
    *,
    support: Mapping[Any, Support] | None = None,
    weights: ArrayLike | ColumnName | None = None,
    missing: Missing = "raise",
    atoms: Mapping[Any, Sequence[float]] | bool | None = None,
    start: Literal["auto"] | JointDensity | None = "auto",
    structure: copulas.Structure = "auto",
    marginal_options: Mapping[Any, Any] | None = None,
    copula_options: Mapping[str, Any] | None = None,
    ranks: bool = False,
    kinds: Kinds = None,
    periodic: Mapping[Any, tuple[float, float]] | None = None,
    censored: Mapping[Any, Censoring] | None = None,
    truncated: None = None,
    counts: ArrayLike | ColumnName | None = None,
) -> JointDensity:
    """Estimate the joint density of the columns of a table.

    Parameters
    ----------
    data : table, array_like or path
        A data frame, a Dataset, a mapping of columns, an (n, d) array or a file, in memory or on dask. Or a histogram
        of NumPy, hist, boost-histogram or uproot, to whose edges the fit is truncated.
    columns : sequence of str, optional
        The columns to fit. By default they are the numeric ones and those that have a kind.
    support : mapping, optional
        ``(low, high)`` for each bounded column, with None for no bound.
    weights : array_like or str, optional
        A weight for each row, or the name of their column. Only their ratios count, and some may be negative.
    missing : {"raise", "drop", "model"}, default "raise"
        What to do with rows that have gaps. "model" uses them all, and gives a model that integrates NaN out of
        points and conditions.
    atoms : mapping or bool, optional
        The places of each column's point masses. By default they are looked for, and False refuses them.
    start : "auto", None or JointDensity, default "auto"
        None means plain LOrPE throughout, and an earlier fit is corrected again. Its columns are matched by name and
        its categories by label. The marginals of labels, circles and columns with steps are fitted anew.
    structure : str, default "auto"
        The structure of the copula, as in `fit_copula`.
    marginal_options : mapping, optional
        Options of `fit_marginal` for all columns, and ``{column: options}`` for single ones.
    copula_options : mapping, optional
        Options of `fit_copula`.
    ranks : bool, default False
        Whether the copula is fitted to the ranks of continuous columns, and not to their fitted CDFs.
    kinds : "auto" or mapping, optional
        "auto" takes text, categorical and bool columns as categories, whole numbers as integers, and dates and
        durations as times. Samples then have each column's dtype, rounding and favoured values, and keep the rules
        that held in every row: see `JointDensity.derived`. A mapping gives single columns
        "category", "integer", "time", "continuous" or "auto".
    periodic : mapping, optional
        The period ``(low, high)`` of each angle or time of day.
    censored : mapping, optional
        For each censored column, ``{"right": flags}`` marks rows whose true value is above the one given, and
        ``{"left": flags}`` below. With ``{"interval": tops}``, it lies between the one given and its top. Each is an
        array or the name of a column, which is then not modelled.
    truncated : None, optional
        A joint fit refuses limits of truncation. `fit_marginal` and `fit_conditional` take them.
    counts : array_like or str, optional
        How many identical rows each row stands for, or the name of that column.

    Returns
    -------
    JointDensity

    Examples
    --------
    >>> import numpy as np
    >>> import copulorpe as cl
    >>> rng = np.random.default_rng(0)
    >>> pt = rng.exponential(size=5000)
    >>> model = cl.fit({"pt": pt, "y": pt + rng.normal(size=5000)}, support={"pt": (0, None)})
    >>> print(f"{model.conditional({'pt': 1.0}).mean():.1f}")
    1.0
    >>> model = cl.fit({"pt": pt, "tag": np.where(pt > rng.exponential(size=5000), "b", "light")}, kinds="auto")
    >>> print(f"{model.conditional({'pt': 1.2}).pdf('b'):.1f}")
    0.7
    """
    if truncated is not None:
        raise InputError(
            "fit cannot take truncated, since a row that is absent is absent from every column; use fit_marginal for "
            "that column alone, or fit_conditional for it given the others"
        )
    table = open_table(
        data,
        columns,
        weights,
        missing,
        kinds=kinds,
        counts=counts,
        censored=censored,
        allow_gaps=True,
        keep_constant=True,
    )
    refuse_redundant(table)
    earlier.check_start(start, table.names)
    table = earlier.with_labels_of(start, table)
    requests = _marginal_requests(table, start, marginal_options, support, atoms, periodic)
    options = options_of_copula(copula_options, structure)
    # Mistakes in the copula's options are refused before any work is done.
    with quietly():
        copulas.request(table.names, **options)

    table = marginals.prepared(table, requests)
    fitted, summaries = _fit_marginals(table, requests)
    rules = replace(find_rules(table, fitted), structure=options["structure"])
    free = free_columns(table, fitted, rules)
    _warn_of_degeneracy(free, summaries)

    options = for_free_columns(options, table.names, free.names)
    if "start" not in options:
        options["start"] = earlier.copula_start(start, [fitted[name] for name in free.names])
    elif isinstance(options["start"], Copula) and free.names != table.names:
        options["start"] = earlier.part_of(options["start"], table.names, free.names)
    maps = _unit_maps([fitted[name] for name in free.names], summaries, ranks=ranks)
    axes = tuple(fitted[name].axis for name in free.names)
    on_cube = copulas.fit_on_cube(free, partial(to_spans, maps), copulas.request(free.names, **options), axes)
    # Gaps and censoring can show that a column's levels were not uniform, and its marginal then follows suit.
    for k, level_map in on_cube.level_maps.items():
        fitted[free.names[k]] = fitted[free.names[k]].reshaped(*level_map)
    return with_rules(JointDensity(tuple(fitted.values()), on_cube.copula, missing == "model"), rules)


def _marginal_requests(
    table: Table, start: Any, marginal_options: Any, support: Any, atoms: Any, periodic: Any
) -> list[Request]:
    """The checked options of each column."""
    names = table.names
    supports = by_column("support", support, names)
    atom_lists = dict.fromkeys(names, atoms) if isinstance(atoms, bool) else by_column("atoms", atoms, names)
    periods = by_column("periodic", periodic, names)
    options = options_of_marginals(marginal_options, table)
    requests = []
    for j, name in enumerate(names):
        own_start = earlier.marginal_start(start, name, table.codings[j], is_periodic=name in periods)
        own = {"start": own_start, **options[name]}
        requests.append(marginals.request(table, j, supports.get(name), atom_lists.get(name), periods.get(name), **own))
    return requests


def _fit_marginals(table: Table, requests: Sequence[Request]) -> tuple[dict[str, Marginal], dict[str, Column]]:
    """The marginal of each column, and what was learned of each that is not constant."""
    varying = [j for j in range(len(table.names)) if table.lowest[j] < table.highest[j]]
    own_table = table if len(varying) == len(table.names) else table.select(varying)
    found, summaries = marginals.fit_marginals(own_table, [requests[j] for j in varying])
    by_name = dict(zip(own_table.names, found))
    fitted = {name: by_name.get(name) or constant_marginal(table, j) for j, name in enumerate(table.names)}
    return fitted, dict(zip(own_table.names, summaries))


def _warn_of_degeneracy(free: Table, summaries: Mapping[str, Column]) -> None:
    if free.bins:
        return
    if len(free.names) > 1 and all(summaries[name].rounding for name in free.names):
        warn_of_repeats(free)
    warn_of_sums(free)


def _unit_maps(fitted: Sequence[Marginal], summaries: Mapping[str, Column], *, ranks: bool) -> list[UnitMap]:
    maps = []
    for marginal in fitted:
        column = summaries[marginal.name]
        is_ranked = ranks and not marginal.periodic and marginal.steps is None
        maps.append(UnitMap(marginal, column.rounding, column.summary.marks if is_ranked else None))
    if ranks and all(to_unit.ranks is None for to_unit in maps):
        warn("ranks=True is not used, since every column is periodic or is recorded in steps")
    return maps
