"""The pictures that commands write. They use no pyplot, so no window opens and no display is needed."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from copulorpe import plots
from copulorpe.cli.outputs import save_picture
from copulorpe.copula.model import Copula
from copulorpe.joint.model import JointDensity
from copulorpe.plots.joint import corner_axes, shown_columns


def write_overview(
    path: Path, model: Any, data: Any = None, columns: Sequence[str] | None = None, **options: Any
) -> None:
    """A corner plot, or the nearest thing for a copula or a density of one column, which have no `data` here."""
    if isinstance(model, JointDensity):
        names = shown_columns(model, columns)
        axes = corner_axes(Figure, [model.marginals[name] for name in names])
        ax = plots.corner(model, data, columns=names, axes=axes, **options)[0, 0]
    elif isinstance(model, Copula):
        left, ax = Figure((9.4, 3.8), layout="constrained").subplots(1, 2)
        plots.copula(model, columns=columns or model.names[:2], scale="uniform", ax=left)
        plots.copula(model, columns=columns or model.names[:2], scale="normal", ax=ax)
    else:
        ax = plots.marginal(model, ax=corner_axes(Figure, [model])[0, 0])
    save_picture(ax.figure, path)


def write_calibration(path: Path, model: Any, data: Any, **options: Any) -> None:
    ax = plots.calibration(model, data, ax=Figure((6.5, 4.2), layout="constrained").subplots(), **options)
    save_picture(ax.figure, path)
