"""Any start times a product of LOrPE factors.

At a point the density is exact. Over a box, or with columns left out, the start is integrated in closed form as far
as it can be, and the factors are averaged over the start's paths.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtr

from copulorpe.copula.cube import regions
from copulorpe.copula.cube.chain import Chain
from copulorpe.copula.cube.density import CubeDensity
from copulorpe.copula.cube.profile import Profile, ProfileChain, tabulated_nodes
from copulorpe.copula.cube.simulation import Estimate, batches, relative_weights, warn_if_rough
from copulorpe.correction.product import Product
from copulorpe.deferred import xr
from copulorpe.execution.threads import serial_blas, thread_map
from copulorpe.numerics.arrays import Array, broadcast, common_shape, log_or_minus_inf
from copulorpe.numerics.random import sobol_points, strictly_inside
from copulorpe.storage.records import stored
from copulorpe.variables.axes import Categories, Circle
from copulorpe.variables.known import Points, Region, flattened, row_count, shape_of

# A value that is known to within this width of the cube is fitted, and conditioned on, as a point.
NARROW = 0.08

_POINTS_A_BATCH = 8192
_DRAWS_A_BATCH = 1 << 15
_FACTORS_SHOWN = 6
# The numbers of paths for a profile. Each is tried only where the last fell short.
_PROFILE_PATHS = (256, 1024, 4096, 16384)
# A profile of an ordered column has these nodes, and so many more that the start places where it has detail.
_FIXED_NODES = np.r_[0, ndtr(np.linspace(-6.5, 6.5, 140)), 1]
_MOVING_NODES = 224
# Along an ordered column, the mean of the hidden columns' factors is estimated at so many levels.
_PROFILE_BINS = 10


@stored("corrected_copula")
@dataclass(frozen=True, eq=False)
class Corrected(CubeDensity):
    """The density start(u) * correction(u). The correction also makes the margins uniform, to within a stated error."""

    names: tuple[str, ...]
    start: CubeDensity
    correction: Product

    @property
    def structure(self) -> str:  # type: ignore[override]
        """A tensor or a vine with factors is no longer exact, so it does not go by its own name."""
        return "mixture" if self.start.has_exact_margins else self.start.structure

    @property
    def has_uniform_margins(self) -> bool:
        return True

    @property
    def unordered_axes(self) -> Mapping[int, Categories | Circle]:
        return self.start.unordered_axes

    @property
    def step_axes(self) -> Mapping[int, Categories]:
        return self.start.step_axes

    @property
    def path_width(self) -> int:
        return self.start.path_width

    def log_density(self, u: Sequence[Array]) -> Array:
        columns = [column.ravel() for column in broadcast(*u)]

        def of_batch(first: int) -> Array:
            batch = [column[first : first + _POINTS_A_BATCH] for column in columns]
            return self.start.log_density(batch) + np.log(self.correction.at(batch))

        with serial_blas():
            parts = list(thread_map(of_batch, range(0, len(columns[0]), _POINTS_A_BATCH), "evaluating"))
        return np.hstack([[], *parts]).reshape(common_shape(u))

    def _for_factors(self, region: Region) -> Region:
        """The region with a point in place of each interval across which the factors are constant."""
        return regions.categories_as_points(region, self.unordered_axes)

    def integrate(self, region: Region, tolerance: float) -> Estimate:
        log_mean = np.empty(row_count(region))
        error = np.empty(row_count(region))
        is_constant = regions.is_point(self._for_factors(region))
        if is_constant.any():
            own = regions.take(region, is_constant)
            log_start, error[is_constant] = self.start.log_mean(own, tolerance)
            log_mean[is_constant] = log_start + np.log(self.correction.at(regions.middles(own)))
        if not is_constant.all():
            others = ~is_constant
            log_mean[others], error[others] = super().integrate(regions.take(region, others), tolerance)
        return Estimate(log_mean, error)

    def paths(self, region: Region, uniforms: Array) -> tuple[Array, Array]:
        u, log_weights = self.start.paths(region, uniforms)
        # A column that does not vary from path to path is looked up once for each row.
        known = self._for_factors(region)
        places = [span.at[:, None] if isinstance(span, Points) else drawn for span, drawn in zip(known, u)]
        return u, log_weights + np.log(self.correction.at(places))

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Rejection sampling from the start. It is exact, because the correction has a ceiling."""
        ceiling = self.correction.ceiling
        accepted = [np.zeros((self.dimension, 0))]
        missing = count
        while missing > 0:
            tries = min(int(1.05 * missing * ceiling) + 20, _DRAWS_A_BATCH)
            u = self.start.draw(tries, rng)
            is_accepted = rng.random(tries) * ceiling < self.correction.at(list(u))
            accepted.append(u[:, is_accepted][:, :missing])
            missing -= accepted[-1].shape[1]
        return strictly_inside(np.hstack(accepted))

    def as_conditions(self, recorded: Region) -> Region:
        """A narrow interval was fitted as a point within it, so its middle tells as much, and needs no paths."""
        return [span and regions.at_middle(span, span.high - span.low < NARROW) for span in recorded]

    def chain(self, preferences: Sequence[int]) -> Chain:
        return ProfileChain(self.profile, self.start.chain(preferences).order)

    def profile(self, region: Region, column: int, tolerance: float) -> Profile:
        region = regions.as_region(regions.as_boxes(flattened(region, shape_of(region))))
        first, error = self._profile(region, column, _PROFILE_PATHS[0])
        nodes = first.nodes
        log_heights = first.log_heights
        for count in _PROFILE_PATHS[1:]:
            for rows in batches(np.flatnonzero(error > tolerance), count * self.dimension):
                finer, error[rows] = self._profile(regions.take(region, rows), column, count)
                nodes[rows] = finer.nodes
                log_heights[rows] = finer.log_heights
        warn_if_rough(error)
        return Profile(nodes, log_heights)

    def _profile(self, region: Region, column: int, count: int) -> tuple[Profile, Array]:
        """A profile from `count` paths, and the relative standard error of each row's mean weight.

        It is the product of three terms: the start's section, the factors of the columns that are known, and the mean
        of the other factors over the paths that pass near each node.
        """
        uniforms = sobol_points(self.path_width, count, 1)[None]
        nodes, log_start = self._start_along(region, column, uniforms)
        others = [(k, span) for k, span in enumerate(self._for_factors(region)) if span and k != column]
        free = [k for k, span in others if np.all(span.high - span.low >= 1)]
        middles = [middle[:, None] for middle in regions.middles(region)]

        def known_factors(u: Array) -> Array:
            return self.correction.at([*middles[:column], u, *middles[column + 1 :]], without=free)

        first_terms = Profile(nodes, log_start + np.log(known_factors(nodes)))
        if all(isinstance(span, Points) for _, span in others):
            return first_terms, np.zeros(len(nodes))
        u, log_weights = self.start.paths(region, uniforms)
        known = known_factors(u[column])
        weights = relative_weights(log_weights)[0] * known
        other_factors = self.correction.at(list(u)) / known
        path_bins, bins = self._bins(first_terms, column, u[column])
        node_bins, _ = self._bins(first_terms, column, nodes)
        means = _local_means(other_factors, weights, path_bins, node_bins, bins)
        whole_weights = weights * other_factors + 1e-300
        error = whole_weights.std(axis=1) / whole_weights.mean(axis=1) / np.sqrt(count)
        return Profile(nodes, first_terms.log_heights + log_or_minus_inf(means)), error

    def _start_along(self, region: Region, column: int, uniforms: Array) -> tuple[Array, Array]:
        """Nodes along the column and the start's log-density there, both as (rows, nodes)."""
        axis = self.unordered_axes.get(column)
        section = self.start.section(region, column, uniforms, _MOVING_NODES if axis is None else 0)
        fixed = _FIXED_NODES if axis is None else tabulated_nodes(axis)
        nodes = np.sort(np.hstack([np.tile(fixed, (row_count(region), 1)), section.nodes]), axis=1)
        return nodes, section.log_heights(nodes)

    def _bins(self, profile: Profile, column: int, u: Array) -> tuple[Array, int]:
        """The places of u, as (rows, any), among some bins; and their number. A bin is a category or a level."""
        axis = self.unordered_axes.get(column)
        if isinstance(axis, Categories):
            return np.searchsorted(axis.edges[1:-1], u, "right"), len(axis)
        owners = np.repeat(np.arange(len(u)), u.shape[1])
        levels = profile.cdf(owners, u)[0].reshape(u.shape)
        return levels * (_PROFILE_BINS - 1), _PROFILE_BINS

    def gains(self) -> list[tuple[tuple[str, ...], float]]:
        fitted = [factor for factor in self.correction.factors if factor.gain > 0]
        return [(tuple(self.names[k] for k in sorted(factor.columns)), factor.gain) for factor in fitted]

    @property
    def _tail_pairs(self) -> int:
        """The number of pairs whose joint tails follow their own fit."""
        return len([factor for factor in self.correction.factors if len(factor.columns) > 1 and factor.gain == 0])

    @property
    def shares(self) -> dict[str, float]:
        return self.start.shares

    def part(self, structure: str) -> CubeDensity | None:
        return self.start.part(structure)

    @property
    def settings(self) -> dict[str, Any]:
        return {
            **self.start.settings,
            **{f"{structure}_share": share for structure, share in self.shares.items()},
            "structure": self.structure,
            "corrections": len(self.gains()),
            "correction_gain": float(self.correction.gain),
            "tail_pairs": self._tail_pairs,
            "normalisation_error": float(self.correction.error),
            "margin_error": self.correction.margin_error,
        }

    @property
    def selection(self) -> "xr.Dataset":
        selection = self.start.selection.drop_dims("structure", errors="ignore")
        selection = selection.assign(structure_share=("structure", list(self.shares.values())))
        return selection.assign_coords(structure=list(self.shares)).assign_attrs(self.settings)

    def describe(self) -> list[str]:
        lines = ["start: " + ", ".join(f"{structure} {share:.0%}" for structure, share in self.shares.items())]
        for structure, share in self.shares.items():
            part = self.part(structure)
            if share and part:
                lines += [f"  {structure}: {line}" for line in part.describe()[:1]]
        strongest = sorted(self.gains(), key=lambda item: -item[1])
        total = self.correction.gain
        lines.append(f"LOrPE: every margin, and {len(strongest)} pair(s) or triple(s) for {total:.3f} nats a row")
        lines += [f"  {', '.join(names)}: {gain:.3f}" for names, gain in strongest[:_FACTORS_SHOWN]]
        if self._tail_pairs:
            lines.append(f"joint tails: {self._tail_pairs} pair(s) follow their own fit")
        return lines


def _local_means(values: Array, weights: Array, places: Array, wanted: Array, bins: int) -> Array:
    """For each row, the weighted mean of its `values` near each of the `wanted` places, by linear binning.

    `values`, `weights` and `places` are (rows, paths), and `wanted` is (rows, nodes). Places run from 0 to bins - 1.
    """
    row_starts = (bins + 1) * np.arange(len(values))[:, None]
    cell = row_starts + places.astype(int)
    across = places % 1
    size = (bins + 1) * len(values)

    def binned(summand: Array) -> Array:
        sums = np.bincount(cell.ravel(), (summand * (1 - across)).ravel(), size)
        sums += np.bincount(cell.ravel() + 1, (summand * across).ravel(), size)
        # Each bin also gets one average path, which stands in where it has none.
        return sums.reshape(len(values), -1) + summand.mean(axis=1, keepdims=True) + 1e-300

    means = (binned(weights * values) / binned(weights)).ravel()
    wanted_cell = row_starts + wanted.astype(int)
    wanted_across = wanted % 1
    return means[wanted_cell] * (1 - wanted_across) + means[wanted_cell + 1] * wanted_across
