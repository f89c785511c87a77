import pickle

import numba.core.caching
import numpy as np
import pytest

from copulorpe.numerics.arrays import compiled, find_cells, flat, read_only


@compiled(inline="always", cache=False)
def _twice(x):
    return 2 * x


def _address_and_double(values):
    return values.ctypes.data, _twice(values[0])


def test_read_only_arrays_reach_a_kernel_with_no_copy_and_no_second_compilation():
    kernel, values = compiled(fastmath=True, cache=False)(_address_and_double), np.arange(1.0, 4.0)
    locked = read_only(values)
    assert kernel(values) == kernel(locked) == kernel(flat(locked)) == (values.ctypes.data, 2.0)
    assert kernel(np.frombuffer(values.tobytes()))[1] == 2.0
    assert len(kernel.signatures) == 1
    assert kernel.targetoptions["fastmath"]
    assert values.flags.writeable
    with pytest.raises(ValueError, match="read-only"):
        locked[0] = 0


def test_a_kernel_runs_with_nowhere_to_cache(monkeypatch):
    monkeypatch.setattr(numba.core.caching.CacheImpl, "_locator_classes", [])
    assert compiled(_address_and_double)(np.ones(1))[1] == 2.0


def test_a_kernel_is_pickled_by_name():
    assert pickle.loads(pickle.dumps(find_cells)) is find_cells
