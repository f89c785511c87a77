"""A fitted joint density."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from copulorpe.copula.chain import Chain
from copulorpe.copula.model import Copula
from copulorpe.copula.multivariate import Multivariate
from copulorpe.errors import check_count
from copulorpe.execution.rows import BLOCK_ROWS, ship
from copulorpe.execution.threads import serial_blas, thread_map
from copulorpe.frames.labelled import as_dataset
from copulorpe.joint.conditional import Conditional, conditional
from copulorpe.marginal.model import Marginal
from copulorpe.numerics.arrays import Array
from copulorpe.numerics.random import generator
from copulorpe.storage.model_file import stored
from copulorpe.variables.known import Known, Region

_MARGINALS_SHOWN = 8
_CHUNK_VALUES = 1 << 21


@stored("joint_density", marginals="_marginals")
@dataclass(frozen=True, eq=False, repr=False)
class JointDensity(Multivariate):
    """The product of the `marginals` and of the `copula` density at their CDFs. `fit` makes one.

    Along a column whose value is an atom, `pdf` is a probability and not a density.
    """

    _marginals: tuple[Marginal, ...]
    copula: Copula

    @property
    def marginals(self) -> dict[str, Marginal]:
        return dict(zip(self.names, self._marginals))

    @property
    def names(self) -> tuple[str, ...]:  # type: ignore[override]
        return self.copula.names

    @property
    def units(self) -> tuple[str, ...]:
        return tuple(marginal.units for marginal in self._marginals)

    @property
    def settings(self) -> dict[str, Any]:
        """The copula's settings, and each marginal's as a list in the order of the columns."""
        each = [marginal.settings for marginal in self._marginals]
        return {
            "columns": list(self.names),
            **{f"marginal_{key}": [settings[key] for settings in each] for key in each[0]},
            **{f"copula_{key}": value for key, value in self.copula.settings.items()},
        }

    def __repr__(self) -> str:
        lines = [f"Joint density of {self.dimension} column(s), from {self._marginals[0].size:,.0f} effective rows"]
        for marginal in self._marginals[:_MARGINALS_SHOWN]:
            lines.append(f"{marginal.name} on [{marginal.support[0]:g}, {marginal.support[1]:g}]")
            lines += [f"  {line}" for line in marginal.describe()]
        if self.dimension > _MARGINALS_SHOWN:
            lines.append(f"and {self.dimension - _MARGINALS_SHOWN} more in `marginals`")
        if self.dimension > 1:
            lines += [f"copula ({self.copula.structure})", *(f"  {line}" for line in self.copula.describe())]
        return "\n  ".join(lines)

    def sample(self, n: int, *, rng: Any = None, chunks: int | str | None = None) -> Any:
        """Draw n rows, as a Dataset with a variable for each column. `rng` is a seed or a NumPy Generator.

        With `chunks`, a number of rows or "auto", the Dataset is lazy and each chunk is drawn when needed.
        """
        count, rng = check_count(n), generator(rng)
        if chunks is None or not count:
            sizes = np.diff(np.linspace(0, count, 2 + count // BLOCK_ROWS).astype(int)).tolist()
            blocks = thread_map(lambda job: self._rows(*job), list(zip(sizes, _seeds(rng, len(sizes)))), "sampling")
            return as_dataset(dict(zip(self.names, np.concatenate(list(blocks), axis=1))), self.units)
        import dask.array as da

        rows = _CHUNK_VALUES // self.dimension if chunks == "auto" else check_count(chunks, "chunks", 1)
        sizes = [min(rows, count - first) for first in range(0, count, rows)]
        jobs = da.from_array(np.column_stack([sizes, _seeds(rng, len(sizes))]), chunks=(1, 2))
        layout = {"new_axes": {"c": self.dimension}, "adjust_chunks": {"r": tuple(sizes)}, "concatenate": True}
        values = da.blockwise(_lazy_rows, "cr", ship(self._rows), None, jobs, "rj", meta=np.empty((0, 0)), **layout)
        return as_dataset({name: values[k] for k, name in enumerate(self.names)}, self.units)

    def subset(self, columns: Sequence[str]) -> "JointDensity":
        """The density of some columns, with the others integrated out."""
        kept = self.positions(columns)
        return JointDensity(tuple(self._marginals[k] for k in kept), self.copula.subset([self.names[k] for k in kept]))

    def conditional(self, given: Any, *, columns: Sequence[str] | None = None) -> Conditional:
        """The distribution of `columns`, by default all others, given `{column: value}`. Nothing is refitted.

        The values may be arrays, or `given` a whole table: then there is a distribution for each row.
        """
        return conditional(self, given, columns)

    def _rows(self, count: int, seed: int) -> Array:
        u = self.copula.draw(count, np.random.default_rng(seed))
        return np.array([marginal.quantile(level) for marginal, level in zip(self._marginals, u)])

    def to_unit(self, column: int, x: Array) -> tuple[Array, Known]:
        return self._marginals[column].log_density_and_place(x)

    def from_unit(self, column: int, u: Array) -> Array:
        return self._marginals[column].quantile(u)

    def grid_axis(self, column: int, size: int) -> Array:
        return self._marginals[column].grid_axis(size)

    def log_mean(self, region: Region, tolerance: float) -> tuple[Array, Array]:
        return self.copula.log_mean(region, tolerance)

    def chain(self, preferences: Sequence[int]) -> Chain:
        return self.copula.chain(preferences)


def _seeds(rng: np.random.Generator, count: int) -> list[int]:
    return rng.integers(2**63, size=count).tolist()


def _lazy_rows(rows: Any, job: Array) -> Array:
    with serial_blas():
        return rows(*job[0].tolist())
