"""Writing a file so that a failure never leaves half of it, or damages an older one."""

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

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
        if target.is_dir() and (folder / target.name).is_dir():  # A folder cannot be renamed over another.
            target.rename(old)
        os.replace(folder / target.name, target)
    finally:
        if old.exists() and not target.exists():
            old.rename(target)
        shutil.rmtree(folder, ignore_errors=True)
