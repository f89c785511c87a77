"""Describe a saved model.

Prints what the fit chose, with the quantiles or categories of each column and the pairs of a vine, or the scale and
resolution of a jet response.

examples:
  copulorpe info model.nc --plot model.png
  copulorpe info model.nc --json
"""

import argparse

from copulorpe.cli.flags import MANY, add_model_argument, output_path
from copulorpe.cli.outputs import check_outputs
from copulorpe.errors import InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_model_argument(parser)
    parser.add_argument("--json", action="store_true", help="print the kind, columns, categories and settings as JSON")
    parser.add_argument("--plot", type=output_path, metavar="PICTURE", help="draw the model: .png, .pdf or .svg")
    parser.add_argument(
        "--plot-columns", **MANY, metavar="NAME", help="the columns to draw (default: the first 12, or 2 of a copula)"
    )


def run(args: argparse.Namespace) -> None:
    from copulorpe.cli.descriptions import as_json, tables
    from copulorpe.cli.models import open_model

    check_outputs([args.model], picture=args.plot)
    if args.plot_columns and not args.plot:
        raise InputError("--plot-columns needs a picture; add --plot model.png")
    saved = open_model(args.model)
    saved.require("--plot", args.plot, "joint", "single", "copula")
    saved.require("--plot-columns", args.plot_columns, "joint", "copula")
    if args.plot:
        from copulorpe.cli.pictures import write_overview

        write_overview(args.plot, saved.model, columns=args.plot_columns)
    print(as_json(saved) if args.json else "\n\n".join([repr(saved.model), *tables(saved)]))
