"""The jets that were measured, from rows or from a histogram, as counts by class and by cell of reco."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy.special import ndtr

from copulorpe.errors import InputError, listing, warn
from copulorpe.ingestion.histograms import Binned, BinnedAxis, is_histogram, read_histogram, refuse_row_options
from copulorpe.numerics.arrays import Array, midpoints
from copulorpe.response.density import ResponseDensity
from copulorpe.response.domain import ResponseDomain
from copulorpe.response.jets import Jets
from copulorpe.response.table import open_measured_jets
from copulorpe.response.unfolding.classes import Classes, Conditions
from copulorpe.response.unfolding.settings import SETTINGS
from copulorpe.smoothing.binning import Histogram, bin_rows
from copulorpe.variables.known import Points

# The classes are found from so many jets, or points within a histogram's bins.
_SAMPLE = 8192
# The share of a class whose own threshold may lie above the first cell that is used.
_ABOVE_CUT = 0.002
# A histogram does not tell each jet's own threshold, so it is used from this many times the typical one.
_CUT_MARGIN = 1.25
_LEAST_JETS = 10
_LEAST_CELLS = 3
# More than this share of the jets beyond the simulated range of a given column gets a warning.
_NOTABLE_SHARE = 0.02


@dataclass(frozen=True, eq=False)
class Measured:
    """Counts of jets in groups, each of which is a known mixture of classes.

    Attributes
    ----------
    edges : ndarray (cells + 1,)
        Of reco.
    counts : Histogram (groups, cells)
    is_used : ndarray (groups, cells)
        Whether a cell lies wholly above the thresholds of a group's jets.
    typical : Conditions (classes,)
        A jet that stands for each class.
    mixture : ndarray (groups, classes)
        The share of each class in each group. Rows can be sorted one by one, so each of their groups is one class.
    spacing : float
        The width in log gen of cells that resolve the response.
    """

    edges: Array
    counts: Histogram
    is_used: Array
    typical: Conditions
    mixture: Array
    spacing: float

    @property
    def contents(self) -> Array:
        return np.asarray(self.counts.mass * self.is_used)

    @property
    def variances(self) -> Array:
        return np.asarray(self.counts.square * self.is_used)


def measure(domain: ResponseDomain, density: ResponseDensity, jets: Any, gen_edges: Array, weights: Any) -> Measured:
    """Count the jets whose reco bears on these bins of gen."""
    if is_histogram(jets):
        refuse_row_options({"weights": weights})
        measured = _from_histogram(domain, density, read_histogram(jets), gen_edges)
    else:
        measured = _from_rows(domain, density, jets, gen_edges, weights)
    total = measured.contents.sum()
    if not total > 0 or total**2 < _LEAST_JETS * measured.variances.sum():
        raise InputError(
            f"fewer than {_LEAST_JETS} effective jets have a {domain.names[0]!r} that bins from {gen_edges[0]:g} to "
            f"{gen_edges[-1]:g} would give; check the edges and their units, or give more jets"
        )
    return measured


def _from_rows(domain: ResponseDomain, density: ResponseDensity, data: Any, gen_edges: Array, weights: Any) -> Measured:
    table = open_measured_jets(data, domain.names, domain.cut or domain.threshold, domain.labels, weights)
    sample = table.sample.take(np.unique(np.linspace(0, len(table.sample) - 1, _SAMPLE).astype(int)))
    conditions = Conditions(sample.given, sample.cut)
    _warn_of_unseen_conditions(domain, conditions, np.abs(sample.weights) * sample.stands_for)
    classes = Classes.of(density, conditions, gen_edges)
    cuts = _highest_cuts(classes, conditions)
    low, high, spacing = _reach(density, classes.typical, gen_edges)
    # The jets may have been cut higher than the simulation was, and nothing under the softest is known.
    low = max(low, cuts.min(), table.softest)
    cells = max(int(np.ceil(np.log(high / low) / (2 * spacing))), 1)
    edges = low * np.exp(2 * spacing * np.arange(cells + 1))
    counts = table.total(partial(_count, classes, edges), "counting jets")
    return Measured(edges, counts, edges[:-1] >= cuts[:, None], classes.typical, np.eye(len(classes)), spacing)


def _count(classes: Classes, edges: Array, jets: Jets) -> Histogram:
    jets = jets.take((jets.reco >= np.maximum(edges[0], jets.cut)) & (jets.reco < edges[-1]))
    numbers = classes.of_each(Conditions(jets.given, jets.cut))
    return bin_rows([Points(numbers + 0.5), Points(jets.reco)], [np.arange(len(classes) + 1.0), edges], jets.weights)


def _highest_cuts(classes: Classes, jets: Conditions) -> Array:
    """For each class, the reco above which nearly all its jets would have been kept."""
    numbers = classes.of_each(jets)
    members = (np.append(jets.cut[numbers == k], cut) for k, cut in enumerate(classes.typical.cut))
    highest = [np.quantile(cuts, 1 - _ABOVE_CUT, method="higher") for cuts in members]
    return np.maximum(highest, classes.typical.cut)


def _reach(density: ResponseDensity, jets: Conditions, gen_edges: Array) -> tuple[float, float, float]:
    """The least and the greatest reco that bear on the bins, and a spacing in log gen that resolves the response."""
    responses = density.at(jets.at_each(np.log(gen_edges[[0, -1]]))[0])
    lowest, low, median, high, highest = (responses.ppf(ndtr(z)).reshape(-1, 2) for z in (-2, -1, 0, 1, 2))
    least = gen_edges[0] * np.maximum(lowest, median / 3)[:, 0].min() * np.exp(-SETTINGS.margin)
    greatest = gen_edges[-1] * highest[:, 1].max() * np.exp(SETTINGS.margin)
    resolution = np.min((high - low) / (2 * median))
    finest = (np.log(greatest / least) + 2) / SETTINGS.most_cells
    return float(least), float(greatest), float(max(min(SETTINGS.widest_cell, 0.7 * resolution), finest))


def _warn_of_unseen_conditions(domain: ResponseDomain, jets: Conditions, weights: Array) -> None:
    for name, x, edges in zip(domain.names[2:], jets.given, domain.edges[1:]):
        is_beyond = np.abs(x - (edges[0] + edges[-1]) / 2) > 0.52 * np.ptp(edges)
        if (share := np.average(is_beyond, weights=weights)) > _NOTABLE_SHARE:
            warn(
                f"{share:.0%} of the jets lie beyond the simulated range of {name!r} ({edges[0]:.4g} to "
                f"{edges[-1]:.4g}), and get the response at its end; leave them out, or simulate a wider range"
            )


def _from_histogram(domain: ResponseDomain, density: ResponseDensity, histogram: Binned, gen_edges: Array) -> Measured:
    names, histogram = _in_order(domain, histogram)
    reco_edges = histogram.projected(histogram.names[:1]).edges
    # A row for each bin of the given columns.
    contents = histogram.contents.reshape(len(reco_edges) - 1, -1).T
    variances = histogram.variances.reshape(len(reco_edges) - 1, -1).T
    filled = np.flatnonzero(variances.any(axis=1))
    points = _points_within(domain, dict(zip(names[1:], histogram.axes[1:])), filled)
    _warn_of_unseen_conditions(domain, points, np.repeat(np.abs(contents[filled]).sum(1), len(points) // len(filled)))
    classes = Classes.of(density, points, gen_edges)
    numbers = classes.of_each(points).reshape(len(filled), -1)
    shares = np.column_stack([np.mean(numbers == k, axis=1) for k in range(len(classes))])

    # Bins whose commonest class is the same make one group.
    leading = shares.argmax(axis=1)
    membership = 1.0 * (np.unique(leading)[:, None] == leading)
    mixture = (membership * np.sqrt(variances[filled].sum(axis=1))) @ shares
    mixture /= mixture.sum(axis=1, keepdims=True)

    cuts = np.max((mixture > 0) * _highest_cuts(classes, points), axis=1) * (_CUT_MARGIN if domain.cut else 1)
    low, high, spacing = _reach(density, classes.typical, gen_edges)
    floor = max(cuts.min() * (1 - 1e-9), reco_edges[variances.any(axis=0).argmax()])
    kept = _kept_edges(reco_edges, floor, (low, high), 2 * spacing)
    if len(kept) <= _LEAST_CELLS:
        raise InputError(
            f"the histogram has under {_LEAST_CELLS} bins of {domain.names[0]!r} above the threshold, from {low:.4g} "
            f"to {high:.4g}, where jets of these edges are measured; check the edges, or give finer bins"
        )

    def merged(sums: Array) -> Array:
        return np.add.reduceat(membership @ sums[filled, : kept[-1]], kept[:-1], axis=1)

    edges = reco_edges[kept]
    is_used = edges[:-1] >= cuts[:, None] * (1 - 1e-9)
    return Measured(edges, Histogram(merged(contents), merged(variances)), is_used, classes.typical, mixture, spacing)


def _in_order(domain: ResponseDomain, histogram: Binned) -> tuple[Sequence[str], Binned]:
    """The histogram with reco first and then some given columns, and the model's names for those axes."""
    wanted = [domain.names[0], *domain.names[2:]]
    if wanted[0] in histogram.names:
        names = [name for name in wanted if name in histogram.names]
        histogram = histogram.projected(names)
    else:
        names = wanted[: len(histogram.axes)]
        is_misplaced = any(own in domain.names and own != name for own, name in zip(histogram.names, names))
        if is_misplaced or len(histogram.axes) not in (1, len(wanted)):
            raise InputError(
                f"the histogram has the axes {listing(histogram.names)}; give it {listing(wanted)}, by name or in order"
            )
    if absent := [name for name in wanted if name not in names]:
        warn(
            f"the histogram has no axis for {listing(absent)}, so its jets are taken to have the values of the fitted "
            "ones, at every pT; add the axes, or give the rows"
        )
    return names, histogram


