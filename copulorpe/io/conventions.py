"""What a NetCDF, HDF5 or Zarr file says of its own values, by the CF conventions: gaps, packing and times."""

from contextlib import suppress
from typing import Any

import numpy as np
import xarray as xr

from copulorpe.deferred import dask

_LIMITS = ("valid_range", "valid_min", "valid_max")
# What the NetCDF library leaves in cells that were never written. Bytes have no such value.
_DEFAULT_FILLS = {"f4": 9.969209968386869e36, "i2": 1 - 2**15, "i4": 1 - 2**31, "i8": 2 - 2**63}
_DEFAULT_FILLS |= {"f8": 9.969209968386869e36, "u2": 2**16 - 1, "u4": 2**32 - 1, "u8": 2**64 - 2}


def masked(raw: xr.Variable, is_netcdf: bool) -> xr.Variable:
    """NaN for values outside the valid range, and for NetCDF's default fill value. xarray leaves both in."""
    if raw.dtype.kind not in "iuf":
        return raw
    values, attrs = raw.data, {key: value for key, value in raw.attrs.items() if key not in _LIMITS}
    fill = _DEFAULT_FILLS.get(raw.dtype.str[1:]) if is_netcdf and "_FillValue" not in attrs else None
    faults = [] if fill is None else [values == raw.dtype.type(fill)]
    if raw.dtype.kind == "i" and attrs.pop("_Unsigned", None) == "true":
        values = values.astype(f"u{raw.dtype.itemsize}")
        attrs |= {"_FillValue": np.array(attrs["_FillValue"]).astype(values.dtype)} if "_FillValue" in attrs else {}
    limits = raw.attrs.get("valid_range", [raw.attrs.get(key) for key in _LIMITS[1:]])
    for limit, is_beyond in zip(map(np.asarray, limits), (np.less, np.greater)):
        if limit.dtype.kind == "f" and values.dtype.kind != "f":  # Such a limit is for the unpacked values.
            faults.append(is_beyond(values * attrs.get("scale_factor", 1) + attrs.get("add_offset", 0), limit))
        elif limit.dtype.kind in "iuf":
            faults.append(is_beyond(values, limit.astype(values.dtype) if limit.dtype in (raw.dtype, float) else limit))
    # Integers stay integers unless they have a gap, which takes a pass over lazy ones to learn.
    if faults and (raw.dtype.kind == "f" or np.any(sum(faults))):
        values = np.where(sum(faults), np.nan, values)
    return xr.Variable(raw.dims, values, attrs)


def decoded(raw: xr.Variable) -> xr.Variable:
    """Gaps, unpacked values, dates and durations. Times in a calendar or unit that NumPy lacks stay numbers."""
    table = xr.Dataset({"column": raw})
    units: list[Any] = ["ns", "s"]  # Nanoseconds reach only from 1678 to 2262.
    if raw.chunks and " since " in str(raw.attrs.get("units")):
        # xarray tries only the first and last of lazy times, so each chunk is asked which unit it needs.
        asked = [dask.delayed(_time_unit)(part, raw.dims, raw.attrs) for part in raw.data.to_delayed().ravel()]
        needed = set(dask.compute(*asked)) - {"ns"}
        if needed:  # The other chunks may have fractions of a second.
            units = [] if None in needed else ["us"]
    options: Any = {"decode_coords": False, "decode_timedelta": xr.coders.CFTimedeltaCoder(decode_via_units=False)}
    for unit in units:
        with suppress(ValueError, OverflowError):
            times = xr.coders.CFDatetimeCoder(use_cftime=False, time_unit=unit)
            column = xr.decode_cf(table, decode_times=times, **options).variables["column"]
            return xr.Variable(column.dims, column.data, column.attrs)
    return xr.decode_cf(table, decode_times=False, decode_coords=False).variables["column"].drop_encoding()


def _time_unit(values: Any, dims: Any, attrs: Any) -> str | None:
    dtype = decoded(xr.Variable(dims, values, attrs)).dtype
    return np.datetime_data(dtype)[0] if dtype.kind == "M" else None
