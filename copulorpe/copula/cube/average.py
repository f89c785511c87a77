"""The weighted average of several densities."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from copulorpe.copula.cube.chain import Chain
from copulorpe.copula.cube.density import CubeDensity
from copulorpe.copula.cube.profile import Profile, ProfileChain, Section
from copulorpe.copula.cube.simulation import DENSITY_TOLERANCE, Estimate
from copulorpe.copula.cube.subset import margin
from copulorpe.deferred import xr
from copulorpe.numerics.arrays import Array
from copulorpe.storage.records import stored
from copulorpe.variables.axes import Categories, Circle
from copulorpe.variables.known import Region

# However small its weight, a part offers this many nodes to a section.
_LEAST_NODES = 48
# This share of the paths is divided equally among the parts.
_EQUAL_PATHS = 0.25


@stored("average")
@dataclass(frozen=True, eq=False)
class Average(CubeDensity):
    """The density sum_k weights[k] * parts[k](u).

    A part whose weight is 0 is never evaluated. It is kept so that users can still look at it.
    """

    parts: tuple[CubeDensity, ...]
    weights: Array

    @cached_property
    def used(self) -> list[tuple[CubeDensity, float]]:
        """The parts that have weight, each with its weight."""
        return [(part, weight) for part, weight in zip(self.parts, self.weights.tolist()) if weight > 0]

    @property
    def _only(self) -> CubeDensity | None:
        """The part that has the whole weight, if one has."""
        return self.used[0][0] if len(self.used) == 1 else None

    @property
    def names(self) -> tuple[str, ...]:  # type: ignore[override]
        return self.parts[0].names

    @property
    def structure(self) -> str:  # type: ignore[override]
        return self._only.structure if self._only else "mixture"

    @property
    def has_exact_margins(self) -> bool:
        return all(part.has_exact_margins for part, _ in self.used)

    @cached_property
    def unordered_axes(self) -> Mapping[int, Categories | Circle]:
        return {column: axis for part, _ in self.used for column, axis in part.unordered_axes.items()}

    @cached_property
    def step_axes(self) -> Mapping[int, Categories]:
        first, *others = (part.step_axes for part, _ in self.used)
        return {column: axis for column, axis in first.items() if all(column in other for other in others)}

    @property
    def path_width(self) -> int:
        return max(part.path_width for part, _ in self.used)

    def log_density(self, u: Sequence[Array]) -> Array:
        return _log_sum([math.log(weight) + part.log_density(u) for part, weight in self.used])

    def integrate(self, region: Region, tolerance: float) -> Estimate:
        terms, errors = self._weighted_means(region, tolerance)
        log_mean = _log_sum(terms)
        shares = np.exp(terms - np.maximum(log_mean, -1e300))
        return Estimate(log_mean, np.linalg.norm(shares * errors, axis=0))

    def _weighted_means(self, region: Region, tolerance: float) -> tuple[Array, Array]:
        """The log of each part's weight times its mean, and their relative errors, both as (parts, rows)."""
        terms = []
        errors = []
        for part, weight in self.used:
            # A lighter part may be rougher.
            log_mean, error = part.log_mean(region, tolerance / weight)
            terms.append(math.log(weight) + np.ravel(log_mean))
            errors.append(np.broadcast_to(error, np.shape(log_mean)).ravel())
        return np.array(terms), np.array(errors)

    @cached_property
    def _leaves(self) -> list[tuple[CubeDensity, float]]:
        """As `used`, but with every part that is itself an average replaced by its own parts."""
        leaves = []
        for part, weight in self.used:
            inner = part._leaves if isinstance(part, Average) else [(part, 1.0)]
            leaves += [(leaf, weight * own) for leaf, own in inner]
        return leaves

    def paths(self, region: Region, uniforms: Array) -> tuple[Array, Array]:
        """Stratified sampling: each part takes a run of the paths, mostly in proportion to its weight.

        Some are shared equally, since a light part may rule a region that the others hardly reach.
        """
        count = uniforms.shape[1]
        weights = np.array([weight for _, weight in self._leaves])
        shares = (1 - _EQUAL_PATHS) * weights + _EQUAL_PATHS / len(weights)
        ends = np.arange(1, len(weights) + 1) + np.round(np.cumsum(shares) * (count - len(weights)))
        runs = np.split(uniforms, ends[:-1].astype(int), axis=1)
        points = []
        log_weights = []
        for (part, weight), run in zip(self._leaves, runs):
            u, own = part.paths(region, run)
            points.append(u)
            log_weights.append(own + math.log(weight * count / run.shape[1]))
        return np.concatenate(points, axis=-1), np.hstack(log_weights)

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        if self._only:
            return self._only.draw(count, rng)
        thresholds = np.cumsum([weight for _, weight in self.used])[:-1]
        picks = np.searchsorted(thresholds, rng.random(count), "right")
        u = np.empty((self.dimension, count))
        for k, (part, _) in enumerate(self.used):
            if len(places := np.flatnonzero(picks == k)):
                u[:, places] = part.draw(len(places), rng)
        return u

    def draw_within(self, region: Region, owners: Array, rng: np.random.Generator) -> Array:
        if self._only:
            return self._only.draw_within(region, owners, rng)
        terms, _ = self._weighted_means(region, DENSITY_TOLERANCE)
        posterior = np.exp(terms - np.maximum(_log_sum(terms), -1e300))
        thresholds = np.cumsum(posterior, axis=0)[:-1, owners]
        picks = np.count_nonzero(thresholds <= rng.random(len(owners)), axis=0)
        u = np.empty((self.dimension, len(owners)))
        for k, (part, _) in enumerate(self.used):
            if (picks == k).any():
                u[:, picks == k] = part.draw_within(region, owners[picks == k], rng)
        return u

    def profile(self, region: Region, column: int, tolerance: float) -> Profile:
        """The parts' own profiles, added up on all their nodes."""
        if self._only:
            return self._only.profile(region, column, tolerance)
        profiles = [part.profile(region, column, tolerance) for part, _ in self.used]
        nodes = np.sort(np.hstack([profile.nodes for profile in profiles]), axis=1)
        terms = [math.log(weight) + profile.log_heights_at(nodes) for (_, weight), profile in zip(self.used, profiles)]
        return Profile(nodes, _log_sum(terms))

    def section(self, region: Region, column: int, uniforms: Array, node_count: int) -> Section:
        sections = []
        for part, weight in self.used:
            own_count = max(round(weight * node_count), _LEAST_NODES) if node_count else 0
            sections.append(part.section(region, column, uniforms, own_count))

        def log_heights(nodes: Array) -> Array:
            weights = (weight for _, weight in self.used)
            return _log_sum([math.log(weight) + own.log_heights(nodes) for weight, own in zip(weights, sections)])

        return Section(np.hstack([section.nodes for section in sections]), log_heights)

    def chain(self, preferences: Sequence[int]) -> Chain:
        if self._only:
            return self._only.chain(preferences)
        # A vine has closed forms only in its own orders. So each part's order is offered to all, until one suits them.
        for leader, _ in self.used:
            order = leader.chain(preferences).order
            chains = [part.chain(np.argsort(order).tolist()) for part, _ in self.used]
            if all(chain.order == order for chain in chains):
                break
        if any(isinstance(chain, ProfileChain) or chain.order != order for chain in chains):
            return ProfileChain(self.profile, order)
        return _AverageChain(chains, [weight for _, weight in self.used])

    def closed_margin(self, kept: tuple[int, ...]) -> CubeDensity | None:
        if not any(part.closed_margin(kept) for part in self.parts):
            return None
        return Average(tuple(margin(part, kept) for part in self.parts), self.weights)

    def cell_masses(self) -> tuple[Sequence[Array], Array] | None:
        return self._only.cell_masses() if self._only else None

    @property
    def shares(self) -> dict[str, float]:
        shares: dict[str, float] = {}
        for part, weight in zip(self.parts, self.weights.tolist()):
            for structure, share in part.shares.items():
                shares[structure] = round(shares.get(structure, 0) + weight * share, 9)
        return shares

    def part(self, structure: str) -> CubeDensity | None:
        found = (part.part(structure) for part in self.parts)
        return next((part for part in found if part), None)

    @property
    def settings(self) -> dict[str, Any]:
        settings: dict[str, Any] = {}
        for part in reversed(self.parts):
            settings |= part.settings
        settings |= {f"{structure}_share": share for structure, share in self.shares.items()}
        return settings | {"structure": self.structure}

    @property
    def selection(self) -> "xr.Dataset":
        """The parts' selections side by side. Where two use the same names, as a tensor and a vine do, the first's."""
        merged = xr.Dataset()
        for part in self.parts:
            own = part.selection.drop_dims("structure", errors="ignore")
            if not set(own.data_vars) & set(merged.data_vars):
                merged = merged.merge(own)
        merged = merged.assign(structure_share=("structure", list(self.shares.values())))
        return merged.assign_coords(structure=list(self.shares)).assign_attrs(self.settings)

    def describe(self) -> list[str]:
        lines = []
        for part, weight in self.used:
            lines.append(f"{' and '.join(part.shares)}, {weight:.0%}")
            lines += [f"  {line}" for line in part.describe()]
        return lines


class _AverageChain(Chain):
    """`weights` are the parts' posterior probabilities, given the columns that are fixed so far."""

    def __init__(self, chains: Sequence[Chain], weights: Sequence[float]) -> None:
        self.chains = chains
        self.order = chains[0].order
        self.weights = [np.array(weight) for weight in weights]

    def cdf(self, u: Array) -> tuple[Array, Array]:
        level = np.zeros(())
        density = np.zeros(())
        for chain, weight in zip(self.chains, self.weights):
            own_level, own_density = chain.cdf(u)
            level = level + weight * own_level
            density = density + weight * own_density
        return level, density

    def fix(self, u: Array) -> None:
        joint = [weight * chain.cdf(u)[1] for chain, weight in zip(self.chains, self.weights)]
        total = sum(joint)
        self.weights = [own / total for own in joint]
        for chain in self.chains:
            chain.fix(u)


def _log_sum(terms: Sequence[Array] | Array) -> Array:
    """SciPy's `logsumexp` over the terms, without its overhead."""
    total = terms[0]
    for term in terms[1:]:
        total = np.logaddexp(total, term)
    return total
