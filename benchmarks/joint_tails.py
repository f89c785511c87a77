"""The chance that two columns are both in their lowest 0.2%, whatever other columns are in the table.

An error is |log(estimated probability / true probability)|. The rival, pyvinecopulib, sees the pair alone.
`python -m benchmarks.joint_tails TABLE.csv ...` instead counts the held-out rows that are extreme in two columns.
"""

import itertools
import sys
import warnings

import numpy as np
import pandas as pd
from scipy import stats

import copulorpe as cl

ROWS = 3000
LEVEL = 0.002


def laws():
    """Each law is a mixture in equal shares. The last is none of the families that we or the rival fit."""
    import pyvinecopulib as pv

    def family(name, *parameters, rotation=0):
        return pv.Bicop(getattr(pv.BicopFamily, name), rotation, np.array(parameters, float)[:, None])

    return {
        "Gaussian 0.7": [family("gaussian", 0.7)],
        "Student 0.6, 3": [family("student", 0.6, 3)],
        "Clayton 2": [family("clayton", 2)],
        "Joe 2, rotated": [family("joe", 2, rotation=180)],
        "Clayton 4 + Gaussian 0.2": [family("clayton", 4), family("gaussian", 0.2)],
    }


def companies(scores, rng):
    """Other columns for a pair whose normal scores are given."""
    centres = 3 * rng.normal(size=(5, 3))
    clusters = centres[rng.integers(5, size=ROWS)] + rng.normal(size=(ROWS, 3))
    noisy = scores[:, 0] + rng.normal(size=ROWS)
    return {
        "alone": {},
        "a label": {"day": rng.choice(list("MTWRF"), ROWS)},
        "clusters": dict(zip("cde", clusters.T)),
        "related columns": {"c": noisy**2 + clusters[:, 0], "d": clusters[:, 1], "kind": np.where(noisy > 1, "p", "q")},
    }


def main(repeats=4):
    import pyvinecopulib as pv

    corner = np.array([[LEVEL, LEVEL]])
    errors = {}
    for name, parts in laws().items():
        rng = np.random.default_rng(0)
        truth = np.mean([part.cdf(corner)[0] for part in parts])
        estimates = {}
        for _ in range(repeats):
            levels = rng.random((len(parts), ROWS // len(parts), 2))
            u = np.vstack([np.column_stack([own[:, 0], part.hinv1(own)]) for part, own in zip(parts, levels)])
            pair = pd.DataFrame(stats.t(5).ppf(u), columns=["a", "b"])
            for company, others in companies(stats.norm.ppf(u), rng).items():
                copula = cl.fit(pair.assign(**others), kinds="auto").copula
                estimates.setdefault(company, []).append(float(copula.probability(dict.fromkeys("ab", (0, LEVEL)))))
            estimates.setdefault("the rival", []).append(pv.Bicop.from_data(pv.to_pseudo_obs(u)).cdf(corner)[0])
        errors[name] = {company: np.abs(np.log(np.array(own) / truth)).mean() for company, own in estimates.items()}
    table = pd.DataFrame(errors).T
    table.loc["mean"] = table.mean()
    print(table.round(2).to_string())


def real_tables(paths, levels=(0.05, 0.01), folds=5):
    warnings.simplefilter("ignore", cl.CopulorpeWarning)
    for path in paths:
        table = pd.read_csv(path).select_dtypes("number").dropna()
        fold = np.random.default_rng(0).permutation(len(table)) % folds
        counts = {}
        for k in range(folds):
            model = cl.fit(table[fold != k])
            held = table[fold == k]
            for pair, level, side in itertools.product(itertools.combinations(table, 2), levels, ("low", "high")):
                marginals = [model.marginals[name] for name in pair]
                sides = [(-np.inf, own.ppf(level)) if side == "low" else (own.isf(level), np.inf) for own in marginals]
                seen = np.all([held[name].between(*ends) for name, ends in zip(pair, sides)], axis=0).sum()
                expected = len(held) * float(model.probability(dict(zip(pair, sides))))
                counts[*pair, level, side] = counts.get((*pair, level, side), 0) + np.array([seen, expected])
        print(pd.DataFrame(counts, index=["seen", "expected"]).T.round(1).to_string())


if __name__ == "__main__":
    if sys.argv[1:]:
        real_tables(sys.argv[1:])
    else:
        main()
