"""The calibration plot: do the model's probabilities come true?"""

from collections.abc import Mapping
from itertools import cycle, product
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike
from scipy.special import kolmogi

from copulorpe import Copula, InputError, JetResponse, JointDensity
from copulorpe.conditional.model import ConditionalDensity
from copulorpe.distributions.distribution import Distribution
from copulorpe.frames.aliases import ColumnName, FilePath, TableLike
from copulorpe.inference.comparisons import sampled_levels
from copulorpe.inference.hypotheses import hypothesis_of
from copulorpe.ingestion.table import Censoring
from copulorpe.numerics.arrays import Array
from copulorpe.numerics.random import strictly_inside
from copulorpe.plots import style
from copulorpe.plots.column import column_of
from copulorpe.plots.points import Observed, open_rows, points_of
from copulorpe.plots.response import shown_jets
from copulorpe.variables.known import between

_CELLS = 200
# A mixture's conditional levels are simulated, which takes a millisecond or two for each value.
_MOST_SIMULATED, _FEWEST_ROWS = 6000, 300
# Across a narrower stretch of levels, a copula is as good as flat.
_WIDE = 0.02


def calibration(
    model: Distribution | JointDensity | Copula | JetResponse | ConditionalDensity,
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
    model : Distribution, JointDensity, Copula, JetResponse or ConditionalDensity
        The fit.
    data : table, histogram or path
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
    style.require_kind(model, (Distribution, JointDensity, Copula, JetResponse, ConditionalDensity), "a fitted model")
    if data is None:
        raise InputError("a calibration needs data; give rows, at best ones that were not fitted")
    if isinstance(model, Copula | JetResponse | ConditionalDensity) and censored:
        raise InputError(f"a {type(model).__name__} takes no censored=; leave it out")
    if isinstance(model, JetResponse | ConditionalDensity) and counts is not None:
        raise InputError(f"a {type(model).__name__} takes no counts=; leave it out")
    if isinstance(model, ConditionalDensity):
        levels, shares = sampled_levels(hypothesis_of(model), data, weights)
        curves = {_given(model.target, model.given): levels}
    elif isinstance(model, JetResponse):
        jets = shown_jets(model, data, weights, "drop")
        jets = jets.take(jets.reco >= jets.cut)
        curves = {_given(model.names[0], model.names[1:]): model.cdf(model._domain.table_of(jets))}
        shares = jets.weights
    else:
        # A histogram is read as the rows that it holds, so that they show its noise.
        points = points_of(model, open_rows(model, data, (), censored, weights=weights, counts=counts))
        if isinstance(model, JointDensity) and model.derived:  # Given the others, they have nothing left to check.
            free = [name for name in model.names if name not in model.derived]
            points = [points[model.names.index(name)] for name in free]
            model = model.subset(free)
        curves, shares = _levels(model, points, conditional)
    shares = shares / shares.sum()

    ax = style.one_axes(ax)
    noise = kolmogi(0.05) * np.sqrt(np.square(shares).sum())
    ax.axhspan(-noise, noise, color="0.92", linewidth=0)
    ax.axhline(0, color="0.6", linewidth=0.6)
    edges, looks = np.linspace(0, 1, _CELLS + 1), list(product(("-", "--", ":", "-."), style.CYCLE))
    lines = []
    for levels, (dash, colour) in zip(curves.values(), cycle(looks)):
        below = np.cumsum([0, *np.histogram(levels, edges, weights=shares)[0]])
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


def _levels(model: Any, points: list[Observed], conditional: bool) -> tuple[dict[str, Array], Array]:
    """Each curve's label with values that are uniform if the model is right, and the weights of their rows."""
    rng, copula = np.random.default_rng(0), getattr(model, "copula", model)
    if isinstance(model, Distribution):
        return {model.name: column_of(model, points[0]).levels().spread(rng)}, points[0].weights
    if conditional and not copula._density.has_exact_margins:
        rows = np.random.default_rng(0).permutation(len(points[0]))[: max(_MOST_SIMULATED // len(points), _FEWEST_ROWS)]
        points = [own[rows] for own in points]
    u = _on_cube(model, points, rng) if isinstance(model, JointDensity) else np.array([own.values for own in points])
    if not conditional or model.dimension == 1:
        return dict(zip(model.names, u)), points[0].weights
    levels, order = dict(zip(model.names, copula.rosenblatt(u.T).T)), copula.order
    return {_given(name, order[:k]): levels[name] for k, name in enumerate(order)}, points[0].weights


def _on_cube(model: JointDensity, points: list[Observed], rng: np.random.Generator) -> Array:
    """A point for each row, which follows the copula if the model is right."""
    spans = [column_of(fit, own).levels() for fit, own in zip(model.marginals.values(), points)]
    low, high = np.array([span.low for span in spans]), np.array([span.high for span in spans])
    u, wide = strictly_inside(low + rng.random(low.shape) * (high - low)), high - low > _WIDE
    if model.dimension > 1 and (vague := wide.any(axis=0)).any():
        region = list(map(between, np.where(wide, low, u)[:, vague], np.where(wide, high, u)[:, vague]))
        u[:, vague] = model.copula._density.draw_within(region, np.arange(vague.sum()), rng)
    return u


def _given(name: str, others: tuple[str, ...]) -> str:
    listed = ", ".join(others)
    if len(others) > 2 or len(listed) > 15:
        listed = f"{len(others)} other{'s' * (len(others) > 1)}"
    return f"{name} | {listed}" if others else name
