"""Correcting a start: its far tails in closed form, then its margins, pairs and triples from draws."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.special import ndtr

from copulorpe.copula.cube.corrected import CorrectedCopula
from copulorpe.copula.incomplete import completed
from copulorpe.copula.mixture.ensemble import Ensemble
from copulorpe.copula.rows import CubeRows
from copulorpe.correction.product import Factor
from copulorpe.correction.product_fit import Observed, fit_product
from copulorpe.errors import warn
from copulorpe.execution.threads import thread_map
from copulorpe.mixtures.model import Boxes
from copulorpe.numerics.arrays import Array

_DRAW_BATCHES = 8
# Draws are too few to set a margin beyond these normal scores.
_TAIL_SCORES = np.linspace(3, 7, 17)
# Beyond this distance, samples would be seen not to follow the marginals.
_LARGE_MARGIN_ERROR = 0.01


def corrected(names: tuple[str, ...], start: Ensemble, rows: CubeRows, search: dict[str, Any]) -> CorrectedCopula:
    rng = np.random.default_rng(0)

    def draw(count: int) -> Sequence[Array]:
        batches = thread_map(lambda own: start.draw(count // _DRAW_BATCHES, own), rng.spawn(_DRAW_BATCHES), "drawing")
        return list(np.hstack(list(batches)))

    observed = Observed(list(completed(start, rows)[0].T.copy()), rows.weights, rows.axes, rows.ties, rows.order)
    correction = fit_product(draw, observed, [_tails(start, k, len(names)) for k in rows.lines])
    if correction.margin_error > _LARGE_MARGIN_ERROR:
        warn(
            f"the joint density follows its marginals only to within {correction.margin_error:.3f} in their CDFs; "
            "structure='vine' keeps them exactly"
        )
    return CorrectedCopula(names, start, correction, search)


def _tails(start: Ensemble, column: int, dimension: int) -> Factor:
    """Student tails are heavier than a margin's may be. This damps them, lest they rule the moments."""
    nodes = ndtr(np.r_[-_TAIL_SCORES[::-1], _TAIL_SCORES])
    low = np.zeros((len(nodes), dimension))
    high = np.ones_like(low)
    low[:, column] = high[:, column] = nodes
    table = np.exp(-np.maximum(start.log_density(Boxes(low, high)), 0))
    table[len(_TAIL_SCORES) - 1 : len(_TAIL_SCORES) + 1] = 1
    return Factor((column,), (nodes,), table)
