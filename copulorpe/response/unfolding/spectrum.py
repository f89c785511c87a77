"""The unfolded counts in a user's bins, with their covariance, their flags and the refolded check."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.special import chdtrc

from copulorpe.deferred import xr
from copulorpe.errors import check_size, warn
from copulorpe.execution.progress import track
from copulorpe.execution.threads import serial_blas
from copulorpe.frames.labelled import free_name, unit_attrs
from copulorpe.numerics.arrays import Array, midpoints
from copulorpe.response.density import ResponseDensity
from copulorpe.response.domain import LEAST_EFFICIENCY, ResponseDomain, check_edges
from copulorpe.response.summary import Variables
from copulorpe.response.unfolding.measured import measure
from copulorpe.response.unfolding.migration import migration
from copulorpe.response.unfolding.problem import Problem
from copulorpe.response.unfolding.settings import SETTINGS
from copulorpe.response.unfolding.smoothed_em import Unfolded, choose_bandwidths, smoothed_em

_MOST_BINS = 1000
# A bin has no count if a smaller share of its jets than this would be measured.
_LEAST_VISIBLE = 0.05
# A bin is flagged if fewer effective jets than this are expected from it.
_LEAST_JETS = 3
# The refolded check takes the cells that expect so many effective jets, and warns under this p-value.
_CHECKED_JETS = 5
_MISFIT_P = 1e-5
# Its chi-square is first divided by this, since few jets have a longer tail than the normal.
_MISFIT_SLACK = 1.5


def unfold(
    domain: ResponseDomain, densities: Sequence[ResponseDensity], size: float, jets: Any, edges: Any, weights: Any
) -> "xr.Dataset":
    """`densities` are the response's and then its replicas', and `size` is its effective number of jets."""
    edges = check_edges(domain.names[1], edges, positive=True)
    check_size("a spectrum", [len(edges) - 1], "give fewer edges", _MOST_BINS)
    measured = measure(domain, densities[0], jets, edges, weights)
    with serial_blas():
        ends = [np.array([domain.edges[0][side], np.log(edges[side])]) for side in (0, -1)]
        problem = Problem.of(densities[0], measured, size, ends)
        log_gen = problem.lattice.centres
        bandwidths, guess = choose_bandwidths(problem.folding, problem.start, log_gen)
        fit = smoothed_em(problem.folding, problem.start, log_gen, bandwidths, guess)
        rougher = smoothed_em(
            problem.folding, problem.start, log_gen, SETTINGS.undersmoothing * bandwidths, fit.spectrum
        )
        bins = _bins(domain, problem, np.log(edges), fit, rougher, densities)
    check, statistics = _refolded(domain, problem, fit)
    if not fit.has_converged:
        warn("the unfolding did not converge, so its counts may be wrong; compare `measured` with `refolded`")
    if (flagged := bins["extrapolated"][1]).any():
        ranges = ", ".join(f"{low:g} to {high:g}" for low, high in _runs(edges, flagged))
        warn(
            f"the jets do not constrain {domain.names[1]!r} from {ranges}: too few from there are measured, or none "
            "were simulated; those bins are marked `extrapolated`"
        )
    reco, gen = domain.names[:2]
    coords = domain.coords({gen: midpoints(edges), reco: midpoints(measured.edges)})
    coords[f"{gen}_2"] = f"{gen}_2", midpoints(edges), unit_attrs(domain.units[1])
    variables = {free_name(name, coords): variable for name, variable in (bins | check).items()}
    return xr.Dataset(variables, coords, {"gen_edges": edges, "reco_edges": measured.edges, **statistics})


def _bins(
    domain: ResponseDomain,
    problem: Problem,
    log_edges: Array,
    fit: Unfolded,
    rougher: Unfolded,
    densities: Sequence[ResponseDensity],
) -> Variables:
    """The variables over the bins of gen.

    Smoothing has a bias that the scatter of `fit` does not show. So the covariance is that of a `rougher` fit,
    plus the square of their difference.
    """
    inside = np.clip(log_edges, *problem.ends)
    integrals = problem.lattice.integrals(fit.spectrum, inside)
    rougher_integrals = problem.lattice.integrals(rougher.spectrum, inside)
    counts = integrals.sum(axis=1)
    bias = rougher_integrals.sum(axis=1) - counts

    groups = len(problem.shares)
    variances = problem.folding.expected(fit.spectrum) * np.tile(problem.jet_weight / problem.unit, groups)
    roots = rougher_integrals @ rougher.derivative * np.sqrt(variances)
    covariance = roots @ roots.T + np.outer(bias, bias)
    if len(densities) > 1:
        shifts = integrals @ fit.derivative @ _changes_by_replica(problem, fit.spectrum, densities).T
        covariance += shifts @ shifts.T / shifts.shape[1]

    efficiency = _efficiency(problem, integrals, log_edges)
    jet_weight = np.interp(midpoints(log_edges), midpoints(np.log(problem.measured.edges)), problem.jet_weight)
    is_sparse = counts * efficiency < _LEAST_JETS * jet_weight
    # One more jet might have been seen, however few the smooth spectrum expects.
    covariance += np.diag(is_sparse * (jet_weight / np.maximum(efficiency, _LEAST_VISIBLE)) ** 2)
    simulated = np.diff(np.clip(log_edges, *domain.edges[0][[0, -1]])) / np.diff(log_edges)
    # A bin that reaches past the lattice reaches past a histogram's last edge, and lacks the jets beyond.
    is_cut_short = (log_edges[1:] > problem.lattice.edges[-1]) & (problem.ends[1] >= problem.lattice.edges[-1])
    is_extrapolated = is_sparse | is_cut_short | (efficiency < LEAST_EFFICIENCY) | (simulated < 0.5)
    known = np.where(efficiency < _LEAST_VISIBLE, np.nan, 1.0)

    gen = domain.names[1]
    return {
        "counts": ([gen], counts * known),
        "counts_error": ([gen], np.sqrt(np.diag(covariance)) * known),
        "covariance": ([gen, f"{gen}_2"], covariance * np.outer(known, known)),
        "efficiency": ([gen], efficiency),
        "extrapolated": ([gen], is_extrapolated),
    }


def _efficiency(problem: Problem, integrals: Array, log_edges: Array) -> Array:
    """The share of each bin's jets that are among the counts. That of an empty bin is taken at its middle."""
    log_gen = problem.lattice.centres
    at_middle = np.interp(midpoints(log_edges), log_gen, problem.efficiency, left=0, right=0)
    counts = integrals.sum(axis=1)
    average = integrals @ problem.efficiency / np.maximum(counts, 1e-300)
    # A bin may hold any number of jets beyond the soft end of the lattice.
    is_open = (log_edges[:-1] < problem.lattice.edges[0]) & (problem.ends[0] <= problem.lattice.edges[0])
    return np.where(is_open, 0, np.clip(np.where(counts > 0, average, at_middle), 0, 1))


