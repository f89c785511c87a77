"""Where rows depart from a model: the windows that hold more, or fewer, than it expects."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from copulorpe.deferred import pd
from copulorpe.errors import quietly
from copulorpe.execution.progress import reporting, track
from copulorpe.frames.aliases import ColumnName, FilePath, TableLike
from copulorpe.inference.binned import compare_histogram
from copulorpe.inference.comparisons import compare_rows
from copulorpe.inference.hypotheses import Hypothesis, Variable, hypothesis_of
from copulorpe.inference.rulers import Ruler
from copulorpe.inference.scan import Comparison, global_p, local_sigmas, simulate_null, window_counts
from copulorpe.inference.settings import SEARCH
from copulorpe.ingestion.histograms import is_histogram, refuse_row_options
from copulorpe.numerics.arrays import Array
from copulorpe.numerics.random import Seed, generator

UNSEEN_LABEL = "(new label)"


@reporting("searching for departures")
def departures(
    model: Any, data: TableLike | FilePath, *, weights: ArrayLike | ColumnName | None = None, rng: Seed = None
) -> "pd.DataFrame":
    """Search windows of every width, on single columns and on pairs, for more or fewer rows than a model expects.

    On rows that the model was fitted to, the search is lenient: a small `p` still shows a fault, and a large one
    shows less than it would on new rows.

    Parameters
    ----------
    model : model or frozen SciPy distribution
        Any fitted model. One of a column given others is searched along the "level of" that column, which is each
        row's conditional CDF, alone and against each predictor.
    data : table, array_like, histogram or path
        Rows with the model's columns, in memory or on dask. A histogram is compared within the range of its bins.
    weights : array_like or str, optional
        A weight for each row, or the name of their column. Some may be negative.
    rng : int or Generator, optional
        The source of randomness, for the simulated searches that give `p`.

    Returns
    -------
    DataFrame
        Up to ten windows, the most significant first. `columns`, `low` and `high` are tuples with an entry for each
        column, and both ends are included. `observed` and `expected` count rows, or sum weights. `sigma` is the local
        significance, negative for too few rows. `p` is the chance that a right model gives so significant a window
        anywhere in the search.

    Examples
    --------
    >>> import numpy as np
    >>> from scipy import stats
    >>> import copulorpe as cl
    >>> rng = np.random.default_rng(0)
    >>> mass = np.r_[rng.exponential(size=20_000), rng.normal(7, 0.1, 40)]
    >>> top = cl.departures(stats.expon(), mass, rng=0).iloc[0]
    >>> print(top["low"][0] < 7 < top["high"][0], top["p"] < 1e-6)
    True True
    """
    hypothesis = hypothesis_of(model)
    rng = generator(rng)
    if is_histogram(data):
        refuse_row_options({"weights": weights})
        comparisons = compare_histogram(hypothesis, data, rng)
        unit = 1.0
        hypothesis = replace(hypothesis, probability=None)  # It would not be truncated to the histogram's range.
    else:
        comparisons, unit = compare_rows(hypothesis, data, weights, rng)
    windows = _most_significant(comparisons)
    families = [[own for own in comparisons if len(own.rulers) == dimension] for dimension in (1, 2)]
    nulls = [simulate_null(family, rng) for family in families if family]
    sigmas = np.array([window.sigma for window in windows])
    return pd.DataFrame(
        {
            "columns": [tuple(variable.name for variable in window.variables) for window in windows],
            "low": [window.values(window.low) for window in windows],
            "high": [window.values(window.high) for window in windows],
            "observed": [unit * window.observed for window in windows],
            "expected": [unit * window.total * _share(hypothesis, window) for window in windows],
            "sigma": sigmas,
            "p": global_p(sigmas, nulls),
        }
    )


@dataclass(frozen=True, eq=False)
class _Window:
    """A box on some variables, between the codes `low` and `high`. It holds `observed` of the `total` weight."""

    variables: Sequence[Variable]
    low: Sequence[float]
    high: Sequence[float]
    observed: float
    total: float
    share: float
    is_simulated: bool
    sigma: float

    def values(self, codes: Sequence[float]) -> tuple[Any, ...]:
        return tuple(map(_value, self.variables, codes))

    def repeats(self, other: "_Window") -> bool:
        """Whether two windows of the same sign overlap, and the columns of one are among those of the other."""
        ours = {variable.name: ends for variable, *ends in zip(self.variables, self.low, self.high)}
        theirs = {variable.name: ends for variable, *ends in zip(other.variables, other.low, other.high)}
        shared = ours.keys() & theirs.keys()
        if len(shared) < min(len(ours), len(theirs)) or self.sigma * other.sigma < 0:
            return False
        return all(ours[name][0] <= theirs[name][1] and theirs[name][0] <= ours[name][1] for name in shared)


def _most_significant(comparisons: Sequence[Comparison]) -> list[_Window]:
    """The windows to report, without those that only repeat a more significant one."""
    peaks = [np.abs(local_sigmas(window_counts(own), own.draws)).max() for own in track(comparisons, "searching")]
    leading = np.argsort(peaks)[::-1][: 3 * SEARCH.reported]
    candidates = [window for k in leading for window in _separate_windows(comparisons[k])]
    chosen: list[_Window] = []
    for window in sorted(candidates, key=lambda window: -abs(window.sigma)):
        if not any(window.repeats(earlier) for earlier in chosen):
            chosen.append(window)
    return chosen[: SEARCH.reported]


def _separate_windows(comparison: Comparison) -> Iterator[_Window]:
    """The most significant window, then the most significant one that does not touch it, and so on."""
    counts = window_counts(comparison)
    sigmas = local_sigmas(counts, comparison.draws)
    totals = np.broadcast_to(counts.total, sigmas.shape)
    # Of windows that hold the same rows and the same probability, the narrowest is reported.
    widths = sum(np.ix_(*(np.diff(runs)[:, 0] for runs in comparison.runs)))
    scores = np.abs(sigmas) * (1 - 1e-12 * widths)
    for _ in range(SEARCH.reported):
        best = np.unravel_index(np.argmax(scores), scores.shape)
        chosen = [runs[k] for runs, k in zip(comparison.runs, best)]
        ends = [ruler.ends(*run) for ruler, run in zip(comparison.rulers, chosen)]
        yield _Window(
            variables=[ruler.variable for ruler in comparison.rulers],
            low=[low for low, _ in ends],
            high=[high for _, high in ends],
            observed=float(counts.observed[best]),
            total=float(totals[best]),
            share=float(counts.share[best]),
            is_simulated=comparison.draws > 0,
            sigma=float(sigmas[best]),
        )
        scores[np.ix_(*map(_touching, comparison.rulers, comparison.runs, chosen))] = 0
        if not scores.any():
            return


def _touching(ruler: Ruler, runs: Array, run: Array) -> Array:
    """Which runs overlap this one or, along a continuous column, only carry it on."""
    reach = 0 if ruler.variable.step else 1
    return (runs[:, 0] < run[1] + reach) & (run[0] - reach < runs[:, 1])


def _value(variable: Variable, code: float) -> Any:
    """One end of a window, as the column's own value. The open end of a window of times is None."""
    coding = variable.coding
    if coding.has_labels and code >= len(coding.labels):
        return UNSEEN_LABEL
    if coding.is_numeric:
        # Adding half a step to a cut leaves a rounding error in the last digit.
        return float(f"{code:.15g}") if variable.step else code
    return pd.Series(coding.decode(np.array([code]))).tolist()[0] if np.isfinite(code) else None


def _share(hypothesis: Hypothesis, window: _Window) -> float:
    """The model's probability of a window. Draws leave that of a rare one noisy, so it is integrated anew."""
    low = window.values(window.low)
    high = window.values(window.high)
    if hypothesis.probability is None or not window.is_simulated or any(end is UNSEEN_LABEL for end in high):
        return window.share
    box: dict[str, Any] = {}
    for variable, first, last in zip(window.variables, low, high):
        if variable.period is not None:
            return window.share
        box[variable.name] = {first} if variable.coding.kind == "category" else (first, last)
    with quietly():
        return float(hypothesis.probability(box))
