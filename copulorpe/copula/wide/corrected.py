"""A start of mixtures, and perhaps a vine, times a product of LOrPE factors.

At a point the density is exact. Over a box or with columns left out, the start is integrated in closed form as far
as it can be, and the factors are averaged over its quasi-random paths.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import logsumexp

from copulorpe.copula.blend import Blend
from copulorpe.copula.chain import Chain
from copulorpe.copula.model import Copula, ProfileChain
from copulorpe.copula.multivariate import warn_if_rough
from copulorpe.copula.profile import Profile
from copulorpe.copula.subset import SubsetCopula
from copulorpe.copula.wide.cube_rows import NARROW
from copulorpe.copula.wide.ensemble import CopulaPart, Ensemble
from copulorpe.correction.product import Product
from copulorpe.execution.threads import serial_blas, thread_map
from copulorpe.mixtures.model import Boxes
from copulorpe.numerics.arrays import Array, log_or_minus_inf
from copulorpe.numerics.random import open_uniforms, strictly_inside
from copulorpe.numerics.sobol import sobol_points
from copulorpe.storage.records import stored
from copulorpe.variables.axes import Categories
from copulorpe.variables.known import Known, Points, Region, between

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

# Paths for a density, and for a probability, which is wanted more exactly. Each count is tried if the last fell short.
_DENSITY_PATHS, _PROBABILITY_PATHS = (128, 512), (512, 4096, 32768)
_PROFILE_PATHS, _PROFILE_BINS = (256, 1024, 4096, 16384), 10
# Rejection takes its bound from at least so many paths.
_LEAST_TRIES = 128
_POINTS_A_BATCH, _DRAWS_A_BATCH = 8192, 1 << 15
_WORKING_VALUES = 1 << 20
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
        """The weight in the start of each structure that was fitted."""
        rest, own = 1 - self.mixture_share, self._tables
        within = own.shares if isinstance(own, Blend) else {own.structure: 1.0} if own else {}
        return {"mixture": self.mixture_share} | {name: round(rest * share, 9) for name, share in within.items()}

    @property
    def mixture_share(self) -> float:
        """The weight of the Student mixtures in the start."""
        return round(sum(share for _, share in self.start.mixtures), 9)

    @property
    def tensor_share(self) -> float:
        """The weight of the tensor in the start."""
        return self.shares.get("tensor", 0.0)

    @property
    def tensor(self) -> Copula:
        """The tensor that was fitted beside the mixtures, even if it earned no share."""
        return self._fitted("tensor")

    @property
    def vine(self) -> Copula:
        """The vine that was fitted beside the mixtures, even if it earned no share."""
        return self._fitted("vine")

    @property
    def pairs(self) -> "pd.DataFrame":
        """The vine's structure, with a row for each pair."""
        return self.vine.pairs

    @property
    def trees(self) -> int:
        """The number of the vine's trees."""
        return self.vine.trees

    @property
    def _tables(self) -> Copula | None:
        return last.copula if isinstance(last := self.start.parts[-1], CopulaPart) else None

    def _fitted(self, structure: str) -> Copula:
        if not self._tables or structure not in self.shares:
            raise AttributeError(
                f"no {structure} was fitted to these columns; ask for one with structure={structure!r}"
            )
        return getattr(self._tables, structure, self._tables)

    @property
    def corrections(self) -> "pd.DataFrame":
        """The factors on pairs and triples: their `columns`, and their `gain` for left-out rows in nats a row."""
        import pandas as pd

        joint = [factor for factor in self.correction.factors if len(factor.columns) > 1]
        rows = [(tuple(self.names[k] for k in sorted(factor.columns)), factor.gain) for factor in joint]
        return pd.DataFrame(rows, columns=["columns", "gain"])

    @property
    def selection(self) -> "xr.Dataset":
        """The selection of the tensor or the vine, each structure's share, and along `member` each mixture tried."""
        import xarray as xr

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
        joint = sorted((f for f in self.correction.factors if len(f.columns) > 1), key=lambda factor: -factor.gain)
        return [
            "start: " + ", ".join(f"{name} {share:.0%}" for name, share in self.shares.items()),
            f"  mixture: {self.settings['components']:,} Student components in {self.start.members} fits, on {scales}",
            *(f"  {name}: {self._fitted(name).describe()[0]}" for name, s in list(self.shares.items())[1:] if s),
            f"LOrPE: every margin, and {len(joint)} pair(s) or triple(s) for {self.correction.gain:.3f} nats a row",
            *(f"  {', '.join(self.names[k] for k in sorted(f.columns))}: {f.gain:.3f}" for f in joint[:_FACTORS_SHOWN]),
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
        flat = points.reshape(-1, self.dimension)
        return _in_batches(self._at_points, Boxes(flat, flat), _POINTS_A_BATCH).reshape(points.shape[:-1])

    def log_mean(self, region: Region, tolerance: float) -> tuple[Array, Array]:
        if all(isinstance(span, Points) for span in region):
            return self.log_density_inside([span.low for span in region if span]), np.zeros(())
        boxes, shape = self._boxes(region)
        free, unsettled = boxes.high - boxes.low >= 1, ~self._settled(boxes)
        log_mean, error = np.zeros((2, len(boxes)))
        # The margins are uniform, so a box that limits one column or none needs no work.
        limited = (~free).sum(axis=1) > 1
        if (exact := limited & ~unsettled.any(axis=1)).any():
            log_mean[exact] = _in_batches(self._at_points, boxes[exact], _POINTS_A_BATCH)
        pending = np.flatnonzero(limited & ~exact)
        for paths in _DENSITY_PATHS if tolerance > 2e-3 else _PROBABILITY_PATHS:
            if len(pending):
                log_mean[pending], error[pending] = self._simulated(boxes[pending], paths).T
                pending = pending[error[pending] > tolerance]
        return log_mean.reshape(shape), error.reshape(shape)

    def draw(self, count: int, rng: np.random.Generator) -> list[Array]:
        kept, missing = [np.zeros((self.dimension, 0))], count
        while missing > 0:
            tries = min(int(missing * self.correction.ceiling * 1.05) + 20, _DRAWS_A_BATCH)
            u = self.start.draw(tries, rng)
            kept.append(u[:, rng.random(tries) * self.correction.ceiling < self.correction.at(list(u))][:, :missing])
            missing -= kept[-1].shape[1]
        return list(strictly_inside(np.hstack(kept)))

    def draw_within(self, region: Region, owners: Array, rng: np.random.Generator) -> list[Array]:
        boxes, order = self._boxes(region)[0], np.argsort(owners, kind="stable")
        missing = np.bincount(owners, minlength=len(boxes))
        u, ends = np.empty((self.dimension, len(owners))), np.cumsum(missing)
        log_peak, tries = np.full(len(boxes), -1e300), np.full(len(boxes), 4.0)
        while len(pending := np.flatnonzero(missing)):
            paths = int(np.clip(1.2 * np.median((missing * tries)[pending]), _LEAST_TRIES, 1 << 16))
            for rows in np.array_split(
                pending, min(len(pending), 1 + len(pending) * paths * len(u) // _WORKING_VALUES)
            ):
                points, log_weights = self._paths(boxes[rows], open_uniforms(rng, (len(rows), paths, len(u) + 2)))
                # A peak far above this round's weights was a fluke, and would stall the loop.
                top = np.maximum(log_weights.max(axis=1), -1e300)
                log_peak[rows] = np.clip(log_peak[rows], top, top + 2)
                shuffle = rng.permutation(paths)
                chances = np.exp(np.maximum(log_weights[:, shuffle], -1e300) - log_peak[rows, None])
                tries[rows], passed = 1 / chances.mean(axis=1), rng.random(chances.shape) < chances
                rank = np.cumsum(passed, axis=1)
                row, path = np.nonzero(passed & (rank <= missing[rows, None]))
                u[:, order[(ends - missing)[rows[row]] + rank[row, path] - 1]] = points[:, row, shuffle[path]]
                missing[rows] -= np.minimum(rank[:, -1], missing[rows])
        return list(u)

    def _boxes(self, region: Region) -> tuple[Boxes, tuple[int, ...]]:
        ends = [(span.low, span.high) if span else (0.0, 1.0) for span in region]
        low, high = (np.stack(np.broadcast_arrays(*side), axis=-1) for side in zip(*ends))
        low, high = np.broadcast_arrays(low, high)
        return Boxes(low.reshape(-1, self.dimension), high.reshape(-1, self.dimension)), low.shape[:-1]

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
        return self.start.log_density(boxes) + np.log(self.correction.at(list((boxes.low + boxes.high).T / 2)))

    def _paths(self, boxes: Boxes, uniforms: Array) -> tuple[Array, Array]:
        u, log_weights = self.start.paths(boxes, uniforms)
        # A column that does not vary from path to path is looked up once.
        settled = np.count_nonzero(~self._settled(boxes), axis=0) == 0
        at = [(boxes.low + boxes.high)[:, k, None] / 2 if settled[k] else u[k] for k in range(self.dimension)]
        return u, log_weights + np.log(self.correction.at(at))

    def _simulated(self, boxes: Boxes, paths: int) -> Array:
        """For each row, the log of the mean density and its relative standard error."""
        replicates = 8
        # Interleaved, so that each part of the start has a share of every replicate.
        uniforms = sobol_points(self.dimension + 2, paths // replicates, replicates)
        uniforms = uniforms.reshape(replicates, -1, self.dimension + 2).swapaxes(0, 1).reshape(1, paths, -1)

        def estimate(part: Boxes) -> Array:
            log_weights = self._paths(part, uniforms)[1]
            log_mean = logsumexp(log_weights, axis=1) - np.log(paths)
            ratios = np.exp(log_weights - np.maximum(log_mean, -1e300)[:, None]).reshape(len(part), -1, replicates)
            return np.column_stack([log_mean, ratios.mean(axis=1).std(axis=1, ddof=1) / np.sqrt(replicates)])

        return _in_batches(estimate, boxes, 1 + _WORKING_VALUES // (paths * self.dimension))

    def as_conditions(self, recorded: Region) -> Region:
        """A narrow interval was fitted as a point within it, so its middle tells as much, and needs no paths."""

        def sharpened(span: Known) -> Known:
            narrow = span.high - span.low < NARROW
            return between(*(np.where(narrow, span.middle, end) for end in (span.low, span.high)))

        return [span and sharpened(span) for span in recorded]

    def profile(self, region: Region, column: int, tolerance: float) -> Profile:
        boxes = self._boxes(region)[0]
        first, error = self._profile(boxes, column, _PROFILE_PATHS[0])
        nodes, log_heights = first.nodes, first.log_heights
        for paths in _PROFILE_PATHS[1:]:
            pending, step = np.flatnonzero(error > tolerance), 1 + _WORKING_VALUES // (paths * self.dimension)
            for rows in (pending[first : first + step] for first in range(0, len(pending), step)):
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
        weights = np.exp(log_weights - np.maximum(log_weights.max(axis=1, keepdims=True), -1e300))
        known = of_known(u[column])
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


def _in_batches(function: Callable[[Boxes], Array], boxes: Boxes, rows: int) -> Array:
    batches = [boxes[first : first + rows] for first in range(0, max(len(boxes), 1), rows)]
    with serial_blas():
        return np.concatenate(list(thread_map(function, batches, "evaluating")))
