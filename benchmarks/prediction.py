"""One column given the others, and how real synthetic rows look, both judged beside scikit-learn's boosted trees.

`python -m benchmarks.prediction FILE:COLUMN ...` takes tables of your own. Without files it takes a simulated one.
"""

import sys
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor
from sklearn.metrics import log_loss
from sklearn.model_selection import cross_val_score

import copulorpe as cl
from benchmarks.common import fastest, simulated

MOST_SCORED = 2000
TREES = {"max_iter": 1000, "learning_rate": 0.05, "early_stopping": True, "n_iter_no_change": 30, "random_state": 0}


def parts(table):
    """Four fifths to fit, and some of the rest to score. Text is categorical, and every scored label was fitted."""
    text = table.select_dtypes(exclude="number").columns
    table = table.drop_duplicates().sample(frac=1, random_state=0).astype(dict.fromkeys(text, "category"))
    train, test = table[: 4 * len(table) // 5], table[4 * len(table) // 5 :]
    for name in text:
        test = test[test[name].isin(train[name])]
    return train, test[:MOST_SCORED]


def number(given, train, test, target):
    trees = HistGradientBoostingRegressor(**TREES).fit(train.drop(columns=target), train[target])
    truth = test[target].to_numpy()
    seconds, mean = fastest(lambda: np.asarray(given.mean()), 1)
    ratio = np.linalg.norm(mean - truth) / np.linalg.norm(trees.predict(test.drop(columns=target)) - truth)
    low, high = (np.asarray(given.ppf(level)) for level in (0.05, 0.95))
    covered = np.mean((low <= truth) & (truth <= high))
    return f"error {ratio:.2f} of the trees'; 90% intervals hold {covered:.0%}", seconds


def category(given, train, test, target):
    trees = HistGradientBoostingClassifier(**TREES).fit(train.drop(columns=target), train[target])
    seconds, ours = fastest(lambda: -np.mean(given.logpdf(test[[target]])), 1)
    theirs = log_loss(test[target], trees.predict_proba(test.drop(columns=target)), labels=trees.classes_)
    return f"log loss {ours:.3f} against the trees' {theirs:.3f}", seconds


def detection(table):
    """The cross-validated area under the ROC curve with which trees tell synthetic rows from new real ones.

    Samples have no gaps, so only complete rows are fitted and compared.
    """
    train, test = parts(table.dropna())
    drawn = cl.fit(train, kinds="auto").sample(len(test), rng=0).to_dataframe().astype(test.dtypes)
    rows, is_real = pd.concat([test, drawn]), np.repeat([True, False], len(test))
    return cross_val_score(HistGradientBoostingClassifier(**TREES), rows, is_real, scoring="roc_auc", cv=3).mean()


def main(jobs=()):
    chosen = [job.rsplit(":", 1) for job in jobs]
    tables = [(Path(path).name.split(".")[0], pd.read_csv(path), target) for path, target in chosen]
    for name, table, target in tables or [("curved", pd.DataFrame(simulated(10_000, 6)).add_prefix("x"), "x1")]:
        train, test = parts(table.dropna(subset=target))
        fitting, model = fastest(partial(cl.fit, train, kinds="auto", missing="model"), 1)
        judge = number if pd.api.types.is_numeric_dtype(table[target]) else category
        verdict, seconds = judge(model.conditional(test.drop(columns=target)), train, test, target)
        print(f"{name} {train.shape}: fit in {fitting:.0f} s; synthetic rows AUC {detection(table):.2f}")
        print(f"  {target}: {verdict}; {1000 * seconds / len(test):.1f} ms a row", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main(sys.argv[1:])
