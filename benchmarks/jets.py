"""The jet response beside binned Gaussian and Crystal Ball fits, and against the simulation's truth.

python benchmarks/jets.py                  # simulated jets
python benchmarks/jets.py jets.csv         # held-out likelihood on a table with pt_gen, eta_gen and pt_reco
"""

import argparse

import numpy as np
from scipy.optimize import minimize
from scipy.special import log_ndtr, ndtr

import copulorpe as cl
from copulorpe.response.simulation import MAX_ETA, PT_RANGE, Calorimeter

FOLDS = 4
# No jet costs more than this, so that one outlier does not decide against the Gaussian.
FLOOR = -20.0
# Bins of pT and of |eta|, each with equal numbers of jets. A rival is credited with its best held-out score.
BINNINGS = ((4, 1), (4, 2), (6, 2), (8, 1), (8, 3), (12, 4), (20, 3), (12, 10), (20, 10))
LEAST_JETS_A_BIN = 40
GOALS = {"median": 0.01, "resolution": 0.05, "closure": 0.01}


def gaussian_logpdf(parameters, response, cut):
    mean, log_width = parameters
    z, z_cut = ((x - mean) / np.exp(log_width) for x in (response, cut))
    return -z * z / 2 - np.log(2 * np.pi) / 2 - log_width - log_ndtr(-z_cut)


def crystal_ball_logpdf(parameters, response, cut):
    """A Gaussian core with a power-law tail on each side, normalised above `cut`."""
    mean, (width, a_low, n_low, a_high, n_high) = parameters[0], np.exp(parameters[1:])
    z, z_cut = (response - mean) / width, (cut - mean) / width

    def log_tail(t, a, n):
        return -a * a / 2 - n * np.log1p(a * np.maximum(t - a, 0) / n)

    def beyond(t, a, n):
        return np.exp(log_tail(t, a, n)) * (n / a + np.maximum(t - a, 0)) / (n - 1)

    core = np.sqrt(2 * np.pi) * (ndtr(-np.clip(z_cut, -a_low, a_high)) - ndtr(-a_high))
    mass = beyond(a_low, a_low, n_low) - beyond(-z_cut, a_low, n_low) + core + beyond(z_cut, a_high, n_high)
    log_shape = np.select(
        [z < -a_low, z > a_high], [log_tail(-z, a_low, n_low), log_tail(z, a_high, n_high)], -z * z / 2
    )
    return log_shape - np.log(width * mass)


def fit_bin(logpdf, response, cut):
    """Unbinned maximum likelihood, truncated at each jet's threshold."""
    low, median, high = np.quantile(response, [0.16, 0.5, 0.84])
    guess, bounds = [median, np.log((high - low) / 2)], [(0, 2 * median), np.log([(high - low) / 8, 3 * (high - low)])]
    if logpdf is crystal_ball_logpdf:
        guess += [*np.log([1.5, 10])] * 2
        bounds += [np.log([0.3, 3]), np.log([1.5, 100])] * 2
    return minimize(lambda p: -logpdf(p, response, cut).mean(), guess, bounds=bounds).x


def binned_scores(logpdf, binning, train, test, threshold):
    """The log-density of each test jet's pt_reco."""
    bins = [0, 0]
    for count, name in zip(binning, ("pt_gen", "eta_gen")):
        edges = np.quantile(train[name].abs(), np.arange(1, count) / count)
        bins = [count * k + np.searchsorted(edges, jets[name].abs()) for k, jets in zip(bins, (train, test))]
    known, new = (np.array([jets.pt_reco / jets.pt_gen, threshold / jets.pt_gen]) for jets in (train, test))
    scores = np.empty(len(test))
    for k in np.unique(bins[1]):
        # A bin that is nearly empty borrows the fit to all jets.
        members = known[:, bins[0] == k] if np.sum(bins[0] == k) >= 10 else known
        scores[bins[1] == k] = logpdf(fit_bin(logpdf, *members), *new[:, bins[1] == k])
    return scores - np.log(test.pt_gen.to_numpy())


