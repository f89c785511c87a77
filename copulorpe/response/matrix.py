"""The response matrix for unfolding: the chance that a jet of each gen bin is seen in each reco bin."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.polynomial.legendre import leggauss
from scipy.special import expit

from copulorpe.deferred import xr
from copulorpe.errors import InputError
from copulorpe.frames.columns import as_floats
from copulorpe.numerics.arrays import Array, midpoints
from copulorpe.numerics.interpolation import all_points
from copulorpe.response.density import ResponseDensity
from copulorpe.response.domain import ResponseDomain, check_edges, check_points, predictors_on
from copulorpe.response.summary import Variables, is_extrapolated, with_errors

# Quadrature nodes in a gen bin are about this far apart in log gen, which resolves a resolution of 1%.
_NODE_SPACING = 0.01
_FAKE_NODES = 24


def response_matrix(
    domain: ResponseDomain,
    densities: Sequence[ResponseDensity],
    gen_edges: Any,
    reco_edges: Any,
    points: Any,
    spectrum: Callable[[Array], Any] | None,
) -> "xr.Dataset":
    reco, gen = domain.names[:2]
    gen_edges, reco_edges = check_edges(gen, gen_edges, positive=True), check_edges(reco, reco_edges, positive=False)
    axes = domain.axes(points, first=1)
    shape = [len(gen_edges) - 1, *(len(axis) for axis in axes.values())]
    nodes, shares = _quadrature(gen_edges, spectrum)
    check_points([nodes.shape[1], *shape])
    check_points([len(reco_edges), *shape])
    predictors = predictors_on({gen: nodes.ravel(), **axes})
    cut = domain.cut_at(predictors)

    def average(values: Array) -> Array:
        return np.einsum("bn,bn...->b...", shares, values.reshape(*nodes.shape, *shape[1:]))

    def compute(density: ResponseDensity) -> Variables:
        responses, pt = density.at(predictors, cut), np.exp(predictors[0])
        seen = density.efficiency(predictors, cut)
        above = np.array([average(seen * np.exp(responses.log_sf(np.maximum(edge, cut) / pt))) for edge in reco_edges])
        variables: Variables = {
            "probability": ([reco, gen, *axes], np.maximum(above[:-1] - above[1:], 0)),
            "efficiency": ([gen, *axes], average(seen)),
        }
        if domain.reco_quantiles is not None:
            variables["fakes"] = [reco, *axes], _fakes(density, domain.reco_quantiles, reco_edges, list(axes.values()))
        return variables

    coords = domain.coords({reco: midpoints(reco_edges), gen: midpoints(gen_edges), **axes})
    doubtful = average(is_extrapolated(domain, densities[0], predictors)) > 0.5
    matrix = with_errors(compute, densities, coords, {"extrapolated": ([gen, *axes], doubtful)})
    return matrix.assign_attrs(gen_edges=gen_edges, reco_edges=reco_edges)


def _fakes(density: ResponseDensity, quantiles: Array, edges: Array, axes: Sequence[Array]) -> Array:
    """The share of fakes in each reco bin, averaged over the reco spectrum of the fit, which has these quantiles."""
    shape = [len(edges) - 1, _FAKE_NODES, *map(len, axes)]
    if density.fakes is None:
        return np.zeros(shape).mean(axis=1)
    levels, logs = np.linspace(0, 1, len(quantiles)), np.log(np.maximum(edges, quantiles[0]))
    ends = np.interp(logs, np.log(quantiles), levels)
    within = ends[:-1, None] + np.outer(np.diff(ends), midpoints(np.linspace(0, 1, _FAKE_NODES + 1)))
    predictors = all_points([np.interp(within, levels, np.log(quantiles)).ravel(), *axes])
    shares = expit(density.fakes(predictors)[0]).reshape(shape).mean(axis=1)
    return np.asarray((shares.T * (edges[1:] > quantiles[0])).T)


def _quadrature(edges: Array, spectrum: Callable[[Array], Any] | None) -> tuple[Array, Array]:
    """Values of gen in each bin (a row each), and their shares of it."""
    widths = np.diff(np.log(edges))[:, None]
    position, weights = leggauss(int(np.clip(widths.max() / _NODE_SPACING, 8, 400)))
    nodes = edges[:-1, None] * np.exp(widths * (position + 1) / 2)
    if spectrum is not None and not callable(spectrum):
        raise InputError(f"the spectrum is {spectrum!r}; give a function of pT, such as lambda pt: pt**-5")
    shares = weights * nodes * (1.0 if spectrum is None else as_floats(spectrum(nodes)))
    if not (np.isfinite(shares).all() and (shares >= 0).all() and shares.any(axis=1).all()):
        raise InputError("the spectrum is negative, not finite, or zero in a whole bin; give a positive function")
    return nodes, shares / shares.sum(axis=1, keepdims=True)
