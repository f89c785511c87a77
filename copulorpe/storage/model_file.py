"""Model files: a tree of the records in `schema/`, as JSON beside NetCDF arrays. No pickle is involved."""

import io
import json
import math
import os
import zlib
from array import array
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np

from copulorpe.deferred import xr
from copulorpe.errors import InputError
from copulorpe.numerics.arrays import Array
from copulorpe.storage.display import as_html
from copulorpe.storage.files import atomic_path
from copulorpe.storage.migration import migrated
from copulorpe.storage.records import from_record, to_record
from copulorpe.storage.schema import FORMAT, FORMAT_VERSION
from copulorpe.storage.seal import fault_of, is_hdf5, seal_of

# In bytes. The largest tensor that a fit allows is far smaller.
_LARGEST_FILE = 1 << 32


class Model:
    """A fitted object that can be written to a file."""

    @property
    def settings(self) -> dict[str, Any]:
        """What was chosen, as text and numbers. Grids and the model file have these as attributes."""
        return {}

    def _repr_html_(self) -> str:
        return as_html(repr(self))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model, atomically, as a NetCDF file that `copulorpe.load` and xarray open.

        Parameters
        ----------
        path : str or path
            The file to write, such as ``"model.nc"``. Its folder must exist.

        Raises
        ------
        OSError
            If the disk is full. An older file of that name is then left as it was.
        """
        if Path(path).is_dir():
            raise InputError(f"cannot save to {path}: it is a folder; give a file's name, such as model.nc")
        # Arrays of one field name lie end to end: HDF5 is slow with the thousands of variables of a vine.
        pools: dict[str, array] = {}
        tree = json.dumps(_encode(self, "model", pools), allow_nan=False)
        arrays = {name: np.asarray(pool) for name, pool in pools.items()}
        attrs = {
            **self.settings,
            "format": FORMAT,
            "format_version": FORMAT_VERSION,
            "model": type(self).__name__,
            "summary": repr(self),
            "tree": tree,
            "checksum": _checksum(tree, arrays),
        }
        dataset = xr.Dataset({name: (f"{name}_index", values) for name, values in arrays.items()}, attrs=attrs)
        content = _as_netcdf(dataset)
        with atomic_path(path) as scratch:
            scratch.write_bytes(content + seal_of(content))


def _as_netcdf(dataset: "xr.Dataset") -> bytes:
    """The file is made in memory, since a write that fails inside HDF5 can crash the interpreter."""
    buffer = io.BytesIO()
    # Not `to_netcdf`, which imports dask.distributed to choose a lock that a buffer does not need.
    with closing(xr.backends.H5NetCDFStore.open(buffer, "w", lock=False)) as store:
        dataset.dump_to_store(store)
    return buffer.getvalue()


def _open_netcdf(path: str | os.PathLike[str]) -> "xr.Dataset":
    if not Path(path).is_file():
        raise InputError(f"there is no model file at {path}; check the path")
    foreign = f"{path} is not a copulorpe model, or is cut short or damaged; give a whole file written by save()"
    with open(path, "rb") as file:
        # Only the start is read at first, since a table that was given by mistake may be huge.
        if not is_hdf5(file.read(8)) or Path(path).stat().st_size > _LARGEST_FILE:
            raise InputError(foreign)
        file.seek(0)
        raw = file.read()
    if fault := fault_of(raw):
        raise InputError(f"{path} is {fault}; copy or save it again")
    try:
        return xr.load_dataset(io.BytesIO(raw), engine="h5netcdf", decode_cf=False, phony_dims="access")
    except Exception as error:  # A damaged file makes each library fail in its own way.
        raise InputError(foreign) from error


def read_model(path: str | os.PathLike[str]) -> Any:
    """Rebuild a saved model. The modules that define its classes must have been imported."""
    dataset = _open_netcdf(path)
    if str(dataset.attrs.get("format")) != FORMAT:
        raise InputError(f"{path} is NetCDF but not a copulorpe model; give a file written by save()")
    version = dataset.attrs.get("format_version")
    if not isinstance(version, int | np.integer) or version < 1:
        raise InputError(f"{path} is damaged: it has no format version; copy or save it again")
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, newer than this release's {FORMAT_VERSION}; upgrade copulorpe"
        )
    tree = str(dataset.attrs.get("tree"))
    arrays = {str(name): variable.to_numpy() for name, variable in dataset.data_vars.items()}
    if dataset.attrs.get("checksum") != _checksum(tree, arrays):
        raise InputError(f"{path} is damaged: its checksum does not match; copy or save it again")
    return _decode(json.loads(tree), arrays, int(version))


def _checksum(tree: str, arrays: dict[str, Array]) -> str:
    total = zlib.crc32(tree.encode())
    for name in sorted(arrays):
        total = zlib.crc32(arrays[name].astype("<f8").tobytes(), total)
    return f"crc32:{total:08x}"


def _encode(value: Any, field: str, pools: dict[str, array]) -> Any:
    if isinstance(value, np.generic) and value.dtype.kind in "biufU":
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return {"float": repr(value)}
    if value is None or isinstance(value, int | float | str):
        return value
    if isinstance(value, np.ndarray):
        kind = value.dtype.kind
        if kind not in "biuf" or (kind in "iu" and (value.astype(float).astype(value.dtype) != value).any()):
            raise TypeError(f"the {value.dtype} array {field!r} cannot be saved as doubles; hold it in a tuple")
        pool = pools.setdefault(field, array("d"))
        pool.frombytes(value.astype(float).tobytes())
        return {"array": field, "start": len(pool) - value.size, "shape": value.shape, "dtype": value.dtype.name}
    if isinstance(value, tuple | list):
        return [_encode(item, field, pools) for item in value]
    if isinstance(value, dict) and all(isinstance(key, str) for key in value):
        return {"dict": {key: _encode(item, field, pools) for key, item in value.items()}}
    name, fields = to_record(value)
    return {"record": name, "fields": {key: _encode(item, key, pools) for key, item in fields.items()}}


def _decode(node: Any, arrays: dict[str, Array], version: int) -> Any:
    match node:
        case list():
            return tuple(_decode(item, arrays, version) for item in node)
        case {"float": text}:
            return float(text)
        case {"array": name, "start": start, "shape": shape, "dtype": dtype}:
            return arrays[name][start : start + math.prod(shape)].reshape(shape).astype(dtype)
        case {"dict": items}:
            return {key: _decode(item, arrays, version) for key, item in items.items()}
        case {"record": name, "fields": fields} | {"class": name, "fields": fields}:  # Format 1 said "class".
            return from_record(*migrated(name, _decode({"dict": fields}, arrays, version), version))
    return node
