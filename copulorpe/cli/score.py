"""Score a table's rows under a saved model.

Prints the mean log-density, by which models are compared on rows that they have not seen: higher is better. Then it
prints where the rows depart from the model, each window with a p-value that allows for the whole search. With -o it
writes each row's log-density instead. A jet response, or a model of a target, is scored given its predictors.

examples:
  copulorpe score model.nc test.csv --plot calibration.png
  copulorpe score model.nc test.csv --given age job
  copulorpe score model.nc test.parquet --keep id -o scores.parquet
  copulorpe score model.nc spectra.root --histogram mass
"""

import argparse
from typing import Any

import copulorpe as cl
from copulorpe.cli import flags
from copulorpe.cli.flags import NAMES, add_given_argument, add_model_argument, add_table_output, output_path
from copulorpe.cli.histograms import add_histogram_argument, read_root_histogram
from copulorpe.cli.outputs import check_outputs, save_picture
from copulorpe.cli.reading import add_reading_arguments, read_input
from copulorpe.errors import InputError, check_choice


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s MODEL FILE [-o FILE] [--plot PICTURE] [options]"
    add_model_argument(parser)
    parser.add_argument("file", metavar="FILE", help="a table with the model's columns; '-' is standard input")
    parser.add_argument(
        "--columns", **NAMES, help="the table's names for the model's columns, in order, if they differ"
    )
    add_given_argument(parser, from_rows=True)
    add_histogram_argument(parser)
    flags.add_censored_argument(parser)
    flags.add_truncated_argument(parser)
    parser.add_argument("--weights", metavar="NAME", help="the column of weights, for all that is printed or drawn")
    parser.add_argument("--no-departures", action="store_true", help="skip the search for departures")
    add_table_output(parser, "the rows with their logpdf", default=None)
    parser.add_argument("--keep", **NAMES, default=[], help="more columns to copy to the output")
    parser.add_argument("--cdf", action="store_true", help="write each row's CDF too; slow for a vine")
    parser.add_argument("--plot", type=output_path, metavar="PICTURE", help="draw the calibration: .png, .pdf or .svg")
    add_reading_arguments(parser)


def run(args: argparse.Namespace) -> None:
    from copulorpe.cli.conditions import read_conditions
    from copulorpe.cli.findings import departure_lines
    from copulorpe.cli.models import open_model, require_numbers
    from copulorpe.frames.labelled import free_name

    check_outputs([args.model, args.file], table=args.output, picture=args.plot)
    if (args.keep or args.cdf) and not args.output:
        raise InputError("--keep and --cdf are for the scored rows; add -o FILE, or -o - to print them")
    saved = open_model(args.model)
    if args.histogram is not None:
        return _score_histogram(args, saved)
    saved.require("--given", args.given, "joint")
    saved.require("--censored", args.censored, "joint", "single", "conditional")
    saved.require("--truncated", args.truncated, "single", "conditional")
    if args.truncated and args.plot:
        raise InputError("--plot checks rows that are not truncated; leave it out")
    if args.given and args.censored:
        raise InputError("--censored scores whole rows; leave --given out")
    if args.given and args.plot:
        raise InputError("--plot checks the whole model, each column given those before it; leave --given out")
    by_row = [text for text in args.given if text in saved.names]
    fixed = read_conditions(saved, [text for text in args.given if text not in by_row])
    if both := [name for name in by_row if name in fixed]:
        raise InputError(f"--given is given twice for {both[0]!r}; keep one")
    names = [name for name in saved.names + saved.cut if name not in fixed]
    own = args.columns or names
    if len(own) != len(names):
        raise InputError(f"--columns has {len(own)} name(s); give one for each of {', '.join(map(repr, names))}")
    roles = [*[args.weights] * (args.weights is not None), *flags.marking_columns(args)]
    table = read_input(args, [*args.keep, *own, *roles], saved, args.output)
    points, weights = {name: table[key] for name, key in zip(names, own)}, table.get(args.weights)
    require_numbers(*(x for name, x in points.items() if saved.coding(name).is_numeric))
    require_numbers(*(table[key] for key in [args.weights] if key is not None))
    censored = _marks(table, flags.by_side("--censored", args.censored))
    truncated = _marks(table, flags.by_side("--truncated", args.truncated))
    model = saved.model.conditional(fixed | {name: points[name] for name in by_row}) if args.given else saved.model

    logpdf = _partly_seen(saved, points, censored, truncated) if censored or truncated else model.logpdf(points)
    if args.output:
        table[free_name("logpdf", table.variables)] = logpdf
        if args.cdf:
            law = model.conditional(points) if saved.kind == "conditional" else model
            table[free_name("cdf", table.variables)] = law.cdf(points)
        cl.write_table(table, args.output)
    else:
        gaps = sum(column.isnull().data for column in points.values()) > 0
        print(*_summary(logpdf.data, None if weights is None else weights.data, gaps), sep="\n", flush=True)
        # Windows count whole rows at their exact values.
        if not (args.no_departures or by_row or censored or truncated):
            print(*departure_lines(model, points, weights), sep="\n")
    if args.plot:
        ax = cl.plots.style.one_axes(None, (6.5, 4.2))
        shown: Any = next(iter(censored.values()), None) if saved.kind == "single" else censored
        save_picture(cl.plots.calibration(model, points, weights=weights, censored=shown, ax=ax), args.plot)


