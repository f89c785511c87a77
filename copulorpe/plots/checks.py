"""The calibration plot: do the model's probabilities come true?"""

from collections.abc import Mapping
from itertools import product
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike
from scipy.special import kolmogi

from copulorpe.copula.model import Copula
from copulorpe.distributions.distribution import Distribution
from copulorpe.errors import InputError
from copulorpe.execution.rows import Block
from copulorpe.frames.aliases import ColumnName, FilePath, TableLike
from copulorpe.ingestion.table import Censoring
from copulorpe.joint.model import JointDensity
from copulorpe.numerics.arrays import Array
from copulorpe.numerics.random import strictly_inside
from copulorpe.plots import style
from copulorpe.plots.points import points_of, read_rows
from copulorpe.plots.response import shown_jets
from copulorpe.response import JetResponse
from copulorpe.variables.known import between

_CELLS = 200
# A mixture's conditional levels are simulated, which takes a millisecond or two for each value.
_MOST_SIMULATED, _FEWEST_ROWS = 6000, 300
# Across a narrower stretch of levels, a copula is as good as flat.
_WIDE = 0.02


def calibration(
    model: Distribution | JointDensity | Copula | JetResponse,
    data: TableLike | FilePath,
    *,
    weights: ArrayLike | ColumnName | None = None,
    counts: ArrayLike | ColumnName | None = None,
    censored: Mapping[ColumnName, Censoring] | Censoring | None = None,
    conditional: bool = True,
    ax: Axes | None = None,
) -> Axes:
    """Draw, against each level, the share of the data under the model's quantile of that level, less the level.

    For a right model and rows that it has not seen, each curve stays in the grey band 95% of the time. The level of
    a category, a point mass, a censored value or a gap is drawn from the model, within what is known of its row.

    Parameters
    ----------
    model : Distribution, JointDensity, Copula or JetResponse
        The fit.
    data : table or path
        Rows, at best ones that were not fitted.
    weights, counts : array_like or str, optional
        Those of the rows, as in `fit`.
    censored : mapping, optional
        The flags, as in `fit`, or for one column as in `fit_marginal`.
    conditional : bool, default True
        Whether each column is taken given those before it in `model.order`, or alone.
    ax : Axes, optional
        Where to draw. By default it is a new pyplot figure.

    Returns
    -------
    Axes
    """
    style.require_kind(model, (Distribution, JointDensity, Copula, JetResponse), "a fitted model")
    rows = _rows(model, data, censored, weights=weights, counts=counts)
    if conditional and not getattr(getattr(model, "copula", model), "has_exact_margins", True):
        most = max(_MOST_SIMULATED // len(rows.columns), _FEWEST_ROWS)
        rows = rows.take(np.random.default_rng(0).permutation(len(rows))[:most])
    shares = rows.weights_or_ones / rows.weights_or_ones.sum()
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
        # As many columns as fit, at about 14 letters an inch.
        room = int(14 * ax.bbox.width / ax.figure.dpi / (8 + max(map(len, curves))))
        columns = int(np.clip(room, 1, min(-(-len(lines) // 3), 3)))
        ax.legend(lines, map(style.literal, curves), frameon=False, fontsize="small", ncols=columns, loc="upper left")
        ax.set_ylim(top=height * max(1, 0.3 * len(lines) / columns))
    return ax


def _rows(model: Any, data: Any, censored: Any, **factors: Any) -> Block:
    """The columns' codes, or for a jet response the CDF of reco."""
    if isinstance(model, Copula | JetResponse) and censored:
        raise InputError(f"a {type(model).__name__} takes no censored=; leave it out")
    if not isinstance(model, JetResponse):
        return read_rows(model, data, censored=censored, **factors)
    if factors["counts"] is not None:
        raise InputError("a JetResponse takes no counts=; leave it out")
    jets = shown_jets(model, data, factors["weights"], "drop")
    jets = jets.take(jets.reco >= jets.cut)
    return Block([model.cdf(model.domain.table_of(jets))], jets.weights)


def _levels(model: Any, rows: Block, conditional: bool) -> dict[str, Array]:
    """Each curve's label, and values that are uniform if the model is right."""
    rng, u = np.random.default_rng(0), rows.columns
    if isinstance(model, JetResponse):
        return {_given(model.names[0], model.names[1:]): u[0]}
    if isinstance(model, Distribution):
        return {model.name: points_of(rows, [model])[0].levels(model, rng)}
    if isinstance(model, JointDensity):
        u, model = _on_cube(model, rows, rng), model.copula
    if not conditional or model.dimension == 1:
        return dict(zip(model.names, u))
    levels = dict(zip(model.names, model.rosenblatt(np.column_stack(u)).T))
    return {_given(name, model.order[:k]): levels[name] for k, name in enumerate(model.order)}


def _on_cube(model: JointDensity, rows: Block, rng: np.random.Generator) -> list[Array]:
    """A point for each row, which follows the copula if the model is right."""
    fits = list(model.marginals.values())
    spans = [points.stretch(fit) for points, fit in zip(points_of(rows, fits), fits)]
    low, high = np.array([span.low for span in spans]), np.array([span.high for span in spans])
    u, wide = strictly_inside(low + rng.random(low.shape) * (high - low)), high - low > _WIDE
    if model.dimension > 1 and (vague := wide.any(axis=0)).any():
        region = list(map(between, np.where(wide, low, u)[:, vague], np.where(wide, high, u)[:, vague]))
        u[:, vague] = model.copula.draw_within(region, np.arange(vague.sum()), rng)
    return list(u)


def _given(name: str, others: tuple[str, ...]) -> str:
    listed = ", ".join(others)
    if len(others) > 2 or len(listed) > 15:
        listed = f"{len(others)} other{'s' * (len(others) > 1)}"
    return f"{name} | {listed}" if others else name
