"""The marginal of a column that has only one value."""

from dataclasses import replace
from typing import Any

import numpy as np

from copulorpe.distributions.curve import Curve
from copulorpe.ingestion.table import Table, open_table
from copulorpe.marginal.fitting import fit_marginal
from copulorpe.marginal.model import TRACE, Marginal
from copulorpe.marginal.steps import Steps
from copulorpe.variables.support import REAL_LINE


def constant_marginal(table: Table, j: int) -> Marginal:
    """One atom. As in any discrete column, a trace is left for other values, whose density stays finite."""
    coding = table.codings[j]
    code = float(table.lowest[j])
    support = (-0.5, len(coding.labels) - 0.5) if coding.has_labels else REAL_LINE
    reach = 0.5 if coding.has_labels else max(abs(code), 1.0)
    knots = np.array(support if coding.has_labels else [code - reach, code + reach])
    trace = Curve.through(knots, np.ones(2), support)
    # A fit of two labels has nothing to smooth, so its record of choices suits a constant too.
    flat = fit_marginal([False, True], kind="category")
    return replace(
        flat,
        curve=trace,
        start=trace,
        atom_places=np.array([code]),
        atom_shares=np.array([1 - TRACE]),
        size=table.size,
        support=(0.0, len(coding.labels) - 1.0) if coding.has_labels else REAL_LINE,
        name=table.names[j],
        units=table.units[j],
        coding=coding,
        steps=Steps() if coding.has_labels or coding.kind == "integer" else None,
        resolution=0.0,
        extent=(code, code),
    )


def point_mass(value: Any) -> Marginal:
    """The marginal of the one value in a named Series."""
    table = open_table({value.name: value.repeat(2).array}, kinds="auto", keep_constant=True)
    return constant_marginal(table, 0)
