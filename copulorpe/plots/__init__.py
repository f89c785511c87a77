"""Plots of fitted models. Each draws on the axes that it is given, or on a new pyplot figure, and returns them."""

from copulorpe.plots.checks import calibration
from copulorpe.plots.densities import marginal, two_step
from copulorpe.plots.dependence import copula
from copulorpe.plots.joint import corner
from copulorpe.plots.response import response_closure, response_curves, response_distribution, response_overview
from copulorpe.plots.smoothers import effective_kernels, selection
from copulorpe.plots.tails import tail
from copulorpe.plots.unfolding import unfolded_spectrum

__all__ = [
    "calibration",
    "copula",
    "corner",
    "effective_kernels",
    "marginal",
    "response_closure",
    "response_curves",
    "response_distribution",
    "response_overview",
    "selection",
    "tail",
    "two_step",
    "unfolded_spectrum",
]
