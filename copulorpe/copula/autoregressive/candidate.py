"""A chain of regressions as a candidate for a table's copula.

It pays on wide tables, where mixtures run out of rows, and where a column is nearly a function of several others.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy.special import logsumexp

from copulorpe.copula.autoregressive.density import Autoregression, degrees_of, features_of
from copulorpe.copula.autoregressive.links import Link, Smooth, Stepped
from copulorpe.copula.candidate import Candidate, Cost, Leader, Trial
from copulorpe.copula.cube import regions
from copulorpe.copula.cube.average import Average
from copulorpe.copula.cube.density import CubeDensity
from copulorpe.copula.mixture.scales import Scale
from copulorpe.copula.problem import Problem
from copulorpe.copula.rows import CubeRows
from copulorpe.copula.stacking import stack
from copulorpe.copula.ties import LEAST_TIE
from copulorpe.execution.threads import serial_blas, thread_map
from copulorpe.networks.outcomes import Several
from copulorpe.networks.training import Examples, Training, train
from copulorpe.numerics.arrays import Array
from copulorpe.variables.axes import Categories, Line


@dataclass(frozen=True)
class ChainSettings:
    """The tuning of chains.

    Attributes
    ----------
    least_stepped, least_stepped_rows : int
        Sparse regressions are tried where so many columns, and most, have labels or few values, given so many rows.
    least_columns, least_rows : int
        Otherwise a network is tried, on a table of at least this size.
    wide_columns, glance_steps, glance_gain
        With fewer columns, so many steps of training must already beat the other candidates by so many nats a row. They
        do where a column is nearly a function of several others.
    ample_rows_a_column : int
        A narrow table with more rows than this for each column gets no such glance, since mixtures have rows enough.
    most_features : int
        A table with more indicators and coordinates than this is too wide.
    most_vague : float
        The share of the values that may be gaps or censored, since chains are fitted to points.
    few_values : int
        An ordered column with no more values than this has a softmax.
    held_share, most_held : float, int
        The rows that are left out, to stop the training and to judge it.
    members, least_share : int, float
        The number of chains that are stacked in the end, and the share that one needs in order to be kept.
    evidence : float
        A coefficient stays 0 unless it is about so many standard errors from it.
    curves : int
        The Johnson curves of each smooth column.
    """

    least_stepped: int = 12
    least_stepped_rows: int = 200
    least_columns: int = 4
    wide_columns: int = 16
    glance_steps: int = 300
    glance_gain: float = 0.3
    least_rows: int = 3000
    ample_rows_a_column: int = 10_000
    most_features: int = 1200
    most_vague: float = 0.03
    few_values: int = 12
    held_share: float = 0.1
    most_held: int = 2000
    members: int = 4
    least_share: float = 0.1
    evidence: float = 1.2
    curves: int = 3

    def training(self, rows: float, columns: int, *, is_linear: bool) -> Training:
        batch = min(128, math.ceil(rows))
        sparsity = self.evidence * math.sqrt(batch / rows)
        if is_linear:
            return Training(1, 1, 600, batch, depth=1, rate=0.1, decay=0, penalty=0, sparsity=sparsity, checks=5)
        width = int(np.clip(16 * round(columns / 6), 48, 96))
        return Training(1, width, 1200, batch, depth=3, rate=0.025, decay=0.1, penalty=0, checks=12, hopeless=1.0)


SETTINGS = ChainSettings()


@dataclass(frozen=True, eq=False)
class _ChainTrial(Trial):
    """Chains that were fitted to all rows but the first few of the sample."""

    rows: CubeRows
    members: tuple[Autoregression, ...]

    cost = Cost.WALKED

    @property
    def held(self) -> int:
        return _held_count(self.rows)

    def scores(self, count: int) -> Array:
        return np.asarray(logsumexp(self._member_scores[:, :count], axis=0, b=self._shares[:, None]))

    def refined(self) -> Trial:
        """More chains, on whichever scale served the first two better."""
        fit = partial(_fit, self.rows, by_rank=bool(self._shares[1] > self._shares[0]))
        with serial_blas():
            more = tuple(thread_map(fit, range(len(self.members), SETTINGS.members), "fitting chains"))
        return replace(self, members=self.members + more) if more else self

    def finished(self) -> CubeDensity:
        kept = np.flatnonzero(self._shares)
        return Average(tuple(self.members[k] for k in kept), self._shares[kept])

    @cached_property
    def _member_scores(self) -> Array:
        region = regions.as_region(self.rows.boxes[: self.held])
        return np.array([member.log_mean(region, np.inf).log_mean for member in self.members])

    @cached_property
    def _shares(self) -> Array:
        scores = self._member_scores
        shares = stack(np.exp(scores - scores.max(axis=0)), self.rows.weights[: self.held])[0]
        shares = np.where(shares >= SETTINGS.least_share, shares, 0)
        return np.asarray(shares / shares.sum())


def _held_count(rows: CubeRows) -> int:
    return int(np.clip(SETTINGS.held_share * len(rows), 1, SETTINGS.most_held))


def _step_edges(rows: CubeRows, column: int) -> Array | None:
    """The edges of a column's labels or few values, or None if it has many."""
    axis, ties = rows.axes[column], rows.ties[column]
    if isinstance(axis, Categories):
        return axis.edges
    if not 2 <= len(ties) <= SETTINGS.few_values or np.diff(ties).sum() < 1 - 3 * LEAST_TIE:
        return None
    # Values that are too rare to be ties join the tie below them.
    return np.r_[0, ties[1:, 0], 1]


