"""Held-out likelihood and time beside a normal mixture and a neural spline flow, each on one thread.

`python -m benchmarks.tables FILE ...` takes tables of your own. Without files it takes simulated ones.
"""

import sys
import time
import warnings
from pathlib import Path

import dask
import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import copulorpe as cl
from benchmarks.common import clustered, simulated

FLOW_STEPS, FLOW_BATCH, FLOW_PATIENCE = 5000, 256, 8


def parts(table):
    """Four fifths to fit and a fifth to score. Copies go and rounding is undone, so that spikes earn nothing."""
    rng = np.random.default_rng(0)
    x = rng.permutation(table.select_dtypes("number").dropna().drop_duplicates().to_numpy(float))
    steps = [np.median(np.diff(np.unique(column))) for column in x.T]
    return np.split(x + steps * rng.uniform(-0.5, 0.5, x.shape), [4 * len(x) // 5])


def score(logs, columns):
    """The mean log-density. No row counts as far worse than the median, lest one decide a table."""
    return np.maximum(logs, np.median(logs) - 10 - 2 * columns).mean()


def on_a_tame_scale(rival):
    """The rival fitted to standardised inverse sinhs of the values, which it handles much better."""

    def fitted(train, test):
        low, centre, high = np.quantile(train, [0.1, 0.5, 0.9], axis=0)
        a, b = (np.arcsinh((x - centre) / (2 * (high - low))) for x in (train, test))
        log_slope = -np.log(2 * (high - low) * np.cosh(b) * a.std(axis=0)).sum(axis=1)
        return rival(*((z - a.mean(axis=0)) / a.std(axis=0) for z in (a, b))) + log_slope

    return fitted


@on_a_tame_scale
def normal_mixture(train, test):
    """scikit-learn's, with the number of components doubled for as long as held-out rows gain."""
    from sklearn.mixture import GaussianMixture

    def fit(count, rows):
        return GaussianMixture(count, reg_covar=1e-5, max_iter=50, random_state=0).fit(rows)

    check, rest = np.split(train, [len(train) // 6])
    count, best = 1, score(fit(1, rest).score_samples(check), train.shape[1])
    while count < 64 and (larger := score(fit(2 * count, rest).score_samples(check), train.shape[1])) > best:
        count, best = 2 * count, larger
    return fit(count, train).score_samples(test)


@on_a_tame_scale
def spline_flow(train, test):
    """zuko's, with three transforms, stopped when a tenth of the rows no longer gains."""
    import torch
    import zuko

    torch.manual_seed(0)
    torch.set_num_threads(1)
    check, rest, test = (torch.as_tensor(x).float() for x in (*np.split(train, [len(train) // 10]), test))
    flow = zuko.flows.NSF(train.shape[1], transforms=3, hidden_features=(128, 128), activation=torch.nn.SiLU)
    smooth = torch.optim.swa_utils.AveragedModel(flow, avg_fn=lambda mean, new, _: 0.98 * mean + 0.02 * new)
    optimiser = torch.optim.AdamW(flow.parameters(), 4e-3, weight_decay=0.02)
    schedule, history = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, FLOW_STEPS), []
    for step, batch in enumerate(torch.randint(len(rest), (FLOW_STEPS, FLOW_BATCH)), 1):
        optimiser.zero_grad()
        flow().log_prob(rest[batch]).mean().neg().backward()
        torch.nn.utils.clip_grad_norm_(flow.parameters(), 5)
        optimiser.step()
        schedule.step()
        smooth.update_parameters(flow)
        if step % 125 == 0:
            with torch.no_grad():
                on_check, on_test = (smooth.module().log_prob(x).numpy() for x in (check, test))
            history.append((score(on_check, train.shape[1]), step, on_test))
            if max(history)[1] <= step - 125 * FLOW_PATIENCE:
                break
    return max(history)[2]


def ours(train, test):
    """The log-densities of the default fit, and what its LOrPE factors add to those of its start."""
    model = cl.fit(train, atoms=False)
    correction = getattr(model.copula._density, "correction", None)
    levels = [marginal.cdf(x) for marginal, x in zip(model.marginals.values(), test.T)]
    return model.logpdf(test), np.log(correction.at(levels)) if correction else 0.0


def timed(job, *arguments):
    began = time.process_time()
    return job(*arguments), time.process_time() - began


def main(paths=()):
    tables = {Path(path).name.split(".")[0]: pd.read_csv(path) for path in paths} or {
        "curved": pd.DataFrame(simulated(10_000, 10)),
        "clustered": pd.DataFrame(clustered(10_000, 8)[0]),
    }
    cl.fit(simulated(500, 3), structure="mixture").logpdf(np.ones(3))
    print("Nats a value by which copulorpe leads, and seconds of processor time.")
    print("| Table | Rows × columns | Its start alone | Mixture | Flow | copulorpe, s | Mixture, s | Flow, s |")  # noqa: RUF001
    for name, table in tables.items():
        train, test = parts(table)
        with threadpool_limits(1), dask.config.set(num_workers=1):
            ((logs, added), own), *rivals = (timed(job, train, test) for job in (ours, normal_mixture, spline_flow))
        rows, columns = train.shape
        others = [logs - added, *(theirs for theirs, _ in rivals)]
        leads = [f"{(score(logs, columns) - score(other, columns)) / columns:+.3f}" for other in others]
        times = [f"{seconds:.0f}" for seconds in (own, *(seconds for _, seconds in rivals))]
        print("|", " | ".join([name, f"{rows:,} × {columns}", *leads, *times]), "|", flush=True)  # noqa: RUF001


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main(sys.argv[1:])
