"""Type aliases for what users pass. They import no library of tables."""

import os
from collections.abc import Mapping, Sequence
from typing import Any, Literal, Protocol, TypeAlias

from numpy.typing import ArrayLike


class Frame(Protocol):
    """A data frame of pandas, dask, polars, pyarrow or another library that narwhals knows."""

    @property
    def columns(self) -> Any: ...


FilePath: TypeAlias = str | os.PathLike[str]
"""The name of a file or a folder."""

ColumnName: TypeAlias = str | int
"""A column's name. An integer stands for its digits."""

TableLike: TypeAlias = Frame | Mapping[Any, Any] | ArrayLike
"""A data frame, a Dataset, a mapping of names to columns, or an array with a row for each observation."""

PointsLike: TypeAlias = TableLike
"""Where to evaluate a model: a table with its columns, or an array with them along the last axis."""

GridPoints: TypeAlias = ArrayLike | Mapping[Any, ArrayLike]
"""A number of points or their coordinates: for all axes of a grid, or for each column."""

Chunks: TypeAlias = int | Literal["auto"] | Sequence[int] | Mapping[Any, int]
"""The size of dask's chunks: along all axes of a grid, or along each."""
