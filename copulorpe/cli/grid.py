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
from typing import TYPE_CHECKING, Any

from copulorpe.cli import models
from copulorpe.cli.conditions import add_given_argument, read_conditions, read_value, split
from copulorpe.cli.outputs import check_outputs
from copulorpe.cli.values import MANY, by_column, count, number
from copulorpe.errors import InputError

if TYPE_CHECKING:
    from copulorpe.ingestion.coding import Coding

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
        metavar="COLUMN=LOW:HIGH:N",
        help="N points from LOW to HIGH, both included; or COLUMN=N across the bulk; "
        "or a list of values, labels or times, COLUMN=X,Y,Z",
    )
    parser.add_argument("--columns", **MANY, metavar="NAME", help="keep these, and integrate the others out")
    add_given_argument(parser)
    parser.add_argument("--observed", action="store_true", help="of a jet response: only jets that pass the threshold")
    models.add_table_output(parser, "the grid")


def run(args: argparse.Namespace) -> None:
    from copulorpe.frames.columns import pick
    from copulorpe.frames.labelled import free_name
    from copulorpe.io.export import write_table

    check_outputs([args.model], table=args.output)
    model = models.open_model(args.model)
    models.require_kind(model, "--columns", args.columns, ("joint", "copula"))
    models.require_kind(model, "--observed", args.observed, ("response",))
    given = read_conditions(model, args.given)
    extra = [free_name("response", model.names)] if models.kind_of(model) == "response" else []
    written = by_column("--axis", (split([*models.names_of(model), *extra], text) for text in args.axis or ()))
    axes = {name: _axis(models.coding_of(model, name), name, text) for name, text in written.items()}
    if both := [name for name in given if name in axes]:
        raise InputError(f"{both[0]!r} is in both --given and --axis; keep one")

    options, labelled = {}, _label_counts(model)
    if models.kind_of(model) == "response":
        pick(dict.fromkeys([*model.names[1:], *models.threshold_column(model)]), list(given))
        names = (*model.names[1:], *extra)
        axes, options = axes | {name: [x] for name, x in given.items()}, {"observed": args.observed}
    else:
        if given:
            model = model.conditional(given, columns=args.columns)
        elif args.columns:
            model = model.subset(args.columns)
        names = model.names if given else models.names_of(model)
    # A column of labels has them all on its axis, and the others share what that leaves of the cells.
    free = [name for name in names if name not in given]
    room = _DEFAULT_CELLS / math.prod(labelled.get(name, 1) for name in free if name not in axes)
    default = min(_DEFAULT_POINTS, int(room ** (1 / max(len(set(free) - set(labelled)), 1))))
    points = default if args.points is None else args.points
    if args.points is None and points < _FEWEST_POINTS and not set(names) <= set(axes):
        raise InputError(f"a useful grid of {len(free)} columns is huge; choose a few with --columns, or set --points")
    write_table(model.grid(dict.fromkeys(names, points) | axes, **options), args.output)


def _label_counts(model: Any) -> dict[str, int]:
    return {name: size for name in models.names_of(model) if (size := len(models.coding_of(model, name).labels))}


def _axis(coding: "Coding", name: str, text: str) -> Any:
    """A count, or coordinates."""
    import numpy as np

    if coding.kind == "time" and ".." in text:
        raise InputError(f"--axis takes a count or a list of times for {name!r}, as in 2024-01-01,2024-02-01")
    if "," in text or coding.has_labels or not (coding.is_numeric or text.isdecimal()):
        return [read_value(coding, name, part) for part in text.removesuffix(",").split(",")]
    try:
        if ":" not in text:
            return count(text)
        if text.count(":") == 2:
            low, high, size = text.split(":")
            if -math.inf < number(low) < number(high) < math.inf:
                return np.linspace(number(low), number(high), count(size))
    except argparse.ArgumentTypeError as error:
        raise InputError(f"--axis: {error}") from None
    raise InputError(f"--axis: {text!r} is not LOW:HIGH:N with LOW below HIGH, as in 0:5:51")
