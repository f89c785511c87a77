"""Describe a saved model.

Prints what the fit chose, with the quantiles or categories of each column and the pairs of a vine, or the scale and
resolution of a jet response.

examples:
  copulorpe info model.nc --plot model.png
  copulorpe info model.nc --json
"""

import argparse
from typing import Any

import copulorpe as cl
from copulorpe.cli.flags import NAMES, add_model_argument, output_path
from copulorpe.cli.outputs import check_outputs, save_picture
from copulorpe.errors import InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_model_argument(parser)
    parser.add_argument("--json", action="store_true", help="print the kind, columns, categories and settings as JSON")
    parser.add_argument("--plot", type=output_path, metavar="PICTURE", help="draw the model: .png, .pdf or .svg")
    parser.add_argument("--plot-columns", **NAMES, help="the columns to draw (default: the first 12, or 2 of a copula)")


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
        save_picture(_draw(saved.model, args.plot_columns), args.plot)
    print(as_json(saved) if args.json else "\n\n".join([repr(saved.model), *tables(saved)]))


def _draw(model: Any, columns: list[str] | None) -> Any:
    """A corner plot, or the nearest thing for a copula or a density of one column."""
    if isinstance(model, cl.JointDensity):
        return cl.plots.corner(model, columns=columns)
    if not isinstance(model, cl.Copula):
        return cl.plots.marginal(model)
    left, right = cl.plots.style.axes_for(None, (2,), (9.4, 3.8))
    cl.plots.copula(model, columns=columns or model.names[:2], scale="uniform", ax=left)
    return cl.plots.copula(model, columns=columns or model.names[:2], scale="normal", ax=right)
