"""A jet response study: fit, plot, check the closure on other jets, and export the calibration.

With no file it runs on the built-in calorimeter simulation. A file is NanoAOD, or a table with the columns
pt_gen, eta_reco or eta_gen, and pt_reco, and perhaps weight.
"""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import copulorpe as cl
from copulorpe.plots import response as plots


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", nargs="?", help="a table of jets, or NanoAOD")
    parser.add_argument("--threshold", type=float, default=15.0, help="jets below it are absent (default: %(default)s)")
    parser.add_argument("--output", type=Path, default=Path("."), help="the folder to write in")
    args = parser.parse_args(argv)
    try:
        study(read(args.file, args.threshold), args.threshold, args.output)
    except cl.InputError as error:
        parser.error(str(error))


def read(file, threshold):
    if file is None:
        return cl.simulate_jets(15_000, rng=0, threshold=threshold).rename(eta_gen="eta_reco").to_dataframe()
    return (cl.read_nanoaod if file.endswith(".root") else cl.read_table)(file).to_dataframe()


def study(jets, threshold, output):
    weights = "weight" if "weight" in jets else None
    eta = "eta_reco" if "eta_reco" in jets else "eta_gen"
    held_out = np.arange(len(jets)) % 3 == 0
    model = cl.fit_response(jets[~held_out], given=[eta], threshold=threshold, weights=weights, bootstrap=5)
    print(model)

    summary = model.summary({"pt_gen": [15, 30, 100, 300], eta: [0]})
    show("before the threshold", summary[["response_median", "response_median_error", "resolution", "extrapolated"]])
    show("terms of the resolution", model.resolution_terms({eta: [0, 2]})[["noise", "stochastic", "constant"]])
    show("closure on the jets held out", model.closure(jets[held_out], {"pt_gen": 6}, weights=weights))

    output.mkdir(parents=True, exist_ok=True)
    figure = Figure((15, 12), layout="constrained")
    plots.response_overview(model, jets[held_out], weights=weights, axes=figure.subplots(4, 4))
    figure.savefig(output / "jet_response.png")
    model.save(output / "jet_response.nc")
    model.to_correctionlib(output / "jet_response.json")
    print(f"\nwrote jet_response.png, .nc and .json in {output}")


def show(title, results):
    print(f"\n{title}\n{results.to_dataframe().reset_index().round(3).to_string(index=False)}")


if __name__ == "__main__":
    main()
