"""Timing, memory, the simulated table and the peer's settings."""

import multiprocessing
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np


def fastest(job, repeats=3):
    """The shortest time of a few runs, in seconds, and the last result."""
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        result = job()
        times.append(time.perf_counter() - began)
    return min(times), result


def alone(job, *arguments):
    """The result of a job in a fresh process, and that process's peak resident memory in GB."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_with_peak, job, *arguments).result()


def _with_peak(job, *arguments):
    result = job(*arguments)
    return result, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e9 if sys.platform == "darwin" else 1e6)


def simulated(rows, columns, seed=0):
    """Every column shares one factor, and leans on the square of its neighbour. The first is lognormal."""
    rng = np.random.default_rng(seed)
    z = rng.standard_normal((rows, columns)) + rng.standard_normal((rows, 1))
    x = z + 0.2 * np.roll(z, 1, axis=1) ** 2
    x[:, 0] = np.exp(z[:, 0] / 3)
    return x


def mixed_table(rows, columns):
    """Columns that share three factors. Every fourth is cut into sixteen labels, whose names are in no order."""
    import pandas as pd

    rng = np.random.default_rng(0)
    z = rng.normal(size=(rows, 3)) @ rng.normal(size=(3, columns)) + rng.normal(size=(rows, columns))
    table = pd.DataFrame(z).add_prefix("x")
    labels = list("gcknahpemboidlfj")
    return table.assign(**{name: pd.qcut(table[name], 16, labels=labels).astype(str) for name in table.columns[::4]})


def clustered(rows, columns, seed=0, clusters=12):
    """Rows from normal clusters of many shapes and sizes, the same for every seed; and their true log-density."""
    from scipy import special, stats

    fixed, rng = np.random.default_rng(100), np.random.default_rng(seed)
    weights, centres = fixed.dirichlet(np.full(clusters, 3)), fixed.normal(0, 3, (clusters, columns))
    roots = fixed.normal(size=(clusters, columns, 2 * columns)) * fixed.uniform(0.05, 0.3, (clusters, 1, 1))
    parts = [stats.multivariate_normal(centre, root @ root.T) for centre, root in zip(centres, roots)]
    x = np.vstack([part.rvs(count, rng) for part, count in zip(parts, rng.multinomial(rows, weights))])
    return rng.permutation(x), lambda at: special.logsumexp([part.logpdf(at) for part in parts], 0, weights[:, None])


def peer_settings():
    """pyvinecopulib on two threads: its fastest nonparametric vine first, then two more accurate ones."""
    import pyvinecopulib as pv

    local = {"family_set": [pv.BicopFamily.tll], "num_threads": 2}
    return [
        pv.FitControlsVinecop(nonparametric_method="constant", **local),
        pv.FitControlsVinecop(nonparametric_method="quadratic", **local),
        pv.FitControlsVinecop(nonparametric_method="quadratic", parametric_method="itau", num_threads=2),
    ]


def compare(label, ours, peer):
    print(f"{label:36} {ours:9.4f} s against {peer:9.4f} s: {peer / ours:7.2f} times as fast", flush=True)
