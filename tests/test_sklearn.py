import numpy as np
import pandas as pd
import pytest
import truths
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import copulorpe as cl
from copulorpe.sklearn import CopulaDensity

X = truths.CLUSTERS.draw(900)[:, :2]


def test_estimator_is_the_library_fit():
    table, weights = pd.DataFrame(X, columns=["a", "b"]), np.random.default_rng(1).random(len(X))
    estimator = CopulaDensity(support={"a": (-9, None)}).fit(table, sample_weight=weights)
    expected = cl.fit(table, support={"a": (-9, None)}, weights=weights).logpdf(table)
    np.testing.assert_allclose(estimator.score_samples(table), expected)
    assert estimator.score(table) == pytest.approx(expected.sum())
    np.testing.assert_allclose(estimator.sample(4000, random_state=0).mean(axis=0), X.mean(axis=0), atol=0.15)


def test_grid_search_over_a_pipeline_rejects_oversmoothing():
    choices = {"copuladensity__copula_options": [{"bandwidth": np.inf, "degree": 0}, None]}
    search = GridSearchCV(make_pipeline(StandardScaler(), CopulaDensity()), choices, cv=2, error_score="raise").fit(X)
    assert search.best_index_ == 1


def test_unfitted_estimator_says_so():
    with pytest.raises(NotFittedError):
        CopulaDensity().score_samples(X)


def test_columns_keep_their_names_and_weights_follow_their_labels():
    table = pd.DataFrame(np.random.default_rng(0).normal([0, 10], size=(300, 2)), columns=["x1", "x0"])
    weights = 1.0 + 3 * (table["x1"] > 0)
    estimator = CopulaDensity().fit(table, sample_weight=weights.sort_values())
    means = [estimator.model_.marginals[name].mean() for name in table]
    np.testing.assert_allclose(means, np.average(table, axis=0, weights=weights), atol=0.1)
    expected = estimator.score_samples(table) @ weights.to_numpy()
    assert estimator.score(table, sample_weight=weights.sort_values()) == pytest.approx(expected)
