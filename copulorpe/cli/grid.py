"""Write a saved model's density on a grid.

The grid is computed and written a chunk at a time, so it may be larger than memory. NetCDF and Zarr keep its
dimensions; other formats get a row for each cell. A jet response gives the density of reco / gen, on an axis called
"response", over its predictors. A model of a target needs a value of each predictor, from --given.

examples:
  copulorpe grid model.nc --points 100 -o grid.nc
  copulorpe grid model.nc --columns a --axis a=0:5:51 --given b=2
"""

import argparse
import math

import copulorpe as cl
from copulorpe.cli.flags import MANY, NAMES, add_given_argument, add_model_argument, add_table_output, count
from copulorpe.cli.outputs import check_outputs
from copulorpe.errors import InputError

_DEFAULT_CELLS, _DEFAULT_POINTS, _FEWEST_POINTS = 300_000, 200, 8


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s MODEL [--points N] [--axis COLUMN=LOW:HIGH:N ...] [-o FILE] [options]"
    add_model_argument(parser)
    parser.add_argument(
        "--points", type=count, metavar="N", help="on each axis, across the bulk (default: 200, fewer past 2 columns)"
    )
    parser.add_argument(
        "--axis",
        **MANY,
        metavar="COLUMN=LOW:HIGH:N",
        help="N points from LOW to HIGH, both included; or COLUMN=N across the bulk; "
        "or a list of values, labels or times, COLUMN=X,Y,Z",
    )
    parser.add_argument("--columns", **NAMES, help="keep these, and integrate the others out")
    add_given_argument(parser)
    parser.add_argument("--observed", action="store_true", help="of a jet response: only jets that pass the threshold")
    add_table_output(parser, "the grid")


def run(args: argparse.Namespace) -> None:
    from copulorpe.cli.conditions import read_axes, read_conditions
    from copulorpe.cli.models import open_model
    from copulorpe.frames.labelled import free_name

    check_outputs([args.model], table=args.output)
    saved = open_model(args.model)
    saved.require("--columns", args.columns, "joint", "copula")
    saved.require("--observed", args.observed, "response")
    model, names, given = saved.model, saved.names, read_conditions(saved, args.given)
    if saved.kind == "response":
        names = (*names[1:], free_name("response", names))
    axes, options = read_axes(saved, names, args.axis or ()), {}
    if both := [name for name in given if name in axes]:
        raise InputError(f"{both[0]!r} is in both --given and --axis; keep one")

    if saved.kind == "response":
        axes, options = axes | {name: [x] for name, x in given.items()}, {"observed": args.observed}
    elif saved.kind == "conditional":
        model = model.conditional(given)
        names = model.names
    elif given or args.columns:
        model = model.conditional(given, columns=args.columns) if given else model.subset(args.columns)
        names = model.names
    # A column of labels has them all on its axis, and the others share what that leaves of the cells.
    labels = {name: len(saved.coding(name).labels) for name in names if name not in given}
    room = _DEFAULT_CELLS / math.prod(size for name, size in labels.items() if size and name not in axes)
    default = min(_DEFAULT_POINTS, int(room ** (1 / max(sum(not size for size in labels.values()), 1))))
    if args.points is None and default < _FEWEST_POINTS and not set(names) <= set(axes):
        raise InputError(f"a useful grid of {len(labels)} columns is huge; choose some with --columns, or set --points")
    points = default if args.points is None else args.points
    cl.write_table(model.grid(dict.fromkeys(names, points) | axes, **options), args.output)
