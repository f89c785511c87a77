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

import copulorpe as cl
from copulorpe.cli.flags import number_or_text, output_path
from copulorpe.cli.outputs import check_outputs, save_picture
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
        "--threshold", type=number_or_text, metavar="PT|COLUMN", help="jets below it are absent (default: look for one)"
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
    from copulorpe.cli.descriptions import response_table
    from copulorpe.io.tables import matching_files
    from copulorpe.plots.response import response_overview

    files = matching_files([args.file, *args.more])
    check_outputs(files, model=args.output, table=args.summary, picture=args.plot, other=args.correctionlib)
    if args.correctionlib and not args.correctionlib.name.endswith((".json", ".json.gz")):
        raise InputError(f"correctionlib cannot open {args.correctionlib}; end its name with .json or .json.gz")
    data, weights = _read_jets(args, files)
    rows = {"weights": weights, "missing": args.missing}
    model = cl.fit_response(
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
    with quietly():  # The fit has spoken of these rows.
        save_picture(response_overview(model, data, **rows), args.plot, dpi=110)
    if args.summary:
        summary = model.summary(levels=(), tails=())
        cl.write_table(summary.drop_dims([dim for dim, size in summary.sizes.items() if not size]), args.summary)
    if str(args.summary) != "-":
        table = response_table(model, dict.fromkeys(model.names[2:], 1) | {args.gen: 7})
        written = filter(None, (args.output, args.plot, args.summary, args.correctionlib))
        print(model, table, f"wrote {', '.join(map(str, written))}", sep="\n\n")


def _read_jets(args: argparse.Namespace, files: list[Path]) -> tuple[Any, str | None]:
    """The table, and the name of its weights."""
    from copulorpe.io.nanoaod import event_branches, read_nanoaod

    weights = None if args.weights == "none" else args.weights
    # A ROOT file that has events but no column of jets is NanoAOD, or was taken for it.
    if args.tree is None and (branches := event_branches(files[0])) and args.reco not in branches:
        is_large = sum(file.stat().st_size for file in files if file.is_file()) > _STREAMED_BYTES
        lazy = bool(is_large or args.scheduler) if args.lazy is None else args.lazy
        data = read_nanoaod(files, unmatched=args.unmatched, lazy=lazy)
        return data, "weight" if args.weights is None and "weight" in data else weights
    if len(files) > 1:
        raise InputError(f"{files[0]} is not NanoAOD, so it must be the only file; join the tables first")
    # Which of the optional columns the table has is not known until it is open.
    return read_input(args), weights
