"""Writing a file so that a failure never leaves half of it, or damages an older one."""

import io
import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from copulorpe.errors import InputError


@contextmanager
def atomic_path(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a scratch path of the same name, and move it to `path` if the block succeeds."""
    target = Path(path)
    if not target.parent.is_dir():
        raise InputError(f"cannot write {target}: the folder {target.parent} does not exist; create it first")
    folder = Path(tempfile.mkdtemp(prefix=".copulorpe-", dir=target.parent))
    old = folder / ("old" if target.name != "old" else "older")
    try:
        yield folder / target.name
        if (folder / target.name).is_file():
            _flush(folder / target.name)
        if target.is_dir() and (folder / target.name).is_dir():  # A folder cannot be renamed over another.
            target.rename(old)
        os.replace(folder / target.name, target)
    finally:
        if old.exists() and not target.exists():
            old.rename(target)
        shutil.rmtree(folder, ignore_errors=True)


def _flush(path: Path) -> None:
    """Wait for the disk. Else a power cut could leave an empty file, and some disks would not yet say they are full."""
    with path.open("rb+") as file:
        os.fsync(file.fileno())


class PatientFile(io.FileIO):
    """A new file that keeps the error of a failed write until `check`, since one inside HDF5 can crash Python."""

    def __init__(self, path: Path) -> None:
        super().__init__(path, "w+")
        self._error: OSError | None = None

    def write(self, data: Any) -> int:
        rest = memoryview(data).cast("B")
        size = len(rest)
        try:
            while rest and self._error is None:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self._error = error
        return size

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self._error = self._error or error
            return self.tell()

    def check(self) -> None:
        if self._error is not None:
            raise self._error