def cross_validate(jets, score):
    fold = (jets["event"].to_numpy() if "event" in jets else np.arange(len(jets))) % FOLDS
    return np.fmax(np.concatenate([score(jets[fold != k], jets[fold == k]) for k in range(FOLDS)]), FLOOR)


def held_out_likelihoods(jets, threshold, binnings=BINNINGS):
    """Cross-validated nats a jet: for each method its mean, and the standard error of its gap to ours."""
    ours = cross_validate(jets, lambda a, b: cl.fit_response(a, given=["eta_gen"], threshold=threshold).logpdf(b))
    results = {"copulorpe": (ours.mean(), 0.0)}
    usable = [b for b in binnings if np.prod(b) * LEAST_JETS_A_BIN <= len(jets)] or [(2, 1)]
    for name, logpdf in (("Gaussian", gaussian_logpdf), ("Crystal Ball", crystal_ball_logpdf)):
        tried = {
            b: cross_validate(jets, lambda *ab, f=logpdf, b=b: binned_scores(f, b, *ab, threshold)) for b in usable
        }
        binning, scores = max(tried.items(), key=lambda item: item[1].mean())
        results[f"{name}, {binning[0]} x {binning[1]} bins"] = scores.mean(), (ours - scores).std() / len(jets) ** 0.5
    return results


def errors_against_truth(model, least_efficiency=0.5):
    """The relative errors of the median, resolution and closure, wherever the true efficiency is high enough."""
    axes = {"pt_gen": np.geomspace(*PT_RANGE, 120), "eta_gen": np.linspace(-MAX_ETA, MAX_ETA, 121)}
    pt, eta = np.meshgrid(*axes.values(), indexing="ij")
    truth, summary = Calorimeter.at(pt, eta), model.summary(axes, levels=(), tails=())
    median, resolution = truth.median_and_resolution()
    errors = {
        "median": summary.response_median.to_numpy() / median - 1,
        "resolution": summary.resolution.to_numpy() / resolution - 1,
        "closure": model.correction({"pt_reco": median * pt, "eta_gen": eta}) * median - 1,
    }
    return {name: error[1 - truth.cdf(model.threshold / pt) > least_efficiency] for name, error in errors.items()}


def report_errors(samples):
    held = np.ones(len(samples), bool)
    for name, goal in GOALS.items():
        largest = np.array([np.abs(errors[name]).max() for errors in samples])
        typical = np.sqrt(np.mean([errors[name] ** 2 for errors in samples]))
        held &= largest < goal
        print(
            f"  {name:12}rms {typical:.2%}; largest {np.median(largest):.2%} in the median sample, "
            f"{largest.max():.2%} in the worst, under {goal:.0%} in {np.sum(largest < goal)}"
        )
    print(f"  all three hold at every point in {held.sum()}", flush=True)


def bootstrap_coverage(jets, samples, refits=20):
    """How often the truth lies within two bootstrap errors, where the result is not extrapolation."""
    axes = {"pt_gen": np.geomspace(20, 900, 12), "eta_gen": np.linspace(-2.9, 2.9, 30)}
    truths = Calorimeter.at(*np.meshgrid(*axes.values(), indexing="ij")).median_and_resolution()
    hits = {"response_median": [], "resolution": []}
    for seed in range(samples):
        model = cl.fit_response(cl.simulate_jets(jets, rng=seed), given=["eta_gen"], threshold=15, bootstrap=refits)
        summary = model.summary(axes, levels=(), tails=())
        for name, truth in zip(hits, truths):
            near = abs(summary[name] - truth) < 2 * summary[f"{name}_error"]
            hits[name].append(float(near.where(~summary.extrapolated).mean()))
    return {name: np.mean(shares) for name, shares in hits.items()}


