"""Draw rows from a saved model.

Rows are drawn and written a chunk at a time, so there may be more than fit in memory. Given columns are written
beside the drawn ones. A jet response draws the reconstructed momentum, given all its predictors.

examples:
  copulorpe sample model.nc -n 1e6 --seed 0 -o rows.parquet
  copulorpe sample model.nc -n 10 --given a=1.5
  copulorpe sample model.nc -n 10 --given age=60: job=clerk,nurse
  copulorpe sample response.nc --given-file generated.csv -o smeared.csv
"""

import argparse
from typing import Any

from copulorpe.cli import models
from copulorpe.cli.conditions import add_given_argument, read_conditions
from copulorpe.cli.outputs import check_outputs
from copulorpe.cli.reading import add_reading_arguments, read_input
from copulorpe.cli.values import MANY, count
from copulorpe.errors import InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s MODEL [-n ROWS] [--given COLUMN=X ...] [-o FILE] [options]"
    models.add_model_argument(parser)
    parser.add_argument(
        "-n", "--rows", type=count, help="how many to draw (default: 1000, or 1 for each row of --given-file)"
    )
    parser.add_argument("--seed", type=count, help="for the same rows each time")
    parser.add_argument(
        "--columns", **MANY, metavar="NAME", help="the columns to draw (default: all that are not given)"
    )
    add_given_argument(parser)
    parser.add_argument(
        "--given-file",
        dest="file",
        metavar="FILE",
        help="a table with a condition in each row: those of the model's columns that it has, less --columns",
    )
    parser.add_argument("--observed", action="store_true", help="of a jet response: only jets that pass the threshold")
    models.add_table_output(parser, "the rows")
    add_reading_arguments(parser)


def run(args: argparse.Namespace) -> None:
    from copulorpe.cli.drawing import Sampler, lazy_rows
    from copulorpe.frames.columns import pick
    from copulorpe.io.export import write_table

    check_outputs([args.model, args.file], table=args.output)
    model = models.open_model(args.model)
    models.require_kind(model, "--given-file", args.file, ("joint", "response"))
    models.require_kind(model, "--observed", args.observed, ("response",))
    names, fixed = models.names_of(model), read_conditions(model, args.given)
    pick(dict.fromkeys(names), args.columns or ())
    names += tuple(models.threshold_column(model)) * args.observed
    is_response = models.kind_of(model) == "response"
    wanted = args.columns or (names[:1] if is_response else ())
    varying = _by_row(args, model, [name for name in names if name not in (*fixed, *wanted)]) if args.file else {}
    given = [*fixed, *varying]
    drawn = tuple(dict.fromkeys(wanted or [name for name in names if name not in given]))
    if is_response and (drawn != names[:1] or set(given) != set(names[1:])):
        raise InputError(
            f"a jet response draws {names[0]!r} given {', '.join(map(repr, names[1:]))}; "
            "set each of those, and no other, by --given COLUMN=X or --given-file"
        )
    if not drawn or set(drawn) & set(given):
        raise InputError("each column is given or drawn, and one must be drawn; give fewer, or name it in --columns")
    sampler = Sampler(model, drawn, fixed, args.observed)
    if fixed:
        sampler.check_fixed()
    each = args.rows if args.rows is not None else 1 if varying else 1000
    write_table(lazy_rows(sampler, varying, each, args.seed), args.output)


def _by_row(args: argparse.Namespace, model: Any, candidates: list[str]) -> dict[str, Any]:
    table = read_input(args, None)
    if not (present := [name for name in candidates if name in table.variables]):
        raise InputError(f"{args.file} has no column to condition on; it needs one of {candidates}")
    models.require_numbers(model, {name: table[name] for name in present})
    return {name: table[name].data for name in present}
