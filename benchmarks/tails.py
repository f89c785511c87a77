"""The far tail of one column, beside a generalised Pareto fit at its best threshold.

An error is |log(estimated probability / true probability)|, at the levels that 20, 2 and 0.2 of the rows should pass.
`python -m benchmarks.tails TABLE.csv ...` instead counts the held-out rows beyond extreme quantiles of each column.
"""

import sys
import warnings

import numpy as np
import pandas as pd
from scipy import optimize, stats

import copulorpe as cl

ROWS_BEYOND = np.array([20, 2, 0.2])
LARGEST_ERROR = 5
# Each law is a mixture, given as its shares and its parts. The first five are among the automatic starts.
LAWS = {
    "normal": ([1], [stats.norm()]),
    "Weibull 0.6": ([1], [stats.weibull_min(0.6)]),
    "lognormal": ([1], [stats.lognorm(1)]),
    "Student 3": ([1], [stats.t(3)]),
    "Lomax 1.5": ([1], [stats.lomax(1.5)]),
    "Gumbel": ([1], [stats.gumbel_r()]),
    "Burr": ([1], [stats.burr12(3, 0.7)]),
    "two lognormals": ([0.7, 0.3], [stats.lognorm(0.4), stats.lognorm(0.8, scale=4)]),
    "normal, 5% Student 2": ([0.95, 0.05], [stats.norm(), stats.t(2)]),
    "exponential, 1% Pareto 2": ([0.99, 0.01], [stats.expon(), stats.pareto(2, scale=3)]),
}


def error(estimates, truths):
    return np.minimum(np.abs(np.log(np.maximum(estimates, 1e-300) / truths)), LARGEST_ERROR)


def upper_quantile(shares, parts, chance):
    return optimize.brentq(lambda x: np.dot(shares, [part.sf(x) for part in parts]) - chance, 0, 1e9, maxiter=500)


def peaks_over_threshold(x, at, rows):
    threshold = np.quantile(x, 1 - rows / len(x))
    shape, _, scale = stats.genpareto.fit(x[x > threshold] - threshold, 0.1, floc=0)
    return rows / len(x) * stats.genpareto.sf(at - threshold, shape, 0, scale)


def errors_on(shares, parts, size, repeats):
    """Our mean errors at the three levels, and the rival's at the threshold that suits this law best."""
    rng = np.random.default_rng(size)
    chances = ROWS_BEYOND / size
    at = np.array([upper_quantile(shares, parts, chance) for chance in chances])
    support = (0, None) if all(part.support()[0] >= 0 for part in parts) else None
    ours = []
    theirs = []
    for _ in range(repeats):
        x = np.concatenate([part.rvs(n, random_state=rng) for part, n in zip(parts, rng.multinomial(size, shares))])
        ours.append(error(cl.fit_marginal(x, support=support).sf(at), chances))
        theirs.append([error(peaks_over_threshold(x, at, k * np.sqrt(size)), chances) for k in (1, 2, 5)])
    return np.mean(ours, axis=0), min(np.mean(theirs, axis=0), key=np.sum)


def main(repeats=16):
    ratios = []
    for size in (2000, 100_000):
        for name, law in LAWS.items():
            ours, theirs = errors_on(*law, size, repeats)
            ratios.append(ours.sum() / theirs.sum())
            print(f"{size:7} {name:26}{ours.round(2)!s:17} against {theirs.round(2)!s:17} {ratios[-1]:.2f}", flush=True)
    print(f"error over the Pareto fit's: geometric mean {stats.gmean(ratios):.2f}, worst {max(ratios):.2f}")


def held_out_counts(x, chances, folds=10):
    """(2, chances): the rows below and above the extreme quantiles of fits that did not see them."""
    fold = np.random.default_rng(0).permutation(len(x)) % folds
    counts = np.zeros((2, len(chances)), int)
    for k in range(folds):
        fit = cl.fit_marginal(x[fold != k])
        counts[0] += np.sum(x[fold == k, None] < fit.ppf(chances), axis=0)
        counts[1] += np.sum(x[fold == k, None] > fit.isf(chances), axis=0)
    return counts


def real_tables(paths):
    warnings.simplefilter("ignore", cl.CopulorpeWarning)
    chances = np.array([0.02, 0.005, 0.001])
    for path in paths:
        for name, column in pd.read_csv(path).select_dtypes("number").items():
            x = column.dropna().to_numpy(float)
            below, above = held_out_counts(x, chances)
            print(f"{name:16} expected {(len(x) * chances).round(1)}, below {below}, above {above}", flush=True)


if __name__ == "__main__":
    if sys.argv[1:]:
        real_tables(sys.argv[1:])
    else:
        main()
