"""Unfolding beside iterative Bayesian unfolding (D'Agostini's), on steep spectra whose truth is known.

python -m benchmarks.unfolding [--samples N] [--simulations N]

The rival gets the same fitted response, the better of two binnings, and in each case the number of steps that
turns out best against the truth. Its prior, and the spectrum within its bins, is the simulation's: pT ** -4.5.
"""

import argparse
import warnings

import numpy as np
from scipy.special import ndtr

import copulorpe as cl

THRESHOLD = 20.0
EDGES = np.geomspace(40, 640, 17)
SIMULATED_JETS = 200_000
MOST_STEPS = 60
# A bin is filled from the first number of jets, and well filled from the second.
FILLED = 25
WELL_FILLED = 20_000
# Jets per unit of log pT, up to a factor.
SPECTRA = {
    "power law": lambda pt: pt**-3.0,
    "steepening": lambda pt: pt**-4.0 * (1 - pt / 3400) ** 8,
    "shoulder": lambda pt: pt**-4.0 * (1 + 1.5 * ndtr(np.log(pt / 130) / 0.15)),
    "broad peak": lambda pt: pt**-4.0 * (1 + 0.5 * np.exp(-((np.log(pt / 170) / 0.12) ** 2) / 2)),
}


def median_response(gen):
    return 0.95 - 0.6 / np.sqrt(gen)


def resolution(gen):
    return np.sqrt(0.9 / gen + 0.05**2)


def fitted_response(seed):
    rng = np.random.default_rng(seed)
    gen = np.exp(rng.uniform(np.log(10), np.log(3000), SIMULATED_JETS))
    reco = gen * median_response(gen) * np.exp(resolution(gen) * rng.normal(size=len(gen)))
    jets = {"pt_gen": gen[reco > THRESHOLD], "pt_reco": reco[reco > THRESHOLD]}
    return cl.fit_response(jets, threshold=THRESHOLD, bootstrap=10)


def expected_counts(spectrum, jets, reco_edges):
    """The true counts in EDGES, which add up to `jets`, and the counts that are then expected in bins of reco."""
    edges = EDGES[0] * (EDGES[1] / EDGES[0]) ** (np.arange(-400, 1200) / 50)
    gen = np.sqrt(edges[:-1] * edges[1:])
    generated = spectrum(gen)
    truth = np.histogram(gen, EDGES, weights=generated)[0]
    below = ndtr(np.log(reco_edges[:, None] / (gen * median_response(gen))) / resolution(gen))
    scale = jets / truth.sum()
    return scale * truth, scale * np.diff(below, axis=0) @ generated


class Bayesian:
    """Iterative Bayesian unfolding, with each of EDGES' bins cut into so many `parts`, and more bins beyond them."""

    def __init__(self, response, parts, reco_edges):
        self.edges = EDGES[0] * (EDGES[1] / EDGES[0]) ** (np.arange(-8 * parts, 22 * parts + 1) / parts)
        matrix = response.response_matrix(self.edges, reco_edges, spectrum=lambda pt: pt**-4.5)
        self.matrix = matrix["probability"].to_numpy()

    def steps(self, measured):
        """The counts in EDGES after each step."""
        counts = -np.diff(self.edges**-3.5)
        centres = np.sqrt(self.edges[:-1] * self.edges[1:])
        for _ in range(MOST_STEPS):
            counts = counts * ((measured / (self.matrix @ counts)) @ self.matrix) / self.matrix.sum(axis=0)
            yield np.histogram(centres, EDGES, weights=counts)[0]


def root_mean_square(values, axis=None):
    return np.sqrt(np.mean(np.square(values), axis))


def compare(responses, spectrum, jets, samples):
    reco_edges = np.geomspace(THRESHOLD, 1280, 97)
    truth, expected = expected_counts(spectrum, jets, reco_edges)
    rng = np.random.default_rng(jets)
    ours, errors, theirs = [], [], []
    for response in responses:
        rivals = [Bayesian(response, parts, reco_edges) for parts in (1, 4)]
        for measured in rng.poisson(expected, (samples, len(expected))):
            found = response.unfold((measured, reco_edges), EDGES)
            ours.append(found["counts"].to_numpy() - truth)
            errors.append(found["counts_error"].to_numpy())
            theirs.append([counts - truth for rival in rivals for counts in rival.steps(measured)])
    ours, errors, theirs = map(np.array, (ours, errors, theirs))
    filled = truth >= FILLED
    well_filled = truth >= WELL_FILLED
    # Errors are in units of the Poisson error of the true count.
    noise = np.sqrt(truth)
    figures = [
        f"{root_mean_square((ours / noise)[:, filled]):9.2f}",
        f"{root_mean_square((theirs / noise)[..., filled], (0, 2)).min():9.2f}",
        f"{root_mean_square((ours / truth)[:, filled]):9.1%}",
        f"{root_mean_square((theirs / truth)[..., filled], (0, 2)).min():9.1%}",
        f"{np.mean((np.abs(ours) < 2 * errors)[:, filled]):9.0%}",
        f"{root_mean_square((ours / errors)[:, filled]):9.2f}",
        f"{np.abs(ours / truth)[:, well_filled].max():9.1%}" if well_filled.any() else "",
    ]
    return "".join(figures)


def report(samples, simulations):
    warnings.simplefilter("ignore", cl.CopulorpeWarning)
    responses = [fitted_response(seed) for seed in range(simulations)]
    print(f"{'':22}{'error / noise':>18}{'relative error':>18}{'within':>9}{'rms':>9}{'worst':>9}")
    print(
        f"{'spectrum':12}{'jets':>10}{'ours    rival':>18}{'ours    rival':>18}{'2 errors':>9}{'pull':>9}{'filled':>9}"
    )
    for name, spectrum in SPECTRA.items():
        for jets in (20_000, 1_000_000):
            print(f"{name:12}{jets:10,}{compare(responses, spectrum, jets, samples)}", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--samples", type=int, default=5, help="of measured jets, for each simulation")
    parser.add_argument("--simulations", type=int, default=4, help="to each of which a response is fitted")
    report(**vars(parser.parse_args()))


if __name__ == "__main__":
    main()
