"""An earlier fit as the start of a new one. Columns are matched by name, and categories by label."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from copulorpe.copula.model import Copula
from copulorpe.errors import InputError, listing, warn
from copulorpe.execution.rows import Block
from copulorpe.frames.columns import pick
from copulorpe.ingestion.coding import Coding
from copulorpe.ingestion.table import Table
from copulorpe.joint.model import JointDensity
from copulorpe.marginal.model import Marginal
from copulorpe.numerics.arrays import Array


def check_start(start: Any, names: Sequence[str]) -> None:
    if isinstance(start, JointDensity):
        if not set(names) & set(start.names):
            pick(start.marginals, names)
    elif not (start is None or (isinstance(start, str) and start == "auto")):
        raise InputError(
            f"the start is {start!r}; give 'auto', None or an earlier joint fit, and name a family in "
            "marginal_options or copula_options"
        )


def with_labels_of(start: Any, table: Table) -> Table:
    """The table, recoded so that a column which has the labels of an earlier fit has them in the same order."""
    if not isinstance(start, JointDensity):
        return table
    codings = list(table.codings)
    new_codes = {}
    for j, (name, coding) in enumerate(zip(table.names, table.codings)):
        earlier = start.marginals[name].coding if name in start.names else Coding()
        is_reordered = earlier.labels != coding.labels and set(earlier.labels) == set(coding.labels)
        if coding.kind == earlier.kind == "category" and is_reordered:
            codings[j] = replace(coding, labels=tuple(sorted(coding.labels, key=earlier.labels.index)))
            new_codes[j] = np.array([earlier.labels.index(label) for label in coding.labels], float)
    if not new_codes:
        return table
    step = partial(_recoded, new_codes)
    return replace(table, rows=table.rows.map(step), pilot=step(table.pilot), codings=tuple(codings))


def marginal_start(start: Any, name: str, coding: Coding, *, is_periodic: bool) -> Any:
    """Steps and circles are not curves that can be corrected, so their marginals begin anew."""
    if not isinstance(start, JointDensity):
        return start
    earlier = start.marginals[name] if name in start.names else None
    if earlier is None or earlier.steps or earlier.periodic or is_periodic or not _is_alike(earlier.coding, coding):
        return "auto"
    return earlier


def copula_start(start: Any, marginals: Sequence[Marginal]) -> Any:
    """The earlier copula of the columns of these new marginals. If it cannot serve, a warning says why."""
    if not isinstance(start, JointDensity):
        return start
    names = [marginal.name for marginal in marginals]
    if len(names) == 1:
        return "auto"
    if absent := [name for name in names if name not in start._copula.names]:
        reason = f"it does not have {listing(absent)}"
    elif changed := [new.name for new in marginals if not _has_same_axis(start.marginals[new.name], new)]:
        reason = f"the labels or the kind of {listing(changed)} have changed"
    else:
        return part_of(start._copula, start._copula.names, names)
    warn(f"the copula of the earlier fit is not used as a start, since {reason}")
    return "auto"


def part_of(copula: Copula, names: Sequence[str], kept: Sequence[str]) -> Copula:
    """The columns `kept` of a copula that was given for all the `names`: by name if it has them, else by place."""
    by_name = set(kept) <= set(copula.names)
    return copula.subset(list(kept) if by_name else [copula.names[names.index(name)] for name in kept])


def _is_alike(earlier: Coding, new: Coding) -> bool:
    """Whether the codes of two columns mean the same."""
    if earlier.is_numeric or new.is_numeric:
        return earlier.is_numeric and new.is_numeric
    return (earlier.kind, earlier.labels, earlier.calendar) == (new.kind, new.labels, new.calendar)


def _has_same_axis(earlier: Marginal, new: Marginal) -> bool:
    if earlier.coding.has_labels or new.coding.has_labels:
        has_same_atoms = new.kind == "ordered" or np.array_equal(earlier.atom_places, new.atom_places)
        return _is_alike(earlier.coding, new.coding) and has_same_atoms
    return earlier.periodic == new.periodic


def _recoded(new_codes: Mapping[int, Array], block: Block) -> Block:
    columns = list(block.columns)
    for j, codes in new_codes.items():
        gaps = np.isnan(columns[j])
        columns[j] = np.where(gaps, np.nan, codes[np.where(gaps, 0, columns[j]).astype(int)])
    return replace(block, columns=columns)
