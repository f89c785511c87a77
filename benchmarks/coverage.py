"""The coverage of `bootstrap` and of Rubin's intervals, and the false alarms of `departures`, by simulation.

``python -m benchmarks.coverage [bootstrap|imputations|alarms] [SAMPLES]`` runs one study.
"""

import sys
import time
import warnings
from functools import partial

import numpy as np
from scipy import stats

import copulorpe as cl

ROWS, REPLICATES, IMPUTATIONS = 1000, 20, 5
TRUTH_ROWS = 2_000_000


def normal(a, rng):
    return 0.6 * a + 0.8 * rng.normal(size=len(a))


def curved(a, rng):
    """A bent mean, a spread that grows, and skewed noise. Neither the margin nor the copula is among our families."""
    return 0.5 * a + 0.25 * np.sin(2 * a) + (0.8 + 0.15 * np.abs(a)) * (rng.gamma(8, size=len(a)) - 8) / np.sqrt(8)


def jumps(a, rng):
    """One row in ten has a heavy-tailed shock, which is likelier where a is high."""
    is_shocked = rng.random(len(a)) < 0.2 * stats.norm.cdf(a)
    return 0.5 * a + 0.7 * rng.normal(size=len(a)) + is_shocked * 4 * rng.pareto(4, len(a))


TRUTHS = {"normal": normal, "curved": curved, "jumps": jumps}


def draw(truth, rows, rng):
    a = rng.normal(size=rows)
    return {"a": a, "b": truth(a, rng)}


def true_answers(truth):
    """The value of b that 0.5% exceed, and the four answers, from a very large sample."""
    rng = np.random.default_rng(0)
    rows = draw(truth, TRUTH_ROWS, rng)
    threshold, start_of_shortfall = np.quantile(rows["b"], [0.995, 0.975])
    shortfall = rows["b"][rows["b"] > start_of_shortfall].mean()
    mean = truth(np.ones(TRUTH_ROWS), rng).mean()
    return threshold, np.array([0.005, shortfall, mean, stats.kendalltau(rows["a"], rows["b"]).statistic])


def answers(threshold, model):
    b = model.marginals["b"]
    return {
        "tail probability": b.sf(threshold),
        "shortfall": b.expect(lb=b.isf(0.025), conditional=True),
        "conditional mean": model.conditional({"a": 1.0}).mean(),
        "tau": model.copula.kendall_tau(),
    }


def bootstraps(truth, samples):
    """The true answers, and the result of `bootstrap` on each sample."""
    threshold, exact = true_answers(truth)
    tables = (draw(truth, ROWS, np.random.default_rng([1, seed])) for seed in range(samples))
    run = partial(cl.bootstrap, statistic=partial(answers, threshold), replicates=REPLICATES)
    return exact, [run(table, rng=seed) for seed, table in enumerate(tables)]


def share(hits):
    """A share and its binomial standard error."""
    mean = np.mean(hits)
    return f"{mean:.3f} +- {np.sqrt(mean * (1 - mean) / len(hits)):.3f}"


def report_bootstrap(samples=60):
    print(f"90% intervals of bootstrap, {samples} samples of {ROWS:,} rows, {REPLICATES} replicates")
    print("  the share covered, and the mean error over the true root mean square error")
    for name, truth in TRUTHS.items():
        exact, results = bootstraps(truth, samples)
        lower, upper, estimate, error = (
            [r[key].values for r in results] for key in ("lower", "upper", "estimate", "error")
        )
        covered = (np.array(lower) <= exact) & (exact <= np.array(upper))
        ratios = np.mean(error, axis=0) / np.sqrt(np.mean((np.array(estimate) - exact) ** 2, axis=0))
        for k, label in enumerate(results[0]["statistic"].values):
            print(f"  {name:8} {label:18} {share(covered[:, k])} {ratios[k]:5.2f}", flush=True)
    table = draw(normal, ROWS, np.random.default_rng(0))
    began = time.process_time()
    cl.bootstrap(table, lambda model: model.conditional({"a": 1.0}).mean(), rng=0)
    print(f"  100 replicates of {ROWS:,} x 2: {time.process_time() - began:.1f} s of processor time")


def rubin_covers(estimates, variances, truth):
    """Whether the 95% interval of Rubin's rules holds the truth."""
    between = (1 + 1 / len(estimates)) * np.var(estimates, ddof=1)
    within = np.mean(variances)
    freedom = (len(estimates) - 1) * (1 + within / between) ** 2
    return abs(np.mean(estimates) - truth) < stats.t.ppf(0.975, freedom) * np.sqrt(within + between)


