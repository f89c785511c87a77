"""Fitting a response: the start, then its correction, then the chances that go with them."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from copulorpe.distributions.bootstrap import replicate
from copulorpe.errors import InputError, check_count, warn
from copulorpe.execution.threads import serial_blas
from copulorpe.frames.aliases import ColumnName, FilePath, TableLike
from copulorpe.marginal.rounding import find_rounding
from copulorpe.numerics.arrays import Array
from copulorpe.numerics.random import Seed, generator
from copulorpe.response.additive import Additive
from copulorpe.response.atoms import find_response_atoms
from copulorpe.response.basis import Basis, bases_of
from copulorpe.response.chances import fit_chances
from copulorpe.response.checks import check_jets, check_threshold, column_names
from copulorpe.response.comparison import ResponseComparison
from copulorpe.response.counting import Grid
from copulorpe.response.density import ResponseDensity
from copulorpe.response.domain import ResponseDomain
from copulorpe.response.jets import Jets
from copulorpe.response.model import JetResponse
from copulorpe.response.reading import Reading
from copulorpe.response.regression import Regression, effective_scale, effective_weights, regress
from copulorpe.response.selection import below_softest, hides_a_selection, stops_sharply
from copulorpe.response.stages import fit_comparison
from copulorpe.response.start import ResponseStart, start_parameters, turn_on_of, turn_on_parameters
from copulorpe.response.table import JetTable, open_jets
from copulorpe.response.weights import Levelling, effective_size, fit_size

_FEW_EFFECTIVE = 0.1
# With fewer events than this, resampling them says little.
_LEAST_EVENTS = 10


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
    matched, has_own_cuts = table.sample.matched, isinstance(threshold, str)
    check_jets(names, table.labels, matched)
    if turn_on and has_own_cuts and not matched.cut.all():
        raise InputError(f"a turn-on is fitted in units of {threshold!r}, which is 0 for some jets; make it positive")
    with serial_blas():
        predictors = matched.predictors
        levelling = Levelling.of(bases_of(predictors, len(matched), table.labels), predictors, matched.weights)
        size = _size(table, levelling(predictors, matched.weights), matched)
        bases = bases_of(predictors, size, table.labels)
        reading = Reading(find_response_atoms(names, matched), levelling, has_own_cuts, _has_events(matched, event))
        reading, fit = _fit_start(table, bases, reading, threshold, turn_on)
        fit, resamples = _with_all_jets(table, reading, fit, rng.integers(1, 2**63, bootstrap).tolist())
        grid = Grid.of(reading.levels(fit.function, None, matched), size)

        def corrected(function: Additive, seed: int | None, like: ResponseComparison | None) -> ResponseDensity:
            """A start times its correction, which is fitted to all the jets, or to the resample that has this seed."""
            counts = table.total(partial(reading.histograms, grid, function, seed), "counting jets")
            start, turn_on = ResponseStart.of(function, float(fit.freedom.sum())), turn_on_of(function, has_own_cuts)
            return ResponseDensity(start, fit_comparison(counts, grid, like), turn_on=turn_on)

        density = corrected(fit.function, None, None)
        domain = _domain(table, bases, reading.with_cut(matched), threshold, unmatched)
        chances = fit_chances(domain, density, bases, reading, table.sample)

        def refit(rng: np.random.Generator) -> ResponseDensity:
            seed, pull = next(resamples)
            replica = corrected(fit.replica(pull, rng), seed, density.comparison)
            return chances.added_to(replica, lambda chance: chance.replica(reading.counts(chance.jets, seed), rng))

        return JetResponse(domain, chances.added_to(density), tuple(replicate(refit, bootstrap, rng)), size)


def _size(table: JetTable, weights: Array, jets: Jets) -> float:
    size = effective_size(weights, jets.stands_for) if np.ptp(weights) else float(table.count)
    if size < 1.5:
        raise InputError(f"the weights leave an effective sample of {size:.2g} jets; give more, or even them out")
    if size < _FEW_EFFECTIVE * table.count:
        warn(
            f"the weights leave {size:,.0f} effective jets of {table.count:,}, even after dividing out what depends on "
            "the predictors; remove the jets of largest weight, or fit without weights that only shape the spectrum"
        )
    return size


def _fit_start(
    table: JetTable, bases: Sequence[Basis], reading: Reading, threshold: float | str | None, turn_on: bool
) -> tuple[Reading, Regression]:
    """With no threshold given, try one at the softest jet, and keep it if many jets are missing below."""
    matched, reco = table.sample.matched, table.names[0]
    least = below_softest(table.softest, matched) if threshold is None else matched.cut.min()
    rounding = find_rounding(*np.unique(matched.reco, return_counts=True), (least, np.inf))
    tried = replace(reading, found=least if threshold is None else None, rounding=rounding)
    jets = tried(matched)
    unit = jets.cut if reading.has_own_cuts else 1.0
    parameters = start_parameters(jets) + (turn_on_parameters(jets, unit) if turn_on else [])
    likelihood = tried.likelihood(jets, bases, parameters)
    fit = regress(bases, parameters, jets.predictors, effective_weights(jets.weights), likelihood)
    if threshold is None and not stops_sharply(fit, jets):
        return _fit_start(table, bases, reading, 0.0, turn_on)
    if threshold is None:
        warn(
            f"column {reco!r} stops sharply at {least:.5g}, which is taken as the threshold; give the exact one, "
            "a column with each jet's own, or 0 if there is none"
        )
    if not turn_on and hides_a_selection(fit, likelihood.jets, reading.has_own_cuts):
        warn(
            f"jets of low {reco!r} seem to be missing, which biases the response upward; give the cut as threshold= "
            "(a column, if the cut was made on another pT), or pass turn_on=True"
        )
    return tried, fit


def _has_events(jets: Jets, event: str | None) -> bool:
    count = len(np.unique(jets.event[~np.isnan(jets.event)]))
    if 0 < count < _LEAST_EVENTS:
        warn(f"column {event!r} has only {count} event(s), so jets are resampled singly; pass event=None to say so")
    return count >= _LEAST_EVENTS


def _with_all_jets(
    table: JetTable, reading: Reading, fit: Regression, seeds: Sequence[int]
) -> tuple[Regression, Iterator[tuple[int, Array]]]:
    """The start, with the jets beyond the sample taken in; and for each seed, how its resample pulls on that."""
    if not (table.is_thinned or seeds):
        return fit, iter(())
    jets = reading(table.sample)
    scale = effective_scale(jets.weights, jets.stands_for)
    gradient, *pulls = table.total(partial(reading.pulls, fit.design, fit.coefficients, seeds), "fitting to all jets")
    if table.is_thinned:
        fit = fit.with_all_rows(scale * gradient, jets.predictors, scale * jets.weights * jets.stands_for)
    return fit, zip(seeds, (scale * pull for pull in pulls))


def _domain(
    table: JetTable, bases: Sequence[Basis], jets: Jets, threshold: float | str | None, unmatched: bool
) -> ResponseDomain:
    domain = ResponseDomain.of(table.names, table.units, table.labels, jets)
    if isinstance(threshold, str):
        sizes = np.maximum(jets.cut, jets.cut.max() / 1000)
        log_cut = fit_size(bases, jets.predictors, sizes) if np.ptp(sizes) else None
        domain = replace(domain, cut=threshold, log_cut=log_cut)
    if unmatched:
        seen = table.sample.take(~np.isnan(table.sample.reco))
        weights = np.abs(seen.weights / np.abs(seen.weights).max()) * seen.stands_for
        quantiles = np.quantile(seen.reco, np.linspace(0, 1, 101), weights=weights, method="inverted_cdf")
        domain = replace(domain, reco_quantiles=quantiles)
    return domain
