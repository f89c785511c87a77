"""The size of the smooth test, and the coverage of the bootstrap bands, by simulation."""

import numpy as np
from scipy import stats

import copulorpe as cl
from benchmarks.accuracy import COPULAS, MARGINALS
from tests import truths

NULLS = {
    "normal, given": (stats.norm(), stats.norm(), None),
    "normal, fitted, truncated": (stats.truncnorm(-1, 20), "normal", (-1, None)),
    "Johnson SU, family chosen": (stats.johnsonsu(1, 1.5), "johnson", None),
    "Johnson SB, family chosen": (stats.johnsonsb(0.5, 1.2), "johnson", None),
    "Gumbel, fitted": (stats.gumbel_r(), stats.gumbel_r, None),
}
ROWS, REPLICATES, SAMPLES = 1000, 20, 20


def size(truth, start, support, n):
    return np.mean(
        [cl.smooth_test(x, start, support=support).pvalue < 0.05 for x in truth.rvs((1000, n), random_state=0)]
    )


def marginal_coverage(truth, seed):
    """The comparison band is the density's divided by the start, so it covers at the same points."""
    at = truth.ppf(np.linspace(0.02, 0.98, 49))
    options = {"support": truth.support(), "replicates": REPLICATES, "points": at, "rng": 1000 + seed}
    band = cl.marginal_band(truth.rvs(ROWS, random_state=seed), **options)
    return np.mean((band.lower <= truth.pdf(at)) & (truth.pdf(at) <= band.upper))


def copula_coverage(truth, seed):
    density, draw = truth
    band = cl.copula_band(truths.ranks(draw(ROWS, seed)), replicates=REPLICATES, points=16, rng=1000 + seed)
    exact = density(np.stack(np.meshgrid(band.x0, band.x1, indexing="ij"), axis=-1).reshape(-1, 2)).reshape(16, 16)
    return np.average((band.lower <= exact) & (exact <= band.upper), weights=exact)


def main():
    print("Smooth test at the 5% level: share rejected of 1,000 samples, at n = 100 and 2,000")
    for name, null in NULLS.items():
        print(f"  {name:28}", *(f"{size(*null, n):.3f}" for n in (100, 2000)), flush=True)
    print(f"90% bands at n = {ROWS:,}, {REPLICATES} replicates: share of the probability covered, and its error")
    for cases, names, coverage in (
        (MARGINALS, ("normal", "exponential", "triangular", "two bumps"), marginal_coverage),
        (COPULAS, ("Gaussian", "Tawn", "wave"), copula_coverage),
    ):
        for name in names:
            shares = [coverage(cases[name], seed) for seed in range(SAMPLES)]
            print(f"  {name:28} {np.mean(shares):.2f} {stats.sem(shares):.2f}", flush=True)
