"""Fit the joint density of a table's columns, or one column given the others.

Prints what was chosen. With no options, every numeric column is fitted and all smoothing is chosen from the data.

examples:
  copulorpe fit data.csv --columns a b --support a=0: -o model.nc --plot fit.png
  copulorpe fit data.csv --kinds auto --missing model --periodic wind=0:360 -o model.nc
  copulorpe fit data.csv --weights w --atoms claim=0 --missing drop -o model.nc
  copulorpe fit data.csv --start none --select lscv --degree a=2 -o plain.nc
  copulorpe fit claims.csv --target loss --truncated loss=left:deductible -o model.nc
  copulorpe fit spectra.root --histogram mass -o model.nc --plot fit.png
"""

import argparse
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import copulorpe as cl
from copulorpe.cli import flags
from copulorpe.cli.flags import NAMES, by_column, count, for_columns, number, numbers, one_of, output_path
from copulorpe.cli.histograms import add_histogram_argument, read_root_histogram
from copulorpe.cli.outputs import check_outputs, save_picture
from copulorpe.cli.reading import add_reading_arguments, read_input
from copulorpe.errors import InputError, check_choice

# The type, the placeholder and the help of each option that is set by column. The library checks the values.
Options = dict[str, tuple[Callable[[str], Any], str, str]]
_OF_COLUMNS: Options = {
    "kinds": (
        one_of("kind", ("auto", "category", "integer", "time", "continuous")),
        "KIND",
        "category, integer, time or continuous; 'auto' takes each column for what it is (default: numbers only)",
    ),
    "periodic": (flags.period, "LOW:HIGH", "the period of an angle or a time of day, as in wd=0:360"),
    "support": (
        flags.interval,
        "LOW:HIGH",
        "hard bounds; an empty side has none, as in pt=0:, eta=-5:5 or, for times, day=2024-01-01..",
    ),
    "atoms": (numbers, "X,Y", "point masses, as in claim=0, or 'none' (default: look for them)"),
    "start": (
        str,
        "START",
        "what LOrPE corrects: auto (default), none (plain LOrPE), johnson, normal, su, sb, sl, 'crystal ball', "
        "'double crystal ball', voigt, or an earlier MODEL.nc; with no column, none and a joint model apply to the "
        "copula too",
    ),
}
_SMOOTHING: Options = {
    "bandwidth": (number, "H", "in data units for plain LOrPE, else on the unit scale; may be inf"),
    "degree": (number, "M", "of the local polynomials; may be fractional"),
    "kernel": (str, "NAME", "uniform, epanechnikov, biweight, triweight, quadweight (default) or gaussian"),
    "select": (str, "RULE", "for bandwidth and degree: auto (default), average, rlcv, lcv, lscv or plugin"),
    "boundary": (str, "HOW", "truncate (default) or fold the kernel at a bound"),
    "taper": (numbers, "T0,T1", "a factor for each degree, in place of a degree"),
    "alpha": (number, "A", "the regularisation of rlcv (default: 0.5)"),
}
_JOINT_FLAGS = (
    "structure",
    "truncation",
    "ranks",
    *(f"copula_{option}" for option in ("start", "basis", *_SMOOTHING)),
)
_DESCRIBING = ("support", "atoms", "periodic")
_PICTURE_FLAGS = ("plot_columns", "plot_scale")

