"""Refusing a bad output path before the long work, and writing pictures whole or not at all."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from copulorpe.errors import InputError
from copulorpe.storage.files import atomic_path

Name = str | os.PathLike[str] | None

_PICTURES = (".png", ".pdf", ".svg", ".eps", ".jpg", ".jpeg", ".tif", ".tiff", ".webp")


def check_outputs(
    inputs: Iterable[Name], *, model: Name = None, table: Name = None, picture: Name = None, other: Name = None
) -> None:
    """Raise unless each output can be written, and harms no input. None is no file."""
    from copulorpe.io.formats import format_to_write
    from copulorpe.io.tables import matching_files

    table = None if str(table) == "-" else table
    if model is not None and Path(model).suffix.lower() not in (".nc", ".nc4"):
        raise InputError(f"a model is a NetCDF file, so cannot be called {model}; end its name with .nc")
    if picture is not None and Path(picture).suffix.lower() not in _PICTURES:
        raise InputError(f"cannot tell what format to draw {picture} in; end its name with {', '.join(_PICTURES)}")
    sources = [file for name in inputs if name is not None for file in matching_files(name)]
    targets = [Path(name) for name in (model, table, picture, other) if name is not None]
    for k, target in enumerate(targets):
        if any(target.resolve() == other.resolve() for other in targets[:k]):
            raise InputError(f"two of the outputs would both be {target}; give each its own name")
        if any(_holds(source, target) or _holds(target, source) for source in sources):
            raise InputError(f"writing {target} would change the input; choose another place")
        if not target.parent.is_dir():
            raise InputError(f"cannot write {target}: the folder {target.parent} does not exist; create it first")
        if table is not None and target == Path(table):
            format_to_write(target)
        elif target.is_dir():
            raise InputError(f"{target} is a folder; name a file")
        if not os.access(target.parent, os.W_OK | os.X_OK) or (target.exists() and not os.access(target, os.W_OK)):
            raise InputError(f"no permission to write {target}; choose another place")


def save_picture(axes: Any, path: Path, dpi: int = 150) -> None:
    """Write and close the figure of what a plot returned."""
    import numpy as np
    from matplotlib import pyplot

    figure = np.ravel(axes)[0].figure
    pyplot.close(figure)
    with atomic_path(path) as scratch:
        figure.savefig(scratch, dpi=dpi)


def _holds(outer: Path, inner: Path) -> bool:
    """Whether `inner` is `outer` or lies in it, also by way of a link or of a file system blind to case."""
    inner = inner.resolve()
    return outer.exists() and any(place.exists() and place.samefile(outer) for place in (inner, *inner.parents))
