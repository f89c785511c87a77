"""Libraries that are slow to import, and that a fit of plain arrays never needs. Each is imported on first use."""

from collections.abc import Callable
from importlib import import_module
from typing import TYPE_CHECKING, Any

__all__ = ["da", "dask", "pd", "xr"]


class _Module:
    def __init__(self, name: str) -> None:
        self._name = name

    def __getattr__(self, attribute: str) -> Any:
        return getattr(import_module(self._name), attribute)

    def __reduce__(self) -> tuple[Callable[..., Any], tuple[str]]:
        # dask sends a nested function to its workers together with the globals that it names.
        return import_module, (self._name,)


if TYPE_CHECKING:
    import dask
    import dask.array as da
    import pandas as pd
    import xarray as xr
else:
    dask, da, pd, xr = map(_Module, ["dask", "dask.array", "pandas", "xarray"])