# A model, and the function that draws it.
Fitted = tuple[Any, Callable[[], Any]]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s FILE [--columns NAME ...] [-o MODEL.nc] [--plot PICTURE] [options]"
    parser.add_argument(
        "file",
        metavar="FILE",
        help="a table: text, JSON, Excel, Parquet, Feather, NetCDF, HDF5, Zarr, .npy or ROOT; '-' is standard input, "
        "and 'part*.csv' joins files",
    )
    parser.add_argument("--columns", **NAMES, help="the columns to fit (default: all that are numeric or have a kind)")
    add_histogram_argument(parser)
    parser.add_argument("--target", metavar="NAME", help="fit only this column, given the others")
    parser.add_argument("--given", **NAMES, help="the predictors of --target (default: all other columns)")
    parser.add_argument("--weights", metavar="NAME", help="the column of weights, which may be negative")
    parser.add_argument("--counts", metavar="NAME", help="the column that says how many rows each row stands for")
    flags.add_censored_argument(parser)
    flags.add_truncated_argument(parser)
    parser.add_argument(
        "--missing",
        choices=("raise", "drop", "model"),
        default="raise",
        help="refuse (default) or drop incomplete rows, or model them with what they do hold",
    )
    parser.add_argument("-o", "--output", type=output_path, metavar="MODEL.nc", help="save the model")
    parser.add_argument("--plot", type=output_path, metavar="PICTURE", help="draw it over the data: .png, .pdf or .svg")
    parser.add_argument("--plot-columns", **NAMES, help="the columns to draw (default: the first 12)")
    scale = one_of("scale", ("auto", "linear", "log", "asinh"))
    parser.add_argument("--plot-scale", **for_columns(scale, "SCALE"), help="auto (default), linear, log or asinh")

    columns = parser.add_argument_group("columns (a value with no COLUMN= is for all of them)")
    for option, (convert, placeholder, text) in (_OF_COLUMNS | _SMOOTHING).items():
        columns.add_argument(f"--{option}", **for_columns(convert, placeholder), help=text)

    copula = parser.add_argument_group("copula")
    copula.add_argument(
        "--structure",
        choices=("auto", "mixture", "tensor", "vine", "chain"),
        default="auto",
        help="a corrected mixture, one grid over up to 5 columns, a vine of pairs, or a chain of regressions "
        "(default: auto, a blend)",
    )
    copula.add_argument("--truncation", type=count, metavar="TREES", help="the most trees that a vine may have")
    copula.add_argument("--ranks", action="store_true", help="fit the copula to ranks, not to the fitted CDFs")
    copula.add_argument(
        "--copula-start",
        metavar="START",
        help="auto, none, independence, a family such as gaussian, student, clayton or gumbel, or a MODEL.nc",
    )
    for option, (convert, placeholder, _) in _SMOOTHING.items():
        text = f"as --{option}"
        if option in ("bandwidth", "degree"):
            convert, text = numbers, f"{text}; one value, or one for each column between commas"
        copula.add_argument(f"--copula-{option}", type=convert, metavar=placeholder, help=text)
    copula.add_argument(
        "--copula-basis", choices=("tensor", "total"), help="a degree on each axis (default), or in all"
    )
    add_reading_arguments(parser)


def run(args: argparse.Namespace) -> None:
    from copulorpe.cli.descriptions import parameter_tables

    starts = [text for _, text in args.start] + [args.copula_start or ""]
    check_outputs([args.file, *filter(_is_file, starts)], model=args.output, picture=args.plot)
    if (args.plot_columns or args.plot_scale) and not args.plot:
        raise InputError("--plot-columns and --plot-scale need a picture; add --plot fit.png")
    if args.given and args.target is None:
        raise InputError("--given names the predictors of a target; add --target NAME, or use --columns")
    if args.target is not None:
        _refuse_unused(args, [*_JOINT_FLAGS, "start", *_SMOOTHING, *_PICTURE_FLAGS, "histogram"], "--target")
        args.columns = _predictors_and_target(args)
    data = _read_table(args) if args.histogram is None else _read_histogram(args)
    scales = _spread("--plot-scale", args.plot_scale, data.numeric)
    for name in (*data.kinds, *scales, *(args.plot_columns or ())):
        check_choice("column", name, data.names)

    if args.target is not None:
        model, draw = _fit_target(args, data)
    elif args.truncated:
        model, draw = _fit_truncated(args, data, scales)
    else:
        model, draw = _fit_joint(args, data, scales)
    # Saved first, so that neither a closed pipe nor a picture that fails costs the fit.
    if args.output:
        model.save(args.output)
    if args.plot:
        save_picture(draw(), args.plot)
    print(model, *parameter_tables(model), sep="\n")
    for path in filter(None, (args.output, args.plot)):
        print(f"wrote {path}")