def analyses_cover(a, filled, mean, slope):
    """For the mean of b and for its slope on a, whose variance is White's."""
    centred = a - a.mean()
    slopes = filled @ centred / (centred @ centred)
    residuals = filled - filled.mean(axis=1, keepdims=True) - np.outer(slopes, centred)
    return [
        rubin_covers(filled.mean(axis=1), filled.var(axis=1, ddof=1) / len(a), mean),
        rubin_covers(slopes, residuals**2 @ centred**2 / (centred @ centred) ** 2, slope),
    ]


def report_imputations(samples=60, rows=400):
    print(f"Rubin's 95% intervals, {samples} samples of {rows} rows, {IMPUTATIONS} imputations: a mean and a slope")
    cases = {
        "normal, 70% gaps at random": (normal, lambda a: np.full(len(a), 0.7)),
        "curved, 50% gaps, more where a is high": (curved, lambda a: stats.norm.cdf(0.6 * a)),
    }
    for name, (truth, chance_of_gap) in cases.items():
        whole = draw(truth, TRUTH_ROWS, np.random.default_rng(0))
        exact = whole["b"].mean(), np.polyfit(whole["a"], whole["b"], 1)[0]
        proper, seeded = [], []
        for seed in range(samples):
            rng = np.random.default_rng([2, seed])
            table = draw(truth, rows, rng)
            table["b"][rng.random(rows) < chance_of_gap(table["a"])] = np.nan
            filled = cl.multiple_imputations(table, IMPUTATIONS, rng=rng)["b"].values
            proper.append(analyses_cover(table["a"], filled, *exact))
            model = cl.fit(table, missing="model")
            filled = np.array([model.impute(table, rng=rng)["b"].values for _ in range(IMPUTATIONS)])
            seeded.append(analyses_cover(table["a"], filled, *exact))
        for label, hits in (("multiple_imputations", proper), ("seeds of impute", seeded)):
            print(f"  {name:40} {label:21}", *map(share, np.transpose(hits)), sep="  ", flush=True)


def _subtracted(rng):
    """A normal signal under four times as much background, whose weights of 1 and -1 cancel."""
    x = np.r_[rng.normal(size=1000), rng.normal(1.5, 0.6, 4000)]
    return x, np.r_[np.ones(1000), rng.choice([1, -1], 4000)]


def _flat_to_steep(rng):
    x = rng.uniform(0, 30, 5000)
    return x, np.exp(-x)


def _signed_pair(law, rng):
    return law.rvs(1000, rng), rng.lognormal(0, 0.7, 1000) * np.where(rng.random(1000) < 0.1, -1, 1)


def right_models():
    """For each case a model, and a function that draws its data and their weights."""
    correlated = stats.multivariate_normal(np.zeros(2), [[1, 0.6], [0.6, 1]])
    five = stats.multivariate_normal(np.zeros(5), 0.5 + 0.5 * np.eye(5))
    return {
        "gamma, 100 rows": (stats.gamma(3), lambda rng: (rng.gamma(3, size=100), None)),
        "gamma, 20,000 rows": (stats.gamma(3), lambda rng: (rng.gamma(3, size=20_000), None)),
        "normal, rounded to 0.1": (stats.norm(), lambda rng: (rng.normal(size=2000).round(1), None)),
        "Poisson": (stats.poisson(4), lambda rng: (rng.poisson(4, 2000), None)),
        "histogram of 60 bins": (
            stats.expon(),
            lambda rng: (np.histogram(rng.exponential(size=9000), 60, (1, 9)), None),
        ),
        "lognormal weights": (stats.norm(), lambda rng: (rng.normal(size=2000), rng.lognormal(size=2000))),
        "flat, weighted to steep": (stats.truncexpon(30), _flat_to_steep),
        "signed weights": (stats.norm(), _subtracted),
        "2 columns, 1,000 rows": (correlated, lambda rng: (correlated.rvs(1000, rng), None)),
        "2 columns, signed weights": (correlated, partial(_signed_pair, correlated)),
        "5 columns, 1,000 rows": (five, lambda rng: (five.rvs(1000, rng), None)),
    }


def least_p(model, draw_data, seed):
    rng = np.random.default_rng([3, seed])
    data, weights = draw_data(rng)
    return cl.departures(model, data, weights=weights, rng=rng)["p"].min()


def report_alarms(samples=150):
    print(f"departures of {samples} samples from a right model: the shares with p under 0.05 and under 0.5")
    for name, (model, draw_data) in right_models().items():
        least = np.array([least_p(model, draw_data, seed) for seed in range(samples)])
        print(f"  {name:26} {share(least < 0.05)}  {share(least < 0.5)}", flush=True)


STUDIES = {"bootstrap": report_bootstrap, "imputations": report_imputations, "alarms": report_alarms}


def main():
    for study in STUDIES.values():
        study()


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    STUDIES[sys.argv[1]](*map(int, sys.argv[2:])) if sys.argv[1:] else main()
