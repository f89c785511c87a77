"""Results as Datasets, with the spread of the bootstrap replicas beside each variable."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from copulorpe.execution.progress import track
from copulorpe.frames.labelled import free_name
from copulorpe.numerics.arrays import Array
from copulorpe.response.density import ResponseDensity

# The dimensions and values of each variable.
Variables = dict[str, tuple[Sequence[str], Array]]


def with_errors(
    compute: Callable[[ResponseDensity], Variables],
    densities: Sequence[ResponseDensity],
    coords: Mapping[str, Any],
    exact: Variables | None = None,
) -> Any:
    """A Dataset of what `compute` gives for the first density, and as NAME_error its spread over the others."""
    import xarray as xr

    central, *replicas = (compute(density) for density in track(densities, "summarising"))
    variables = dict(central)
    if replicas:
        for name, (dims, _) in central.items():
            variables[f"{name}_error"] = dims, np.std([replica[name][1] for replica in replicas], axis=0, ddof=1)
    variables |= exact or {}
    return xr.Dataset({free_name(name, coords): variable for name, variable in variables.items()}, coords)
