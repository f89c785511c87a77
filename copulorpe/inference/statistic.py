"""Calling a user's statistic, and checking that every replicate gives the same kind of answer."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from copulorpe.deferred import pd, xr
from copulorpe.errors import InputError
from copulorpe.frames.columns import as_floats


def evaluated(statistic: Callable[[Any], Any], model: Any, where: str) -> "xr.DataArray":
    """The statistic's finite numbers, with any labels that it gave them. `where` names the fit, for a message."""
    try:
        answer = _without_error(statistic(model))
    except Exception as error:
        raise InputError(
            f"the statistic raised {type(error).__name__} on {where} ({error}); it must work on every fit, since "
            "leaving some out would bias the interval"
        ) from error
    try:
        values = _labelled(answer)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"the statistic gave a {type(answer).__name__} that is not an array of numbers on {where}; return a "
            "number, an array, a Series, a DataArray or a dict of numbers, and give times as numbers"
        ) from error
    if not values.size:
        raise InputError(f"the statistic gave no numbers on {where}; return at least one")
    if bad := np.count_nonzero(~np.isfinite(values.values)):
        raise InputError(
            f"the statistic gave NaN or infinity in {bad} of its {values.size} value(s) on {where}; it must be "
            "finite on every fit, since leaving some out would bias the interval"
        )
    return values


def require_alike(values: "xr.DataArray", estimate: "xr.DataArray", where: str) -> None:
    """Refuse values that do not mean, place by place, what the estimate does."""
    if values.shape != estimate.shape:
        raise InputError(
            f"the statistic changed its shape from {estimate.shape} to {values.shape} on {where}; it must give the "
            "same numbers for every fit"
        )
    for dim, labels in estimate.indexes.items():
        if dim not in values.indexes or not labels.equals(values.indexes[dim]):
            raise InputError(
                f"the statistic changed its labels along {dim!r} on {where}; fix them, such as by giving a grid its "
                "coordinates"
            )


def _without_error(answer: Any) -> Any:
    """`probability` and `expect` give a value and its numerical error, of which only the value is wanted."""
    if hasattr(type(answer), "__float__") and hasattr(answer, "value") and hasattr(answer, "error"):
        return answer.value
    if isinstance(answer, dict):
        return {key: _without_error(item) for key, item in answer.items()}
    if isinstance(answer, list | tuple):
        return [_without_error(item) for item in answer]
    return answer


def _labelled(answer: Any) -> "xr.DataArray":
    if answer is None or isinstance(answer, str):
        raise TypeError("no numbers")
    if isinstance(answer, xr.Dataset):
        answer = answer.to_dataarray("statistic")
    elif isinstance(answer, Mapping):
        answer = pd.Series([np.asarray(item).item() for item in answer.values()], list(answer)).rename_axis("statistic")
    array = xr.DataArray(answer)
    return array.copy(data=as_floats(array.values))
