"""Fitting one column given the others: its marginal, then the start, then the corrections."""

from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from copulorpe.conditional.corrected import fit_corrections
from copulorpe.conditional.law import DirectLaw
from copulorpe.conditional.model import ConditionalDensity
from copulorpe.conditional.predictors import Predictor
from copulorpe.conditional.reach import Reach
from copulorpe.conditional.sample import Reader, shuffled
from copulorpe.conditional.scales import softened
from copulorpe.conditional.search import Search
from copulorpe.conditional.settings import SETTINGS
from copulorpe.errors import InputError
from copulorpe.execution.progress import reporting
from copulorpe.execution.threads import serial_blas
from copulorpe.frames.aliases import ColumnName, FilePath, TableLike
from copulorpe.ingestion.table import Censoring, Kinds, Missing, Table, Truncation, open_table
from copulorpe.joint.options import by_column
from copulorpe.marginal import fitting as marginals
from copulorpe.variables.support import Support


@reporting("fitting")
def fit_conditional(
    data: TableLike | FilePath,
    target: ColumnName,
    given: Sequence[ColumnName] | None = None,
    *,
    support: Mapping[Any, Support] | None = None,
    weights: ArrayLike | ColumnName | None = None,
    missing: Missing = "raise",
    atoms: Mapping[Any, Sequence[float]] | bool | None = None,
    kinds: Kinds = None,
    periodic: Mapping[Any, tuple[float, float]] | None = None,
    censored: Mapping[Any, Censoring] | None = None,
    truncated: Mapping[Any, Truncation] | None = None,
    counts: ArrayLike | ColumnName | None = None,
) -> ConditionalDensity:
    """Estimate the distribution of one column given others, as a learned start times LOrPE corrections.

    There is nothing to tune, and the same rows give the same fit. Predictors that are useless, constant or redundant
    do no harm. A table on dask is read in bounded memory, and every row is learned from.

    Parameters
    ----------
    data : table, array_like or path
        A data frame, a Dataset, a mapping of columns, an (n, d) array or a file, in memory or on dask.
    target : str
        The column whose distribution is wanted.
    given : sequence of str, optional
        Up to 500 predictors. By default they are all other columns that are numeric or have a kind.
    support : mapping, optional
        ``(low, high)`` for each bounded column, with None for no bound.
    weights : array_like or str, optional
        A weight for each row, or the name of their column. Only their ratios count, and some may be negative.
    missing : {"raise", "drop", "model"}, default "raise"
        What to do with rows that have gaps. "model" learns from every row that has a target, and gives a model that
        takes gaps in its conditions.
    atoms : mapping or bool, optional
        The places of the target's point masses. By default they are looked for, and False refuses them.
    kinds : "auto" or mapping, optional
        What the columns hold, as in `fit`. "auto" takes in labels, whole numbers and times.
    periodic : mapping, optional
        The period ``(low, high)`` of each angle or time of day.
    censored : mapping, optional
        For the target, ``{"right": flags}``, ``{"left": flags}`` or ``{"interval": tops}``, as in `fit`.
    truncated : mapping, optional
        For the target, ``{"left": limits}`` if a row is present only when its value is above its own limit, and
        ``{"right": limits}`` below. The result describes the values before truncation.
    counts : array_like or str, optional
        How many identical rows each row stands for, or the name of that column.

    Returns
    -------
    ConditionalDensity

    Examples
    --------
    >>> import numpy as np
    >>> import copulorpe as cl
    >>> x, noise = np.random.default_rng(0).uniform(-1, 1, size=(2, 300))
    >>> fit = cl.fit_conditional({"x": x, "y": 4 * x**2 + 0.2 * noise}, "y")
    >>> print(f"{fit.conditional({'x': 0.5}).mean():.1f}")
    1.0
    """
    partly_seen: dict[str, Any] = {"censored": censored, "truncated": truncated}
    table = open_table(
        data, given, weights, missing, kinds=kinds, counts=counts, allow_gaps=True, target=target, **partly_seen
    )
    _check_predictors(table)
    names = table.names
    supports = by_column("support", support, names)
    periods = by_column("periodic", periodic, names)
    atom_lists = dict.fromkeys(names, atoms) if isinstance(atoms, bool) else by_column("atoms", atoms, names)
    requests = [
        marginals.request(table, j, supports.get(name), atom_lists.get(name), periods.get(name))
        for j, name in enumerate(names)
    ]
    table = marginals.prepared(table, requests)
    (marginal,), (column,) = marginals.fit_marginals(table.select([0]), requests[:1])
    marginal = softened(marginal)

    # The predictors are taken in the order of their names, so that the order of the columns does not matter.
    order = sorted(range(1, len(names)), key=names.__getitem__)
    predictors = tuple(
        Predictor.of(table, j, requests[j].support if requests[j].periodic else None, missing == "model") for j in order
    )
    read = Reader(marginal, column.rounding, order)
    sample = read(table.pilot)
    is_whole = table.pilot_is_whole and len(sample) <= SETTINGS.search_rows
    # An order that owes nothing to that of the rows, nor to their folds.
    sample = sample[np.argsort(sample.lots * 1e6 % 1)[: SETTINGS.search_rows]]
    with serial_blas(), nullcontext() if is_whole else shuffled(table.rows, table.count, read) as all_rows:
        found = Search(marginal, predictors, sample).run(all_rows)
        correction = None
        if found.start.parts and marginal.kind != "category":
            correction = fit_corrections(found.start, predictors, found.leading, sample, all_rows)
        reach = Reach.of(predictors, found.leading, sample.x)
    law = DirectLaw(marginal, predictors, found.start, correction)
    return ConditionalDensity(law, reach, found.leading, names[1:], found.gain)


def _check_predictors(table: Table) -> None:
    target, *predictors = table.names
    if not predictors:
        raise InputError(f"there is no predictor of {target!r}; name some in given=, or use fit_marginal")
    if len(predictors) > SETTINGS.most_predictors:
        raise InputError(
            f"there are {len(predictors)} predictors, and at most {SETTINGS.most_predictors} can be fitted; "
            "name fewer in given="
        )
    for j in {*table.pilot.censoring, *(j for j, _ in table.pilot.limits)} - {0}:
        raise InputError(
            f"{table.names[j]!r} is a predictor, and only the target can be censored or truncated; "
            "leave that option out, and give any flags as one more predictor"
        )
