"""Fit the jet energy response, and write the model and its standard plots.

FILE is a table with a row for each jet, or simulated NanoAOD, whose jets are matched on reading and weighted
by genWeight.

  copulorpe response jets.csv --threshold 15
  copulorpe response 'qcd/*.root' --reco pt_raw --threshold cut --given eta_reco rho area --correctionlib jec.json
  copulorpe response nano.root --threshold 15 --turn-on --unmatched
"""

import argparse
from pathlib import Path
from typing import Any

from copulorpe.cli.outputs import check_outputs, output_path, save_picture
from copulorpe.cli.reading import add_reading_arguments, read_input
from copulorpe.errors import InputError, quietly

# NanoAOD has a thousand branches, and the jets of this many bytes take little memory.
_STREAMED_BYTES = 2_000_000_000


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", help="a table of jets, or NanoAOD files or a pattern for them")
    parser.add_argument("more", nargs="*", default=[], metavar="MORE", help="further NanoAOD files")
    fit = parser.add_argument_group("the fit")
    fit.add_argument("--reco", default="pt_reco", metavar="COLUMN", help="reconstructed pT (default: %(default)s)")
    fit.add_argument("--gen", default="pt_gen", metavar="COLUMN", help="generated pT (default: %(default)s)")
    fit.add_argument(
        "--given", nargs="*", metavar="COLUMN", help="0 to 8 more predictors (default: eta_reco, or else eta_gen)"
    )
    fit.add_argument(
        "--threshold", type=_threshold, metavar="PT|COLUMN", help="jets below it are absent (default: look for one)"
    )
    fit.add_argument("--turn-on", action="store_true", help="fit a chance of being kept that rises gradually with reco")
    fit.add_argument("--unmatched", action="store_true", help="use the lost jets (no reco) and the fakes (no gen)")
    fit.add_argument("--weights", metavar="COLUMN", help="event weights, which may be negative; or 'none'")
    fit.add_argument("--missing", choices=("raise", "drop"), default="raise", help="rows with a missing value")
    fit.add_argument("--bootstrap", type=int, default=20, metavar="N", help="refits for errors (default: %(default)s)")
    fit.add_argument(
        "--event", default="event", metavar="COLUMN", help="resample by it if present (default: %(default)s); or 'none'"
    )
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
        data,
        reco=args.reco,
        gen=args.gen,
        given=args.given if args.given is not None else ["eta_reco" if "eta_reco" in data.variables else "eta_gen"],
        threshold=args.threshold,
        turn_on=args.turn_on,
        unmatched=args.unmatched,
        bootstrap=args.bootstrap,
        event=None if args.event == "none" else args.event,
        **rows,
    )
    model.save(args.output)
    if args.correctionlib:
        model.to_correctionlib(args.correctionlib)
    figure = Figure((15, 6 * len(model.names[1:])), layout="constrained")
    with quietly():  # The fit has spoken of these rows.
        response_overview(model, data, axes=figure.subplots(2 * len(model.names[1:]), 4), **rows)
    save_picture(figure, args.plot, dpi=110)
    if args.summary:
        summary = model.summary(levels=(), tails=())
        write_table(summary.drop_dims([dim for dim, size in summary.sizes.items() if not size]), args.summary)
    if str(args.summary) != "-":
        written = (args.output, args.plot, args.summary, args.correctionlib)
        print(model, "", *_digest(model), "", f"wrote {', '.join(str(path) for path in written if path)}", sep="\n")


def _threshold(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def _check_outputs(args: argparse.Namespace) -> None:
    from copulorpe.io.nanoaod import matching_files

    inputs = [args.file] if args.file == "-" else list(map(str, matching_files([args.file, *args.more])))
    check_outputs(inputs, model=args.output, table=args.summary, picture=args.plot)
    if args.summary and args.summary.resolve() == args.output.resolve():
        raise InputError(f"--summary and --output both name {args.output}; give each its own file")
    if args.correctionlib and not args.correctionlib.name.endswith((".json", ".json.gz")):
        raise InputError(f"correctionlib cannot open {args.correctionlib}; end its name with .json or .json.gz")
    if args.correctionlib and not args.correctionlib.parent.is_dir():
        raise InputError(f"cannot write {args.correctionlib}: its folder does not exist; create it first")


def _read_jets(args: argparse.Namespace) -> tuple[Any, str | None]:
    """The table, and the name of its weights."""
    from copulorpe.io.nanoaod import matching_files, read_nanoaod

    weights, files = None if args.weights == "none" else args.weights, matching_files([args.file, *args.more])
    if args.tree is None and (_is_for_nanoaod(files[0], args.reco)):
        is_large = sum(file.stat().st_size for file in files if file.is_file()) > _STREAMED_BYTES
        lazy = bool(is_large or getattr(args, "scheduler", None)) if args.lazy is None else args.lazy
        data = read_nanoaod(files, unmatched=args.unmatched, lazy=lazy)
        return data, "weight" if args.weights is None and "weight" in data else weights
    if len(files) > 1:
        raise InputError(f"{files[0]} is not NanoAOD, so it must be the only file; join the tables first")
    # Which of the optional columns the table has is not known until it is open.
    return read_input(args, None), weights


def _is_for_nanoaod(file: Path, reco: str) -> bool:
    """Whether a ROOT file has events but no column of jets, so that it is NanoAOD or was taken for it."""
    from copulorpe.io.nanoaod import event_branches

    branches = event_branches(file)
    return bool(branches) and reco not in branches


def _digest(model: Any) -> list[str]:
    """A small table of the response before the threshold, in the middle of the given columns."""
    from copulorpe.frames.labelled import free_name

    gen, *given = model.names[1:]
    summary = model.summary({gen: 7, **dict.fromkeys(given, 1)}, levels=(), tails=()).squeeze(given)

    def cell(row: Any, name: str) -> str:
        value, error = (row.get(free_name(name + suffix, model.names[1:])) for suffix in ("", "_error"))
        return f"{float(value):.3f}" + ("" if error is None else f" +- {float(error):.3f}")

    where = "".join(f", {name} = {summary[name].item()}" for name in given)
    lines = [f"before the threshold{where}:", f"{gen:>10}{'median':>18}{'resolution':>18}{'efficiency':>18}"]
    for row in (summary.isel({gen: k}) for k in range(summary.sizes[gen])):
        cells = "".join(f"{cell(row, name):>18}" for name in ("response_median", "resolution", "efficiency"))
        note = "  extrapolated" * bool(row[free_name("extrapolated", model.names[1:])])
        lines.append(f"{float(row[gen]):10.4g}{cells}{note}")
    return lines
