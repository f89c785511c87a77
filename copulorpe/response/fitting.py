"""Fitting a response: the start, then its correction, then the chances that go with them."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from copulorpe.correction.staged import Comparison, Grid, Scores, Tally, fit_comparison
from copulorpe.distributions.bootstrap import replicate
from copulorpe.errors import InputError, check_count, warn
from copulorpe.execution.progress import reporting
from copulorpe.execution.threads import serial_blas
from copulorpe.frames.aliases import ColumnName, FilePath, TableLike
from copulorpe.marginal.rounding import find_rounding
from copulorpe.numerics.arrays import Array
from copulorpe.numerics.random import Seed, generator
from copulorpe.regression.additive import Additive
from copulorpe.regression.basis import Basis
from copulorpe.regression.design import Design, DesignMatrix
from copulorpe.regression.fitting import Regression, effective_scale, regress, with_regions
from copulorpe.response.atoms import find_response_atoms, off_atoms
from copulorpe.response.chances import with_chances
from copulorpe.response.checks import check_jets, check_threshold, column_names
from copulorpe.response.density import ResponseDensity
from copulorpe.response.domain import ResponseDomain
from copulorpe.response.jets import Jets
from copulorpe.response.model import JetResponse
from copulorpe.response.selection import below_softest, hides_a_selection, stops_sharply
from copulorpe.response.start import Curves, ResponseStart, StartLikelihood, bases_of, start_parameters, turn_on_of
from copulorpe.response.table import JetTable, open_jets
from copulorpe.response.weights import detrended, effective_size, fit_trend
from copulorpe.variables.known import Intervals

_FEW_EFFECTIVE = 0.1
# With fewer events than this, resampling them says little.
_LEAST_EVENTS = 10


@reporting("fitting the response")
def fit_response(
    data: TableLike | FilePath,
    *,
    reco: ColumnName = "pt_reco",
    gen: ColumnName = "pt_gen",
    given: Sequence[ColumnName] | str | None = None,
    threshold: float | str | None = None,
    turn_on: bool = False,
    unmatched: bool = False,
    weights: ArrayLike | str | None = None,
    missing: Literal["raise", "drop"] = "raise",
    bootstrap: int = 0,
    event: str | None = "event",
    rng: Seed = 0,
) -> JetResponse:
    """Estimate the distribution of the response `reco` / `gen`, as a smooth function of `gen` and `given`.

    Parameters
    ----------
    data : table or path
        A row for each jet, in memory or on dask.
    reco, gen : str, default "pt_reco" and "pt_gen"
        The columns of reconstructed and generated pT.
    given : sequence of str, optional
        Up to 8 more predictors, such as eta and pile-up. A text column is a category.
    threshold : float or str, optional
        Jets with a lower `reco` are absent from the table. A column's name gives each jet its own threshold.
        By default a cut is looked for, and 0 says that there is none.
    turn_on : bool, default False
        Whether to fit a chance of being kept that rises gradually with `reco`.
    unmatched : bool, default False
        Whether rows with NaN `reco` are generated jets that were lost, and rows with NaN `gen` are fakes.
    weights : array_like or str, optional
        Event weights, or their column. They may be negative.
    missing : {"raise", "drop"}, default "raise"
        What to do with incomplete rows.
    bootstrap : int, default 0
        The number of refits from which the results get their errors.
    event : str or None, default "event"
        If the table has this column, the refits resample whole events.
    rng : int or numpy.random.Generator, default 0
        The seed of the refits.

    Returns
    -------
    JetResponse

    Examples
    --------
    >>> import copulorpe as cl
    >>> model = cl.fit_response(cl.simulate_jets(3000, rng=0), given=["eta_gen"], threshold=15)
    >>> model.summary({"pt_gen": [10, 100], "eta_gen": [0]}).efficiency.values.round(1).ravel()
    array([0., 1.])
    """
    if check_count(bootstrap, "bootstrap") == 1:
        raise InputError("bootstrap is 1; give 2 or more refits, or 0 for no uncertainties")
    for option, value in (("turn_on", turn_on), ("unmatched", unmatched)):
        if not isinstance(value, bool | np.bool_):
            raise InputError(f"{option} is {value!r}; give True or False")
    names, rng = column_names(reco, gen, given), generator(rng)
    threshold = check_threshold(threshold, names)
    event = event if bootstrap else None
    table = open_jets(data, names, threshold or 0.0, weights=weights, missing=missing, unmatched=unmatched, event=event)
    check_jets(names, table.labels, table.sample.matched)
    if turn_on and isinstance(threshold, str) and not table.sample.matched.cut.all():
        raise InputError(f"a turn-on is fitted in units of {threshold!r}, which is 0 for some jets; make it positive")
    seeds = rng.integers(1, 2**63, bootstrap).tolist()
    with serial_blas():
        table = _with_enough_events(table, event)
        matched, size = _matched_and_size(table)
        bases = bases_of(matched.sample.predictors, size, table.labels)
        atoms = find_response_atoms(names, matched.sample)
        continuous, start = _fit_start(matched.map(partial(off_atoms, atoms)), bases, threshold, turn_on)
        densities = _corrected(continuous, start, size, seeds, rng)
        if threshold is None:  # The fit of the start has settled it.
            table = table.map(partial(Jets.assign, cut=continuous.sample.cut[0]))
        domain = ResponseDomain.of(table, bases, threshold, unmatched)
        density, *replicas = with_chances(densities, domain, table.sample, atoms, seeds, rng)
    return JetResponse(domain, density, tuple(replicas), size)


def _with_enough_events(table: JetTable, column: str | None) -> JetTable:
    events = table.sample.matched.event
    if 0 < (count := len(np.unique(events[~np.isnan(events)]))) < _LEAST_EVENTS:
        warn(f"column {column!r} has only {count} event(s), so jets are resampled singly; pass event=None to say so")
        return table.map(partial(Jets.assign, event=np.nan))
    return table


def _matched_and_size(table: JetTable) -> tuple[JetTable, float]:
    """The matched jets, with the trend divided out of their weights, and their effective number."""
    jets = table.sample.matched
    trend = fit_trend(bases_of(jets.predictors, len(jets), table.labels), jets.predictors, jets.weights)
    table = table.map(partial(_matched, trend))
    weights = table.sample.weights
    size = effective_size(weights, jets.stands_for) if np.ptp(weights) else float(table.count)
    if size < 1.5:
        raise InputError(f"the weights leave an effective sample of {size:.2g} jets; give more, or even them out")
    if size < _FEW_EFFECTIVE * table.count:
        warn(
            f"the weights leave {size:,.0f} effective jets of {table.count:,}, even after dividing out what depends on "
            "the predictors; remove the jets of largest weight, or fit without weights that only shape the spectrum"
        )
    return table, size


def _matched(trend: Additive, jets: Jets) -> Jets:
    jets = jets.matched
    return replace(jets, weights=detrended(trend, jets.predictors, jets.weights))


def _fit_start(
    table: JetTable, bases: Sequence[Basis], threshold: float | str | None, turn_on: bool
) -> tuple[JetTable, Regression]:
    """The start that fits the sample, and the table with its threshold and its rounding.

    With no threshold given, try one at the softest jet, and keep it if many jets are missing below.
    """
    reco, tried = table.names[0], table
    if threshold is None:
        tried = table.map(partial(Jets.assign, cut=below_softest(table.softest, table.sample)))
    least = tried.sample.cut.min()
    rounding = find_rounding(*np.unique(tried.sample.reco, return_counts=True), (least, np.inf))
    tried = tried.map(partial(replace, rounding=rounding))
    jets, parameters = tried.sample, start_parameters(tried.sample, turn_on)
    likelihood = StartLikelihood.of(jets, bases, parameters)
    fit = regress(bases, parameters, jets.predictors, jets.weights, likelihood)
    if threshold is None:
        if not stops_sharply(fit, jets):
            return _fit_start(table, bases, 0.0, turn_on)
        warn(
            f"column {reco!r} stops sharply at {least:.5g}, which is taken as the threshold; give the exact one, "
            "a column with each jet's own, or 0 if there is none"
        )
    fit = with_regions(fit, likelihood)
    if not turn_on and hides_a_selection(fit, jets.unrounded()):
        warn(
            f"jets of low {reco!r} seem to be missing, which biases the response upward; give the cut as threshold= "
            "(a column, if the cut was made on another pT), or pass turn_on=True"
        )
    return tried, fit


def _corrected(
    table: JetTable, fit: Regression, size: float, seeds: Sequence[int], rng: np.random.Generator
) -> list[ResponseDensity]:
    """The start times its correction: for all the jets, and then for the resample that has each seed."""
    sample, changes = table.sample, []
    if table.is_thinned or seeds:
        scale = effective_scale(sample.weights, sample.stands_for)
        gradients = table.total(partial(_gradients, fit.design, fit.coefficients, seeds), "fitting to all jets")
        gradient, *changes = (scale * own for own in gradients)
        if table.is_thinned:
            fit = fit.with_all_rows(gradient, scale * sample.weights * sample.stands_for)
    grid = Grid.of(_scores(fit.function, sample), size)

    def correct(start: Additive, seed: int | None = None, like: Comparison | None = None) -> ResponseDensity:
        comparison = fit_comparison(table.total(partial(_count, grid, start, seed), "counting jets"), grid, like)
        turn_on = turn_on_of(start, sample.has_own_cuts)
        return ResponseDensity(ResponseStart.of(start, float(fit.freedom.sum())), comparison, turn_on=turn_on)

    def refit(rng: np.random.Generator) -> ResponseDensity:
        seed, change = next(resamples)
        return correct(fit.replica(change, rng), seed, density.comparison)

    density, resamples = correct(fit.function), zip(seeds, changes)
    return [density, *replicate(refit, len(seeds), rng)]


def _gradients(design: Design, coefficients: Array, seeds: Sequence[int], jets: Jets) -> list[Array]:
    """The gradient of the start's log-likelihood, and how each resample changes it."""
    matrix = DesignMatrix(design, jets.predictors)
    scores = jets.weights * StartLikelihood.of(jets, design.bases, design.parameters)(matrix.values(coefficients))[1]
    return [matrix.project(scores), *(matrix.project(scores * (jets.resample(seed) - 1)) for seed in seeds)]


def _count(grid: Grid, start: Additive, seed: int | None, jets: Jets) -> Tally:
    resampled = jets if seed is None else replace(jets, weights=jets.weights * jets.resample(seed))
    return grid.count(_scores(start, resampled))


def _scores(start: Additive, jets: Jets) -> Scores:
    """Where the jets, and the thresholds that they passed, lie in the start."""
    spans, curves, turn_on = jets.spans, Curves.at(start, jets.predictors), turn_on_of(start, jets.has_own_cuts)
    cut = jets.cut if turn_on is None else turn_on.thresholds(spans.low, jets.cut, jets.uniforms(1))

    def score(reco: Array) -> Array:
        return curves.score(reco / jets.gen)

    limits = Intervals(score(cut), np.full(len(jets), np.inf))
    return Scores(jets.predictors, spans.map(score), limits, jets.weights)