def _link(rows: CubeRows, column: int, *, by_rank: bool) -> Link:
    if (edges := _step_edges(rows, column)) is not None:
        return Stepped(edges)
    placed = np.isfinite(rows.levels[:, column])
    if by_rank or placed.mean() < 0.2 or not isinstance(rows.axes[column], Line):
        scale = Scale.normal()
    else:
        scale = Scale.linear(rows.levels[placed, column], rows.values[placed, column])
    return Smooth(replace(scale, direction=rows.directions[column]), SETTINGS.curves)


def _stepped_count(rows: CubeRows) -> int:
    return sum(_step_edges(rows, column) is not None for column in rows.order)


def _is_mostly_stepped(rows: CubeRows) -> bool:
    return _stepped_count(rows) > 0.75 * len(rows.order)


def _order(correlations: Array, number: int, rng: np.random.Generator) -> Array:
    """The first two chains put last the columns that the others predict best. Further ones take a random order."""
    if number >= 2:
        return rng.permutation(len(correlations))
    precision = np.linalg.inv(correlations)
    from_last: list[int] = []
    for _ in range(len(correlations)):
        diagonal = precision.diagonal().copy()
        diagonal[from_last] = -np.inf
        last = int(np.argmax(diagonal))
        precision = precision - np.outer(precision[last], precision[last]) / precision[last, last]
        from_last.append(last)
    return np.array(from_last[::-1])


def _outcomes(links: Sequence[Link], levels: Array) -> Several:
    biases = [link.biases() for link in links]
    firsts = np.cumsum([0, *map(len, biases)])
    forms: dict[tuple[type, int], list[int]] = {}
    for place, link in enumerate(links):
        forms.setdefault((type(link), len(biases[place])), []).append(place)
    groups = [
        (firsts[places] + np.arange(size)[:, None], np.column_stack([links[k].outcome(levels[k]) for k in places]))
        for (_, size), places in forms.items()
    ]
    return Several(groups, np.concatenate(biases))


def _fit(rows: CubeRows, number: int, *, by_rank: bool, is_glance: bool = False) -> Autoregression:
    """One chain. Its `number` sets its order. Smooth columns are seen `by_rank`, or else nearly by value."""
    rng = np.random.default_rng(number)
    links = [_link(rows, column, by_rank=by_rank) for column in rows.order]
    levels = rows.points.T[list(rows.order)]
    coordinates = np.array([link.coordinate(u) for link, u in zip(links, levels)])
    doubt = min(len(links) / len(rows), 1.0) / 10 + 1e-4
    correlations = (coordinates * rows.weights) @ coordinates.T / rows.weights.sum() + doubt * np.eye(len(links))
    order = _order(correlations, number, rng)
    links = [links[place] for place in order]
    levels = levels[order]

    is_fitted = np.arange(len(rows)) >= _held_count(rows)
    features = np.ascontiguousarray(features_of(links, levels).T, np.float32)
    examples = Examples(features, _outcomes(links, levels), rows.weights, is_fitted.astype(int))
    training = SETTINGS.training(rows.weights[is_fitted].sum(), len(links), is_linear=_is_mostly_stepped(rows))
    if is_glance:
        training = replace(training, steps=SETTINGS.glance_steps, checks=2)
    masks = degrees_of(links, training.width).masks(training.depth)
    layers = train(examples[is_fitted].batches(training.batch, rng), examples, training, rng, masks)
    return Autoregression(
        names=rows.names,
        order=tuple(rows.order[place] for place in order),
        links=tuple(links),
        layers=tuple(layers),
        correlations=correlations[np.ix_(order, order)],
        axes=tuple(None if isinstance(axis, Line) else axis for axis in rows.axes),
    )


def _objection(problem: Problem) -> str | None:
    features = sum(len(axis) if isinstance(axis, Categories) else 2 for axis in problem.axes)
    if features > SETTINGS.most_features:
        return f"its columns have more than {SETTINGS.most_features:,} labels in all"
    return "it needs at least 20 rows" if problem.size < 20 else None


def _may_pay(problem: Problem, leader: Leader | None) -> bool:
    may_be_stepped = problem.dimension >= SETTINGS.least_stepped and problem.size >= SETTINGS.least_stepped_rows
    may_be_smooth = problem.dimension >= SETTINGS.least_columns and problem.size >= SETTINGS.least_rows
    if not (may_be_stepped or may_be_smooth):
        return False
    rows = problem.sample
    if rows.vague.mean() > SETTINGS.most_vague:
        return False
    if _is_mostly_stepped(rows):
        return _stepped_count(rows) >= SETTINGS.least_stepped
    if not may_be_smooth:
        return False
    if leader is None or problem.dimension >= SETTINGS.wide_columns:
        return True
    # Mixtures would have beaten a vine or a tensor if a column were nearly a function of several others.
    if leader.cost == Cost.EXACT:
        return False
    if problem.size > SETTINGS.ample_rows_a_column * problem.dimension:
        return False
    with serial_blas():
        glance = _fit(rows, 0, by_rank=True, is_glance=True)
    held = rows.points[: _held_count(rows)]
    return bool(glance.log_density(list(held.T)).mean() > leader.gain + SETTINGS.glance_gain)


def _attempt(problem: Problem) -> Trial:
    with serial_blas():
        members = thread_map(
            lambda number: _fit(problem.sample, number, by_rank=number == 1), range(2), "fitting chains"
        )
        return _ChainTrial(problem.sample, tuple(members))


CHAIN = Candidate("chain", _attempt, _may_pay, _objection)
