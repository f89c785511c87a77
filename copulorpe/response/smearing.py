"""Uniform numbers that depend on a jet's place in its table, and not on how the table is chunked.

They are the generator's own stream, so that a seed gives a saved model the same draws in every release.
"""

import copy
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from copulorpe.deferred import da, xr
from copulorpe.frames.columns import is_instance, is_lazy, with_known_length
from copulorpe.numerics.arrays import Array
from copulorpe.numerics.random import Seed, generator, open_uniforms


def with_uniforms(columns: Sequence[Any], rng: Seed) -> list[Any]:
    """A uniform number for each point of the columns, of their kind and as lazy as they are; then the columns."""
    if labelled := [c for c in columns if is_instance(c, "xarray", "DataArray")]:
        spread = xr.broadcast(*labelled)
        return [spread[0].copy(data=with_uniforms([c.data for c in spread], rng)[0]), *columns]
    source = generator(rng)
    stream = source.bit_generator
    if not isinstance(stream, np.random.PCG64):  # This one can skip ahead by any count.
        stream = np.random.PCG64(source.integers(2**63))
    if not any(map(is_lazy, columns)):
        return [open_uniforms(np.random.Generator(stream), np.broadcast(*columns).shape), *columns]
    columns = [with_known_length(column) for column in columns]
    like = da.broadcast_arrays(*(c if is_lazy(c) else np.asarray(c) for c in columns))[0]
    chunks = (*like.chunks[:1], *((size,) for size in like.shape[1:]))
    uniforms = da.map_blocks(_chunk_of_stream, copy.deepcopy(stream), chunks=chunks, meta=np.empty((0,) * like.ndim))
    stream.advance(int(like.size))
    return [uniforms, *columns]


def _chunk_of_stream(stream: np.random.PCG64, block_info: Any) -> Array:
    own, place = copy.deepcopy(stream), block_info[None]
    own.advance(sum(int(first) for first, _ in place["array-location"][:1]) * math.prod(place["shape"][1:]))
    return open_uniforms(np.random.Generator(own), place["chunk-shape"])