def _marks(table: Any, sides: dict[str, dict[str, str]]) -> dict[str, dict[str, Any]]:
    return {name: {side: table[key] for side, key in own.items()} for name, own in sides.items()}


def _partly_seen(saved: Any, points: dict[str, Any], censored: dict[str, Any], truncated: dict[str, Any]) -> Any:
    from copulorpe.cli.partly_seen import partly_seen_logpdf
    from copulorpe.joint.likelihood import censored_logpdf

    if saved.kind == "joint":
        return censored_logpdf(saved.model, points, censored)
    name = saved.names[-1]
    for column in (*censored, *truncated):
        check_choice("column", column, [name])
    marginal = saved.model if saved.kind == "single" else saved.model.marginal
    law = saved.model if saved.kind == "single" else saved.model.conditional(points)
    is_discrete = getattr(marginal, "is_discrete", False)
    return partly_seen_logpdf(law, points[name], is_discrete, censored.get(name, {}), truncated.get(name, {}))


def _score_histogram(args: argparse.Namespace, saved: Any) -> None:
    """Bins have no log-density, so only the departures are printed."""
    from copulorpe.cli.findings import departure_lines

    saved.require("--histogram", True, "joint", "single", "copula")
    for option in ("given", "censored", "truncated", "weights", "output", "no_departures"):
        if getattr(args, option):
            raise InputError(f"--{option.replace('_', '-')} is for rows, and a histogram has none; leave it out")
    histogram = read_root_histogram(args, args.columns)
    print(*departure_lines(saved.model, histogram, None), sep="\n")
    if args.plot:
        ax = cl.plots.style.one_axes(None, (6.5, 4.2))
        save_picture(cl.plots.calibration(saved.model, histogram, ax=ax), args.plot)


def _summary(logpdf: Any, weights: Any, gaps: Any) -> list[str]:
    """From sums over one pass, as the scores may be lazy."""
    import dask
    import numpy as np

    from copulorpe.execution.progress import track_dask

    weights = np.ones_like(logpdf) if weights is None else weights.astype(float)
    missing = np.isnan(logpdf) | ~np.isfinite(weights)
    scored = ~missing & np.isfinite(logpdf)
    w, x = np.where(scored, weights, 0), np.where(scored, logpdf, 0)
    terms = (missing | gaps, ~missing & (weights != 0) & (logpdf == -np.inf), w, w * x, w**2, w**2 * x, (w * x) ** 2)
    with track_dask("scoring"):
        incomplete, impossible, total, first, square, cross, second = dask.compute(*(term.sum() for term in terms))
    if not total > 0:
        raise InputError(
            f"there is nothing to average: of {len(logpdf)} row(s), {incomplete} are incomplete and {impossible} have "
            f"no density, and the weights of the rest sum to {total:g}; check that the table suits the model"
        )
    mean = first / total
    error = np.sqrt(max(second - 2 * mean * cross + mean**2 * square, 0)) / total
    facts = {
        "rows": len(logpdf),
        "rows with missing values": incomplete,
        "rows with no density": impossible,
        "mean logpdf": "-inf" if impossible else f"{mean:.6g}",
        **({"mean logpdf of the other rows": f"{mean:.6g}"} if impossible else {}),
        "standard error": f"{error:.2g}",
    }
    return [f"{name}: {value}" for name, value in facts.items()]
