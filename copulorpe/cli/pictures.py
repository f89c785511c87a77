"""The pictures that commands write. They use no pyplot, so no window opens and no display is needed."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from copulorpe.cli.models import kind_of
from copulorpe.cli.outputs import save_picture


def write_overview(
    path: Path, model: Any, data: Any = None, columns: Sequence[str] | None = None, **options: Any
) -> None:
    """A corner plot, or the nearest thing for a density of one column or a copula."""
    from matplotlib.figure import Figure

    from copulorpe import plots
    from copulorpe.plots.joint import corner_axes, shown_columns

    if kind_of(model) == "joint":
        names = shown_columns(model, columns)
        axes = corner_axes(Figure, [model.marginals[name] for name in names])
        ax = plots.corner(model, data, columns=names, axes=axes, **options)[0, 0]
    elif kind_of(model) == "single":
        ax = plots.marginal(model, data, ax=corner_axes(Figure, [model])[0, 0], **options)
    else:
        left, ax = Figure((9.4, 3.8), layout="constrained").subplots(1, 2)
        plots.copula(model, data, columns=columns or model.names[:2], scale="uniform", ax=left, **options)
        plots.copula(model, data, columns=columns or model.names[:2], scale="normal", ax=ax, **options)
    save_picture(ax.figure, path)


def write_calibration(path: Path, model: Any, data: Any, **options: Any) -> None:
    from matplotlib.figure import Figure

    from copulorpe import plots

    ax = plots.calibration(model, data, ax=Figure((6.5, 4.2), layout="constrained").subplots(), **options)
    save_picture(ax.figure, path)
