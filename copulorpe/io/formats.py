"""Telling a table's format: by its content when reading, by its name when writing."""

from pathlib import Path

from copulorpe.errors import InputError

PARQUET_SUFFIXES = (".parquet", ".parq", ".pq")

_SIGNATURES = {
    b"PAR1\x15": "parquet",
    b"\x89HDF": "netcdf",
    b"CDF\x01": "netcdf",
    b"CDF\x02": "netcdf",
    b"CDF\x05": "netcdf",
    b"\x93NUMPY": "npy",
    b"root\x00": "root",
    b"PK\x03\x04": "xlsx",
}
_BINARY_SUFFIXES = {
    **dict.fromkeys(PARQUET_SUFFIXES, "parquet"),
    **dict.fromkeys((".nc", ".nc4"), "netcdf"),
    ".npy": "npy",
    ".root": "root",
    ".xlsx": "xlsx",
}
_WRITTEN = {
    **dict.fromkeys((".csv", ".csv.gz", ".tsv", ".tsv.gz"), "text"),
    **dict.fromkeys(PARQUET_SUFFIXES, "parquet"),
    **dict.fromkeys((".nc", ".nc4"), "netcdf"),
    ".zarr": "zarr",
    ".xlsx": "xlsx",
}


def is_zarr_store(path: Path) -> bool:
    return any((path / marker).is_file() for marker in ("zarr.json", ".zgroup", ".zarray"))


def format_to_read(path: Path) -> str:
    if path.is_dir():
        return "zarr" if is_zarr_store(path) else "parquet"
    if str(path) != "-" and not path.exists():
        raise InputError(f"there is no file at {path}; check the path")
    if not path.is_file():  # A pipe can be read only once.
        return "text"
    with path.open("rb") as file:
        start = file.read(8)
    suffix = path.suffix.lower()
    if start.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path} is an old or password-protected Excel workbook; save it as plain .xlsx or CSV")
    if start.startswith(b"PK\x03\x04") and suffix in (".zip", ".npz", ".ods"):
        raise InputError(f"{path} is an archive; unpack it, or save the table as CSV, .npy or .xlsx")
    for signature, name in _SIGNATURES.items():
        if start.startswith(signature):
            return name
    return _BINARY_SUFFIXES.get(suffix, "text")


def format_to_write(path: Path) -> str:
    for suffix, name in _WRITTEN.items():
        if path.name.lower().endswith(suffix):
            return name
    raise InputError(f"cannot tell what format to write {path} in; end its name with one of {', '.join(_WRITTEN)}")
