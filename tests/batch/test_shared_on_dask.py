"""Shared parameters, counts, and `xdata` and bounds for each series, on Dask arrays."""

import os

import dask
import dask.array as da
import numpy as np
import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import OptimizeWarning

from lmsolve import fit_many
from tests.batch.joint import START, assert_as_joint, decay_means, dense_fit
from tests.fitting.models import T, decay

MEMORY_LIMIT = 300e6  # Bytes.


def test_the_call_finds_the_shared_values_in_whole_passes_and_the_rest_stays_lazy(rng):
    def read(block_id):
        reads[block_id[0]] += 1
        return y[2 * block_id[0] : 2 * block_id[0] + 2]

    y, reads = rng.normal(decay_means(8, rng), 0.4), np.zeros(4, int)
    stack = da.map_blocks(read, chunks=((2,) * 4, (len(T),)), meta=y[:0])
    with dask.config.set(scheduler="synchronous"):
        lazy = fit_many(decay, T, stack, START, shared=["rate"])
        passes = reads[0]
        assert 1 < passes < 12
        assert_array_equal(reads, passes)
        assert "not yet computed" in repr(lazy)
        first = lazy.params[0].compute()
        assert_array_equal(reads - passes, [1, 0, 0, 0])
        (fits,) = dask.compute(lazy)
    assert_array_equal(reads - passes, [2, 1, 1, 1])
    assert_array_equal(fits.params[0], first)
    assert_as_joint(fits, dense_fit(y, ["rate"]))


@pytest.mark.parametrize("shared", [None, ["rate"]])
def test_every_array_may_be_lazy_with_chunks_of_its_own(shared, rng):
    x = T * rng.uniform(0.8, 1.2, (6, 1))
    y = rng.poisson(decay_means(6, rng, x)).astype(float)
    y[2], y[0, 3] = np.nan, np.nan

    def fitted(x, y, low):
        bounds = {"floor": (low, None), "rate": (0, 5)}
        given = {"noise": "poisson", "nan_policy": "omit", "xdata_per_series": True}
        with pytest.warns(OptimizeWarning, match="1 of "):
            return dask.compute(fit_many(decay, x, y, START, bounds=bounds, shared=shared, **given))

    arrays = x.reshape(2, 3, -1), y.reshape(2, 3, -1), np.linspace(0.5, 3, 6).reshape(2, 3)
    with dask.config.set(scheduler="synchronous"):
        (lazy,) = fitted(*map(da.from_array, arrays, [(2, 1, 10), (1, 2, 25), (1, 3)]))
        (eager,) = fitted(*arrays)
    assert 0 < np.isnan(eager.stderr[eager.success]).sum() < 5
    for field in "params", "stderr", "cost", "dof", "success":
        assert_allclose(getattr(lazy, field), getattr(eager, field), rtol=1e-3)


def test_a_stack_larger_than_a_workers_memory_shares_a_slope(tmp_path, monkeypatch):
    chunks, rows, m = 38, 10, 100_000
    x = np.linspace(-1, 1, m)
    slopes = {0: 2.0, 30: 2.01, 37: 1.96}  # The other chunks are NaN: as large, but soon done.

    def made(block_id):
        x, (k, _) = np.linspace(-1, 1, m), block_id
        block = np.full((rows, m), np.nan)
        if k in slopes:
            block[0] = slopes[k] * x + k
        return block

    stack = da.map_blocks(made, chunks=((rows,) * chunks, (m,)), meta=np.empty((0, 0)))
    assert stack.nbytes > MEMORY_LIMIT
    no_way_out = {f"distributed.worker.memory.{key}": False for key in ("target", "spill", "pause")}
    # By default a worker returns each freed array to the system, which makes it many times slower.
    monkeypatch.delenv("MALLOC_TRIM_THRESHOLD_", raising=False)
    untrimmed = {"distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None}
    with (
        dask.config.set(no_way_out | untrimmed),
        LocalCluster(
            n_workers=1,
            threads_per_worker=1,
            memory_limit=MEMORY_LIMIT,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            local_directory=tmp_path,
        ) as cluster,
        Client(cluster) as client,
    ):
        workers = client.run(os.getpid)
        fits = fit_many(lambda x, a, b: a * x + b, x, stack, shared=["a"], vectorized=True)
        index = [rows * k for k in slopes]
        params, stderr, dof = dask.compute(fits.params[index], fits.stderr[index], fits.dof[0])
        assert client.run(os.getpid) == workers
    assert dof == 3 * m - 4
    variance = 3 * np.var(list(slopes.values())) * (x @ x) / dof
    assert_allclose(params, [[1.99, k] for k in slopes], atol=1e-7)
    assert_allclose(stderr, np.sqrt([[variance / (3 * x @ x), variance / m]] * 3), rtol=1e-4)
