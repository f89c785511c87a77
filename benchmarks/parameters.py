"""The stated errors of a start's parameters beside the scatter of repeated fits, and the time of a fit."""

import sys
import time
from functools import partial

import numpy as np
from scipy import stats

import copulorpe as cl
from copulorpe.ingestion.histograms import Binned, BinnedAxis

ROWS = 10_000
CRYSTAL_BALL = stats.crystalball(1.5, 4, loc=91, scale=2)
JOHNSON = stats.johnsonsu(1, 1.5, loc=91, scale=3)
EDGES = np.r_[70, 75, np.arange(80, 100, 0.5), 100, 105, 110]


def voigt(rng, n=ROWS):
    return 91 + 1.5 * rng.normal(size=n) + 1.25 * rng.standard_cauchy(n)


def double_crystal_ball(rng, n=ROWS):
    """The lower halves of two Crystal Balls, one of them mirrored, in the proportion that makes their heights meet."""
    low, high = stats.crystalball(1.0, 5), stats.crystalball(1.5, 4)
    low_area, high_area = (half.cdf(0) / half.pdf(0) for half in (low, high))
    levels = rng.random(n)
    is_low = rng.random(n) < low_area / (low_area + high_area)
    return 91 + 2 * np.where(is_low, low.ppf(levels * low.cdf(0)), -high.ppf(levels * high.cdf(0)))


def start(x, name, **options):
    return cl.fit_marginal(x, start=name, **options).start


def truncated(rng):
    x = CRYSTAL_BALL.rvs(ROWS, rng)
    return start(x[(x > 80) & (x < 94)], "crystal ball", support=(80, 94))


def reweighted(rng):
    """A flat sample, weighted to the peak."""
    x = rng.uniform(70, 110, 4 * ROWS)
    return start(x, "crystal ball", weights=CRYSTAL_BALL.pdf(x), support=(70, 110))


def subtracted(rng, as_histogram):
    """A flat background as large as the signal, taken away by a second sample with negative weights."""
    signal = voigt(rng)
    signal = signal[(signal > 70) & (signal < 110)]
    added, taken = rng.poisson(ROWS, 2)
    x = np.r_[signal, rng.uniform(70, 110, added + taken)]
    weights = np.r_[np.ones(len(signal) + added), -np.ones(taken)]
    if not as_histogram:
        return start(x, "voigt", weights=weights, support=(70, 110))
    sums = (np.histogram(x, EDGES, weights=weights**power)[0] for power in (1, 2))
    return start(Binned((BinnedAxis("mass", edges=EDGES),), *sums), "voigt")


def censored(rng):
    x = stats.gumbel_r.rvs(size=ROWS // 5, random_state=rng)
    limits = rng.uniform(0, 2, len(x))
    return start(np.minimum(x, limits), stats.gumbel_r, censored={"right": x > limits})


def johnson(rng, method):
    return cl.fit_johnson(stats.johnsonsb(0.5, 1.2).rvs(ROWS, rng), method=method, family="sb")


PEAK = {"mu": 91, "sigma": 2, "alpha": 1.5, "n": 4}
VOIGT = {"mu": 91, "sigma": 1.5, "gamma": 1.25}
BOUNDED = {"gamma": 0.5, "delta": 1.2, "xi": 0, "lambda": 1}
# A fit of a fresh sample, and the true parameters.
CASES = {
    "Crystal Ball": (lambda rng: start(CRYSTAL_BALL.rvs(ROWS, rng), "crystal ball"), PEAK),
    "Crystal Ball, truncated": (truncated, PEAK),
    "Crystal Ball, weighted": (reweighted, PEAK),
    "Crystal Ball, histogram": (
        lambda rng: start(np.histogram(CRYSTAL_BALL.rvs(ROWS, rng), EDGES), "crystal ball"),
        PEAK,
    ),
    "double Crystal Ball": (
        lambda rng: start(double_crystal_ball(rng), "double crystal ball"),
        {"mu": 91, "sigma": 2, "alpha_low": 1, "n_low": 5, "alpha_high": 1.5, "n_high": 4},
    ),
    "Voigt": (lambda rng: start(voigt(rng), "voigt"), VOIGT),
    "Voigt, 300 rows": (lambda rng: start(voigt(rng, 300), "voigt"), VOIGT),
    "Voigt, subtracted rows": (partial(subtracted, as_histogram=False), VOIGT),
    "Voigt, subtracted histogram": (partial(subtracted, as_histogram=True), VOIGT),
    "Johnson SU, histogram": (
        lambda rng: cl.fit_johnson(np.histogram(JOHNSON.rvs(ROWS, rng), EDGES), family="su"),
        {"gamma": 1, "delta": 1.5, "xi": 91, "lambda": 3},
    ),
    **{f"Johnson SB, {how}": (partial(johnson, method=how), BOUNDED) for how in ("mle", "moments", "quantiles")},
    "SciPy gamma": (lambda rng: start(rng.gamma(5, size=ROWS), stats.gamma), {"a": 5, "loc": 0, "scale": 1}),
    "SciPy Gumbel, censored": (censored, {"loc": 0, "scale": 1}),
}


def main(repeats=200, chosen=""):
    print(f"For each parameter, over {repeats} samples: scatter / mean stated error, and the share within two errors")
    for name, (fit, truth) in CASES.items():
        if chosen not in name:
            continue
        rng = np.random.default_rng(0)
        fits = [fit(rng) for _ in range(repeats)]
        values = np.array([[one.parameters[key] for key in truth] for one in fits])
        errors = np.array([[one.errors[key] for key in truth] for one in fits])
        ratios = values.std(axis=0, ddof=1) / errors.mean(axis=0)
        covered = np.mean(np.abs(values - list(truth.values())) < 2 * errors, axis=0)
        print(f"  {name:28}", *(f"{key} {r:.2f} {c:.0%} " for key, r, c in zip(truth, ratios, covered)), flush=True)
    print("CPU seconds for the whole of fit_marginal on 100,000 rows")
    rng = np.random.default_rng(0)
    samples = {"crystal ball": CRYSTAL_BALL.rvs(100_000, rng), "voigt": voigt(rng, 100_000)}
    for name, x in (samples | {"double crystal ball": double_crystal_ball(rng, 100_000)}).items():
        began = time.process_time()
        start(x, name)
        print(f"  {name:28} {time.process_time() - began:.2f}")


if __name__ == "__main__":
    main(int(sys.argv[1]), *sys.argv[2:]) if sys.argv[1:] else main()
