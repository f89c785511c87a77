import threading

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import truths

import copulorpe as cl

POINTS = truths.CLUSTERS.draw(500, seed=1)


@pytest.fixture(scope="module")
def rows():
    """More than the pilot holds."""
    return truths.CLUSTERS.draw(150_000)


@pytest.fixture(scope="module")
def in_memory(rows):
    return cl.fit(rows).logpdf(POINTS)


@pytest.mark.parametrize("chunks", [(11_111, 3), (100_000, 1)])
def test_chunking_does_not_matter(rows, in_memory, chunks):
    np.testing.assert_allclose(cl.fit(da.from_array(rows, chunks=chunks)).logpdf(POINTS), in_memory, atol=1e-6)


def test_a_sorted_file_gives_nearly_the_same_fit(rows, in_memory):
    ordered = da.from_array(rows[np.argsort(rows[:, 0])], chunks=(20_000, 3))
    assert np.abs(cl.fit(ordered).logpdf(POINTS) - in_memory).mean() < 0.01


def test_parquet_folders_and_zarr_stores(rows, in_memory, tmp_path):
    table = pd.DataFrame(rows, columns=["x0", "x1", "x2"])
    (tmp_path / "parts").mkdir()
    for k in range(3):
        table[k * 50_000 : (k + 1) * 50_000].to_parquet(tmp_path / "parts" / f"part-{k}.parquet", index=False)
    cl.write_table(table, tmp_path / "rows.zarr")
    for path in (tmp_path / "parts", str(tmp_path / "rows.zarr")):
        np.testing.assert_allclose(cl.fit(path).logpdf(POINTS), in_memory, atol=1e-6)


def test_every_row_counts_toward_the_lorpe_step(rows):
    """Counted from the pilot alone, the rows under the bump would be off by about 150."""
    x = np.r_[rows[:, 2], np.random.default_rng(0).normal(0, 0.02, 1500)]
    options = {"start": "normal", "bandwidth": 0.02, "degree": 0}
    with_bump, without = (cl.fit_marginal(da.from_array(v, chunks=30_000), **options) for v in (x, rows[:, 2]))
    gained = np.diff(with_bump.cdf([-0.15, 0.15]) * len(x) - without.cdf([-0.15, 0.15]) * len(rows))
    assert gained[0] == pytest.approx(1500, abs=30)


def test_a_fit_takes_few_passes(rows):
    reads = []

    def read(block):
        reads.append(len(block))
        return block

    cl.fit(da.from_array(rows, chunks=(50_000, 3)).map_blocks(read, meta=rows[:0]))
    assert sum(reads) <= 8 * len(rows)


def test_a_cluster_gives_the_same_fit_though_a_worker_is_stopped(rows, in_memory):
    from distributed import Client, LocalCluster
    from distributed.diagnostics.plugin import SchedulerPlugin

    under_way = threading.Event()

    class Watcher(SchedulerPlugin):
        def transition(self, key, start, finish, *args, **kwargs):
            if finish == "memory" and str(key).startswith("_run"):
                under_way.set()

    settings = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(**settings) as cluster, Client(cluster) as client:
        cluster.scheduler.add_plugin(Watcher())
        victim = cluster.workers[0]
        stopper = threading.Thread(target=lambda: under_way.wait(120) and cluster.sync(victim.close))
        stopper.start()
        model = cl.fit(da.from_array(rows, chunks=(10_000, 3)))
        stopper.join()
        assert len(client.nthreads()) == 1
        scores, grid = dask.compute(model.logpdf(da.from_array(POINTS, chunks=(100, 3))), model.grid(8, chunks=4))
    np.testing.assert_allclose(scores, in_memory, atol=1e-6)
    np.testing.assert_allclose(grid, model.grid(8))


def test_the_model_is_one_node_of_a_graph(rows):
    import cloudpickle

    model = cl.fit(rows[:2000])
    size = len(cloudpickle.dumps(model))
    for lazy in (model.grid(40, chunks=10).data, model.logpdf(da.from_array(POINTS, chunks=(10, 3)))):
        tasks = dict(lazy.__dask_graph__()).values()
        assert sum(len(cloudpickle.dumps(task)) > size / 2 for task in tasks) == 1
