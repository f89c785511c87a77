"""Reading a table for a saved model: its labels as the model knows them, and the other columns as they are stored."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from copulorpe.cli.models import Saved
from copulorpe.frames.columns import pick
from copulorpe.ingestion.coding import Coding
from copulorpe.ingestion.times import is_iso_text
from copulorpe.io.arrow import KEPT_ATTRS, SAVED_INDEX, whole_table
from copulorpe.io.cells import padded
from copulorpe.io.datasets import reading, row_dataset
from copulorpe.io.formats import format_to_write
from copulorpe.io.tables import read_table


@dataclass(frozen=True)
class Purpose:
    """What a command does with each column. It passes on the columns `kept`, or if None, all but the model's."""

    codings: Mapping[str, Coding]
    kept: Collection[str] | None
    writes_text: bool

    @classmethod
    def of(cls, saved: Saved, columns: Sequence[str] | None, keep: Collection[str], output: Any) -> "Purpose":
        """A column to `keep` that comes twice among the `columns` has a second use, such as the weights."""
        kept = None if columns is None else [name for name in keep if list(columns).count(name) == 1]
        writes_text = output is not None and (str(output) == "-" or format_to_write(Path(output)) == "text")
        return cls({name: saved.coding(name) for name in saved.names + saved.cut}, kept, writes_text)

    @property
    def needs_text(self) -> bool:
        """Whether `is_text` can be true. If not, a file of numbers can take the quick parser."""
        return self.kept is None or bool(self.kept) or not all(coding.is_numeric for coding in self.codings.values())

    def is_passed_on(self, name: str) -> bool:
        return name not in self.codings and (self.kept is None or name in self.kept)

    def is_text(self, name: str, cells: Any) -> bool:
        """Whether a column of a text file, which has these cells beside its gaps, is to stay as it is spelt."""
        if self.is_passed_on(name):
            return self.writes_text or bool(padded(cells).any())
        coding = self.codings.get(name, Coding())
        if coding.has_labels:
            return coding.dtype in ("object", "str", "string") and all(isinstance(x, str) for x in coding.labels)
        return bool(coding.zone or coding.text_form) and is_iso_text(pd.Series(cells.tolist(), dtype=object))


def read_arrow(path: Path, kind: str, columns: Sequence[str] | None, purpose: Purpose) -> Any:
    """A Parquet or Feather file, in which the columns that are passed on, and times with a zone, keep Arrow's types."""
    with reading(path):
        stored = whole_table(path, kind, columns and list(dict.fromkeys(columns)))
    names = list(dict.fromkeys(columns or [name for name in stored.column_names if not SAVED_INDEX.fullmatch(name)]))
    zoned = [name for name, coding in purpose.codings.items() if coding.zone]
    exact = [name for name in names if name in stored.column_names and (purpose.is_passed_on(name) or name in zoned)]
    if not exact:
        return read_table(path, columns=columns)
    others = [name for name in names if name not in exact]
    variables = dict(read_table(path, columns=others).variables) if others else {}
    values = {str(name): variable.data for name, variable in variables.items()}
    attrs = {str(name): variable.attrs for name, variable in variables.items()}
    for name in exact:
        metadata = stored.schema.field(name).metadata or {}
        values[name] = pd.arrays.ArrowExtensionArray(stored[name])
        attrs[name] = {key: metadata[key.encode()].decode() for key in KEPT_ATTRS if key.encode() in metadata}
    return row_dataset(dict(zip(names, pick(values, names))), attrs)
