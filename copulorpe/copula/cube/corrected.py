"""A start of mixtures, and perhaps a vine, times a product of LOrPE factors.

At a point the density is exact. Over a box or with columns left out, the start is integrated in closed form as far
as it can be, and the factors are averaged over its quasi-random paths.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from copulorpe.copula.cube.chain import Chain
from copulorpe.copula.cube.profile import Profile
from copulorpe.copula.cube.simulation import batches, draw_by_rejection, mean_weights, scaled, warn_if_rough
from copulorpe.copula.cube.subset import SubsetCopula
from copulorpe.copula.mixture.ensemble import CopulaPart, Ensemble
from copulorpe.copula.model import Copula, ProfileChain
from copulorpe.copula.rows import NARROW
from copulorpe.correction.product import Product
from copulorpe.deferred import xr
from copulorpe.execution.threads import serial_blas, thread_map
from copulorpe.mixtures.model import Boxes
from copulorpe.numerics.arrays import Array, log_or_minus_inf
from copulorpe.numerics.random import sobol_points, strictly_inside
from copulorpe.storage.records import stored
from copulorpe.variables.axes import Categories
from copulorpe.variables.known import Known, Points, Region, between, shape_of

# Paths for a density, and for a probability, which is wanted more exactly. Each count is tried if the last fell short.
_DENSITY_PATHS, _PROBABILITY_PATHS = (128, 512), (512, 4096, 32768)
_PROFILE_PATHS, _PROFILE_BINS = (256, 1024, 4096, 16384), 10
_POINTS_A_BATCH, _DRAWS_A_BATCH = 8192, 1 << 15
_FACTORS_SHOWN = 6


@stored("corrected_copula")
@dataclass(frozen=True, eq=False, repr=False)
class CorrectedCopula(Copula):
    """`search` has a column for each property of the mixtures that were tried."""

    names: tuple[str, ...]
    start: Ensemble
    correction: Product
    search: dict[str, Any]

    structure = "mixture"
    has_exact_margins = False

    @property
    def shares(self) -> dict[str, float]:
        mixed, tables = round(sum(share for _, share in self.start.mixtures), 9), self._tables
        within = tables.shares if tables else {}
        return {"mixture": mixed} | {name: round((1 - mixed) * share, 9) for name, share in within.items()}

    def part(self, structure: str) -> Copula:
        return self._tables.part(structure) if self._tables else super().part(structure)

    def gains(self) -> list[tuple[tuple[str, ...], float]]:
        joint = [factor for factor in self.correction.factors if len(factor.columns) > 1]
        return [(tuple(self.names[k] for k in sorted(factor.columns)), factor.gain) for factor in joint]

    @property
    def _tables(self) -> Copula | None:
        return last.copula if isinstance(last := self.start.parts[-1], CopulaPart) else None

    @property
    def selection(self) -> Any:
        """The selection of the tensor or the vine, each structure's share, and along `member` each mixture tried."""
        columns = {f"member_{name}": ("member", np.array(values)) for name, values in self.search.items()}
        tables = self._tables.selection.drop_dims("structure", errors="ignore") if self._tables else xr.Dataset()
        selection = tables.assign(columns).assign(structure_share=("structure", list(self.shares.values())))
        return selection.assign_coords(structure=list(self.shares)).assign_attrs(self.settings)

    @property
    def settings(self) -> dict[str, Any]:
        return {
            **(self._tables.settings if self._tables else {}),
            **{f"{name}_share": share for name, share in self.shares.items()},
            "structure": self.structure,
            "members": self.start.members,
            "components": sum(len(part.mixture.weights) for part, _ in self.start.mixtures),
            "corrections": len(self.correction.factors) - self.dimension,
            "correction_gain": self.correction.gain,
            "normalisation_error": float(self.correction.error),
            "margin_error": self.correction.margin_error,
        }

    def describe(self) -> list[str]:
        scales = " and ".join(dict.fromkeys(part.scale_name for part, _ in self.start.mixtures))
        joint = sorted(self.gains(), key=lambda item: -item[1])
        return [
            "start: " + ", ".join(f"{name} {share:.0%}" for name, share in self.shares.items()),
            f"  mixture: {self.settings['components']:,} Student components in {self.start.members} fits, on {scales}",
            *(f"  {name}: {self.part(name).describe()[0]}" for name, s in list(self.shares.items())[1:] if s),
            f"LOrPE: every margin, and {len(joint)} pair(s) or triple(s) for {self.correction.gain:.3f} nats a row",
            *(f"  {', '.join(names)}: {gain:.3f}" for names, gain in joint[:_FACTORS_SHOWN]),
        ]

    def margin_of(self, kept: tuple[int, ...]) -> Copula:
        return SubsetCopula(self, kept)

    def chain(self, preferences: Sequence[int]) -> Chain:
        # A vine is exact only in its own orders, and a mixture in any.
        tables = self._tables if self.mixture_share < 1 else None
        order = tables.chain(preferences).order if tables else np.argsort(preferences, kind="stable").tolist()
        return ProfileChain(self, tuple(order))

    def log_density_inside(self, u: Sequence[Array]) -> Array:
        points = np.stack(np.broadcast_arrays(*u), axis=-1)
        return self._at_points(Boxes(*[points.reshape(-1, self.dimension)] * 2)).reshape(points.shape[:-1])

    def log_mean(self, region: Region, tolerance: float) -> tuple[Array, Array]:
        if all(isinstance(span, Points) for span in region):
            return self.log_density_inside([span.low for span in region if span]), np.zeros(())
        boxes, counts = _boxes(region), _DENSITY_PATHS if tolerance > 2e-3 else _PROBABILITY_PATHS
        # The margins are uniform, so a box that limits one column or none needs no work.
        limited, exact = np.sum(boxes.high - boxes.low < 1, axis=1) > 1, self._settled(boxes).all(axis=1)
        found, rows = np.zeros((2, len(boxes))), np.flatnonzero(limited & ~exact)
        found[0, limited & exact] = self._at_points(boxes[limited & exact])
        found[:, rows] = mean_weights(partial(self._paths, boxes), rows, self.dimension + 2, counts, tolerance)
        return found[0].reshape(shape_of(region)), found[1].reshape(shape_of(region))

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        kept, missing = [np.zeros((self.dimension, 0))], count
        while missing > 0:
            tries = min(int(missing * self.correction.ceiling * 1.05) + 20, _DRAWS_A_BATCH)
            u = self.start.draw(tries, rng)
            kept.append(u[:, rng.random(tries) * self.correction.ceiling < self.correction.at(list(u))][:, :missing])
            missing -= kept[-1].shape[1]
        return strictly_inside(np.hstack(kept))

    def draw_within(self, region: Region, owners: Array, rng: np.random.Generator) -> Array:
        return draw_by_rejection(partial(self._paths, _boxes(region)), owners, self.dimension, rng)

    def _settled(self, boxes: Boxes) -> Array:
        """Where the density is the same all across a row's interval: a point, or one category."""
        settled = boxes.high <= boxes.low
        for k, axis in self.start.tabulated.items():
            if isinstance(axis, Categories):
                inset = 1e-6 * (boxes.high[:, k] - boxes.low[:, k])
                first, last = (
                    np.searchsorted(axis.edges, u) for u in (boxes.low[:, k] + inset, boxes.high[:, k] - inset)
                )
                settled[:, k] |= first == last
        return settled

    def _at_points(self, boxes: Boxes) -> Array:
        def of_batch(first: int) -> Array:
            own = boxes[first : first + _POINTS_A_BATCH]
            return self.start.log_density(own) + np.log(self.correction.at(list((own.low + own.high).T / 2)))

        with serial_blas():
            return np.hstack([[], *thread_map(of_batch, range(0, len(boxes), _POINTS_A_BATCH), "evaluating")])

    def _paths(self, boxes: Boxes, rows: Array, uniforms: Array) -> tuple[Array, Array]:
        u, log_weights = self.start.paths(own := boxes[rows], uniforms)
        # A column that does not vary from path to path is looked up once.
        settled = np.count_nonzero(~self._settled(own), axis=0) == 0
        at = [(own.low + own.high)[:, k, None] / 2 if settled[k] else u[k] for k in range(self.dimension)]
        return u, log_weights + np.log(self.correction.at(at))

    def as_conditions(self, recorded: Region) -> Region:
        """A narrow interval was fitted as a point within it, so its middle tells as much, and needs no paths."""

        def sharpened(span: Known) -> Known:
            narrow = span.high - span.low < NARROW
            return between(*(np.where(narrow, span.middle, end) for end in (span.low, span.high)))

        return [span and sharpened(span) for span in recorded]

    def profile(self, region: Region, column: int, tolerance: float) -> Profile:
        boxes = _boxes(region)
        first, error = self._profile(boxes, column, _PROFILE_PATHS[0])
        nodes, log_heights = first.nodes, first.log_heights
        for paths in _PROFILE_PATHS[1:]:
            for rows in batches(np.flatnonzero(error > tolerance), paths * self.dimension):
                finer, error[rows] = self._profile(boxes[rows], column, paths)
                nodes[rows], log_heights[rows] = finer.nodes, finer.log_heights
        warn_if_rough(error)
        return Profile(nodes, log_heights)

    def _profile(self, boxes: Boxes, column: int, paths: int) -> tuple[Profile, Array]:
        """The start along the column, times the factors of known columns, times the others' mean at each level.

        With it comes the relative standard error of the paths' mean weight.
        """
        uniforms = sobol_points(self.dimension + 2, paths, 1)[None]
        nodes, log_heights = self.start.along(boxes, column, uniforms)
        others = np.arange(self.dimension) != column
        unsettled = others & ~self._settled(boxes).all(axis=0)
        hidden = np.flatnonzero(others & (boxes.high - boxes.low >= 1).all(axis=0)).tolist()

        def of_known(u: Array) -> Array:
            middles = (boxes.low + boxes.high).T[:, :, None] / 2
            return self.correction.at([u if k == column else middle for k, middle in enumerate(middles)], hidden)

        profile = Profile(nodes, log_heights + np.log(of_known(nodes)))
        if not unsettled.any():
            return profile, np.zeros(len(boxes))
        u, log_weights = self.start.paths(boxes, uniforms)
        weights, known = scaled(log_weights)[0], of_known(u[column])
        rest = self.correction.at(list(u)) / known
        if isinstance(axis := self.start.tabulated.get(column), Categories):
            places, bins = [np.searchsorted(axis.edges[1:-1], x, "right") for x in (u[column], nodes)], len(axis)
        else:
            rows, bins = np.arange(len(boxes)), _PROFILE_BINS
            levels = (profile.cdf(np.repeat(rows, x.shape[1]), x)[0].reshape(x.shape) for x in (u[column], nodes))
            places = [level * (bins - 1) for level in levels]
        means, whole = _local_means(rest, weights * known, places[0], places[1], bins), weights * known * rest + 1e-300
        error = whole.std(axis=1) / whole.mean(axis=1) / np.sqrt(paths)
        return Profile(nodes, profile.log_heights + log_or_minus_inf(means)), error


