"""A copula in which some rows lie on the atoms of several columns at once."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from copulorpe.copula.cube.average import Average
from copulorpe.copula.cube.chain import Chain
from copulorpe.copula.cube.density import CubeDensity
from copulorpe.copula.cube.profile import Profile, ProfileChain
from copulorpe.copula.cube.relevelled import BESIDE_JUMP, Relevelled
from copulorpe.copula.cube.simulation import DENSITY_TOLERANCE, Estimate
from copulorpe.deferred import xr
from copulorpe.numerics.arrays import Array, log_or_minus_inf
from copulorpe.storage.records import stored
from copulorpe.variables.axes import Categories, Circle
from copulorpe.variables.known import Intervals, Points, Region, flattened, row_count, shape_of

# The place of each of some columns, with the two ends of the stretch that its atom fills.
Pattern = tuple[tuple[int, float, float], ...]


@dataclass(frozen=True, eq=False)
class Pinned(CubeDensity):
    """Uniform on the atoms of a `pattern`, times the density that `others` gives the remaining columns."""

    others: CubeDensity
    pattern: Pattern

    structure = "mixture"

    @property
    def names(self) -> tuple[str, ...]:  # type: ignore[override]
        return self.others.names

    @property
    def unordered_axes(self) -> Mapping[int, Categories | Circle]:
        return self.others.unordered_axes

    @property
    def path_width(self) -> int:
        return self.others.path_width + len(self.pattern)

    def _freed(self, region: Region) -> tuple[Region, Array]:
        """The region with the pattern's columns left free, and the log of their own mean density over it."""
        freed = list(region)
        log_mean = np.zeros(shape_of(region))
        for column, low, high in self.pattern:
            span = region[column]
            if span is not None:
                width = span.high - span.low
                overlap = np.maximum(np.minimum(span.high, high) - np.maximum(span.low, low), 0)
                share = np.where(width > 0, overlap / np.maximum(width, 1e-300), (low < span.low) & (span.low < high))
                log_mean += log_or_minus_inf(share / (high - low))
                freed[column] = Intervals(np.zeros_like(width), np.ones_like(width))
        return freed, log_mean

    def _pin(self, u: Array, region: Region, rows: Any, uniforms: Array) -> Array:
        """Put the pattern's columns of `u` evenly where their atoms meet the region's `rows`."""
        for (column, low, high), uniform in zip(self.pattern, uniforms):
            span = region[column]
            first, last = (low, high) if span is None else np.clip([span.low[rows], span.high[rows]], low, high)
            u[column] = first + (last - first) * uniform
        return u

    def log_density(self, u: Sequence[Array]) -> Array:
        return self.log_mean([Points(column) for column in u], DENSITY_TOLERANCE).log_mean

    def log_mean(self, region: Region, tolerance: float) -> Estimate:
        freed, log_mean = self._freed(region)
        error = np.zeros(log_mean.shape)
        meets = np.isfinite(log_mean)
        if meets.any():
            rows = [span and span[meets.ravel()] for span in flattened(freed, log_mean.shape)]
            log_others, error[meets] = self.others.log_mean(rows, tolerance)
            log_mean[meets] += log_others
        return Estimate(log_mean, error)

    def paths(self, region: Region, uniforms: Array) -> tuple[Array, Array]:
        freed, log_mean = self._freed(region)
        u, log_weights = self.others.paths(freed, uniforms[..., : self.others.path_width])
        own_uniforms = np.moveaxis(uniforms[..., self.others.path_width :], -1, 0)
        return self._pin(u, region, np.s_[:, None], own_uniforms), log_weights + log_mean[..., None]

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        whole_cube = [None] * self.dimension
        return self._pin(self.others.draw(count, rng), whole_cube, None, rng.random((len(self.pattern), count)))

    def draw_within(self, region: Region, owners: Array, rng: np.random.Generator) -> Array:
        region = flattened(region, shape_of(region))
        u = self.others.draw_within(self._freed(region)[0], owners, rng)
        return self._pin(u, region, owners, rng.random((len(self.pattern), len(owners))))

    def profile(self, region: Region, column: int, tolerance: float) -> Profile:
        for pinned, low, high in self.pattern:
            if pinned == column:
                beside = np.add.outer([low, high], [-BESIDE_JUMP, BESIDE_JUMP]).ravel()
                nodes = np.r_[0, beside.clip(0, 1), 1]
                log_shape = log_or_minus_inf(np.array([0, 0, 1, 1, 0, 0]) / (high - low))
                log_mean = np.reshape(self.log_mean(region, tolerance).log_mean, (-1, 1))
                return Profile(np.tile(nodes, (row_count(region), 1)), log_mean + log_shape)
        freed, log_mean = self._freed(region)
        if not np.isfinite(log_mean).any():
            return Profile(np.tile([0.0, 1.0], (row_count(region), 1)), np.full((row_count(region), 2), -np.inf))
        profile = self.others.profile(freed, column, tolerance)
        return Profile(profile.nodes, profile.log_heights + log_mean[..., None])