def _points_within(domain: ResponseDomain, axes: dict[str, BinnedAxis], bins: Array) -> Conditions:
    """An equal number of points in each of these bins of the given columns, bin after bin, as a Latin hypercube."""
    count = max(_SAMPLE // len(bins), 1)
    places = dict(zip(axes, np.unravel_index(bins, [len(axis.values) for axis in axes.values()]))) if axes else {}
    rng = np.random.default_rng(0)
    given = []
    for column, name in enumerate(domain.names[2:]):
        levels = np.tile(rng.permutation(midpoints(np.linspace(0, 1, count + 1))), len(bins))
        if name in axes:
            given.append(_values_within(domain, column, axes[name], np.repeat(places[name], count), levels))
        else:
            given.append(domain.given_at(column, levels))
    soft = np.full(count * len(bins), domain.edges[0][0])
    return Conditions(given, np.broadcast_to(domain.cut_at([soft, *given]), soft.shape))


def _values_within(domain: ResponseDomain, column: int, axis: BinnedAxis, bins: Array, levels: Array) -> Array:
    """Values of a given column at these levels of these bins of its axis."""
    name = domain.names[2 + column]
    if axis.edges is None:
        return np.asarray(domain.encode(name, axis.values[bins]), float)
    if domain.labels_of(name):
        raise InputError(f"{name!r} is a category, so its axis needs labels and not edges; give a category axis")
    low = axis.edges[bins]
    high = axis.edges[bins + 1]
    if name not in domain.discrete:
        return np.asarray(low + (high - low) * levels)
    values = domain.discrete[name].values
    first = np.searchsorted(values, low)
    count = np.searchsorted(values, high) - first
    return np.asarray(values[np.minimum(first + (levels * count).astype(int), len(values) - 1)])


def _kept_edges(edges: Array, floor: float, reach: tuple[float, float], width: float) -> Array:
    """The places of the edges from `floor` up that span the `reach`, about `width` apart in log or more."""
    lowest = int(np.searchsorted(edges, max(floor, 1e-300)))
    first = max(int(np.searchsorted(edges, reach[0], "right")) - 1, lowest)
    last = min(int(np.searchsorted(edges, reach[1])), len(edges) - 1)
    if first >= last:
        return np.zeros(0, int)
    steps = np.floor(np.log(edges[first:last] / edges[first]) / width + 1e-9)
    return np.append(first + np.unique(steps, return_index=True)[1], last)
