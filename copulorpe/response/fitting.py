"""Fitting a response: the start from a sample, then the comparison density from every row."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy.special import ndtr

from copulorpe.errors import InputError, check_count, warn
from copulorpe.execution.progress import track
from copulorpe.execution.rows import Block
from copulorpe.execution.threads import serial_blas
from copulorpe.ingestion.table import Table, open_table
from copulorpe.response.atoms import fit_atom, is_on, set_atoms_aside
from copulorpe.response.checks import check_table, check_threshold, column_names
from copulorpe.response.counting import Grid, count_levels
from copulorpe.response.density import ResponseDensity
from copulorpe.response.domain import ResponseDomain
from copulorpe.response.jets import Reading
from copulorpe.response.model import JetResponse
from copulorpe.response.regression import Regression, fit_start, refit_start
from copulorpe.response.stages import fit_comparison
from copulorpe.response.thinning import start_rows

# With no threshold, about one jet is expected below the softest one seen. Only those just below are
# counted, since the start's far tail is not to be trusted.
_LEAST_LOST_JETS = 8
_JUST_BELOW = 0.8


def fit_response(
    data: Any,
    *,
    reco: str = "pt_reco",
    gen: str = "pt_gen",
    given: Sequence[str] | str | None = None,
    threshold: float | None = None,
    weights: Any = None,
    missing: str = "raise",
    bootstrap: int = 0,
    rng: Any = 0,
) -> JetResponse:
    """Estimate the distribution of the response `reco` / `gen`, as a smooth function of `gen` and `given`.

    `data` has a row for each matched jet, in memory or on dask. `given` names up to two more predictors,
    such as eta and pile-up. Jets with `reco` under `threshold` are taken to be absent from the table; None
    looks for such a cut, and 0 says that there is none. Weights may be negative. `bootstrap` is the number
    of refits, seeded by `rng`, from which the results get their uncertainties.

    >>> from copulorpe import simulate_jets
    >>> model = fit_response(simulate_jets(3000, rng=0), given=["eta_gen"], threshold=15)
    >>> model.summary({"pt_gen": [10, 100], "eta_gen": [0]}).efficiency.values.round(1).ravel()
    array([0., 1.])
    """
    if check_count(bootstrap, "bootstrap") == 1:
        raise InputError("bootstrap is 1; give 2 or more refits, or 0 for no uncertainties")
    threshold = None if threshold is None else check_threshold(threshold)
    table = open_table(data, column_names(reco, gen, given), weights, missing)
    check_table(table, threshold)
    atoms, others = set_atoms_aside(table)
    sample, fair_sample = start_rows(others)
    with_atoms = partial(_with_atoms, atoms, start_rows(table)[0] if atoms else sample)
    with serial_blas():
        reading, regression = _fit_start(table, sample, threshold)
        jets = reading(sample)
        grid = Grid.of(reading(fair_sample).predictors, table.size)
        counts = others.rows.total(partial(count_levels, reading, regression.start, grid), "counting jets")
        density = with_atoms(reading, ResponseDensity(regression.start, fit_comparison(counts, grid)))
        replicas = []
        for seed in track(np.random.default_rng(rng).integers(1, 2**63, bootstrap).tolist(), "bootstrap"):
            resampling = replace(reading, seed=seed)
            start = refit_start(regression, resampling(sample)).start
            counts = others.rows.total(partial(count_levels, resampling, start, grid), "counting jets")
            replica = ResponseDensity(start, fit_comparison(counts, grid, like=density.comparison))
            replicas.append(with_atoms(resampling, replica))
    domain = ResponseDomain.of(table.names, table.units, reading.threshold, jets.predictors)
    return JetResponse(domain, density, tuple(replicas), table.size)


def _with_atoms(atoms: Sequence[float], sample: Block, reading: Reading, density: ResponseDensity) -> ResponseDensity:
    for k, value in enumerate(atoms):
        rows = sample.take(~is_on(atoms[k + 1 :], sample.columns[0] / sample.columns[1]))
        jets = replace(reading, rounding=None)(rows)
        atom = fit_atom(value, jets, density.at(jets.predictors).log_sf(jets.cut))
        density = replace(density, atoms=(*density.atoms, atom))
    return density


def _fit_start(table: Table, sample: Block, threshold: float | None) -> tuple[Reading, Regression]:
    """With no threshold given, try one at the softest jet, and keep it if many jets are missing below."""
    reading = Reading.of(sample, _below_softest(table, sample) if threshold is None else threshold)
    jets = reading(sample)
    regression = fit_start(jets)
    if threshold is not None:
        return reading, regression
    curves = regression.start.at(jets.predictors)
    if (ndtr(curves.score(jets.cut)) - ndtr(curves.score(_JUST_BELOW * jets.cut))).sum() < _LEAST_LOST_JETS:
        return _fit_start(table, sample, 0.0)
    warn(
        f"column {table.names[0]!r} stops sharply at {reading.threshold:.5g}, which is taken as the threshold; "
        "give the exact one, or 0 if there is none"
    )
    return reading, regression


def _below_softest(table: Table, sample: Block) -> float:
    """Half a typical gap under the least reco, which for rounded values is the end of its interval."""
    softest = np.unique(sample.columns[0])[:6]
    return float(max(table.lowest[0] - np.median(np.diff(softest)) / 2, table.lowest[0] / 2))
