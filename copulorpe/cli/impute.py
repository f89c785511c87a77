"""Fill the gaps of a table from a saved model.

Each gap in one of the model's columns is drawn given the rest of its row, so the filled values vary as real ones do.
All other values and columns are written as they are. A model of a target fills only that.

With --imputations the table is filled several times, for an analysis by Rubin's rules. The model then gives only the
columns, with their kinds, bounds and atoms: it is refitted to a bootstrap replicate of the table before each
imputation. The filled tables follow one another, numbered in a column "imputation".

examples:
  copulorpe fit data.csv --kinds auto --missing model -o model.nc
  copulorpe impute model.nc data.csv --seed 0 -o filled.csv
  copulorpe impute model.nc data.csv --imputations 20 -o filled.csv
"""

import argparse
from dataclasses import replace
from typing import Any

import copulorpe as cl
from copulorpe.cli import flags
from copulorpe.cli.flags import add_table_output, count
from copulorpe.cli.outputs import check_outputs
from copulorpe.cli.reading import add_reading_arguments, read_input
from copulorpe.errors import InputError

# A column whose atoms hold more than this is discrete, which a refit finds by itself.
_MOST_IN_ATOMS = 0.99


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s MODEL FILE [-o FILE] [options]"
    parser.add_argument("model", metavar="MODEL", help="a model from 'copulorpe fit'")
    parser.add_argument("file", metavar="FILE", help="a table with the model's columns; '-' is standard input")
    parser.add_argument("--seed", type=count, help="for the same values each time")
    add_table_output(parser, "the filled table")
    several = parser.add_argument_group("several imputations")
    several.add_argument("-m", "--imputations", type=count, metavar="M", help="how many filled tables to write")
    several.add_argument("--weights", metavar="NAME", help="the column of weights, for the refits")
    flags.add_censored_argument(several)
    add_reading_arguments(parser)


def run(args: argparse.Namespace) -> None:
    from copulorpe.cli.models import open_model

    check_outputs([args.model, args.file], table=args.output)
    if (saved := open_model(args.model)).kind not in ("joint", "conditional"):
        raise InputError(f"{args.model} is not a joint density, so it cannot impute; give a model from 'copulorpe fit'")
    saved.require("--imputations", args.imputations is not None, "joint")
    if args.imputations is None and (args.weights or args.censored):
        raise InputError("--weights and --censored are for the refits of several imputations; add --imputations M")
    # The columns that a refit reads must not be passed on as text.
    roles = [*[args.weights] * (args.weights is not None), *flags.marking_columns(args)]
    codings = {name: saved.coding(name) for name in (*saved.names, *roles)}
    table = read_input(args, None, replace(saved, names=tuple(codings), codings=codings), args.output)
    if saved.kind == "conditional":
        filled = _with_target(saved, table, args.seed)
    elif args.imputations is None:
        filled = saved.model.impute(table, rng=args.seed)
    else:
        filled = _several(args, saved.model, table)
    # Row numbers that the table did not have are not written.
    cl.write_table(filled.drop_vars([dim for dim in filled.indexes if dim not in table.variables]), args.output)


def _with_target(saved: Any, table: Any, seed: int | None) -> Any:
    """The table, with each gap in the target drawn given its row's predictors."""
    import numpy as np

    from copulorpe.frames.columns import pick
    from copulorpe.ingestion.filling import Filled, filled_table

    *given, target = (column.compute() for column in pick(table, saved.names))
    coding = saved.coding(target.name)
    codes = coding.codes(target.data, target.name, strict=False)
    filled = codes.copy()
    if (gaps := np.isnan(codes)).any():
        drawn = saved.model.conditional({column.name: column.data[gaps] for column in given}).sample(1, rng=seed)
        filled[gaps] = coding.codes(drawn[target.name].values.ravel(), target.name)
    return filled_table(table, {target.name: Filled(coding, saved.units[-1], codes, filled)})


def _several(args: argparse.Namespace, model: Any, table: Any) -> Any:
    """The filled tables one after another, with their numbers in a first column."""
    import numpy as np

    rows = {"weights": args.weights, "censored": flags.by_side("--censored", args.censored) or None}
    filled = cl.multiple_imputations(table, args.imputations, rng=args.seed, **rows, **_column_options(model))
    numbered, dim = filled[model.names[0]].dims
    numbers, places = np.divmod(np.arange(args.imputations * filled.sizes[dim]), filled.sizes[dim])
    result = filled.isel({numbered: 0}, drop=True).isel({dim: places}).assign({numbered: (dim, numbers)})
    for name, column in filled.data_vars.items():
        if numbered in column.dims:
            result[name] = dim, column.data.ravel(), column.attrs
    return result[[numbered, *filled.data_vars]]


def _column_options(model: Any) -> dict[str, Any]:
    """The options of `fit` that describe the columns as the model has them."""
    options: dict[str, Any] = {"columns": list(model.names), "kinds": {}, "support": {}, "periodic": {}, "atoms": {}}
    for name, marginal in model.marginals.items():
        coding = marginal.coding
        if coding.kind != "number":
            options["kinds"][name] = "auto" if coding.kind in ("decimal", "ordered") else coding.kind
        if coding.is_numeric:
            options["periodic" if marginal.periodic else "support"][name] = marginal.support
        if not coding.is_as_recorded and 0 < sum(marginal.atoms.values()) < _MOST_IN_ATOMS:
            options["atoms"][name] = list(marginal.atoms)
    return options