def realistic_errors(jets, seed):
    """The relative errors of the median under pile-up, flavours and a turn-on, at new jets of efficiency over 60%."""
    options = {"pileup": True, "flavours": True, "turn_on": True}
    sample = cl.simulate_jets(jets, rng=seed, **options)
    model = cl.fit_response(sample, given=["eta_gen", "rho", "area", "flavour"], threshold=15, turn_on=True)
    new = cl.simulate_jets(20_000, rng=[seed, 1], truth=True, **options).to_dataframe().query("true_efficiency > 0.6")
    return (model.ppf(0.5, new, observed=False) / new.pt_gen / new.true_median - 1).to_numpy(), new.true_efficiency


def report_realistic(jets, samples):
    results = [realistic_errors(jets, seed) for seed in range(samples)]
    for least in (0.6, 0.9, 0.99):
        errors = [np.abs(error[efficiency > least]) for error, efficiency in results]
        pooled, largest = np.concatenate(errors), [error.max() for error in errors]
        print(
            f"  efficiency over {least:.0%}: rms {np.sqrt(np.mean(pooled**2)):.2%}, "
            f"{np.mean(pooled < 0.01):.2%} within 1%; "
            f"largest {np.median(largest):.2%} in the median sample, {max(largest):.2%} in the worst",
            flush=True,
        )


def gains_of_predictors(jets, threshold):
    """Held-out nats a jet over a fit given eta alone: with the table's other predictors, and with seven of noise."""
    noise = {f"noise{k}": x for k, x in enumerate(np.random.default_rng(0).normal(size=(7, len(jets))))}
    real = [name for name in ("flavour", "near_lepton", "npv", "mu", "rho", "area") if name in jets]
    jets = jets.assign(**noise)

    def scores(more):
        return cross_validate(
            jets, lambda a, b: cl.fit_response(a, given=["eta_gen", *more], threshold=threshold).logpdf(b)
        )

    plain = scores([])
    gains = {", ".join(real): scores(real) - plain, "seven columns of noise": scores(noise) - plain}
    return {name: (gain.mean(), gain.std() / len(jets) ** 0.5) for name, gain in gains.items()}


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("file", nargs="?", help="a table of jets; its weights are not used")
    parser.add_argument("--threshold", type=float, default=15.0, help="of the table (default: %(default)s)")
    parser.add_argument("--jets", type=int, default=200_000, help="in a simulated sample (default: %(default)s)")
    parser.add_argument("--samples", type=int, default=20, help="to simulate (default: %(default)s)")
    args = parser.parse_args()
    table = cl.read_table(args.file) if args.file else cl.simulate_jets(args.jets // 10, rng=0)
    jets = table.to_dataframe()
    print(f"held-out log-likelihood of {len(jets):,} jets, in nats a jet")
    results = held_out_likelihoods(jets, args.threshold if args.file else 15.0)
    for name, (score, error) in results.items():
        gap = f"   {results['copulorpe'][0] - score:+.4f} +- {error:.4f} to copulorpe" if error else ""
        print(f"  {name:28}{score:9.4f}{gap}", flush=True)
    if args.file:
        for name, (gain, error) in gains_of_predictors(jets, args.threshold).items():
            print(f"  given also {name}: {gain:+.4f} +- {error:.4f}", flush=True)
        return

    samples = (cl.simulate_jets(args.jets, rng=seed) for seed in range(args.samples))
    models = [cl.fit_response(sample, given=["eta_gen"], threshold=15) for sample in samples]
    for efficiency in (0.5, 0.8):
        print(
            f"\nerrors on {args.samples} samples of {args.jets:,} jets, where the efficiency exceeds {efficiency:.0%}"
        )
        report_errors([errors_against_truth(model, efficiency) for model in models])
    print(f"\nerrors of the median on {args.jets:,} jets with pile-up, flavours and a turn-on")
    report_realistic(args.jets, args.samples)
    print("\nshare of points within two errors of the truth")
    # Larger samples are dearer, so there are fewer of them.
    for jets, fewer in ((1500, 1), (args.jets // 10, 4), (args.jets, 6)):
        shares = bootstrap_coverage(jets, max(args.samples // fewer, 1))
        print(f"  {jets:9,} jets", *(f"{name} {share:.2f}" for name, share in shares.items()), sep="   ", flush=True)


if __name__ == "__main__":
    main()
