"""Multiplying any start by factors: LOrPE on its pairs and triples, and then raking for its margins and joint tails."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from copulorpe.copula.cube.corrected import Corrected
from copulorpe.copula.cube.density import CubeDensity
from copulorpe.copula.incomplete import completed
from copulorpe.copula.joint_tails import is_worth_meeting, pair_targets, with_tail_draws
from copulorpe.copula.problem import Problem
from copulorpe.correction.cloud import Cloud
from copulorpe.correction.product import Factor, Product
from copulorpe.correction.product_fit import Observed, fit_factors
from copulorpe.correction.raking import Raking, Target, raked, roughly_raked
from copulorpe.errors import warn
from copulorpe.execution.threads import thread_map
from copulorpe.numerics.arrays import Array
from copulorpe.variables.known import Known, Points


@dataclass(frozen=True)
class CorrectionSettings:
    """The tuning of the correction of a start. Its work grows with the rows, since few rows need few digits.

    Attributes
    ----------
    search_draws_a_row, search_draws : float, tuple of int
        The search for factors has so many draws for each row, within these limits.
    final_draws_a_row, final_draws : float, tuple of int
        The same for the fresh draws that set the margins and the scale, in effective draws.
    margin_cells, margin_stretch : int, float
        A margin's factor has so many cells. Their normal scores are stretched by so much, to reach into the tails.
    close_margins, close_share : float
        Margins are close when their CDFs are off by this much, or by this share of 1 / sqrt(rows) if that is more.
    far_margins, far_share : float
        The same for margins that are so far off that the user is told, since samples would be seen to differ.
        A marginal's own CDF is off by about 0.8 / sqrt(rows), and on a thin ridge two margins cannot both do better.
    """

    search_draws_a_row: float = 25.0
    search_draws: tuple[int, int] = (10_000, 400_000)
    final_draws_a_row: float = 25.0
    final_draws: tuple[int, int] = (22_000, 130_000)
    margin_cells: int = 96
    margin_stretch: float = 1.5
    close_margins: float = 0.0015
    close_share: float = 0.1
    far_margins: float = 0.01
    far_share: float = 0.5


SETTINGS = CorrectionSettings()
# Draws are made in batches of at most this many, side by side.
_DRAWS_A_BATCH = 25_000
# Draws are too few to set a margin beyond these normal scores.
_FAR_SCORES = np.linspace(3, 7, 17)


def corrected(problem: Problem, start: CubeDensity) -> Corrected:
    """The start times its factors. They are fitted to the problem's sample."""
    rng = np.random.default_rng(0)
    sample = problem.sample
    size = sample.weights.sum()
    points = completed(start, sample)[0]
    observed = Observed(Cloud(list(points.T.copy()), sample.weights), sample.axes, sample.ties, sample.order)
    partitions = observed.partitions(SETTINGS.margin_cells, SETTINGS.margin_stretch)
    margins = [Target.uniform(column, partitions[column]) for column in sample.order]
    far_tails = [] if start.has_exact_margins else [_far_tails(start, column) for column in sample.lines]

    u = list(_draws(start, np.clip(SETTINGS.search_draws_a_row * size, *SETTINGS.search_draws), rng))
    draws, first_values = roughly_raked(Cloud(u, Product(tuple(far_tails)).at_many(u)), margins, sweeps=2)
    search = fit_factors(observed, draws)
    fixed = [*search.factors, *far_tails]

    # The draws that chose the factors flatter them, so fresh ones set the margins and the scale.
    count = np.clip(SETTINGS.final_draws_a_row * size, *SETTINGS.final_draws) / max(search.efficiency, 0.25)
    del u, draws, search
    targets = [] if start.has_exact_margins else pair_targets(problem, points)
    fresh = with_tail_draws(start, _draws(start, count, rng), targets, size)
    if targets:
        singles = [Factor.on({column: partitions[column]}, values) for column, values in first_values.items()]
        so_far = fresh.weighted(fresh.weights * Product((*fixed, *singles)).at_many(fresh.u))
        targets = [target for target in targets if is_worth_meeting(target, observed.cloud, so_far)]
    tolerance = max(SETTINGS.close_margins, SETTINGS.close_share / math.sqrt(size))
    far = max(SETTINGS.far_margins, SETTINGS.far_share / math.sqrt(size))
    # The error that is reported counts the noise of the draws too, so the raking aims lower.
    correction = raked(Raking(fresh, fixed, margins, targets, first_values, tolerance, 0.7 * far))

    if correction.margin_error > far:
        warn(
            f"the joint density follows its marginals only to within {correction.margin_error:.3f} in their CDFs; "
            "structure='vine' keeps them exactly"
        )
    return Corrected(problem.names, start, correction)


def _draws(start: CubeDensity, count: float, rng: np.random.Generator) -> Array:
    """About so many draws, as (columns, count). They do not depend on the number of threads."""
    batches = math.ceil(count / _DRAWS_A_BATCH)
    batch = int(count) // batches
    return np.hstack(list(thread_map(lambda own: start.draw(batch, own), rng.spawn(batches), "drawing")))


def _far_tails(start: CubeDensity, column: int) -> Factor:
    """Student tails are heavier than a margin's may be. This factor damps them, lest they rule the moments."""
    nodes = ndtr(np.r_[-_FAR_SCORES[::-1], _FAR_SCORES])
    region: list[Known | None] = [None] * start.dimension
    region[column] = Points(nodes)
    table = np.exp(-np.maximum(start.log_mean(region, np.inf).log_mean, 0))
    # The factor is 1 between the two innermost nodes.
    table[len(_FAR_SCORES) - 1 : len(_FAR_SCORES) + 1] = 1
    return Factor((column,), (nodes,), table)
