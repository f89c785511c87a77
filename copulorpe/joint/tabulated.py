"""Marginals that are written down and not fitted: that of a constant, and that of many simulated values."""

from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from copulorpe.distributions.curve import Curve
from copulorpe.ingestion.coding import Coding
from copulorpe.ingestion.table import Table, open_table
from copulorpe.marginal.fitting import fit_marginal
from copulorpe.marginal.model import TRACE, Marginal
from copulorpe.marginal.steps import Steps, find_steps
from copulorpe.numerics.arrays import Array
from copulorpe.variables.support import REAL_LINE


@dataclass(frozen=True)
class TabulationSettings:
    """How weighted values become a distribution.

    Attributes
    ----------
    most_atoms : int
        Up to so many distinct values are all atoms, if nearly all of the probability is on values that repeat.
    atom_rows, atom_excess : int
        Else an atom needs so many rows, and so many times as many as the values around it typically have.
    score_step : float
        The CDF is that of the values at this spacing of normal scores, and a monotone cubic between.
    cell_rows : int
        Far out, cells are joined until each has so many distinct values.
    parts : int
        The straight pieces of the density in each cell.
    """

    most_atoms: int = 1000
    atom_rows: int = 50
    atom_excess: int = 10
    score_step: float = 0.1
    cell_rows: int = 30
    parts: int = 8


SETTINGS = TabulationSettings()


def constant_marginal(table: Table, j: int) -> Marginal:
    """The marginal of a column that has one value."""
    marginal = _all_atoms(table.codings[j], table.lowest[[j]], np.ones(1))
    return replace(marginal, name=table.names[j], units=table.units[j], size=table.size)


def marginal_of_draws(values: Any, weights: Array, name: str) -> Marginal:
    """The distribution of a Series of many weighted values, with their own tail probabilities and atoms."""
    coding = Coding()
    if values.dtype.kind != "f":
        distinct_values = {name: values.drop_duplicates().repeat(2).array}
        coding = open_table(distinct_values, kinds="auto", keep_constant=True).codings[0]
    places, which, counts = np.unique(coding.codes(values, name), return_inverse=True, return_counts=True)
    shares = np.bincount(which, weights) / weights.sum()

    is_atom = _are_atoms(counts, shares) | coding.has_labels
    if np.count_nonzero(~is_atom) < 2:
        marginal = _all_atoms(coding, places, shares)
    else:
        curve = _curve_through(places[~is_atom], shares[~is_atom])
        marginal = _assembled(coding, curve, places[is_atom], shares[is_atom])
        marginal = replace(marginal, steps=None if coding.kind == "number" else find_steps(places))
    return replace(marginal, name=name, size=float(weights.sum() ** 2 / (weights @ weights)), extent=REAL_LINE)


def _are_atoms(counts: Array, shares: Array) -> Array:
    """Which of some rising values, each seen `counts` times, have a probability of their own."""
    if len(counts) <= SETTINGS.most_atoms and shares[counts == 1].sum() < 0.01:
        return np.ones(len(counts), bool)
    is_atom = counts >= SETTINGS.atom_rows
    for k in np.flatnonzero(is_atom):
        around = np.r_[counts[max(k - 5, 0) : k], counts[k + 1 : k + 6]]
        is_atom[k] = counts[k] >= SETTINGS.atom_excess * np.median(around)
    return is_atom


def _curve_through(places: Array, shares: Array) -> Curve:
    """The density whose quantile function interpolates that of rising values, against the normal score."""
    from scipy.interpolate import PchipInterpolator

    shares = np.maximum(shares / shares.sum(), 1e-300)
    below = np.cumsum(shares) - shares / 2
    above = np.cumsum(shares[::-1])[::-1] - shares / 2
    scores = np.where(below < 0.5, ndtri(below), -ndtri(above))

    # A knot for each step of the score, but not for more than one of each run of `cell_rows` values.
    by_score = np.unique(np.floor(scores / SETTINGS.score_step), return_index=True)[1]
    run = min(SETTINGS.cell_rows, 1 + len(places) // 1000)
    knots = by_score[np.unique(by_score // run, return_index=True)[1]]
    knots = np.append(knots[scores[knots] < scores[-1]], len(places) - 1)

    across = np.linspace(0, len(knots) - 1, SETTINGS.parts * (len(knots) - 1) + 1)
    fine_scores = np.interp(across, np.arange(len(knots)), scores[knots])
    x, firsts = np.unique(PchipInterpolator(scores[knots], places[knots])(fine_scores), return_index=True)
    fine_scores = fine_scores[firsts]
    masses = np.where(fine_scores[1:] < 0, np.diff(ndtr(fine_scores)), -np.diff(ndtr(-fine_scores)))
    # Each knot takes half of the probability and half of the width of the pieces beside it, so none is lost.
    heights = np.convolve(masses, [1, 1]) / np.convolve(np.diff(x), [1, 1])
    # Just beyond the outermost values, the density drops to next to nothing.
    before = np.nextafter(x[0] - 1e-9 * (x[1] - x[0]), -np.inf)
    after = np.nextafter(x[-1] + 1e-9 * (x[-1] - x[-2]), np.inf)
    return Curve.through(np.r_[before, x, after], np.pad(heights, 1, constant_values=TRACE * heights.min()), REAL_LINE)


def _all_atoms(coding: Coding, places: Array, shares: Array) -> Marginal:
    """As in any discrete column, a trace is left for other values, whose density then stays finite."""
    if coding.has_labels:
        trace = Curve.through(np.array([-0.5, len(coding.labels) - 0.5]), np.ones(2))
    else:
        reach = 1e-6 * max(np.abs(places).max(), 1.0)
        trace = Curve.through(np.array([places[0] - reach, places[-1] + reach]), np.ones(2), REAL_LINE)
    marginal = _assembled(coding, trace, places, (1 - TRACE) * shares)
    steps = Steps() if coding.has_labels or coding.kind == "integer" else None
    return replace(marginal, steps=steps, extent=(float(places[0]), float(places[-1])))


def _assembled(coding: Coding, curve: Curve, atom_places: Array, atom_shares: Array) -> Marginal:
    blank = _blank()
    return replace(
        blank,
        curve=curve,
        start=curve,
        choice=replace(blank.choice, starts={"tabulated": 1.0}),
        atom_places=atom_places,
        atom_shares=atom_shares,
        support=(0.0, len(coding.labels) - 1.0) if coding.has_labels else REAL_LINE,
        coding=coding,
        resolution=0.0,
    )


@cache
def _blank() -> Marginal:
    """A fit of two labels has nothing to smooth, so its flat correction and its record of choices serve here too."""
    return fit_marginal([False, True], kind="category")
