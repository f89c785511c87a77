"""Fill the gaps of a table from a saved model.

Each gap in one of the model's columns is drawn given the rest of its row, so the filled values vary as real ones do.
All other values and columns are written as they are. Run it with several seeds for multiple imputation.

examples:
  copulorpe fit data.csv --kinds auto --missing model -o model.nc
  copulorpe impute model.nc data.csv --seed 0 -o filled.csv
"""

import argparse

import copulorpe as cl
from copulorpe.cli.flags import add_table_output, count
from copulorpe.cli.outputs import check_outputs
from copulorpe.cli.reading import add_reading_arguments, read_input
from copulorpe.errors import InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s MODEL FILE [-o FILE] [options]"
    parser.add_argument("model", metavar="MODEL", help="a model from 'copulorpe fit'")
    parser.add_argument("file", metavar="FILE", help="a table with the model's columns; '-' is standard input")
    parser.add_argument("--seed", type=count, help="for the same values each time")
    add_table_output(parser, "the filled table")
    add_reading_arguments(parser)


def run(args: argparse.Namespace) -> None:
    from copulorpe.cli.models import open_model

    check_outputs([args.model, args.file], table=args.output)
    if (saved := open_model(args.model)).kind != "joint":
        raise InputError(f"{args.model} is not a joint density, so it cannot impute; give a model from 'copulorpe fit'")
    table = read_input(args)
    filled = saved.model.impute(table, rng=args.seed)
    # The table keeps its own coordinates and attributes.
    for name in saved.names:
        units = {key: value for key, value in table[name].attrs.items() if key != "categories"}
        table[name] = table[name].dims, filled[name].data, units
    cl.write_table(table, args.output)
