"""Integrated absolute error on known densities, and likelihood on real tables, beside pyvinecopulib."""

from functools import partial

import numpy as np
import pyvinecopulib as pv
from scipy import stats
from sklearn import datasets

import copulorpe as cl
from benchmarks.common import peer_settings
from tests import truths

MARGINALS = {
    "normal": stats.norm(),
    "Student, 2 df": stats.t(2),
    "exponential": stats.expon(),
    "lognormal": stats.lognorm(1),
    "beta with a pole": stats.beta(0.7, 2),
    "triangular": stats.triang(0.3),
    "Laplace": stats.laplace(),
    "two bumps": stats.dweibull(2.5),
}
TABLES = {
    "iris": (datasets.load_iris, [0, 1, 2, 3]),
    "wine": (datasets.load_wine, list(range(8))),
    "breast cancer": (datasets.load_breast_cancer, [0, 1, 4, 5, 8, 10]),
    "diabetes": (datasets.load_diabetes, [2, 3, 4, 5, 6, 8, 9]),
}


def family(name, *parameters):
    pair = pv.Bicop(family=getattr(pv.BicopFamily, name), parameters=np.array(parameters, float)[:, None])
    return pair.pdf, lambda n, seed: pair.sample(n, seeds=[seed + 1])


def bounded(density, dimension):
    return density, partial(truths.by_rejection, density, 2, dimension)


def clusters(dimension):
    """The copula of the first columns of a mixture of two normals."""
    whole, line = truths.CLUSTERS, np.linspace(-9, 11, 20_001)
    mixture, *margins = (
        truths.NormalMixture(whole.weights, whole.means[:, kept], whole.covariances[:, kept][:, :, kept])
        for kept in (list(range(dimension)), *([k] for k in range(dimension)))
    )

    def density(u):
        x = [np.interp(level, margin.cdf(line), line) for level, margin in zip(u.T, margins)]
        return mixture.pdf(np.transpose(x)) / np.prod([margin.pdf(v) for margin, v in zip(margins, x)], axis=0)

    return density, lambda n, seed: np.transpose([m.cdf(x) for m, x in zip(margins, mixture.draw(n, seed).T)])


COPULAS = {
    "Gaussian": family("gaussian", 0.7),
    "Student": family("student", 0.5, 4),
    "Gumbel": family("gumbel", 2),
    "Tawn": family("tawn", 0.4, 0.9, 3),
    "wave": bounded(lambda u: 1 + 0.7 * np.cos(2 * np.pi * (u[:, 0] - 2 * u[:, 1])), 2),
    "clusters": clusters(2),
    "clusters, 3 columns": clusters(3),
    "three-way interaction": bounded(truths.interaction, 3),
}


def marginal_errors(truth, n, seed):
    x, support = truth.rvs(n, random_state=seed), [b if np.isfinite(b) else None for b in truth.support()]
    peer = pv.core.Kde1d(*support)
    peer.fit(x)
    return [truths.integrated_error(fit.pdf, truth) for fit in (cl.fit_marginal(x, support=support), peer)]


def copula_errors(truth, n, seed):
    density, draw = truth
    u, new = truths.ranks(draw(n, seed)), draw(10_000, 999).clip(1e-9, 1 - 1e-9)
    fits = [cl.fit_copula(u), *(pv.Vinecop.from_data(u, controls=setting) for setting in peer_settings())]
    return [truths.error_on_draws(fit.pdf(new), density(new)) for fit in fits]


def report(title, cases, errors, sizes, repeats):
    print(f"{title}: our error over the peer's best, at n = {sizes}, {repeats} samples each")
    ratios = []
    for name, truth in cases.items():
        means = [np.mean([errors(truth, n, seed) for seed in range(repeats)], axis=0) for n in sizes]
        ratios.append([mean[0] / mean[1:].min() for mean in means])
        print(f"  {name:24}", *(f"{ratio:5.2f}" for ratio in ratios[-1]), flush=True)
    print(f"  geometric mean {stats.gmean(ratios, axis=None):.2f}, worst {np.max(ratios):.2f}")


def table_gain(x):
    """Nats a value over the peer's best setting, on four folds. Rounding is undone by jitter first."""
    rng = np.random.default_rng(0)
    steps = [np.median(np.diff(np.unique(column))) for column in x.T]
    folds, logs = np.array_split(rng.permutation(x + steps * rng.uniform(-0.5, 0.5, x.shape)), 4), []
    for k, held in enumerate(folds):
        rest = np.concatenate(folds[:k] + folds[k + 1 :])
        fits = [cl.fit(rest), *(pv.Vinedist.from_data(rest, setting) for setting in peer_settings())]
        logs.append([fit.logpdf(held) for fit in fits])
    logs = np.concatenate(logs, axis=1)
    # A row to which the peer gives no density would cost it everything, so such rows are left out.
    means = logs[:, (logs[1:] > np.median(logs) - 30).all(axis=0)].mean(axis=1) / x.shape[1]
    return means[0] - means[1:].max()


def main():
    report("Marginals", MARGINALS, marginal_errors, (100, 1000, 10_000), 20)
    report("Copulas", COPULAS, copula_errors, (500, 5000), 8)
    print("Tables that come with scikit-learn: nats a value over the peer's best")
    for name, (load, columns) in TABLES.items():
        x = load().data[:, columns]
        print(f"  {name:16} {x.shape!s:10} {table_gain(x):+.3f}", flush=True)
