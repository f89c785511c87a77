"""Results as Datasets, with the error that the bootstrap replicas give beside each variable."""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from copulorpe.distributions import bootstrap
from copulorpe.execution.progress import track
from copulorpe.frames.labelled import free_name
from copulorpe.numerics.arrays import Array
from copulorpe.response.density import ResponseDensity

if TYPE_CHECKING:
    import xarray as xr

# The dimensions and values of each variable.
Variables = dict[str, tuple[Sequence[str], Array]]


def with_errors(
    compute: Callable[[ResponseDensity], Variables],
    densities: Sequence[ResponseDensity],
    coords: Mapping[str, Any],
    exact: Variables | None = None,
) -> "xr.Dataset":
    """A Dataset of what `compute` gives for the first density, and as NAME_error how far the others stray from it."""
    import xarray as xr

    central, *replicas = (compute(density) for density in track(densities, "summarising"))
    variables = dict(central)
    if replicas:
        for name, (dims, values) in central.items():
            variables[f"{name}_error"] = dims, bootstrap.error(values, [replica[name][1] for replica in replicas])
    variables |= exact or {}
    return xr.Dataset({free_name(name, coords): variable for name, variable in variables.items()}, coords)
