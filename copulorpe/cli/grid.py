"""Write a saved model's density on a grid.

The grid is computed and written a chunk at a time, so it may be larger than memory. NetCDF and Zarr keep its
dimensions; other formats get a row for each cell. A jet response gives the density of reco / gen, on an axis called
"response", over its predictors.

examples:
  copulorpe grid model.nc --points 100 -o grid.nc
  copulorpe grid model.nc --columns a --axis a=0:5:51 --given b=2
"""

import argparse
import math
from typing import Any

from copulorpe.cli import models
from copulorpe.cli.outputs import check_outputs
from copulorpe.cli.values import MANY, assignment, by_column, count, number
from copulorpe.errors import InputError

_DEFAULT_CELLS, _DEFAULT_POINTS, _FEWEST_POINTS = 300_000, 200, 8


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s MODEL [--points N] [--axis COLUMN=LOW:HIGH:N ...] [-o FILE] [options]"
    models.add_model_argument(parser)
    parser.add_argument(
        "--points", type=count, metavar="N", help="on each axis, across the bulk (default: 200, fewer past 2 columns)"
    )
    parser.add_argument(
        "--axis",
        **MANY,
        type=assignment(_axis),
        metavar="COLUMN=LOW:HIGH:N",
        help="N points from LOW to HIGH, both included; or COLUMN=N across the bulk; or a list, COLUMN=X,Y,Z",
    )
    parser.add_argument("--columns", **MANY, metavar="NAME", help="keep these, and integrate the others out")
    parser.add_argument("--given", **MANY, type=assignment(number), metavar="COLUMN=X", help="values to condition on")
    parser.add_argument("--observed", action="store_true", help="of a jet response: only jets that pass the threshold")
    models.add_table_output(parser, "the grid")


def run(args: argparse.Namespace) -> None:
    import numpy as np

    from copulorpe.frames.columns import pick
    from copulorpe.frames.labelled import free_name
    from copulorpe.io.export import write_table

    check_outputs([args.model], table=args.output)
    model = models.open_model(args.model)
    models.require_kind(model, "--columns", args.columns, ("joint", "copula"))
    models.require_kind(model, "--given", args.given, ("joint", "response"))
    models.require_kind(model, "--observed", args.observed, ("response",))
    given, axes = by_column("--given", args.given), by_column("--axis", args.axis)
    axes = {name: np.linspace(*axis) if isinstance(axis, tuple) else axis for name, axis in axes.items()}
    if both := [name for name in given if name in axes]:
        raise InputError(f"{both[0]!r} is in both --given and --axis; keep one")

    options = {}
    if models.kind_of(model) == "response":
        pick(dict.fromkeys(model.names[1:]), list(given))
        names = (*model.names[1:], free_name("response", model.names))
        axes, options = axes | {name: [x] for name, x in given.items()}, {"observed": args.observed}
        free = len(names) - len(given)
    else:
        if given:
            model = model.conditional(given, columns=args.columns)
        elif args.columns:
            model = model.subset(args.columns)
        names = model.names if given else models.names_of(model)
        free = len(names)
    points = min(_DEFAULT_POINTS, int(_DEFAULT_CELLS ** (1 / free))) if args.points is None else args.points
    if args.points is None and points < _FEWEST_POINTS and not set(names) <= set(axes):
        raise InputError(f"a useful grid of {free} columns is huge; choose a few with --columns, or set --points")
    write_table(model.grid(dict.fromkeys(names, points) | axes, **options), args.output)


def _axis(text: str) -> Any:
    """A count, a list of coordinates, or the arguments of `linspace` as a tuple."""
    if "," in text:
        return [number(part) for part in text.removesuffix(",").split(",")]
    if ":" not in text:
        return count(text)
    if text.count(":") == 2:
        low, high, size = text.split(":")
        if -math.inf < number(low) < number(high) < math.inf:
            return number(low), number(high), count(size)
    raise argparse.ArgumentTypeError(f"{text!r} is not LOW:HIGH:N with LOW below HIGH, as in 0:5:51")
