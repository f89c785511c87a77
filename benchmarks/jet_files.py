"""The time and memory of a response fitted to many NanoAOD files, which are simulated first.

python benchmarks/jet_files.py                       # 20,000,000 jets and 4 predictors, on threads
python benchmarks/jet_files.py --jets 2e6 --cluster  # and again on a local cluster that loses a worker
"""

import argparse
import os
import resource
import signal
import tempfile
import threading
import time
from pathlib import Path

import awkward as ak
import numpy as np
import uproot

import copulorpe as cl

GIVEN = ["eta_reco", "rho", "area", "flavour"]
JETS_A_FILE, JETS_AN_EVENT = 500_000, 5
POINTS = {"pt_gen": [25, 100, 500], "eta_reco": [0, 1.4], "rho": [10, 30], "area": 0.5, "flavour": [1, 21]}


def write_file(path, seed):
    """Each jet has its own rho, so the jets are sorted by it and an event takes its first jet's."""
    jets = cl.simulate_jets(JETS_A_FILE, rng=seed, pileup=True, flavours=True).to_dataframe().sort_values("rho")

    def lists(**columns):
        return ak.zip({name: ak.unflatten(np.asarray(x), JETS_AN_EVENT) for name, x in columns.items()})

    def single(name):
        return jets[name].to_numpy(np.float32)

    index, codes = np.arange(len(jets)) % JETS_AN_EVENT, jets.flavour.map({"light": 1, "b": 5, "gluon": 21})
    branches = {
        "Jet": lists(
            pt=single("pt_reco"), eta=single("eta_gen"), area=single("area"), genJetIdx=index.astype(np.int16)
        ),
        "GenJet": lists(pt=single("pt_gen"), eta=single("eta_gen"), partonFlavour=codes.to_numpy(np.int16)),
    }
    branches = {name: ak.from_regular(jagged) for name, jagged in branches.items()}
    with uproot.recreate(path) as file:
        file.mktree("Events", {**branches, "Rho_fixedGridRhoFastjetAll": single("rho")[::JETS_AN_EVENT]})


def fit(pattern):
    return cl.fit_response(cl.read_nanoaod(pattern, lazy=True), given=GIVEN, threshold=15)


def fit_on_a_failing_cluster(pattern):
    """One of two workers is killed while tasks are running."""
    from distributed import Client

    with Client(n_workers=2, threads_per_worker=1, dashboard_address=None) as client:
        nanny = client.cluster.workers[0]

        lost = threading.Event()

        def fail():
            # Past the counting of rows, and into the passes of the fit.
            time.sleep(5)
            while not client.processing().get(nanny.worker_address):
                time.sleep(0.02)
            os.kill(nanny.pid, signal.SIGKILL)
            lost.set()

        threading.Thread(target=fail, daemon=True).start()
        model = fit(pattern)
        if not lost.is_set():
            raise SystemExit("the fit ended before a worker was lost; give more jets")
        return model


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--jets", type=float, default=2e7, help="in all the files (default: %(default)g)")
    parser.add_argument("--cluster", action="store_true", help="compare with a cluster that loses a worker")
    args = parser.parse_args(argv)
    with tempfile.TemporaryDirectory() as folder:
        for seed in range(round(args.jets / JETS_A_FILE)):
            write_file(Path(folder, f"{seed:04}.root"), seed)
        wall, cpu = time.perf_counter(), time.process_time()
        model = fit(Path(folder, "*.root"))
        wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
        print(f"{model}\n{wall:.0f} s, {cpu:.0f} s of processor time, and at most {peak:.2f} GB")
        new = cl.simulate_jets(20_000, rng=[0, 1], pileup=True, flavours=True, truth=True).to_dataframe()
        new = new.assign(eta_reco=new.eta_gen, flavour=new.flavour.map({"light": 1, "b": 5, "gluon": 21}))
        new = new[new.true_efficiency > 0.6]
        errors = np.abs(model.ppf(0.5, new, observed=False) / new.pt_gen / new.true_median - 1)
        print(f"error of the median: rms {np.sqrt(np.mean(errors**2)):.3%}, largest {errors.max():.2%}", flush=True)
        if args.cluster:
            other = fit_on_a_failing_cluster(Path(folder, "*.root"))
            gap = abs(other.summary(POINTS).response_median - model.summary(POINTS).response_median).max()
            print(f"on a cluster that lost a worker, the medians differ by at most {float(gap):.1e}")


if __name__ == "__main__":
    main()
