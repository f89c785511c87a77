"""What every candidate is given: the rows on the unit cube, the kind of each axis, and what the user asked for."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import ndtri

from copulorpe.copula.cube.density import CubeDensity
from copulorpe.copula.rows import CubeRows, cube_rows
from copulorpe.copula.ties import Atom, find_atoms, find_ties
from copulorpe.execution.rows import Block, Rows
from copulorpe.numerics.arrays import Array
from copulorpe.smoothing.options import Smoothing
from copulorpe.variables.axes import Axis, Line
from copulorpe.variables.known import Intervals

# A table is large if it has this many times the rows of its pilot.
_LARGE = 4
# A rough correlation takes about so many rows.
_GLANCE_ROWS = 4096


@dataclass(frozen=True, eq=False)
class Request:
    """How a copula is to be fitted.

    Attributes
    ----------
    start : str, None or CubeDensity
        The start of a tensor, or of a vine's pairs: "auto", None for plain LOrPE, a family's name, or an earlier fit.
    structure : str
        "auto" if the data are to decide, and else a candidate's name.
    truncation : int or None
        The most trees that a vine may have.
    options : Smoothing
        The smoother of a tensor or a vine.
    earlier : CubeDensity or None
        An earlier fit that had factors, whose start is to be corrected again.
    like : CubeDensity or None
        An earlier fit whose structures are to be fitted afresh, in the same shares, as the bootstrap does.
    allows_wrappers : bool
        Whether the user left the result free to be something other than a bare tensor or vine.
    """

    start: str | CubeDensity | None
    structure: str
    truncation: int | None
    options: Smoothing
    earlier: CubeDensity | None = None
    like: CubeDensity | None = None
    allows_wrappers: bool = False

    @property
    def has_start_or_smoother(self) -> bool:
        """Whether the user chose a start or a smoother, which only the tensor and the vine can honour."""
        return self.start != "auto" or self.options != Smoothing()


@dataclass(frozen=True, eq=False)
class Problem:
    """A table on the unit cube. Each value is a point, or an interval if it is tied, censored or missing.

    The rows come in several forms:

    ==============  ====================  ============  ==========================================
    Name            Which rows            Units         Gaps and censored values
    ==============  ====================  ============  ==========================================
    `rows`          all                   levels        intervals
    `placed_rows`   all                   levels        imputed points
    `pilot`         the pilot             levels        intervals
    `placed_pilot`  the pilot             levels        imputed points
    `values`        the pilot             the data's    NaN, or the limit
    `sample`        the pilot, shuffled   both          intervals in `boxes`, imputed in `points`
    ==============  ====================  ============  ==========================================

    Attributes
    ----------
    rows : Rows
        Every row, for passes.
    pilot : Block
        A sample of the rows, in memory. It has them all unless the table is long.
    values : Block
        The pilot's values in their own units.
    size : float
        The effective number of rows.
    pilot_share : float
        The share of the rows that are in the pilot.
    placer : callable or None
        If gaps or censored values are common, this puts those of a block at likely points of their intervals.
    """

    names: tuple[str, ...]
    axes: tuple[Axis, ...]
    request: Request
    rows: Rows
    pilot: Block
    values: Block
    size: float
    pilot_share: float
    placer: Callable[[Block], Block] | None = None

    @property
    def dimension(self) -> int:
        return len(self.names)

    @property
    def is_large(self) -> bool:
        """Whether passes over all the rows take so long that a candidate should first earn them on the pilot."""
        return _LARGE * self.pilot_share < 1 and self.request.structure == "auto"

    @cached_property
    def on_pilot(self) -> "Problem":
        """The same problem with no rows but the pilot's."""
        if self.pilot_share == 1:
            return self
        smaller = replace(self, rows=Rows([self.pilot]), size=self.size * self.pilot_share, pilot_share=1.0)
        # Both have the same sample, which is slow to make.
        vars(smaller)["sample"] = self.sample
        return smaller

    @cached_property
    def placed_rows(self) -> Rows:
        """The rows, with points in place of their gaps and censored values."""
        return self.rows.map(self.placer) if self.placer else self.rows

    @cached_property
    def placed_pilot(self) -> Block:
        return self.placer(self.pilot) if self.placer else self.pilot

    @cached_property
    def sample(self) -> CubeRows:
        """The pilot in a random order. Candidates are scored on its first rows."""
        return cube_rows(self.names, self.axes, self.values, self.pilot, self.placed_pilot)

    @cached_property
    def ties(self) -> list[Array]:
        """For each column, the stretches that its repeated values fill, as (ties, 2)."""
        weights = self.pilot.weights_or_ones
        return [
            find_ties(known.low, known.high, weights) if isinstance(known, Intervals) else np.zeros((0, 2))
            for known in self.pilot.columns
        ]

    @cached_property
    def atoms(self) -> list[Atom]:
        """The atoms of the ordered columns."""
        return [
            atom
            for column, (known, axis) in enumerate(zip(self.pilot.columns, self.axes))
            if isinstance(known, Intervals) and isinstance(axis, Line)
            for atom in find_atoms(column, known)
        ]

    @cached_property
    def gaussian_information(self) -> float:
        """About what a Gaussian copula would gain over independence, in nats a row."""
        step = 1 + len(self.pilot) // _GLANCE_ROWS
        scores = ndtri(np.array([known.middle[::step] for known in self.placed_pilot.columns]).clip(1e-9, 1 - 1e-9))
        covariance = np.cov(scores) + 1e-9 * np.eye(self.dimension)
        return float(np.log(covariance.diagonal()).sum() - np.linalg.slogdet(covariance).logabsdet) / 2

    @cached_property
    def mean_widths(self) -> list[float]:
        """The mean width of each column's intervals."""
        return _mean_widths(self.pilot)

    @cached_property
    def mean_tie_widths(self) -> list[float]:
        """The same, once gaps and censored values are placed."""
        return _mean_widths(self.placed_pilot)


def _mean_widths(block: Block) -> list[float]:
    return [float(np.mean(known.high - known.low)) if isinstance(known, Intervals) else 0.0 for known in block.columns]
