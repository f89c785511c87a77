"""Unfold measured jets to the generated spectrum, through a saved jet response.

FILE has a row for each jet, with the response's reco and given columns, or holds a histogram of them. The result has
a row for each bin. NetCDF and Zarr also keep the covariance and the refolded check.

examples:
  copulorpe unfold response.nc jets.csv --edges 40,60,90,140,220,400
  copulorpe unfold response.nc data.root --histogram jet_pt --edges 40:640:12 -o spectrum.nc --plot spectrum.png
  copulorpe unfold response.nc jets.csv --edges 40:640:12 --scale 0.98,1.02 --resolution 0.9,1.1
"""

import argparse
from typing import Any

import copulorpe as cl
from copulorpe.cli.flags import add_table_output, count, number, numbers, output_path
from copulorpe.cli.histograms import read_root_histogram
from copulorpe.cli.outputs import check_outputs, save_picture
from copulorpe.cli.reading import add_reading_arguments, read_input
from copulorpe.errors import InputError, quietly

_MOST_BINS = 1000


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s MODEL FILE --edges EDGES [-o FILE] [options]"
    parser.add_argument("model", metavar="MODEL", help="a saved jet response")
    parser.add_argument("file", metavar="FILE", help="a table of the measured jets")
    parser.add_argument(
        "--edges", type=_edges, required=True, help="of the bins of gen: X,Y,Z, or LOW:HIGH:N for N bins even in log"
    )
    parser.add_argument(
        "--histogram", metavar="NAME", help="FILE is a ROOT file, and the jets are this histogram in it"
    )
    parser.add_argument("--weights", metavar="COLUMN", help="event weights, which may be negative")
    for quantity in ("scale", "resolution"):
        text = f"also unfold with the {quantity} times each of these factors"
        parser.add_argument(f"--{quantity}", type=numbers, default=[], metavar="X,Y", help=text)
    add_table_output(parser, "the spectrum")
    parser.add_argument("--plot", type=output_path, metavar="FILE", help="draw the spectrum and the refolded check")
    add_reading_arguments(parser)


def run(args: argparse.Namespace) -> None:
    from copulorpe.frames.labelled import free_name

    check_outputs([args.model, args.file], table=args.output, picture=args.plot)
    model = cl.load(output_path(args.model))
    if not isinstance(model, cl.JetResponse):
        raise InputError(f"{args.model} is no jet response; give a model that 'copulorpe response' wrote")
    varied = {
        f"counts_{quantity}_{factor:g}": model.varied(**{quantity: factor})
        for quantity in ("scale", "resolution")
        for factor in getattr(args, quantity)
    }
    jets = read_root_histogram(args) if args.histogram else read_input(args)
    spectrum = model.unfold(jets, args.edges, weights=args.weights)
    with quietly():  # The first unfolding has spoken of these jets.
        variations = {name: own.unfold(jets, args.edges, weights=args.weights) for name, own in varied.items()}
    if args.plot:
        from copulorpe.plots.unfolding import unfolded_spectrum

        save_picture(unfolded_spectrum(spectrum, list(variations.values())), args.plot)
    gen = model.names[1]
    counts = free_name("counts", model.names[:2])
    result: Any = spectrum.assign({name: own[counts] for name, own in variations.items()})
    result = result.assign_coords({f"{gen}_low": (gen, args.edges[:-1]), f"{gen}_high": (gen, args.edges[1:])})
    if not str(args.output).lower().endswith((".nc", ".nc4", ".zarr")):
        result = result.drop_dims([dim for dim in result.dims if dim != gen]).reset_coords()
        result = result[[f"{gen}_low", f"{gen}_high", *list(result.data_vars)]]
    cl.write_table(result, args.output)


def _edges(text: str) -> list[float]:
    if ":" not in text:
        return numbers(text)
    if text.count(":") == 2:
        first, last, bins = text.split(":")
        low = number(first)
        high = number(last)
        steps = count(bins)
        if 0 < low < high and 0 < steps <= _MOST_BINS:
            return [*(low * (high / low) ** (k / steps) for k in range(steps)), high]
    raise argparse.ArgumentTypeError(
        f"{text!r} gives no bins; write positive ends and up to 1000 bins, as in 40:640:12"
    )
