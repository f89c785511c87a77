"""Fit the jet energy response, and write the model and its standard plots.

FILE is a table with a row for each matched jet, or simulated NanoAOD, whose jets are matched on reading and weighted
by genWeight.

  copulorpe response jets.csv --threshold 15
  copulorpe response nano.root --threshold 15 --given eta_gen mu --correctionlib jec.json
"""

import argparse
from typing import Any

from copulorpe.cli.outputs import check_outputs, output_path, save_picture
from copulorpe.cli.reading import add_reading_arguments, read_input
from copulorpe.errors import InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", help="a table of jets, or NanoAOD")
    parser.add_argument("more", nargs="*", default=[], metavar="MORE", help="further NanoAOD files")
    fit = parser.add_argument_group("the fit")
    fit.add_argument("--reco", default="pt_reco", metavar="COLUMN", help="reconstructed pT (default: %(default)s)")
    fit.add_argument("--gen", default="pt_gen", metavar="COLUMN", help="generated pT (default: %(default)s)")
    fit.add_argument(
        "--given", nargs="*", default=["eta_gen"], metavar="COLUMN", help="0 to 2 more predictors (default: eta_gen)"
    )
    fit.add_argument("--threshold", type=float, metavar="PT", help="jets below it are absent (default: look for one)")
    fit.add_argument("--weights", metavar="COLUMN", help="event weights, which may be negative; or 'none'")
    fit.add_argument("--missing", choices=("raise", "drop"), default="raise", help="rows with a missing value")
    fit.add_argument("--bootstrap", type=int, default=20, metavar="N", help="refits for errors (default: %(default)s)")
    out = parser.add_argument_group("output")
    path: dict[str, Any] = {"type": output_path, "metavar": "FILE"}
    out.add_argument("-o", "--output", default="response.nc", help="the model (default: %(default)s)", **path)
    out.add_argument("--plot", default="response.png", help="the plots (default: %(default)s)", **path)
    out.add_argument("--summary", help="scale, resolution and efficiency over the predictors, as a table", **path)
    out.add_argument("--correctionlib", help="the correction and resolution, as .json or .json.gz", **path)
    add_reading_arguments(parser)


def run(args: argparse.Namespace) -> None:
    from matplotlib.figure import Figure

    from copulorpe.io.export import write_table
    from copulorpe.plots.response import response_overview
    from copulorpe.response import fit_response

    _check_outputs(args)
    data, weights = _read_jets(args)
    rows = {"weights": weights, "missing": args.missing}
    model = fit_response(
        data, reco=args.reco, gen=args.gen, given=args.given, threshold=args.threshold, bootstrap=args.bootstrap, **rows
    )
    model.save(args.output)
    if args.correctionlib:
        model.to_correctionlib(args.correctionlib)
    figure = Figure((15, 6 * len(model.names[1:])), layout="constrained")
    response_overview(model, data, axes=figure.subplots(2 * len(model.names[1:]), 4), **rows)
    save_picture(figure, args.plot, dpi=110)
    if args.summary:
        summary = model.summary(levels=(), tails=())
        write_table(summary.drop_dims([dim for dim, size in summary.sizes.items() if not size]), args.summary)
    if str(args.summary) != "-":
        written = (args.output, args.plot, args.summary, args.correctionlib)
        print(model, "", *_digest(model), "", f"wrote {', '.join(str(path) for path in written if path)}", sep="\n")


def _check_outputs(args: argparse.Namespace) -> None:
    check_outputs([args.file, *args.more], model=args.output, table=args.summary, picture=args.plot)
    if args.summary and args.summary.resolve() == args.output.resolve():
        raise InputError(f"--summary and --output both name {args.output}; give each its own file")
    if args.correctionlib and not args.correctionlib.name.endswith((".json", ".json.gz")):
        raise InputError(f"correctionlib cannot open {args.correctionlib}; end its name with .json or .json.gz")
    if args.correctionlib and not args.correctionlib.parent.is_dir():
        raise InputError(f"cannot write {args.correctionlib}: its folder does not exist; create it first")


def _read_jets(args: argparse.Namespace) -> tuple[Any, str | None]:
    """The table, and the name of its weights."""
    from copulorpe.io.nanoaod import is_nanoaod, read_nanoaod

    weights = None if args.weights == "none" else args.weights
    if args.tree is None and is_nanoaod(args.file):
        data = read_nanoaod([args.file, *args.more])
        return data, "weight" if args.weights is None and "weight" in data else weights
    if args.more:
        raise InputError(f"{args.file} is not NanoAOD, so it must be the only file; join the tables first")
    return read_input(args, [args.reco, args.gen, *args.given, *([weights] if weights else [])]), weights


def _digest(model: Any) -> list[str]:
    """A small table of the response before the threshold, in the middle of the given columns."""
    from copulorpe.frames.labelled import free_name

    gen, *given = model.names[1:]
    summary = model.summary({gen: 7, **dict.fromkeys(given, 1)}, levels=(), tails=()).squeeze(given)

    def cell(row: Any, name: str) -> str:
        value, error = (row.get(free_name(name + suffix, model.names[1:])) for suffix in ("", "_error"))
        return f"{float(value):.3f}" + ("" if error is None else f" +- {float(error):.3f}")

    where = "".join(f", {name} = {float(summary[name]):g}" for name in given)
    lines = [f"before the threshold{where}:", f"{gen:>10}{'median':>18}{'resolution':>18}{'efficiency':>18}"]
    for row in (summary.isel({gen: k}) for k in range(summary.sizes[gen])):
        cells = "".join(f"{cell(row, name):>18}" for name in ("response_median", "resolution", "efficiency"))
        note = "  extrapolated" * bool(row[free_name("extrapolated", model.names[1:])])
        lines.append(f"{float(row[gen]):10.4g}{cells}{note}")
    return lines
