"""Fitting a joint density: the marginals first, then the copula of the rows as their CDFs see them."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, Literal

from numpy.typing import ArrayLike

from copulorpe.copula import fitting as copulas
from copulorpe.copula.inputs import refuse_functions
from copulorpe.errors import InputError, check_choice
from copulorpe.frames.aliases import ColumnName, FilePath, TableLike
from copulorpe.frames.columns import pick
from copulorpe.ingestion.table import Censoring, Kinds, Missing, open_table
from copulorpe.joint.checks import warn_of_repeats, warn_of_sums
from copulorpe.joint.model import JointDensity
from copulorpe.joint.unit_map import UnitMap, to_spans
from copulorpe.marginal import fitting as marginals
from copulorpe.variables.support import Support

_SHARED_OPTIONS = ("start", "bandwidth", "degree", "kernel", "select", "boundary", "taper", "alpha")
_COPULA_OPTIONS = (*_SHARED_OPTIONS, "basis", "structure", "truncation", "like")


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
    counts: ArrayLike | ColumnName | None = None,
) -> JointDensity:
    """Estimate the joint density of the columns of a table.

    Parameters
    ----------
    data : table, array_like or path
        A data frame, a Dataset, a mapping of columns, an (n, d) array or a file, in memory or on dask.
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
        None means plain LOrPE throughout, and an earlier fit is corrected again.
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
        durations as times. Samples then have each column's dtype, rounding and favoured values. A mapping gives
        single columns "category", "integer", "time", "continuous" or "auto".
    periodic : mapping, optional
        The period ``(low, high)`` of each angle or time of day.
    censored : mapping, optional
        For each censored column, ``{"right": flags}`` marks rows whose true value is above the one given, and
        ``{"left": flags}`` below. The flags are an array or the name of a column, which is then not modelled.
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
    table = open_table(data, columns, weights, missing, kinds=kinds, counts=counts, censored=censored, allow_gaps=True)
    names = table.names
    for option, value in (("marginal_options", marginal_options), ("copula_options", copula_options)):
        if not isinstance(value, Mapping | None):
            raise InputError(f"{option} is {value!r}; give a mapping, such as {{'kernel': 'gaussian'}}")
    supports = _by_column("support", support, names)
    atom_lists = dict.fromkeys(names, atoms) if isinstance(atoms, bool) else _by_column("atoms", atoms, names)
    marginal_starts, copula_start = _starts(start, names)
    options = _marginal_options(marginal_options or {}, names)
    periods = _by_column("periodic", periodic, names)
    requests = [
        marginals.request(
            table, j, supports.get(name), atom_lists.get(name), periods.get(name), **{"start": first, **options[name]}
        )
        for j, (name, first) in enumerate(zip(names, marginal_starts))
    ]
    for option in copula_options or {}:
        check_choice("copula option", option, _COPULA_OPTIONS)
    wanted = copulas.request(names, **{"start": copula_start, "structure": structure, **(copula_options or {})})

    table = marginals.prepared(table, requests)
    fitted, summaries = marginals.fit_marginals(table, requests)
    if len(names) > 1 and all(column.rounding for column in summaries):
        warn_of_repeats(table)
    warn_of_sums(table)
    maps = [
        UnitMap(m, c.rounding, c.summary.marks if ranks and not m.periodic else None) for m, c in zip(fitted, summaries)
    ]
    refuse_functions(table)
    on_cube = copulas.fit_on_cube(table, partial(to_spans, maps), wanted, tuple(m.axis for m in fitted))
    for k, level_map in on_cube.level_maps.items():
        fitted[k] = fitted[k].reshaped(*level_map)
    return JointDensity(tuple(fitted), on_cube.copula, missing == "model")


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
        # Steps and circles are not curves that can be corrected, so their marginals begin anew.
        firsts = ["auto" if m.steps or m.periodic else m for m in earlier.marginals.values()]
        return firsts, earlier.copula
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