@stored("shared_atoms")
@dataclass(frozen=True, eq=False)
class SharedAtoms(CubeDensity):
    """The average of the `ordinary` rows' density and of one `Pinned` density for each of the `patterns`.

    The ordinary rows have fewer of each atom than the whole table has, so their copula is `Relevelled`. That makes
    the margins of the average as uniform as the copula's own. What describes the fit is that copula's.
    """

    ordinary: Relevelled
    patterns: tuple[Pattern, ...]
    pattern_shares: Array

    structure = "mixture"

    @cached_property
    def _average(self) -> Average:
        parts = (self.ordinary, *(Pinned(self.ordinary, pattern) for pattern in self.patterns))
        return Average(parts, np.r_[1 - self.pattern_shares.sum(), self.pattern_shares])

    @property
    def names(self) -> tuple[str, ...]:  # type: ignore[override]
        return self.ordinary.names

    @property
    def has_exact_margins(self) -> bool:
        return self.ordinary.inner.has_exact_margins

    @property
    def has_uniform_margins(self) -> bool:
        return True

    @property
    def unordered_axes(self) -> Mapping[int, Categories | Circle]:
        return self.ordinary.unordered_axes

    @property
    def path_width(self) -> int:
        return self._average.path_width

    def log_density(self, u: Sequence[Array]) -> Array:
        return self._average.log_density(u)

    def integrate(self, region: Region, tolerance: float) -> Estimate:
        return self._average.integrate(region, tolerance)

    def paths(self, region: Region, uniforms: Array) -> tuple[Array, Array]:
        return self._average.paths(region, uniforms)

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        return self._average.draw(count, rng)

    def draw_within(self, region: Region, owners: Array, rng: np.random.Generator) -> Array:
        return self._average.draw_within(region, owners, rng)

    def as_conditions(self, recorded: Region) -> Region:
        return self.ordinary.as_conditions(recorded)

    def profile(self, region: Region, column: int, tolerance: float) -> Profile:
        return self._average.profile(region, column, tolerance)

    def chain(self, preferences: Sequence[int]) -> Chain:
        return ProfileChain(self.profile, self.ordinary.inner.chain(preferences).order)

    @property
    def shares(self) -> dict[str, float]:
        return self.ordinary.inner.shares

    def part(self, structure: str) -> CubeDensity | None:
        return self.ordinary.inner.part(structure)

    def gains(self) -> list[tuple[tuple[str, ...], float]]:
        return self.ordinary.inner.gains()

    @property
    def settings(self) -> dict[str, Any]:
        return {**self.ordinary.inner.settings, "structure": self.structure, "shared_atoms": len(self.patterns)}

    @property
    def selection(self) -> "xr.Dataset":
        return self.ordinary.inner.selection.assign_attrs(self.settings)

    def describe(self) -> list[str]:
        lines = self.ordinary.inner.describe()
        for pattern, share in zip(self.patterns, self.pattern_shares):
            listed = ", ".join(self.names[column] for column, _, _ in pattern)
            lines.append(f"atoms of {listed} together: {share:.2%} of the rows")
        return lines
