"""The far tails of a fitted response, beside counting the jets; and the closure in a narrow band of eta.

python -m benchmarks.jet_tails [--samples N]

An error is |log(estimated share / true share)| beyond the levels that 300 and 30 of 100,000 jets should pass.
"""

import argparse

import numpy as np
from scipy import optimize, stats

import copulorpe as cl

JETS = 100_000
SHARES = np.array([300, 30]) / JETS
# The log of the response at 100 GeV, as a mixture. It narrows as pT ** -0.2.
SHAPES = {
    "normal": [(1.0, stats.norm(0, 0.09))],
    "Student's t": [(1.0, stats.t(4, 0, 0.06))],
    "Crystal Ball": [(1.0, stats.crystalball(2, 5, 0, 0.06))],
    "a rare high tail": [(0.997, stats.norm(0, 0.07)), (0.003, stats.gamma(3, 0.1, 0.12))],
    "a far low bump": [(0.999, stats.norm(0, 0.07)), (0.001, stats.norm(-0.7, 0.05))],
    "bounded": [(1.0, stats.beta(4, 4, -0.3, 0.6))],
}


def quantile(parts, level):
    return optimize.brentq(lambda x: sum(share * part.cdf(x) for share, part in parts) - level, -20, 20)


def tail_errors(parts, rng):
    """Ours and counting's, at each of the shares in the lower tail and then in the upper."""
    sizes = rng.multinomial(JETS, [share for share, _ in parts])
    x = np.concatenate([part.ppf(rng.random(size)) for size, (_, part) in zip(sizes, parts)])
    gen = 50 * 40 ** rng.random(JETS)
    width = (100 / gen) ** 0.2
    model = cl.fit_response({"pt_gen": gen, "pt_reco": gen * np.exp(x * width)}, threshold=0)
    levels = np.r_[SHARES, 1 - SHARES]
    cuts = np.array([quantile(parts, level) for level in levels])[:, None]
    fitted = model.cdf({"pt_gen": gen[:2000], "pt_reco": (gen * np.exp(cuts * width))[:, :2000]}).mean(axis=1)
    below = np.array([fitted, np.mean(x < cuts, axis=1)])
    return np.abs(np.log(np.minimum(below, 1 - below) / np.tile(SHARES, 2)))


def closure_in_a_band(rng):
    """The corrected median response of 25 GeV jets, in a band 0.3 wide where they lose another quarter."""
    gen = 20 * 50 ** rng.random(JETS)
    eta = rng.uniform(-4.7, 4.7, JETS)

    def median(gen, eta):
        return 0.95 - (0.5 + 1.2 * (np.abs(np.abs(eta) - 2.8) < 0.15)) / np.sqrt(gen)

    reco = gen * median(gen, eta) * np.exp(np.sqrt(1 / gen + 0.05**2) * rng.normal(size=JETS))
    model = cl.fit_response({"pt_gen": gen, "pt_reco": reco, "eta": eta}, given=["eta"], threshold=0)
    return float(median(25, 2.8) * model.correction({"pt_reco": 25 * median(25, 2.8), "eta": 2.8}))


def report(samples):
    rng = np.random.default_rng(0)
    print(f"{'':18}{'ours: 300':>10}{'30':>6}{'counting: 300':>16}{'30':>6}")
    for name, parts in SHAPES.items():
        errors = np.array([tail_errors(parts, rng) for _ in range(samples)])
        ours, counting = errors.reshape(samples, 2, 2, 2).mean(axis=(0, 2))
        print(f"{name:18}{ours[0]:10.2f}{ours[1]:6.2f}{counting[0]:16.2f}{counting[1]:6.2f}", flush=True)
    print("closure in a narrow band:", np.round([closure_in_a_band(rng) for _ in range(samples)], 3))


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--samples", type=int, default=4, help="of each shape")
    report(**vars(parser.parse_args()))


if __name__ == "__main__":
    main()
