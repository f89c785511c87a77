"""The test of a correction: whether the median corrected response of some jets is 1."""

from functools import partial

import numpy as np

from copulorpe.deferred import xr
from copulorpe.errors import warn
from copulorpe.frames.labelled import free_name
from copulorpe.numerics.arrays import Array, midpoints
from copulorpe.response.calibration import Inversion
from copulorpe.response.domain import LEAST_EFFICIENCY, ResponseDomain, check_points
from copulorpe.response.jets import Jets
from copulorpe.response.table import JetTable
from copulorpe.smoothing.binning import Histogram, bin_rows
from copulorpe.variables.known import Points

# Cells of the log of the corrected response: 0.02% wide at 1, where the median should lie.
_EDGES = 0.005 * np.sinh(np.linspace(-6, 6, 301))
_LEAST_JETS = 10
# Losing this share of the jets moves the median by a fortieth of the resolution.
_NOTABLE_LOSS = 0.02
_ASSUMED = "the jets that were lost are inferred from the model's own selection, which this does not test"
_COUNTED = "the table's own jets, the lost ones included; nothing is assumed about the selection"


def closure(
    domain: ResponseDomain, inversion: Inversion, table: JetTable, edges: dict[str, Array], observed: bool
) -> "xr.Dataset":
    """The median corrected response of the table's jets in each bin."""
    shape = [len(own) - 1 for own in edges.values()]
    check_points([len(_EDGES) // 10, *shape])
    counts = partial(_count, domain, inversion, list(edges.values()), observed)
    seen, whole, present = table.total(counts, "testing closure")
    total, square = whole.mass.ravel(), whole.square.ravel()
    above = np.cumsum(seen.mass.reshape(len(total), -1)[:, ::-1], axis=1)
    size = np.maximum(total, 0) ** 2 / np.where(square > 0, square, np.inf)
    median, error, assumed = np.full((3, len(total)), np.nan)
    for k in np.flatnonzero(size >= _LEAST_JETS):
        # Only the upper half is read, since the jets that were lost lie in the lower. If they fill it, NaN.
        share = np.maximum.accumulate(np.r_[0, above[k]]) / total[k]
        middle, upper = np.exp(np.interp([0.5, 0.3], share, _EDGES[::-1], right=np.nan))
        median[k], error[k] = middle, (upper - middle) / 0.2 / (2 * np.sqrt(size[k]))
        assumed[k] = 1 - present.mass.flat[k] / total[k]
    if (assumed > _NOTABLE_LOSS).any():
        warn(
            f"this closure rests on the model's own selection, which supplies up to {np.nanmax(assumed):.0%} of a "
            "bin's jets as lost; for a test that does not, give a table that still has them, with observed=False"
        )
    gen, *given = edges.values()
    coords = domain.coords(dict(zip(edges, [np.sqrt(gen[:-1] * gen[1:]), *map(midpoints, given)])))
    coords |= {name: ["all"] for name, count in zip(edges, shape) if count == 1 and domain.labels_of(name)}
    variables = {"closure": median, "closure_error": error, "jets": size, "assumed_lost": assumed}
    return xr.Dataset(
        {free_name(name, edges): (list(edges), values.reshape(shape)) for name, values in variables.items()},
        coords,
        {"selection": _ASSUMED if observed else _COUNTED},
    )


def _count(
    domain: ResponseDomain, inversion: Inversion, edges: list[Array], observed: bool, jets: Jets
) -> list[Histogram]:
    """For each bin: the corrected responses, the jets that they stand for, and those that are in the table."""
    # What a lost jet lacks is taken to be typical.
    jets = (jets.take(jets.reco >= jets.cut) if observed else jets).filled(domain.typical)
    inside = [(own[0] <= x) & (x <= own[-1]) for own, x in zip(edges, [jets.gen, *jets.given])]
    jets = jets.take(np.logical_and.reduce(inside))
    cut = np.where(np.isnan(jets.cut), domain.cut_at(jets.predictors), jets.cut)
    responses = inversion.density.at(jets.predictors, cut)
    efficiency = np.exp(responses.log_efficiency)
    whole = own = weights = jets.weights * (efficiency >= LEAST_EFFICIENCY)
    if observed:
        # A turn-on also takes a few jets from the upper half. What it takes from the lower is never read.
        kept = np.exp(responses.log_kept(jets.response))
        whole, own = weights / np.maximum(efficiency, LEAST_EFFICIENCY), weights / np.maximum(kept, 0.1)
    reco, places = np.nan_to_num(jets.reco, nan=1.0), [Points(x) for x in (jets.gen, *jets.given)]
    corrected = np.log(inversion.factor(np.log(reco), jets.given) * reco / jets.gen)
    seen = bin_rows([*places, Points(corrected)], [*edges, _EDGES], np.where(np.isnan(jets.reco), 0, own))
    return [seen, bin_rows(places, edges, whole), bin_rows(places, edges, weights)]
