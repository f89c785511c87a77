"""Fit the joint density of a table's columns.

Prints what was chosen. With no options, every numeric column is fitted and all smoothing is chosen from the data.

examples:
  copulorpe fit data.csv --columns a b --support a=0: -o model.nc --plot fit.png
  copulorpe fit data.csv --weights w --atoms claim=0 --missing drop -o model.nc
  copulorpe fit data.csv --start none --select lscv --degree a=2 -o plain.nc
"""

import argparse

from copulorpe.cli.fit_options import add_model_arguments, fit_keywords, start_files
from copulorpe.cli.outputs import check_outputs, output_path
from copulorpe.cli.pictures import write_overview
from copulorpe.cli.reading import add_reading_arguments, read_input
from copulorpe.cli.values import MANY, assignment, by_column

_SCALES = ("auto", "linear", "log", "asinh")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s FILE [--columns NAME ...] [-o MODEL.nc] [--plot PICTURE] [options]"
    parser.add_argument(
        "file",
        metavar="FILE",
        help="a table: text, JSON, Excel, Parquet, Feather, NetCDF, HDF5, Zarr, .npy or ROOT; '-' is standard input, "
        "and 'part*.csv' joins files",
    )
    parser.add_argument("--columns", **MANY, metavar="NAME", help="the columns to fit (default: all numeric ones)")
    parser.add_argument("--weights", metavar="NAME", help="the column of weights, which may be negative")
    parser.add_argument(
        "--missing", choices=("raise", "drop"), default="raise", help="refuse (default) or drop incomplete rows"
    )
    parser.add_argument("-o", "--output", type=output_path, metavar="MODEL.nc", help="save the model")
    parser.add_argument("--plot", type=output_path, metavar="PICTURE", help="draw it over the data: .png, .pdf or .svg")
    parser.add_argument("--plot-columns", **MANY, metavar="NAME", help="the columns to draw (default: the first 12)")
    parser.add_argument(
        "--plot-scale",
        **MANY,
        type=assignment(_scale, optional=True),
        metavar="COLUMN=SCALE",
        help="auto (default), linear, log or asinh",
    )
    add_model_arguments(parser)
    add_reading_arguments(parser)


def run(args: argparse.Namespace) -> None:
    from copulorpe.errors import InputError
    from copulorpe.frames.columns import is_numeric, pick
    from copulorpe.joint.fitting import fit

    check_outputs([args.file, *start_files(args)], model=args.output, picture=args.plot)
    if (args.plot_columns or args.plot_scale) and not args.plot:
        raise InputError("--plot-columns and --plot-scale need a picture; add --plot fit.png")
    table = read_input(args, args.columns and [*args.columns, *[args.weights] * (args.weights is not None)])
    names = args.columns or [name for name, x in table.data_vars.items() if name != args.weights and is_numeric(x)]
    scales = by_column("--plot-scale", args.plot_scale)
    scales = dict.fromkeys(names, scales.pop(None, "auto")) | scales
    pick(dict.fromkeys(names), [*(args.plot_columns or ()), *scales])

    model = fit(table, args.columns, weights=args.weights, missing=args.missing, **fit_keywords(args, names))
    # Saved first, so that neither a closed pipe nor a picture that fails costs the fit.
    if args.output:
        model.save(args.output)
    if args.plot:
        write_overview(args.plot, model, table, args.plot_columns, weights=args.weights, scales=scales)
    print(model)
    for path in filter(None, (args.output, args.plot)):
        print(f"wrote {path}")


def _scale(text: str) -> str:
    if text not in _SCALES:
        raise argparse.ArgumentTypeError(f"unknown scale {text!r}; choose from {', '.join(_SCALES)}")
    return text
