"""Take a table with categories, counts and gaps from its file to synthetic rows, imputed values and a probability.

Without a file it simulates the records of a clinic, in which the blood pressure of the young often goes unmeasured.
"""

import argparse
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib import pyplot as plt

import copulorpe as cl

PANELS = 6


def simulate(rows: int) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    age = rng.integers(18, 85, rows)
    pressure = rng.normal(100 + 0.6 * age, 12)
    step = rng.choice([2, 10], rows, p=[0.7, 0.3])
    return pd.DataFrame(
        {
            "age": age,
            "pressure": np.where(rng.random(rows) < 12 / age, np.nan, step * np.round(pressure / step)),
            "visits": rng.poisson(age / 25),
            "treatment": np.where(rng.logistic(pressure, 6) > 140, rng.choice(["diet", "tablets"], rows), "nothing"),
        }
    )


def draw(real: pd.DataFrame, synthetic: pd.DataFrame, path: Path) -> None:
    """The share of rows in each of a column's commonest values, or in bins if it has many."""
    names = list(synthetic)[:PANELS]
    figure, axes = plt.subplots(1, len(names), figsize=(3.6 * len(names), 3.2), layout="constrained", squeeze=False)
    for ax, name in zip(axes[0], names):
        both = {"real": real[name].dropna(), "synthetic": synthetic[name]}
        if synthetic[name].dtype.kind in "iuf" and real[name].nunique() > 12:
            # Whole numbers need bins of a whole width, or some bins would hold more of them than others.
            bins = np.histogram_bin_edges(both["real"], 30)
            if (both["real"] % 1 == 0).all():
                width = np.ceil(bins[1] - bins[0])
                bins = np.arange(bins[0] - 0.5, bins[-1] + width, width)
            for label, x in both.items():
                ax.hist(x, bins, weights=np.full(len(x), 1 / len(x)), histtype="step", label=label)
        else:
            shares = pd.DataFrame({label: x.value_counts(normalize=True) for label, x in both.items()})
            shares.nlargest(12, "real").sort_index().plot.bar(ax=ax, legend=False, rot=0)
        ax.set_xlabel(name)
    axes[0, 0].set_ylabel("share of rows")
    axes[0, 0].legend()
    figure.savefig(path)
    plt.close(figure)


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", nargs="?", type=Path, help="a table; by default one is simulated")
    parser.add_argument("--rows", type=int, default=3000, help="how many rows to simulate")
    parser.add_argument("--output", type=Path, default=Path(), help="the folder for the results")
    options = parser.parse_args(arguments)
    options.output.mkdir(parents=True, exist_ok=True)
    if options.file is None:
        options.file = options.output / "clinic.csv"
        simulate(options.rows).to_csv(options.file, index=False)
    try:
        table = cl.read_table(options.file).to_dataframe()
        model = cl.fit(table, kinds="auto", missing="model")
    except cl.InputError as error:
        parser.error(str(error))
    print(model)

    synthetic = model.sample(len(table), rng=0).to_dataframe()
    synthetic.to_csv(options.output / "synthetic.csv", index=False)
    print(f"\nSynthetic rows:\n{synthetic.head()}")
    draw(table, synthetic, options.output / "mixed_table.png")

    filled, holed = model.impute(table, rng=0).to_dataframe(), table.isna().any(axis=1).to_numpy()
    filled.to_csv(options.output / "imputed.csv", index=False)
    print(f"\n{holed.sum()} rows had gaps. The first, and then the same filled:")
    print(table[holed].head(3), filled[holed].head(3), sep="\n")

    labelled = [name for name, marginal in model.marginals.items() if marginal.kind == "category"]
    ordered = [name for name in model.names if name not in labelled]
    if labelled and ordered:
        high = model.marginals[ordered[0]].ppf(0.75)
        chances = model.conditional({ordered[0]: slice(high, None)}, columns=labelled[:1]).grid().to_series()
        print(
            f"\nThe probability of each {labelled[0]}, given that {ordered[0]} is {high} or more:\n{chances.round(3)}"
        )


if __name__ == "__main__":
    main()