@dataclass(frozen=True, eq=False)
class _Data:
    """A table or a histogram, the `names` of the columns to fit, any `kinds` of them, and the `numeric` ones."""

    source: Any
    names: Sequence[str]
    kinds: dict[str, Any]
    numeric: Sequence[str]


def _predictors_and_target(args: argparse.Namespace) -> list[str] | None:
    if args.given and args.columns:
        raise InputError("--given and --columns both name the predictors; keep one")
    if not (predictors := args.given or args.columns):
        return None
    return [*(name for name in predictors if name != args.target), args.target]


def _read_table(args: argparse.Namespace) -> _Data:
    roles = [name for name in (args.weights, args.counts, *flags.marking_columns(args)) if name is not None]
    table = read_input(args, args.columns and [*args.columns, *roles])
    # The weights are modelled too if they are listed, but counts and flags never are.
    unmodelled = set(roles) - {args.weights} if args.columns else roles
    names = [name for name in args.columns or table.data_vars if name not in unmodelled]
    kinds = _spread("--kinds", args.kinds, names)
    numeric = [name for name in names if _holds_numbers(table[name], kinds.get(name))]
    return _Data(table, [name for name in names if args.columns or name in kinds or name in numeric], kinds, numeric)


def _read_histogram(args: argparse.Namespace) -> _Data:
    _refuse_unused(args, ["weights", "counts", "censored", "truncated"], "--histogram")
    histogram = read_root_histogram(args, args.columns)
    numeric = [axis.name for axis in histogram.axes if axis.kind != "category"]
    return _Data(histogram, histogram.names, _spread("--kinds", args.kinds, histogram.names), numeric)


def _refuse_unused(args: argparse.Namespace, options: Sequence[str], beside: str) -> None:
    for option in options:
        value = getattr(args, option)
        if not (value is None or value is False or value in ([], "auto")):
            raise InputError(f"--{option.replace('_', '-')} has no effect beside {beside}; leave it out")


def _row_options(args: argparse.Namespace) -> dict[str, Any]:
    censored = flags.by_side("--censored", args.censored)
    return {"weights": args.weights, "counts": args.counts, "censored": censored or None}


def _kinds(args: argparse.Namespace, data: _Data) -> Any:
    return "auto" if args.kinds == [(None, "auto")] else data.kinds or None


def _fit_joint(args: argparse.Namespace, data: _Data, scales: dict[str, Any]) -> Fitted:
    rows = _row_options(args)
    keywords = _keywords(args, data.names, data.numeric)
    model = cl.fit(data.source, args.columns, kinds=_kinds(args, data), **rows, **keywords)
    return model, lambda: cl.plots.corner(model, data.source, columns=args.plot_columns, scales=scales, **rows)


def _fit_target(args: argparse.Namespace, data: _Data) -> Fitted:
    rows = _row_options(args)
    rows |= {"truncated": flags.by_side("--truncated", args.truncated) or None}
    if args.plot and (args.counts or args.censored or args.truncated):
        raise InputError("--plot draws the calibration of a target, which needs exact single rows; leave it out")
    keywords: dict[str, Any] = {key: _spread(f"--{key}", getattr(args, key), data.numeric) for key in _DESCRIBING}
    given = args.columns and [name for name in data.names if name != args.target]
    model = cl.fit_conditional(
        data.source, args.target, given, kinds=_kinds(args, data), missing=args.missing, **rows, **keywords
    )
    return model, lambda: cl.plots.calibration(model, data.source, weights=args.weights)


