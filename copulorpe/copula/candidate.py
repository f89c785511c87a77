"""What a structure must offer in order to compete for a table's copula."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Protocol

import numpy as np

from copulorpe.copula.cube import regions
from copulorpe.copula.cube.density import CubeDensity
from copulorpe.copula.problem import Problem
from copulorpe.numerics.arrays import Array

# Where rows are boxes, each score is an integral, so no more rows than this are scored.
_MOST_INTEGRATED_ROWS = 2000


class Cost(IntEnum):
    """What a fit costs its user in every later call. A dearer one must prove that it is better."""

    # The margins, and the densities of rows like those that were fitted, have closed forms.
    EXACT = 0
    # The margins are set by simulation, but columns can be integrated out quickly.
    SIMULATED = 1
    # The density of an ordinary row takes many paths down a chain.
    WALKED = 2


class Trial(ABC):
    """A candidate's fit as it stands, with its scores and its `cost`."""

    cost: Cost

    @property
    @abstractmethod
    def held(self) -> int:
        """How many of the first rows of the problem's `sample` it can score as if it had not seen them."""

    @abstractmethod
    def scores(self, count: int) -> Array:
        """The log of the mean density over the box of each of the first `count` rows."""

    @property
    def gain(self) -> float:
        """The log-likelihood of new rows, in nats a row above independence."""
        return float(np.mean(self.scores(self.held)))

    def refined(self) -> "Trial":
        """A better fit that takes longer. It is asked for only if this one earns a share."""
        return self

    @abstractmethod
    def finished(self) -> CubeDensity:
        """The density to keep. It may now use the held-out rows too."""


@dataclass(frozen=True, eq=False)
class Fitted(Trial):
    """The trial of a density that has seen every row, and that knows its optimism.

    Attributes
    ----------
    optimism : float
        By how many nats the log-likelihood of its own rows exceeds that of new rows. By Akaike's rule, that is the
        number of parameters.
    refit : callable, optional
        Gives the refined trial.
    left_out_gain : float, optional
        The log-likelihood of all left-out rows, if that is known without scoring them.
    """

    problem: Problem
    density: CubeDensity
    optimism: float
    cost: Cost = Cost.SIMULATED
    refit: Callable[[], Trial] | None = None
    left_out_gain: float | None = None
    _scores: list[Array] = field(default_factory=list, init=False)

    @property
    def held(self) -> int:
        boxes = self.problem.sample.boxes
        return min(len(boxes), _MOST_INTEGRATED_ROWS) if (boxes.high > boxes.low).any() else len(boxes)

    def scores(self, count: int) -> Array:
        if not self._scores or len(self._scores[-1]) < count:
            region = regions.as_region(self.problem.sample.boxes[:count])
            self._scores.append(self.density.log_mean(region, np.inf).log_mean - self.optimism / self.problem.size)
        return self._scores[-1][:count]

    @property
    def gain(self) -> float:
        return super().gain if self.left_out_gain is None else self.left_out_gain / self.problem.size

    def refined(self) -> Trial:
        return self.refit() if self.refit else self

    def finished(self) -> CubeDensity:
        return self.density


class Leader(Protocol):
    """The best blend of the candidates that have been tried so far."""

    @property
    def gain(self) -> float:
        """The greatest `Trial.gain` among its parts."""

    @property
    def cost(self) -> Cost:
        """The greatest cost among its parts. A blend that misses rare events needs factors, so it is not exact."""


def _always(problem: Problem, leader: Leader | None) -> bool:
    return True


def _never(problem: Problem) -> None:
    return None


@dataclass(frozen=True)
class Candidate:
    """A structure that competes.

    Attributes
    ----------
    structure : str
        Its name, which is also the `structure` of its densities.
    attempt : callable
        Fits the problem.
    may_pay : callable
        Whether an attempt is worth its time, given the leader so far, if there is one. It is not asked of a structure
        that the user named.
    objection : callable
        Why it cannot serve this problem at all, in words, or None if it can.
    takes_smoother : bool
        Whether it honours a start and a smoother that the user chose. If not, it is left out when there is one.
    is_always_kept : bool
        Whether its fit stays in the model, for users to look at, even if it earns no share.
    sketch : callable
        If it was not worth an attempt, this may give a quick fit that stays in the model in the same way.
    """

    structure: str
    attempt: Callable[[Problem], Trial]
    may_pay: Callable[[Problem, Leader | None], bool] = _always
    objection: Callable[[Problem], str | None] = _never
    takes_smoother: bool = False
    is_always_kept: bool = False
    sketch: Callable[[Problem], CubeDensity | None] = _never
