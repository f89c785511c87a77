"""Score a table's rows under a saved model.

Prints the mean log-density, by which models are compared on rows that they have not seen: higher is better. With -o
it writes each row's log-density instead. A jet response scores the reconstructed momentum, given the predictors.

examples:
  copulorpe score model.nc test.csv --plot calibration.png
  copulorpe score model.nc test.parquet --keep id -o scores.parquet
"""

import argparse
from typing import Any

from copulorpe.cli import models
from copulorpe.cli.outputs import check_outputs, output_path
from copulorpe.cli.pictures import write_calibration
from copulorpe.cli.reading import add_reading_arguments, read_input
from copulorpe.cli.values import MANY
from copulorpe.errors import InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s MODEL FILE [-o FILE] [--plot PICTURE] [options]"
    models.add_model_argument(parser)
    parser.add_argument("file", metavar="FILE", help="a table with the model's columns; '-' is standard input")
    parser.add_argument(
        "--columns", **MANY, metavar="NAME", help="the table's names for the model's columns, in order, if they differ"
    )
    parser.add_argument("--weights", metavar="NAME", help="the column of weights, for the mean and the plot")
    models.add_table_output(parser, "the rows with their logpdf", default=None)
    parser.add_argument("--keep", **MANY, default=[], metavar="NAME", help="more columns to copy to the output")
    parser.add_argument("--cdf", action="store_true", help="write each row's CDF too; slow for a vine")
    parser.add_argument("--plot", type=output_path, metavar="PICTURE", help="draw the calibration: .png, .pdf or .svg")
    add_reading_arguments(parser)


def run(args: argparse.Namespace) -> None:
    from copulorpe.frames.labelled import free_name
    from copulorpe.io.export import write_table

    check_outputs([args.model, args.file], table=args.output, picture=args.plot)
    if (args.keep or args.cdf) and not args.output:
        raise InputError("--keep and --cdf are for the scored rows; add -o FILE, or -o - to print them")
    model = models.open_model(args.model)
    names = models.names_of(model)
    own = args.columns or names
    if len(own) != len(names):
        raise InputError(f"--columns has {len(own)} name(s); give one for each of {', '.join(map(repr, names))}")
    numeric = [*own, *[args.weights] * (args.weights is not None)]
    table = read_input(args, [*args.keep, *numeric])
    columns = models.numeric_columns(table, numeric)
    points, weights = {name: columns[key] for name, key in zip(names, own)}, columns.get(args.weights)

    if args.output:
        for method in ("logpdf", "cdf")[: 1 + args.cdf]:
            table[free_name(method, table.variables)] = getattr(model, method)(points)
        write_table(table, args.output)
    else:
        print(*_summary(model.logpdf(points).data, None if weights is None else weights.data), sep="\n")
    if args.plot:
        write_calibration(args.plot, model, points, weights)


def _summary(logpdf: Any, weights: Any) -> list[str]:
    """From sums over one pass, as the scores may be lazy."""
    import dask
    import numpy as np

    from copulorpe.execution.progress import track_dask

    weights = np.ones_like(logpdf) if weights is None else weights.astype(float)
    missing = np.isnan(logpdf) | ~np.isfinite(weights)
    scored = ~missing & np.isfinite(logpdf)
    w, x = np.where(scored, weights, 0), np.where(scored, logpdf, 0)
    terms = (missing, ~missing & (weights != 0) & (logpdf == -np.inf), w, w * x, w**2, w**2 * x, (w * x) ** 2)
    with track_dask("scoring"):
        incomplete, impossible, total, first, square, cross, second = dask.compute(*(term.sum() for term in terms))
    if not total > 0:
        raise InputError(
            f"there is nothing to average: of {len(logpdf)} row(s), {incomplete} are incomplete and {impossible} have "
            f"no density, and the weights of the rest sum to {total:g}; check that the table suits the model"
        )
    mean = first / total
    error = np.sqrt(max(second - 2 * mean * cross + mean**2 * square, 0)) / total
    facts = {
        "rows": len(logpdf),
        "rows with missing values": incomplete,
        "rows with no density": impossible,
        "mean logpdf": "-inf" if impossible else f"{mean:.6g}",
        **({"mean logpdf of the other rows": f"{mean:.6g}"} if impossible else {}),
        "standard error": f"{error:.2g}",
    }
    return [f"{name}: {value}" for name, value in facts.items()]