def _fit_truncated(args: argparse.Namespace, data: _Data, scales: dict[str, Any]) -> Fitted:
    """A joint fit takes no truncation, so the model is the density of the one column."""
    if len(data.names) != 1:
        raise InputError(
            "a joint density cannot be fitted to truncated rows; pick one column with --columns, or fit it given the "
            "others with --target"
        )
    _refuse_unused(args, _JOINT_FLAGS, "--truncated")
    (name,) = data.names
    rows = _row_options(args)
    rows |= {"truncated": flags.by_side("--truncated", args.truncated)}
    for option in ("censored", "truncated"):
        for column in rows[option] or ():
            check_choice("column", column, [name])
        rows[option] = rows[option] and rows[option][name]
    keywords = _keywords(args, data.names, data.numeric)
    start = keywords["start"].marginals[name] if isinstance(keywords["start"], cl.JointDensity) else keywords["start"]
    options = {"start": start, **keywords["marginal_options"].get(name, {})}
    options |= {key: keywords[key].get(name) for key in _DESCRIBING}
    roles = [role for role in (args.weights, args.counts, *flags.marking_columns(args)) if role is not None]
    table = data.source[list(dict.fromkeys([name, *roles]))]
    model = cl.fit_marginal(table, kind=data.kinds.get(name), missing=args.missing, **rows, **options)
    return model, lambda: cl.plots.marginal(model, table, scale=scales.get(name, "auto"), **rows)


def _holds_numbers(column: Any, kind: str | None) -> bool:
    from copulorpe.frames.columns import is_numeric

    return is_numeric(column) and not (kind in ("category", "time") or (kind == "auto" and column.dtype.kind in "bO"))


def _keywords(args: argparse.Namespace, names: Sequence[str], numeric: Sequence[str]) -> dict[str, Any]:
    """The options for a fit of the columns `names`. A value that names no column is for the `numeric` ones."""
    starts = {name: _start(text) for name, text in by_column("--start", args.start).items()}
    whole = starts.get(None, "auto")
    start = starts.pop(None) if whole is None or isinstance(whole, cl.JointDensity) else "auto"
    marginals: dict[str, dict[str, Any]] = {}
    for option in ("start", *_SMOOTHING):
        assignments = starts.items() if option == "start" else getattr(args, option)
        for name, value in _spread(f"--{option}", assignments, numeric).items():
            if isinstance(value, cl.JointDensity):
                value = value.subset([name]).marginals[name]
            marginals.setdefault(name, {})[option] = value

    copula = {option: getattr(args, f"copula_{option}") for option in ("start", "basis", *_SMOOTHING)}
    copula = {option: value for option, value in {**copula, "truncation": args.truncation}.items() if value is not None}
    if "start" in copula:
        earlier = _start(copula["start"])
        copula["start"] = earlier.subset(names).copula if isinstance(earlier, cl.JointDensity) else earlier
    keywords = {key: _spread(f"--{key}", getattr(args, key), numeric) for key in _DESCRIBING}
    keywords |= {key: getattr(args, key) for key in ("missing", "structure", "ranks")}
    return {**keywords, "start": start, "marginal_options": marginals, "copula_options": copula}


def _spread(flag: str, assignments: Any, names: Sequence[str]) -> dict[str, Any]:
    """The value for each column. One that names no column is for all the `names`."""
    values = by_column(flag, assignments)
    common = dict.fromkeys(names, values.pop(None)) if None in values else {}
    return common | values


def _is_file(start: str) -> bool:
    return "." in start or "/" in start


def _start(text: str) -> Any:
    from copulorpe.cli.models import open_model

    if not _is_file(text):
        return None if text.lower() == "none" else text
    if (saved := open_model(text)).kind in ("response", "conditional"):
        raise InputError(f"{text} is a {saved.title}, which cannot be a start; give a joint model from 'copulorpe fit'")
    return saved.model
