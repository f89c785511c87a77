"""Student mixtures as a candidate for a table's copula."""

from dataclasses import dataclass

from copulorpe.copula.candidate import Candidate, Cost, Leader, Trial
from copulorpe.copula.cube.density import CubeDensity
from copulorpe.copula.mixture.search import Pool, first_pool, grown
from copulorpe.copula.problem import Problem
from copulorpe.numerics.arrays import Array

# With fewer rows, too few can be held out to show that mixtures are better than a pair's tensor.
_LEAST_ROWS = 200
# A pair goes beyond its tensor only if it has so many nats a row of dependence, or so many more than a Gaussian sees.
_STRONG_PAIR = 0.7
_INTRICATE_PAIR = 0.2
# The held-out rows have chosen the mixtures' shares, which flatters their scores by about so many nats in all.
_OPTIMISM = 1.5


@dataclass(frozen=True, eq=False)
class _PoolTrial(Trial):
    """Mixtures that were fitted to all rows but the first few of the sample."""

    pool: Pool
    is_grown: bool = False

    cost = Cost.SIMULATED

    @property
    def held(self) -> int:
        return len(self.pool.scores)

    def scores(self, count: int) -> Array:
        return self.pool.scores[:count] - _OPTIMISM / self.held

    def refined(self) -> Trial:
        return self if self.is_grown else _PoolTrial(grown(self.pool), is_grown=True)

    def finished(self) -> CubeDensity:
        return self.pool.finished()


def _may_pay(problem: Problem, leader: Leader | None) -> bool:
    if problem.dimension > 2 or leader is None:
        return True
    return (problem.size >= _LEAST_ROWS and not _is_plain(problem, leader.gain)) or leader.cost > Cost.EXACT


def _is_plain(problem: Problem, information: float) -> bool:
    """Whether a pair's dependence is weak, or is moderate and mostly Gaussian."""
    if information < _INTRICATE_PAIR:
        return True
    if information >= _STRONG_PAIR:
        return False
    return information - problem.gaussian_information < _INTRICATE_PAIR


def _attempt(problem: Problem) -> Trial:
    return _PoolTrial(first_pool(problem.sample))


MIXTURE = Candidate("mixture", _attempt, _may_pay)
