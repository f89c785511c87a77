"""Telling a table's format: by its content when reading, by its name when writing."""

from pathlib import Path

from copulorpe.errors import InputError

ARROW_STREAM = b"\xff\xff\xff\xff"

_SIGNATURES = {
    "parquet": (b"PAR1\x15",),
    "feather": (b"ARROW1", b"FEA1", ARROW_STREAM),
    "netcdf": (b"\x89HDF", b"CDF\x01", b"CDF\x02", b"CDF\x05"),
    "npy": (b"\x93NUMPY",),
    "root": (b"root\x00",),
    "xlsx": (b"PK\x03\x04",),
}
_WRITTEN = {
    "text": (".csv", ".csv.gz", ".tsv", ".tsv.gz"),
    "parquet": (".parquet", ".parq", ".pq"),
    "feather": (".feather", ".arrow"),
    "netcdf": (".nc", ".nc4"),
    "zarr": (".zarr",),
    "xlsx": (".xlsx",),
}
# A file with no signature goes by its name, so that a damaged one is reported as what it should be.
_SUFFIXES = {**_WRITTEN, "netcdf": (".nc", ".nc4", ".h5", ".hdf5"), "npy": (".npy",), "root": (".root",)}


def is_zarr_store(path: Path) -> bool:
    return any((path / marker).is_file() for marker in ("zarr.json", ".zgroup", ".zarray"))


def is_parquet(path: Path) -> bool:
    return path.is_file() and (path.suffix.lower() in _WRITTEN["parquet"] or first_bytes(path).startswith(b"PAR1"))


def first_bytes(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(8)


def format_to_read(path: Path) -> str:
    if path.is_dir():
        return "zarr" if is_zarr_store(path) else "parquet"
    if str(path) != "-" and not path.exists():
        raise InputError(f"there is no file at {path}; check the path")
    if not path.is_file():  # A pipe can be read only once.
        return "text"
    start, suffix = first_bytes(path), path.suffix.lower()
    if start.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path} is an old or password-protected Excel workbook; save it as plain .xlsx or CSV")
    if start.startswith(b"PK\x03\x04") and suffix in (".zip", ".npz", ".ods"):
        raise InputError(f"{path} is an archive; unpack it, or save the table as CSV, .npy or .xlsx")
    signed = [kind for kind, signatures in _SIGNATURES.items() if start.startswith(signatures)]
    return [*signed, *(kind for kind, suffixes in _SUFFIXES.items() if suffix in suffixes), "text"][0]


def format_to_write(path: Path) -> str:
    """The format that a name asks for. A folder may be replaced only by a Zarr store, if it is one or is empty."""
    kind = next((kind for kind, suffixes in _WRITTEN.items() if path.name.lower().endswith(suffixes)), None)
    if kind is None:
        known = ", ".join(suffix for suffixes in _WRITTEN.values() for suffix in suffixes)
        raise InputError(f"cannot tell what format to write {path} in; end its name with one of {known}")
    if path.is_dir() and not (kind == "zarr" and (is_zarr_store(path) or not any(path.iterdir()))):
        raise InputError(f"{path} is a folder with other things in it; choose another name")
    return kind
