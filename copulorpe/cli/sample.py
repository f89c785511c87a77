"""Draw rows from a saved model.

Rows are drawn and written a chunk at a time, so there may be more than fit in memory. Given columns are written
beside the drawn ones. A jet response draws the reconstructed momentum, and a model of a target draws
that, given all the predictors.

examples:
  copulorpe sample model.nc -n 1e6 --seed 0 -o rows.parquet
  copulorpe sample model.nc -n 10 --given a=1.5
  copulorpe sample model.nc -n 10 --given age=60: job=clerk,nurse
  copulorpe sample response.nc --given-file generated.csv -o smeared.csv
"""

import argparse

import copulorpe as cl
from copulorpe.cli.flags import NAMES, add_given_argument, add_model_argument, add_table_output, count
from copulorpe.cli.outputs import check_outputs
from copulorpe.cli.reading import add_reading_arguments, read_input
from copulorpe.errors import InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s MODEL [-n ROWS] [--given COLUMN=X ...] [-o FILE] [options]"
    add_model_argument(parser)
    parser.add_argument(
        "-n", "--rows", type=count, help="how many to draw (default: 1000, or 1 for each row of --given-file)"
    )
    parser.add_argument("--seed", type=count, help="for the same rows each time")
    parser.add_argument("--columns", **NAMES, help="the columns to draw (default: all that are not given)")
    add_given_argument(parser)
    parser.add_argument(
        "--given-file",
        dest="file",
        metavar="FILE",
        help="a table with a condition in each row: those of the model's columns that it has, less --columns",
    )
    parser.add_argument("--observed", action="store_true", help="of a jet response: only jets that pass the threshold")
    add_table_output(parser, "the rows")
    add_reading_arguments(parser)


def run(args: argparse.Namespace) -> None:
    from copulorpe.cli.conditions import read_conditions
    from copulorpe.cli.drawing import lazy_rows
    from copulorpe.cli.models import open_model, require_numbers
    from copulorpe.frames.columns import pick

    check_outputs([args.model, args.file], table=args.output)
    saved = open_model(args.model)
    saved.require("--given-file", args.file, "joint", "response", "conditional")
    saved.require("--observed", args.observed, "response")
    fixed, varying = read_conditions(saved, args.given), {}
    pick(dict.fromkeys(saved.names), args.columns or ())
    names = saved.names + saved.cut * args.observed
    target = {"response": saved.names[:1], "conditional": saved.names[-1:]}.get(saved.kind, ())
    wanted = args.columns or target
    if args.file:
        table, candidates = read_input(args, None, saved), [name for name in names if name not in (*fixed, *wanted)]
        if not (varying := {name: table[name].data for name in candidates if name in table.variables}):
            raise InputError(f"{args.file} has no column to condition on; it needs one of {candidates}")
        require_numbers(*(table[name] for name in varying if saved.coding(name).is_numeric))
    given = [*fixed, *varying]
    drawn = tuple(dict.fromkeys(wanted or [name for name in names if name not in given]))
    predictors = [name for name in names if name not in target]
    if target and (drawn != target or set(given) != set(predictors)):
        raise InputError(
            f"a {saved.title} draws {target[0]!r} given {', '.join(map(repr, predictors))}; "
            "set each of those, and no other, by --given COLUMN=X or --given-file"
        )
    if not drawn or set(drawn) & set(given):
        raise InputError("each column is given or drawn, and one must be drawn; give fewer, or name it in --columns")
    each = args.rows if args.rows is not None else 1 if varying else 1000
    cl.write_table(lazy_rows(saved, drawn, fixed, varying, each, args.seed, observed=args.observed), args.output)
