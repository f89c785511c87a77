"""The response matrix for unfolding: the chance that a jet of each gen bin is seen in each reco bin."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.polynomial.legendre import leggauss

from copulorpe.errors import InputError
from copulorpe.frames.columns import as_floats
from copulorpe.numerics.arrays import Array, midpoints
from copulorpe.response.density import ResponseDensity
from copulorpe.response.domain import ResponseDomain, check_edges, check_size, predictors_on
from copulorpe.response.summary import is_extrapolated
from copulorpe.response.uncertainty import Variables, with_errors

# Quadrature nodes in a gen bin are about this far apart in log gen, which resolves a resolution of 1%.
_NODE_SPACING = 0.01


def response_matrix(
    domain: ResponseDomain,
    densities: Sequence[ResponseDensity],
    gen_edges: Any,
    reco_edges: Any,
    points: Any,
    spectrum: Callable[[Array], Any] | None,
) -> Any:
    reco, gen = domain.names[:2]
    gen_edges, reco_edges = check_edges(gen, gen_edges, positive=True), check_edges(reco, reco_edges, positive=False)
    axes = domain.axes(points, first=1)
    shape = [len(gen_edges) - 1, *(len(axis) for axis in axes.values())]
    nodes, shares = _quadrature(gen_edges, spectrum)
    check_size([nodes.shape[1], *shape])
    check_size([len(reco_edges), *shape])
    predictors = predictors_on({gen: nodes.ravel(), **axes})

    def average(values: Array) -> Array:
        return np.einsum("bn,bn...->b...", shares, values.reshape(*nodes.shape, *shape[1:]))

    def compute(density: ResponseDensity) -> Variables:
        responses, limits = density.at(predictors), np.maximum([*reco_edges, 0], domain.threshold)
        above = np.array([average(np.exp(responses.log_sf(edge * np.exp(-predictors[0])))) for edge in limits])
        probability = np.maximum(above[:-2] - above[1:-1], 0)
        return {"probability": ([reco, gen, *axes], probability), "efficiency": ([gen, *axes], above[-1])}

    coords = domain.coords({reco: midpoints(reco_edges), gen: midpoints(gen_edges), **axes})
    doubtful = average(is_extrapolated(domain, densities[0], predictors)) > 0.5
    matrix = with_errors(compute, densities, coords, {"extrapolated": ([gen, *axes], doubtful)})
    return matrix.assign_attrs(gen_edges=gen_edges, reco_edges=reco_edges)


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
