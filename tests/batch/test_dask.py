"""`fit_many` and `CAVERegressor` on Dask arrays, with local schedulers and on a cluster."""

import os

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
import zarr
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import OptimizeWarning

from lmsolve import CAVERegressor, Simplex, fit_many
from lmsolve._batch.job import Job
from tests.batch.problems import ANGLE, peak, peaks

FIELDS = "params", "stderr", "covariance", "cost", "dof", "status", "success"
MEMORY_LIMIT = 400e6  # Bytes, for each of two workers.


@pytest.mark.parametrize("scheduler", ["synchronous", "threads"])
def test_nothing_runs_until_computed_and_then_each_series_once(scheduler, monkeypatch):
    calls, fitted, fit_block = [], [], Job.fit_block

    def model(x, *params):
        calls.append(1)
        return peak(x, *params)

    y, p0 = peaks(24)
    y, p0 = y.reshape(4, 6, 41), p0.reshape(4, 6, 4)
    eager = fit_many(peak, ANGLE, y, p0, sigma=np.sqrt(y[:, :1]))
    monkeypatch.setattr(
        Job, "fit_block", lambda *given: fitted.append(len(given[1].y)) or fit_block(*given)
    )
    stack = da.from_array(y, (3, 2, 41))
    fits = fit_many(model, ANGLE, stack, p0, sigma=np.sqrt(stack[:, :1]))
    assert "not yet computed" in repr(fits)
    assert not calls
    lazy = [getattr(fits, field) for field in FIELDS]
    computed = dask.compute(*lazy, scheduler=scheduler)
    assert sum(fitted) == 24
    for field, promised, found in zip(FIELDS, lazy, computed, strict=True):
        assert (promised.shape, promised.dtype) == (found.shape, found.dtype)
        if field != "status":
            assert_allclose(found, getattr(eager, field), rtol=1e-4)


def test_frames_as_chunks_and_lazy_starts_from_xarray():
    y, p0 = peaks(6)
    y[4] = np.nan
    stack = xr.DataArray(y.T, dims=["angle", "pixel"]).chunk(angle=10).transpose(..., "angle")
    start = {"height": stack.max("angle", skipna=False), "centre": p0[:, 1], "width": 5}
    with pytest.warns(OptimizeWarning, match="1 of 6"):
        (fits,) = dask.compute(fit_many(peak, ANGLE, stack, start), scheduler="synchronous")
    assert_array_equal(fits.success, np.arange(6) != 4)
    assert_allclose(fits.params[:4], fit_many(peak, ANGLE, y[:4], p0[:4]).params, rtol=1e-4)


def test_odd_shapes_and_mistakes():
    y, p0 = peaks(2)
    assert fit_many(peak, ANGLE, da.from_array(y[0]), p0[0]).params.compute().shape == (4,)
    assert fit_many(peak, ANGLE, da.zeros((0, 41)), p0[0]).params.compute().shape == (0, 4)
    masked = da.ma.masked_greater(da.from_array(y, (1, 41)), 500)
    assert_array_equal(fit_many(peak, ANGLE, masked, p0).dof.compute(), 37 - (y > 500).sum(axis=1))
    with pytest.raises(ValueError, match="`loss`"):
        fit_many(peak, ANGLE, da.from_array(y), loss="square")
    with pytest.raises(ValueError, match="compute_chunk_sizes"):
        fit_many(peak, ANGLE, (stack := da.from_array(y))[stack[:, 0] > 0])
    with pytest.warns(UserWarning, match="`n_jobs`"):
        fit_many(peak, ANGLE, da.from_array(y), n_jobs=2)


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    with (
        LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            memory_limit=MEMORY_LIMIT,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            local_directory=tmp_path_factory.mktemp("workers"),
        ) as cluster,
        Client(cluster, set_as_default=False) as connected,
    ):
        yield connected


def test_a_stack_larger_than_the_workers_memory_goes_from_zarr_to_zarr(client, tmp_path):
    shape, levels = (52, 100, 10_000), np.ones((52, 100))
    stack = zarr.create_array(
        tmp_path / "stack", shape=shape, chunks=(1, *shape[1:]), dtype=float, fill_value=1.0
    )
    for row in 2, 30, 51:  # The others are never written, and so take room only in memory.
        stack[row] = levels[row] = row
    assert stack.nbytes > MEMORY_LIMIT
    workers = client.run(os.getpid)
    fits = fit_many(lambda _, level: level, None, da.from_zarr(stack), vectorized=True)
    client.compute(fits.params.to_zarr(tmp_path / "params", compute=False)).result()
    assert_allclose(zarr.open_array(tmp_path / "params")[..., 0], levels)
    assert client.run(os.getpid) == workers


def test_a_worker_is_lost_midway(client, tmp_path):
    def model(x, height, centre, width, floor):
        if np.any(width == 5.125) and not (tmp_path / "lost").exists():
            (tmp_path / "lost").write_text(str(os.getpid()))
            os._exit(1)
        return peak(x, height, centre, width, floor)

    y, p0 = peaks(80)
    p0[45, 2] = 5.125
    fits = fit_many(model, ANGLE, da.from_array(y, (10, 41)), p0)
    params, success = client.gather(client.compute([fits.params, fits.success]))
    assert int((tmp_path / "lost").read_text()) != os.getpid()
    assert success.all()
    assert_allclose(params, fit_many(peak, ANGLE, y, p0).params, rtol=1e-6)


def test_the_estimator_on_the_cluster(client, rng):
    X = rng.standard_normal((2000, 4))
    y = X @ [0.5, 0.6, 0.1, -0.2] + rng.standard_normal(2000)
    with dask.config.set(scheduler=client):
        model = CAVERegressor(Simplex()).fit(da.from_array(X, (100, 4)), y)
    assert_allclose(model.coef_, CAVERegressor(Simplex()).fit(X, y).coef_, atol=1e-9)
