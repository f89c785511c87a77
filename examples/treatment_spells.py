"""The paper's treatment-spell figure: LOrPE beside four other estimators, on durations that pile up near zero.

Without a file it draws 86 simulated spells. The paper's own are those of Copas and Fryer (1980),
listed in Table 2.1 of Silverman's "Density Estimation" (1986).
"""

import argparse
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import copulorpe as cl
from copulorpe import paper


def simulate() -> np.ndarray:
    """Whole days: many short spells and a few very long ones."""
    rng = np.random.default_rng(0)
    return np.ceil(rng.exponential(np.where(rng.random(86) < 0.8, 80, 280)))


def read(path: Path, column: str | None) -> np.ndarray:
    table = cl.read_table(path)
    names = [name for name in table.data_vars if table[name].dtype.kind in "iuf"]
    if column is None and len(names) == 1:
        column = names[0]
    if column not in names:
        raise cl.InputError(f"choose one of the numeric columns of {path} with --column: {names}")
    values = table[column].to_numpy()
    return values[np.isfinite(values)]


def estimate(days: np.ndarray) -> dict:
    # As in the paper, the KDE and the series are not told the support.
    support = (0, None)
    return {
        "KDE": paper.kde(days),
        "Beta kernel": paper.beta_kernel(days, support=support),
        "Local likelihood": paper.local_likelihood(days, support=support, degree=1),
        "Legendre series": paper.orthogonal_series(days),
        "LOrPE, LSCV": cl.fit_marginal(days, support=support, start=None, select="lscv"),
        "LOrPE, RLCV": cl.fit_marginal(days, support=support, start=None, select="rlcv"),
    }


def draw(days: np.ndarray, fits: dict, label: str) -> Figure:
    figure = Figure(figsize=(7, 4.4), layout="constrained")
    axes = figure.add_subplot(xlabel=label, ylabel="Density", xlim=(0, 1.01 * days.max()))
    axes.hist(days, "sturges", range=(0, days.max()), density=True, color="0.9", edgecolor="white")
    axes.plot(days, np.zeros_like(days), marker=2, linestyle="none", color="0.35", markeredgewidth=0.6)
    at = np.linspace(0, days.max(), 600)
    colours = ["#D55E00", "#0072B2", "#CC79A7", "#009E73", "black", "black"]
    dashes = ["--", (0, (8, 2)), "-.", ":", "--", "-"]
    for (name, fit), colour, dash in zip(fits.items(), colours, dashes):
        axes.plot(at, fit.pdf(at), color=colour, linestyle=dash, label=name)
    axes.set_ylim(bottom=0)
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False, handlelength=3)
    return figure


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", nargs="?", type=Path, help="a table with a column of durations (default: simulated)")
    parser.add_argument("--column", help="its name, if there are several")
    parser.add_argument("--output", type=Path, default=Path(), help="the folder for the picture (default: this one)")
    args = parser.parse_args(argv)
    try:
        days = read(args.file, args.column) if args.file else simulate()
        fits = estimate(days)
    except cl.InputError as error:
        parser.error(str(error))

    for name, fit in fits.items():
        is_lorpe = isinstance(fit, cl.Marginal)
        choice = f"degree {fit.degree:g}, bandwidth {fit.bandwidth:.4g}" if is_lorpe else fit.description
        print(f"{name:17} density at 0: {fit.pdf(0.0):<9.3g} {choice}")
    args.output.mkdir(parents=True, exist_ok=True)
    picture = args.output / "treatment_spells.png"
    draw(days, fits, args.column or "Length of spell").savefig(picture, dpi=150)
    print(f"wrote {picture}")


if __name__ == "__main__":
    main()
