"""Writing the formats that keep a grid's dimensions: NetCDF and Zarr."""

import json
import re
import warnings
from collections.abc import Mapping, Sequence
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from copulorpe.errors import require
from copulorpe.execution.progress import track_dask
from copulorpe.frames.columns import is_lazy
from copulorpe.frames.labelled import free_name
from copulorpe.io.dtypes import as_text
from copulorpe.io.row_writing import computed_regions
from copulorpe.io.stores import TRUE_NAMES
from copulorpe.storage.files import PatientFile

# How xarray marks objects as text. Else it loads a lazy column whole, to learn its type.
_TEXT = np.dtype(object, metadata={"element_type": str})


def write_netcdf(data: xr.Dataset, path: Path) -> None:
    with PatientFile(path) as file:
        try:
            _write_netcdf(data, file)
        finally:
            file.check()


def _write_netcdf(data: xr.Dataset, file: PatientFile) -> None:
    # It puts lazy arrays aside. They are written from here, since HDF5 lets only one process have a file open.
    writer = xr.backends.common.ArrayWriter()
    with closing(xr.backends.H5NetCDFStore.open(file, mode="w", lock=False)) as store:
        _storable(data).dump_to_store(store, writer=writer)
        for chunks in dict.fromkeys(source.chunks for source in writer.sources):
            sources, targets = zip(*(pair for pair in zip(writer.sources, writer.targets) if pair[0].chunks == chunks))
            for region, parts in computed_regions(partial(_cut, sources), chunks, len(sources)):
                for target, part in zip(targets, parts):
                    target[region] = part
                file.check()


def _cut(arrays: Sequence[Any], region: tuple[slice, ...]) -> list[Any]:
    return [array[region] for array in arrays]


def write_zarr(data: xr.Dataset, path: Path) -> None:
    require("zarr", "zarr", "writing Zarr")
    data = _storable(data)
    # Zarr's chunks are all of one size, and two tasks must not write to the same one.
    data = data.chunk({dim: max(*steps, 1) for dim, steps in data.chunksizes.items()}) if data.chunksizes else data
    with warnings.catch_warnings(), track_dask("writing"):
        # Consolidated metadata spare xarray's readers a warning, at the price of one here.
        warnings.filterwarnings("ignore", "Consolidated metadata")
        data.to_zarr(path, mode="w-")


def _storable(data: xr.Dataset) -> xr.Dataset:
    """The same data under names and attributes that both formats accept."""
    names = list(dict.fromkeys(map(str, [*data.variables, *data.dims])))
    stored: dict[Any, str] = {}
    for name in names:
        safe = re.sub(r"^__+", "x_", re.sub(r"[/\\:*?\"<>|\x00-\x1f\x7f]|^\W|[\s.]$|^$|\.(?=json$)", "_", name))
        # The names of coordinates are listed in an attribute, with spaces between them.
        safe = re.sub(r"\s", "_", safe) if name in data.coords and name not in data.dims else safe
        stored[name] = name if safe == name else free_name(safe, [*names, *stored.values()])
    variables = {}
    for key, variable in data.variables.items():
        values, attrs = variable.data, ({} if stored[key] == key else {"long_name": key}) | variable.attrs
        if values.dtype.kind == "O":
            meta = np.empty((0,) * values.ndim, _TEXT)
            values = values.map_blocks(_as_strings, meta=meta) if is_lazy(values) else _as_strings(values)
        variables[stored[key]] = ([stored[str(dim)] for dim in variable.dims], values, _storable_attrs(attrs))
    attrs = _storable_attrs({**data.attrs, TRUE_NAMES: {safe: name for name, safe in stored.items()}})
    return xr.Dataset(variables, attrs=attrs).set_coords([stored[key] for key in data.coords])


def _as_strings(values: Any) -> Any:
    return as_text(values, gap="").astype(_TEXT)


def _storable_attrs(attrs: Mapping[Any, Any]) -> dict[Any, Any]:
    def storable(value: Any) -> Any:
        value = value.tolist() if isinstance(value, np.ndarray | np.generic) else value
        items = value if isinstance(value, list | tuple) and value else [value]
        if isinstance(value, str) or all(type(item) in (int, float) for item in items):
            return value
        return json.dumps(value, default=str)

    return {str(key): storable(value) for key, value in attrs.items()}
