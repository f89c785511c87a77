"""Fit the joint density of a table's columns.

Prints what was chosen. With no options, every numeric column is fitted and all smoothing is chosen from the data.

examples:
  copulorpe fit data.csv --columns a b --support a=0: -o model.nc --plot fit.png
  copulorpe fit data.csv --kinds auto --missing model --periodic wind=0:360 -o model.nc
  copulorpe fit data.csv --weights w --atoms claim=0 --missing drop -o model.nc
  copulorpe fit data.csv --start none --select lscv --degree a=2 -o plain.nc
"""

import argparse
from typing import Any

from copulorpe.cli import fit_options
from copulorpe.cli.flags import MANY, by_column, for_columns, one_of, output_path
from copulorpe.cli.outputs import check_outputs
from copulorpe.cli.reading import add_reading_arguments, read_input
from copulorpe.errors import InputError

_SCALES = ("auto", "linear", "log", "asinh")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s FILE [--columns NAME ...] [-o MODEL.nc] [--plot PICTURE] [options]"
    parser.add_argument(
        "file",
        metavar="FILE",
        help="a table: text, JSON, Excel, Parquet, Feather, NetCDF, HDF5, Zarr, .npy or ROOT; '-' is standard input, "
        "and 'part*.csv' joins files",
    )
    parser.add_argument(
        "--columns", **MANY, metavar="NAME", help="the columns to fit (default: all that are numeric or have a kind)"
    )
    parser.add_argument("--weights", metavar="NAME", help="the column of weights, which may be negative")
    parser.add_argument("--counts", metavar="NAME", help="the column that says how many rows each row stands for")
    parser.add_argument(
        "--missing",
        choices=("raise", "drop", "model"),
        default="raise",
        help="refuse (default) or drop incomplete rows, or model them with what they do hold",
    )
    parser.add_argument("-o", "--output", type=output_path, metavar="MODEL.nc", help="save the model")
    parser.add_argument("--plot", type=output_path, metavar="PICTURE", help="draw it over the data: .png, .pdf or .svg")
    parser.add_argument("--plot-columns", **MANY, metavar="NAME", help="the columns to draw (default: the first 12)")
    parser.add_argument(
        "--plot-scale", **for_columns(one_of("scale", _SCALES), "SCALE"), help="auto (default), linear, log or asinh"
    )
    fit_options.add_model_arguments(parser)
    add_reading_arguments(parser)


def run(args: argparse.Namespace) -> None:
    from copulorpe.frames.columns import pick
    from copulorpe.joint.fitting import fit

    check_outputs([args.file, *fit_options.start_files(args)], model=args.output, picture=args.plot)
    if (args.plot_columns or args.plot_scale) and not args.plot:
        raise InputError("--plot-columns and --plot-scale need a picture; add --plot fit.png")
    table = read_input(args, args.columns and [*args.columns, *fit_options.role_columns(args)])
    columns = fit_options.modelled_columns(args, table)
    rows: dict[str, Any] = {"weights": args.weights, "counts": args.counts, "censored": fit_options.censoring(args)}
    scales = by_column("--plot-scale", args.plot_scale)
    common = scales.pop(None, "auto")
    pick(columns, [*(args.plot_columns or ()), *scales])

    model = fit(table, args.columns, **rows, **fit_options.fit_keywords(args, columns))
    # Saved first, so that neither a closed pipe nor a picture that fails costs the fit.
    if args.output:
        model.save(args.output)
    if args.plot:
        from copulorpe.cli.pictures import write_overview

        scales = {name: common for name, holds_numbers in columns.items() if holds_numbers} | scales
        write_overview(args.plot, model, table, args.plot_columns, scales=scales, **rows)
    print(model)
    for path in filter(None, (args.output, args.plot)):
        print(f"wrote {path}")
