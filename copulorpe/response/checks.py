"""What the options of a fit and its jets must satisfy."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from copulorpe.copula.inputs import refuse_monotone
from copulorpe.errors import InputError
from copulorpe.response.jets import Jets, Labels
from copulorpe.response.table import coding_of

MAX_GIVEN = 8
LEAST_JETS = 10


def column_names(reco: Any, gen: Any, given: Any) -> list[str]:
    given = [] if given is None else [given] if isinstance(given, str) else given
    names = [reco, gen, *given] if np.iterable(given) else [given]
    if len(names) < 2 or not all(isinstance(name, str | int) for name in names):
        raise InputError("reco, gen and given are names of columns; put the values in the table")
    if len(names) > 2 + MAX_GIVEN:
        raise InputError(f"given has {len(names) - 2} columns; choose at most {MAX_GIVEN}, besides {gen!r}")
    return [str(name) for name in names]


def check_threshold(threshold: Any, names: Sequence[str]) -> float | str | None:
    if threshold is None or (isinstance(threshold, str) and threshold not in names[:2]):
        return threshold
    is_number = isinstance(threshold, int | float | np.number) and not isinstance(threshold, bool)
    if not (is_number and 0 <= threshold < math.inf):
        shown = "an array" if np.ndim(threshold) else repr(threshold)
        raise InputError(f"the threshold is {shown}; give a number, 0 or more, or the name of a column of thresholds")
    return float(threshold)


def check_jets(names: Sequence[str], labels: Sequence[Labels], jets: Jets) -> None:
    """Refuse too few matched jets, and columns that are constant or repeat one another."""
    if len(jets) < LEAST_JETS:
        raise InputError(f"cannot fit the response of {names[0]!r} to {len(jets)} jets; give at least {LEAST_JETS}")
    if (total := (jets.weights / np.abs(jets.weights).max()) @ jets.stands_for) <= 0:
        raise InputError(f"the weights sum to {total * np.abs(jets.weights).max():g}; a density needs a positive sum")
    columns = dict(zip(names, [jets.reco, jets.gen, *jets.given]))
    for (name, x), own in zip(columns.items(), [(), (), *labels]):
        if not np.ptp(x):
            raise InputError(f"column {name!r} is constant ({own[int(x[0])] if own else f'{x[0]:g}'}); leave it out")
    # A few jets of very different pT keep their order by chance, so reco is then judged by the response.
    may_agree = len(jets) <= 3 * LEAST_JETS and np.ptp(np.log(jets.response)) > 1e-9
    compared = slice(None, 0 if may_agree else None, -1)
    codings = [coding_of(own) for own in [(), (), *labels]]
    refuse_monotone(names[compared], list(columns.values())[compared], codings[compared])
