"""A scikit-learn estimator around `copulorpe.fit`. It needs the extra `sklearn`."""

from typing import Any

import numpy as np

from copulorpe.errors import require
from copulorpe.frames.alignment import aligned
from copulorpe.frames.columns import has_names, is_instance, named_columns
from copulorpe.joint.fitting import fit
from copulorpe.numerics.arrays import Array

require("sklearn", "sklearn", "the scikit-learn estimator")

from sklearn.base import BaseEstimator, DensityMixin  # noqa: E402
from sklearn.utils.validation import check_is_fitted, validate_data  # noqa: E402

__all__ = ["CopulaDensity"]


class CopulaDensity(DensityMixin, BaseEstimator):
    """The parameters are those of `copulorpe.fit`, and `model_` is the fitted `JointDensity`.

    Columns without names are called x0, x1, ...

    >>> X = np.random.default_rng(0).normal(size=(2000, 2))
    >>> print(f"{CopulaDensity().fit(X).score(X) / len(X):.1f}")
    -2.8
    """

    def __init__(
        self,
        *,
        support: Any = None,
        atoms: Any = None,
        start: Any = "auto",
        structure: str = "auto",
        marginal_options: Any = None,
        copula_options: Any = None,
        ranks: bool = False,
    ) -> None:
        self.support = support
        self.atoms = atoms
        self.start = start
        self.structure = structure
        self.marginal_options = marginal_options
        self.copula_options = copula_options
        self.ranks = ranks

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> "CopulaDensity":
        """`y` is ignored."""
        values = validate_data(self, X, ensure_min_samples=2)
        # By name, since to `fit` the names x0, x1, ... stand for places in a bare array.
        table = dict(zip(self.feature_names_in_, values.T)) if hasattr(self, "feature_names_in_") else values
        self.model_ = fit(table, weights=_in_order_of(X, sample_weight), **self.get_params(deep=False))
        return self

    def score_samples(self, X: Any) -> Array:
        """The log-density of each row."""
        check_is_fitted(self)
        return self.model_.logpdf(validate_data(self, X, reset=False))

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """The total log-likelihood, as `sklearn.neighbors.KernelDensity` gives."""
        scores = self.score_samples(X)
        weights = np.ones(len(scores)) if sample_weight is None else np.asarray(_in_order_of(X, sample_weight), float)
        return float(weights[weights != 0] @ scores[weights != 0])

    def sample(self, n_samples: int = 1, random_state: Any = None) -> Array:
        """Draw an (n_samples, n_features) array. Without a `random_state`, the global state is left alone."""
        check_is_fitted(self)
        if isinstance(random_state, np.random.RandomState):
            random_state = random_state.randint(2**31, size=4)
        rows = self.model_.sample(n_samples, rng=random_state)
        return np.column_stack([rows[name].values for name in self.model_.names])


def _in_order_of(X: Any, weights: Any) -> Any:
    """Weights that have labels follow the labels of the rows."""
    if weights is None or not (has_names(X) or is_instance(X, "xarray", "DataArray")):
        return weights
    return aligned({"X": next(iter(named_columns(X).values())), "sample_weight": weights})["sample_weight"]