def _local_means(values: Array, weights: Array, places: Array, wanted: Array, bins: int) -> Array:
    """For each row, the weighted mean of the values near each wanted place among `bins` nodes, by linear binning."""
    first = (bins + 1) * np.arange(len(values))[:, None]
    cell, across = first + places.astype(int), places % 1
    # One path's worth of the row's overall mean stands in where a node has none.
    prior = weights.mean(axis=1, keepdims=True) + 1e-300
    sums = []
    for summand in (weights * values, weights):
        parts = [(cell, summand * (1 - across)), (cell + 1, summand * across)]
        binned = sum(np.bincount(k.ravel(), w.ravel(), first.size * (bins + 1)) for k, w in parts)
        sums.append(np.reshape(binned, (len(values), -1)) + summand.mean(axis=1, keepdims=True) + 1e-9 * prior)
    means, cell, across = (sums[0] / sums[1]).ravel(), first + wanted.astype(int), wanted % 1
    return means[cell] * (1 - across) + means[cell + 1] * across


def _boxes(region: Region) -> Boxes:
    shape, ends = shape_of(region), [(span.low, span.high) if span else (0.0, 1.0) for span in region]
    return Boxes(*(np.column_stack([np.broadcast_to(end, shape).ravel() for end in side]) for side in zip(*ends)))
