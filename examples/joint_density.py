"""Model the joint density of a table: fit it, check it on held-out rows, and ask it questions.

Without a file it simulates a wind turbine, whose power rises with the cube of the wind, levels off at its rating
and is exactly 0 in a calm. No normal distribution, and no parametric copula, has such a shape.
"""

import argparse
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib import pyplot as plt

import copulorpe as cl
from copulorpe import plots


def simulate(rows: int) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    wind = 8 * rng.weibull(2, rows)
    temperature = rng.normal(16 - 0.6 * wind, 5)
    at_blades = wind * rng.lognormal(0, 0.12, rows)
    power = 2 * np.tanh((at_blades / 10) ** 3) * rng.normal(1 - 0.004 * temperature, 0.04) * (at_blades > 3)
    table = pd.DataFrame({"wind": wind, "temperature": temperature, "power": power})
    table.attrs["units"] = {"wind": "m/s", "temperature": "°C", "power": "MW"}
    return table


def read(path: Path, columns: Sequence[str] | None) -> pd.DataFrame:
    table = cl.read_table(path, columns=columns)
    frame = pd.DataFrame({name: column.values for name, column in table.items()})
    frame = (frame if columns else frame.select_dtypes("number")).dropna()
    if frame.shape[1] < 2:
        raise cl.InputError(f"{path} needs two numeric columns or more")
    return frame


def report(model: cl.JointDensity, held_out: pd.DataFrame) -> None:
    """Set what the model says beside what rows that it has not seen do."""
    first, last = model.names[0], model.names[-1]
    independent = sum(marginal.logpdf(held_out) for marginal in model.marginals.values())
    print(f"mean log-density of held-out rows: {model.logpdf(held_out).mean():.3f}")
    print(f"  if the columns were independent: {independent.mean():.3f}")

    a, b = model.marginals[first].ppf(0.75), model.marginals[last].ppf(0.75)
    chance = model.probability({first: (a, None), last: (b, None)})
    seen = np.mean((held_out[first] >= a) & (held_out[last] >= b))
    print(f"P({first} >= {a:.3g} and {last} >= {b:.3g}): model {chance.value:.3f}, held-out rows {seen:.3f}")

    for value in model.marginals[first].ppf([0.25, 0.5, 0.75]):
        low, median, high = model.conditional({first: value}, columns=[last]).ppf([0.05, 0.5, 0.95])
        print(f"{last} given {first} = {value:.3g}: median {median:.3g}, 90% within [{low:.3g}, {high:.3g}]")


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", nargs="?", type=Path, help="a table (default: simulated)")
    parser.add_argument("--columns", nargs="+", help="two or more of its columns (default: all numeric ones)")
    parser.add_argument("--rows", type=int, default=5000, help="how many to simulate (default: 5000)")
    parser.add_argument("--output", type=Path, default=Path(), help="the folder for the results (default: this one)")
    args = parser.parse_args(argv)
    known = {} if args.file else {"support": {"wind": (0, None), "power": (0, None)}, "atoms": {"power": [0]}}
    try:
        table = read(args.file, args.columns) if args.file else simulate(args.rows)
        held_out = table.sample(frac=0.2, random_state=0)
        training = table.drop(held_out.index)
        model = cl.fit(training, **known)
    except cl.InputError as error:
        parser.error(str(error))
    print(model, end="\n\n")
    report(model, held_out)

    args.output.mkdir(parents=True, exist_ok=True)
    model.save(args.output / "joint_density.nc")
    cl.write_table(model.sample(1000, rng=0), args.output / "joint_density_sample.csv")
    pictures = {"corner": plots.corner(model, training)[0, 0], "calibration": plots.calibration(model, held_out)}
    for name, ax in pictures.items():
        ax.figure.savefig(args.output / f"joint_density_{name}.png", dpi=150)
        plt.close(ax.figure)
    print(f"wrote the model, a sample and two pictures to {args.output / 'joint_density*'}")


if __name__ == "__main__":
    main()
