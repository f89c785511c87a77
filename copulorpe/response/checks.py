"""What a table of jets must satisfy, beyond what every table must."""

import itertools
import math
from typing import Any

import numpy as np

from copulorpe.errors import InputError
from copulorpe.execution.rows import Block
from copulorpe.ingestion.table import Table

MAX_GIVEN = 2
LEAST_JETS = 10


def column_names(reco: Any, gen: Any, given: Any) -> list[str]:
    given = [] if given is None else [given] if isinstance(given, str) else given
    names = [reco, gen, *given] if np.iterable(given) else [given]
    if len(names) < 2 or not all(isinstance(name, str | int) for name in names):
        raise InputError("reco, gen and given are names of columns; put the values in the table")
    if len(names) > 2 + MAX_GIVEN:
        raise InputError(f"given has {len(names) - 2} columns; choose at most {MAX_GIVEN}, besides {gen!r}")
    return [str(name) for name in names]


def check_threshold(threshold: Any) -> float:
    if isinstance(threshold, bool) or not (
        isinstance(threshold, int | float | np.number) and 0 <= threshold < math.inf
    ):
        raise InputError(f"the threshold is {threshold!r}; give a number, 0 or more")
    return float(threshold)


def check_table(table: Table, threshold: float | None) -> None:
    """Refuse too few jets, jets that cannot have been seen, and columns that repeat one another."""
    reco, gen = table.names[:2]
    if table.count < LEAST_JETS:
        raise InputError(f"cannot fit the response of {reco!r} to {table.count} jets; give at least {LEAST_JETS}")
    if threshold and table.lowest[0] < threshold:
        raise InputError(
            f"column {reco!r}: {table.count_outside(0, threshold)} value(s) lie below the "
            f"threshold {threshold:g}, down to {table.lowest[0]:g}; lower the threshold or remove those rows"
        )
    for j, name in enumerate((reco, gen)):
        if table.lowest[j] <= 0:
            count = table.count_outside(j, math.ulp(0))
            raise InputError(f"column {name!r}: {count} value(s) are not positive; remove those unmatched or lost jets")
    _check_columns_differ(table.names, table.pilot)


def _check_columns_differ(names: tuple[str, ...], pilot: Block) -> None:
    ranks = [np.unique(column, return_inverse=True)[1] for column in pilot.columns]
    for name, rank in zip(names, ranks):
        if not rank.any():
            raise InputError(f"column {name!r} is constant in nearly every row; leave it out, or give other jets")
    # A few jets of very different pT keep their order by chance, so reco is then judged by the response.
    may_agree = len(pilot) <= 3 * LEAST_JETS and np.ptp(np.log(pilot.columns[0] / pilot.columns[1])) > 1e-9
    for (first, left), (second, right) in itertools.combinations(list(zip(names, ranks))[int(may_agree) :], 2):
        if np.array_equal(left, right) or np.array_equal(left, right.max() - right):
            raise InputError(f"column {first!r} is a monotone function of {second!r}; choose another for one of them")
