"""Fit built-in simulated data, print a summary and draw the fit.

The three columns have what troubles other estimators: a density that peaks at a hard bound, two modes, and a
dependence that is not monotone. Their true density is known, so the fit is scored against it.

examples:
  copulorpe demo
  copulorpe demo --data demo.csv -o demo.nc
"""

import argparse
from typing import Any

import copulorpe as cl
from copulorpe.cli.flags import count, output_path
from copulorpe.cli.outputs import check_outputs, save_picture
from copulorpe.errors import InputError

_SUPPORT = {"time": (0, 4)}
_UNITS = {"time": "s", "signal": "mV", "mass": "g"}
_LIFETIME, _FREQUENCY, _NOISE, _MASS_SPREAD = 2.5, 1.9, 0.35, 0.5
_DECAY = (_SUPPORT["time"][1] / _LIFETIME, 0, _LIFETIME)  # The shape, location and scale of SciPy's truncexpon.
_NEW_ROWS = 20_000


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("-n", "--rows", type=count, default=5000, help="how many to simulate (default: 5000)")
    parser.add_argument("--seed", type=count, default=0, help="of the simulation (default: 0)")
    parser.add_argument(
        "--plot", type=output_path, default="copulorpe-demo.png", metavar="PICTURE", help="(default: %(default)s)"
    )
    parser.add_argument("-o", "--output", type=output_path, metavar="MODEL.nc", help="also save the model")
    parser.add_argument(
        "--data", type=output_path, metavar="FILE", help="also write the rows, to try other commands on"
    )


def run(args: argparse.Namespace) -> None:
    import numpy as np
    from scipy.stats import multivariate_normal

    check_outputs([], model=args.output, table=args.data, picture=args.plot)
    if args.rows < 10:
        raise InputError(f"{args.rows} rows are too few to show anything; give 10 or more")
    rng = np.random.default_rng(args.seed)
    data, new = simulate(args.rows, rng), simulate(_NEW_ROWS, rng)
    model = cl.fit(data, support=_SUPPORT)
    if args.data:
        cl.write_table(data, args.data)
    if args.output:
        model.save(args.output)
    save_picture(cl.plots.corner(model, data), args.plot)

    seen, unseen = (table.to_dataarray().to_numpy().T for table in (data, new))
    scores = {
        "the true density": true_logpdf(new),
        "this fit": model.logpdf(unseen),
        "a multivariate normal": multivariate_normal(seen.mean(axis=0), np.cov(seen.T)).logpdf(unseen),
    }
    print(model, f"\nMean log-density of {_NEW_ROWS:,} new rows (higher is better)", sep="\n")
    for name, values in scores.items():
        print(f"  {name:22} {np.mean(values):.3f}")
    print("", *(f"wrote {path}" for path in (args.data, args.output, args.plot) if path), sep="\n")


def simulate(rows: int, rng: Any) -> Any:
    """A decay time seen through a window, a signal that oscillates with it, and a mass of one of two species."""
    import numpy as np
    from scipy.special import expit
    from scipy.stats import truncexpon

    from copulorpe.frames.labelled import as_dataset

    time = truncexpon.rvs(*_DECAY, size=rows, random_state=rng)
    signal = np.sin(_FREQUENCY * time) + _NOISE * rng.normal(size=rows)
    heavy = rng.random(rows) < expit(2 * signal)
    mass = 4 + 2.2 * heavy + 0.3 * signal + _MASS_SPREAD * rng.normal(size=rows)
    return as_dataset(dict(zip(_UNITS, (time, signal, mass))), list(_UNITS.values()))


def true_logpdf(table: Any) -> Any:
    import numpy as np
    from scipy.special import expit
    from scipy.stats import norm, truncexpon

    time, signal, mass = (np.asarray(table[name]) for name in _UNITS)
    light, heavy = (norm.pdf(mass, 4 + 2.2 * k + 0.3 * signal, _MASS_SPREAD) for k in (0, 1))
    species = expit(-2 * signal) * light + expit(2 * signal) * heavy
    return truncexpon.logpdf(time, *_DECAY) + norm.logpdf(signal, np.sin(_FREQUENCY * time), _NOISE) + np.log(species)
