"""scikit-learn estimators around `copulorpe.fit` and `copulorpe.fit_conditional`. They need the extra `sklearn`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from copulorpe import Conditional, JointDensity, fit, fit_conditional
from copulorpe.copula.fitting import Structure
from copulorpe.deferred import pd
from copulorpe.errors import InputError, require
from copulorpe.frames.aliases import TableLike
from copulorpe.frames.alignment import aligned
from copulorpe.frames.columns import as_floats, has_names, is_instance, is_lazy, named_columns, pick
from copulorpe.frames.labelled import free_name
from copulorpe.ingestion.table import Kinds, Missing
from copulorpe.joint.likelihood import censored_logpdf
from copulorpe.numerics.arrays import Array
from copulorpe.numerics.random import Seed
from copulorpe.variables.support import Support

require("sklearn", "sklearn", "the scikit-learn estimator")

from sklearn.base import BaseEstimator, DensityMixin, RegressorMixin  # noqa: E402
from sklearn.utils import Tags  # noqa: E402
from sklearn.utils.validation import check_is_fitted, column_or_1d, validate_data  # noqa: E402

__all__ = ["CopulaDensity", "DensityRegressor"]


@dataclass(kw_only=True, eq=False, repr=False)
class CopulaDensity(DensityMixin, BaseEstimator):
    """A joint density as a scikit-learn estimator. The parameters are those of `copulorpe.fit`.

    Columns without names are called x0, x1, and so on.

    Parameters
    ----------
    support : mapping, optional
        ``(low, high)`` for each bounded column, with None for no bound.
    atoms : mapping or bool, optional
        The places of each column's point masses. By default they are looked for, and False refuses them.
    start : "auto", None or JointDensity, default "auto"
        None means plain LOrPE, and an earlier fit is corrected again.
    structure : {"auto", "mixture", "tensor", "vine", "chain"}, default "auto"
        The structure of the copula.
    marginal_options, copula_options : mapping, optional
        Options of `fit_marginal` and of `fit_copula`.
    ranks : bool, default False
        Whether the copula is fitted to ranks, and not to the fitted CDFs.
    kinds : "auto" or mapping, optional
        "auto" takes text, bools, whole numbers and times for what they are. A mapping gives single columns a kind.
    missing : {"raise", "drop", "model"}, default "raise"
        What to do with rows that have gaps.
    periodic : mapping, optional
        The period ``(low, high)`` of each angle or time of day.
    censored : mapping, optional
        ``{"right": name}`` or ``{"left": name}`` for each censored column. The flags are a column of `X`, so that they
        follow their rows into each fold. A censored value is scored by the probability beyond it.
    counts : str, optional
        The column of `X` that says how many rows each row stands for, in `fit` and in `score`.

    Attributes
    ----------
    model_ : JointDensity
        The fitted density.
    n_features_in_ : int
        The number of columns of `X`.
    feature_names_in_ : ndarray of str
        Their names, if they had any.

    Examples
    --------
    >>> import numpy as np
    >>> from copulorpe.sklearn import CopulaDensity
    >>> X = np.random.default_rng(0).normal(size=(2000, 2))
    >>> print(f"{CopulaDensity().fit(X).score(X) / len(X):.1f}")
    -2.8
    """

    support: Mapping[str, Support] | None = None
    atoms: Mapping[str, Sequence[float]] | bool | None = None
    start: Literal["auto"] | JointDensity | None = "auto"
    structure: Structure = "auto"
    marginal_options: Mapping[str, Any] | None = None
    copula_options: Mapping[str, Any] | None = None
    ranks: bool = False
    kinds: Kinds = None
    missing: Missing = "raise"
    periodic: Mapping[str, tuple[float, float]] | None = None
    censored: Mapping[str, Mapping[Literal["left", "right"], str]] | None = None
    counts: str | None = None

    def fit(self, X: TableLike, y: object = None, sample_weight: ArrayLike | None = None) -> "CopulaDensity":
        """Fit the density.

        Parameters
        ----------
        X : data frame or array_like of shape (n_samples, n_features)
            The rows.
        y : object, optional
            Ignored.
        sample_weight : array_like, optional
            A weight for each row. Only their ratios count.

        Returns
        -------
        CopulaDensity
            The estimator itself.
        """
        flags = [
            name for sides in (self.censored or {}).values() if isinstance(sides, Mapping) for name in sides.values()
        ]
        if not all(isinstance(name, str | None) for name in (self.counts, *flags)):
            raise InputError("counts and censoring flags must follow their rows; put them in X, and give their names")
        table = _columns(self, X, reset=True)
        self.model_ = fit(table, weights=_in_order_of(X, sample_weight), **self.get_params(deep=False))
        return self

    def score_samples(self, X: TableLike) -> Array:
        """The log-density of each row.

        Parameters
        ----------
        X : data frame or array_like of shape (n_samples, n_features)
            The rows.

        Returns
        -------
        ndarray of shape (n_samples,)
            With ``missing="drop"``, a row that has a gap gets NaN.
        """
        check_is_fitted(self)
        table = _columns(self, X, reset=False)
        flags = {
            name: {side: as_floats(*pick(table, [column])) for side, column in sides.items()}
            for name, sides in (self.censored or {}).items()
        }
        return np.asarray(censored_logpdf(self.model_, table, flags))

    def score(self, X: TableLike, y: object = None, sample_weight: ArrayLike | None = None) -> float:
        """The total log-likelihood, as `sklearn.neighbors.KernelDensity` gives.

        Parameters
        ----------
        X : data frame or array_like of shape (n_samples, n_features)
            The rows. With ``missing="drop"``, those that have gaps are left out.
        y : object, optional
            Ignored.
        sample_weight : array_like, optional
            A factor on each row's term.

        Returns
        -------
        float
        """
        scores = self.score_samples(X)
        weights = np.ones(len(scores)) if sample_weight is None else np.asarray(_in_order_of(X, sample_weight), float)
        if self.counts is not None:
            weights = weights * as_floats(_columns(self, X, reset=False)[self.counts])
        if self.missing == "raise" and np.isnan(scores[weights != 0]).any():
            raise InputError("X has rows with gaps; mend them, or set missing='drop' or missing='model'")
        kept = (weights != 0) & ~np.isnan(scores)
        return float(weights[kept] @ scores[kept])

    def sample(
        self, n_samples: int = 1, random_state: Seed | np.random.RandomState = None
    ) -> "NDArray[Any] | pd.DataFrame":
        """Draw rows of the modelled columns.

        Parameters
        ----------
        n_samples : int, default 1
            How many.
        random_state : int, Generator or RandomState, optional
            The source of randomness. Without one, the global state is left alone.

        Returns
        -------
        ndarray or DataFrame
            A DataFrame, with each column's own labels and dtype, if `kinds` is set and the columns had names.
        """
        check_is_fitted(self)
        seed: Any = random_state
        if isinstance(random_state, np.random.RandomState):
            seed = random_state.randint(2**31, size=4)
        rows = self.model_.sample(n_samples, rng=seed).to_dataframe().reset_index(drop=True)
        return rows if self.kinds and hasattr(self, "feature_names_in_") else rows.to_numpy(copy=True)

    def __sklearn_tags__(self) -> Tags:
        return _with_input_tags(self, super().__sklearn_tags__())


@dataclass(kw_only=True, eq=False, repr=False)
class DensityRegressor(RegressorMixin, BaseEstimator):
    """The distribution of `y` given `X`, as a scikit-learn regressor. It is `copulorpe.fit_conditional`.

    Columns without names are called x0, x1, and so on. In the parameters the target is called "y". If a column of `X`
    has that name, it is ``y_``.

    Parameters
    ----------
    support : mapping, optional
        ``(low, high)`` for each bounded column, with None for no bound.
    atoms : mapping or bool, optional
        The places of the target's point masses. By default they are looked for, and False refuses them.
    kinds : "auto" or mapping, optional
        "auto" takes text, bools, whole numbers and times for what they are. A mapping gives single columns a kind.
    missing : {"raise", "drop", "model"}, default "raise"
        What to do with rows that have gaps. "model" uses them, and predicts for them too.
    periodic : mapping, optional
        The period ``(low, high)`` of each angle or time of day.

    Attributes
    ----------
    model_ : ConditionalDensity
        The fitted distribution.
    n_features_in_ : int
        The number of columns of `X`.
    feature_names_in_ : ndarray of str
        Their names, if they had any.

    Examples
    --------
    >>> import numpy as np
    >>> from copulorpe.sklearn import DensityRegressor
    >>> X, noise = np.random.default_rng(0).normal(size=(2, 300, 1))
    >>> regressor = DensityRegressor().fit(X, (3 * X + noise)[:, 0])
    >>> regressor.predict_quantiles([[1.0]], [0.16, 0.5, 0.84]).round()
    array([[2., 3., 4.]])
    """

    support: Mapping[str, Support] | None = None
    atoms: Mapping[str, Sequence[float]] | bool | None = None
    kinds: Kinds = None
    missing: Missing = "raise"
    periodic: Mapping[str, tuple[float, float]] | None = None

    def fit(self, X: TableLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> "DensityRegressor":
        """Fit the distribution.

        Parameters
        ----------
        X : data frame or array_like of shape (n_samples, n_features)
            The predictors.
        y : array_like of shape (n_samples,)
            The target.
        sample_weight : array_like, optional
            A weight for each row. Only their ratios count.

        Returns
        -------
        DensityRegressor
            The estimator itself.
        """
        table = _columns(self, X, reset=True)
        target = free_name("y", table)
        table[target] = self._target(X, y)
        options = self.get_params(deep=False)
        self.model_ = fit_conditional(table, target, weights=_in_order_of(X, sample_weight), **options)
        return self

    def predict(self, X: TableLike) -> NDArray[Any]:
        """The mean of the target in each row.

        Parameters
        ----------
        X : data frame or array_like of shape (n_samples, n_features)
            The predictors.

        Returns
        -------
        ndarray of shape (n_samples,)
        """
        return np.asarray(self._given(X).mean())

    def predict_quantiles(self, X: TableLike, quantiles: ArrayLike = (0.05, 0.5, 0.95)) -> NDArray[Any]:
        """Quantiles of the target in each row.

        Parameters
        ----------
        X : data frame or array_like of shape (n_samples, n_features)
            The predictors.
        quantiles : float or array_like, default (0.05, 0.5, 0.95)
            Levels from 0 to 1.

        Returns
        -------
        ndarray of shape (n_samples, n_quantiles)
            A single level gives the shape (n_samples,).
        """
        levels = as_floats(quantiles)
        if levels.ndim > 1 or not np.all((levels >= 0) & (levels <= 1)):
            raise InputError(f"the quantiles are {quantiles!r}; give levels from 0 to 1, such as [0.05, 0.95]")
        return np.asarray(self._given(X).ppf(levels[..., None])).T

    def score(self, X: TableLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """The mean log-likelihood of the target, which judges the whole distribution. For R², pass ``scoring="r2"``.

        Parameters
        ----------
        X : data frame or array_like of shape (n_samples, n_features)
            The predictors. Rows with gaps that the model cannot take are left out.
        y : array_like of shape (n_samples,)
            The target.
        sample_weight : array_like, optional
            A weight for each row.

        Returns
        -------
        float
            In nats a row.
        """
        scores = np.asarray(self._given(X).logpdf({self.model_.target: self._target(X, y)}))
        weights = np.ones(len(scores)) if sample_weight is None else np.asarray(_in_order_of(X, sample_weight), float)
        kept = (weights != 0) & ~np.isnan(scores)
        return float(np.average(scores[kept], weights=weights[kept]))

    def __sklearn_tags__(self) -> Tags:
        tags = _with_input_tags(self, super().__sklearn_tags__())
        # The score is no R², which is what scikit-learn's own checks would take it for.
        tags.regressor_tags.poor_score = True
        return tags

    def _given(self, X: Any) -> Conditional:
        check_is_fitted(self)
        return self.model_.conditional(_columns(self, X, reset=False))

    def _target(self, X: Any, y: Any) -> Any:
        """The target as a vector, in the order of the rows."""
        if y is None:
            raise InputError("DensityRegressor requires y to be passed, but the target y is None")
        if is_instance(y, "pandas", "Series"):
            y = _in_order_of(X, y).array
        elif not is_lazy(y):
            y = column_or_1d(y, warn=True)
        return y if self.kinds or is_lazy(y) else as_floats(y)


def _with_input_tags(estimator: CopulaDensity | DensityRegressor, tags: Tags) -> Tags:
    tags.input_tags.allow_nan = estimator.missing != "raise"
    tags.input_tags.string = tags.input_tags.categorical = bool(estimator.kinds)
    return tags


def _columns(estimator: CopulaDensity | DensityRegressor, X: Any, *, reset: bool) -> dict[str, Any]:
    """The checked columns by name. A data frame is not made one array if its dtypes matter."""
    is_pandas = is_instance(X, "pandas", "DataFrame")
    if has_names(X) and (estimator.kinds or not is_pandas):
        by_name = named_columns(X)
        # scikit-learn sees the names of few kinds of table, so it is shown an empty frame that has them.
        shown = X if is_pandas else pd.DataFrame(columns=list(by_name))
        validate_data(estimator, shown, reset=reset, skip_check_array=True)
        columns = [x.array if is_instance(x, "pandas", "Series") else x for x in aligned(by_name).values()]
    else:
        # NumPy would turn the numbers in a list into text, if it holds any.
        X = np.array(X, object) if estimator.kinds and isinstance(X, list) else X
        checks = {"dtype": None if estimator.kinds else "numeric", "ensure_min_samples": 1 + reset}
        finite = estimator.missing == "raise" or "allow-nan"
        columns = list(validate_data(estimator, X, reset=reset, ensure_all_finite=finite, **checks).T)
    return dict(zip(getattr(estimator, "feature_names_in_", [f"x{j}" for j in range(len(columns))]), columns))


def _in_order_of(X: Any, weights: Any) -> Any:
    """Weights or targets that have labels follow the labels of the rows."""
    if weights is None or not (has_names(X) or is_instance(X, "xarray", "DataArray")):
        return weights
    return aligned({"X": next(iter(named_columns(X).values())), "sample_weight": weights})["sample_weight"]
