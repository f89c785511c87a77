"""The calibration plot: do the model's probabilities come true?"""

from itertools import product
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from scipy.special import kolmogi

from copulorpe.copula.model import Copula
from copulorpe.distributions.distribution import Distribution
from copulorpe.execution.rows import Block
from copulorpe.joint.model import JointDensity
from copulorpe.numerics.arrays import Array
from copulorpe.plots import style
from copulorpe.plots.points import points_of, read_rows
from copulorpe.plots.response import shown_jets
from copulorpe.response import JetResponse

_CELLS = 200


def calibration(
    model: Any, data: Any, *, weights: Any = None, conditional: bool = True, ax: Axes | None = None
) -> Axes:
    """Draw, against each level, the share of the data under the model's quantile of that level, less the level.

    There is a curve for each column, given those before it in `model.order`, or alone if not `conditional`.
    For a right model and rows that it has not seen, each curve stays in the grey band 95% of the time.
    """
    style.require_kind(model, (Distribution, JointDensity, Copula, JetResponse), "a fitted model")
    if isinstance(model, JetResponse):
        jets = shown_jets(model, data, weights, "drop")
        jets = jets.take(jets.reco >= jets.cut)
        rows = Block([model.cdf(model.domain.table_of(jets))], jets.weights)
    else:
        rows = read_rows(data, [model.name] if isinstance(model, Distribution) else model.names, weights)
    shares = np.asarray(rows.weights) / np.asarray(rows.weights).sum()
    curves = _levels(model, rows, conditional)

    ax = style.one_axes(ax)
    noise = kolmogi(0.05) * np.sqrt(np.square(shares).sum())
    ax.axhspan(-noise, noise, color="0.92", linewidth=0)
    ax.axhline(0, color="0.6", linewidth=0.6)
    edges, lines = np.linspace(0, 1, _CELLS + 1), []
    looks = list(product(("-", "--", ":", "-."), style.CYCLE))
    for k, levels in enumerate(curves.values()):
        below = np.cumsum([0, *np.histogram(levels, edges, weights=shares)[0]])
        dash, colour = looks[k % len(looks)]
        lines += ax.plot(edges, below - edges, linestyle=dash, color=colour, linewidth=1.2)
    height = 1.7 * max(noise, *np.abs(ax.get_ylim()))
    ax.set(xlim=(0, 1), ylim=(-0.7 * height, height), xlabel="Level of the model's quantile")
    ax.set_ylabel("Share of data below, less the level")
    if len(lines) <= len(looks):
        labels = map(style.literal, curves)
        ax.legend(
            lines,
            labels,
            frameon=False,
            fontsize="small",
            ncols=1 + (len(lines) > 3) + (len(lines) > 6),
            loc="upper left",
        )
    return ax


def _levels(model: Any, rows: Block, conditional: bool) -> dict[str, Array]:
    """Each curve's label, and values that are uniform if the model is right."""
    rng, u = np.random.default_rng(0), rows.columns
    if isinstance(model, JetResponse):
        return {_given(model.names[0], model.names[1:]): u[0]}
    if isinstance(model, Distribution):
        return {model.name: points_of(rows, [model])[0].levels(model, rng)}
    if isinstance(model, JointDensity):
        fits = list(model.marginals.values())
        u, model = [points.levels(fit, rng) for points, fit in zip(points_of(rows, fits), fits)], model.copula
    if not conditional or model.dimension == 1:
        return dict(zip(model.names, u))
    levels = dict(zip(model.names, model.rosenblatt(np.column_stack(u)).T))
    return {_given(name, model.order[:k]): levels[name] for k, name in enumerate(model.order)}


def _given(name: str, others: tuple[str, ...]) -> str:
    return f"{name} | {', '.join(others) if len(others) < 3 else f'{len(others)} others'}" if others else name
