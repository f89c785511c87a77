"""Opening saved models."""

import importlib
import os
from typing import Any

from copulorpe.storage.model_file import read_model

# Importing these registers every class that a model file can hold.
_HOMES = ("johnson", "joint.fitting", "response")


def load(path: str | os.PathLike[str]) -> Any:
    """Open a file written by a model's `save`. It holds only numbers and text, so nothing in it is run."""
    for home in _HOMES:
        importlib.import_module(f"copulorpe.{home}")
    return read_model(path)
