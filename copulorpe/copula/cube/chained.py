"""Densities whose conditional distributions have closed forms, one column after another."""

from abc import abstractmethod
from collections.abc import Sequence
from functools import partial

import numpy as np

from copulorpe.copula.cube import regions
from copulorpe.copula.cube.chain import Chain, inverse_rosenblatt, preferences_for, walk
from copulorpe.copula.cube.density import CubeDensity
from copulorpe.copula.cube.integration import ChainWithin
from copulorpe.copula.cube.simulation import Estimate
from copulorpe.execution.rows import BLOCK_ROWS
from copulorpe.execution.threads import thread_map
from copulorpe.numerics.arrays import Array, broadcast, common_shape
from copulorpe.numerics.random import open_uniforms, strictly_inside
from copulorpe.variables.known import Points, Region, flattened, row_count, shape_of

# Before it gives paths, a chain steers them until their mean has this relative error.
_STEERING_TOLERANCE = 0.1
# A chain draws about this many values at once, and evaluates at most this many.
_DRAWN_VALUES = 1 << 23
_EVALUATED_VALUES = 1 << 26


class ChainedDensity(CubeDensity):
    """A density that gives its `chain`, from which its values, means, paths and draws all follow."""

    @abstractmethod
    def chain(self, preferences: Sequence[int]) -> Chain: ...

    @property
    def chain_width(self) -> int:
        """About how many arrays the chain holds at once. It sets the size of a batch of rows."""
        return 8 + 2 * self.dimension

    def _any_chain(self) -> Chain:
        return self.chain([0] * self.dimension)

    def _within(self, region: Region) -> ChainWithin:
        return ChainWithin(partial(self.chain, preferences_for(region)), region, self.chain_width)

    def log_density(self, u: Sequence[Array]) -> Array:
        shape = common_shape(u)
        batches = 1 + int(np.prod(shape)) * self.chain_width // _EVALUATED_VALUES
        if batches == 1:
            return np.broadcast_to(self._walk(u), shape)
        columns = [np.array_split(column.ravel(), batches) for column in broadcast(*u)]
        return np.concatenate([self._walk(batch) for batch in zip(*columns)]).reshape(shape)

    def _walk(self, u: Sequence[Array]) -> Array:
        return walk(self._any_chain(), [Points(column) for column in u], []).log_weight

    def integrate(self, region: Region, tolerance: float) -> Estimate:
        log_mean = np.empty(row_count(region))
        error = np.empty(row_count(region))
        for rows, alike in regions.alike_groups(region):
            log_mean[rows], error[rows] = self.integrate_alike(alike, tolerance)
        return Estimate(log_mean, error)

    def integrate_alike(self, region: Region, tolerance: float) -> Estimate:
        """`integrate`, for rows that have points, intervals and free values in the same columns."""
        return self._within(region).log_mean(tolerance)

    def paths(self, region: Region, uniforms: Array) -> tuple[Array, Array]:
        shape = (row_count(region), uniforms.shape[1])
        u = np.empty((self.dimension, *shape))
        log_weights = np.empty(shape)
        for rows, alike in regions.alike_groups(region):
            within = self._within(alike)
            within.log_mean(_STEERING_TOLERANCE)
            own_uniforms = uniforms if len(uniforms) == 1 else uniforms[rows]
            # If no column is limited, all the rows share one region.
            own_rows = np.resize(within.rows, len(rows))
            u[:, rows], log_weights[rows] = within.paths(own_rows, own_uniforms)
        return u, log_weights

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        levels = open_uniforms(rng, (self.dimension, count))
        batch_rows = min(BLOCK_ROWS, _DRAWN_VALUES // self.chain_width)
        batches = np.array_split(levels, 1 + count // batch_rows, axis=1)
        parts = thread_map(lambda batch: inverse_rosenblatt(self._any_chain(), list(batch)), batches, "sampling")
        return strictly_inside(np.hstack(list(parts)))

    def draw_within(self, region: Region, owners: Array, rng: np.random.Generator) -> Array:
        u = np.empty((self.dimension, len(owners)))
        for rows, alike in regions.alike_groups(flattened(region, shape_of(region))):
            in_group = np.isin(owners, rows)
            if in_group.any():
                # If no column is limited, all the rows share one region.
                places = np.searchsorted(rows, owners[in_group]) % row_count(alike)
                u[:, in_group] = self._within(alike).draw(places, rng)
        return u

    def has_closed_section(self, region: Region, column: int) -> bool:
        region = regions.categories_as_points(region, self.step_axes)
        known = [None if span is None or np.all(span.high - span.low >= 1) else span for span in region]
        known[column] = Points(np.full(row_count(region), 0.5))
        return self._within(known).hidden == 0
