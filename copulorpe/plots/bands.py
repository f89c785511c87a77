"""Reading a result of `marginal_band`."""

from typing import Any

from copulorpe.errors import InputError
from copulorpe.numerics.arrays import Array
from copulorpe.plots import style


def band_of(band: Any, lower: str, upper: str) -> tuple[Array, Array, Array, str]:
    """The places along the band's variables of these names, their values, and a label."""
    # A column may itself be called "lower"; the band's variable then has an underscore after its name.
    found = {str(name).rstrip("_"): values for name, values in getattr(band, "data_vars", {}).items()}
    if lower not in found or found[lower].ndim != 1:
        raise InputError(f"the band has no {lower!r} along one dimension; give a result of marginal_band")
    label = f"{style.percents([band.attrs['level']])} band" if "level" in band.attrs else "Band"
    return band[found[lower].dims[0]].to_numpy(), found[lower].to_numpy(), found[upper].to_numpy(), label