def _changes_by_replica(problem: Problem, spectrum: Array, densities: Sequence[ResponseDensity]) -> Array:
    """How each replica of the response changes the expected counts: (replicas, measured cells).

    A few classes stand for all, chosen evenly through the jets, since a replica costs as much as the response does.
    """
    measured = problem.measured
    generated = measured.mixture.T @ (problem.shares * np.exp(spectrum) * problem.lattice.widths(problem.ends))
    running = np.cumsum(np.abs(measured.contents).sum(axis=1) @ measured.mixture)
    levels = midpoints(np.linspace(0, running[-1], SETTINGS.replica_classes + 1))
    chosen, repeats = np.unique(np.searchsorted(running, levels), return_counts=True)
    jets = measured.typical.take(chosen)
    heights = generated[chosen] * (repeats / np.diff(running, prepend=0)[chosen])[:, None]

    def expected(density: ResponseDensity) -> Array:
        return np.einsum("cij,cj->i", migration(density, jets, problem.lattice, measured.edges)[1], heights)

    central, *replicas = (expected(density) for density in track(densities, "varying the response"))
    relative = (np.array(replicas) - central) / np.maximum(central, 1e-300)
    return np.asarray(np.tile(relative, len(problem.shares)) * problem.folding.expected(spectrum))


def _refolded(domain: ResponseDomain, problem: Problem, fit: Unfolded) -> tuple[Variables, dict[str, float]]:
    """The variables over the cells of reco, and the chi-square between them. It warns if that is far too large."""
    contents = problem.measured.contents.sum(axis=0)
    refolded = problem.kernel.sum(axis=0) @ np.exp(fit.spectrum)
    is_checked = np.maximum(refolded, contents) >= _CHECKED_JETS * problem.jet_weight
    pulls = (contents - refolded) / np.sqrt(np.maximum(refolded, problem.jet_weight) * problem.jet_weight)
    squares = pulls[is_checked] ** 2
    freedom = max(is_checked.sum() - fit.freedom.reshape(-1, len(contents))[:, is_checked].sum(), 1.0)
    # The warning allows for the response's own error.
    if chdtrc(freedom, squares @ (problem.jet_weight / problem.unit)[is_checked] / _MISFIT_SLACK) < _MISFIT_P:
        warn(
            f"no smooth spectrum gives the measured {domain.names[0]!r} through this response; compare `measured` with "
            "`refolded`, and check that the jets have the simulation's selection and calibration"
        )
    reco = domain.names[:1]
    variables: Variables = {
        "measured": (reco, contents),
        "measured_error": (reco, np.sqrt(problem.measured.variances.sum(axis=0))),
        "refolded": (reco, refolded),
        "pull": (reco, np.where(is_checked, pulls, np.nan)),
    }
    return variables, {"chi_square": float(squares.sum()), "degrees_of_freedom": float(freedom)}


def _runs(edges: Array, is_chosen: Array) -> Array:
    """The first and last edge of each run of chosen bins."""
    return edges[np.flatnonzero(np.diff(np.r_[False, is_chosen, False]))].reshape(-1, 2)
