"""`CAVERegressor` with many targets, with a Dask array, and with columns chosen by name."""

import tracemalloc

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.optimize import nnls
from sklearn.linear_model import Ridge

from lmsolve import (
    Ball,
    Box,
    CAVERegressor,
    InfeasibleError,
    Linear,
    Monotone,
    NonNegative,
    Simplex,
)
from lmsolve._estimator.target_fits import Problem

pytestmark = pytest.mark.filterwarnings("error")


def cube(rng, pixels, materials=6):
    X = np.abs(np.cumsum(rng.standard_normal((60, materials)), axis=0)) / 10 + 0.1
    shares = rng.dirichlet(np.full(materials, 0.3), pixels)
    return X, X @ shares.T + 0.01 * rng.standard_normal((60, pixels))


@pytest.mark.parametrize(("materials", "likeness"), [(6, 0), (6, 1e4), (30, 0)])
def test_many_targets_against_nnls(materials, likeness, rng, monkeypatch):
    monkeypatch.delattr(Problem, "solve_linear")
    X, Y = cube(rng, 300, materials)
    X[:, 0] += likeness * X[:, 1]
    coef = CAVERegressor(NonNegative(), fit_intercept=False).fit(X, Y).coef_
    assert_allclose(coef, [nnls(X, y)[0] for y in Y.T], atol=1e-8)
    assert coef.min() == 0


@pytest.mark.parametrize(
    "constraints",
    [
        None,
        Simplex(),
        Ball(0.3),
        [Monotone(), Box(0, 0.3)],
        [Simplex(), Linear([1, 1, 0, 0, 0, 0], ub=0.2)],
    ],
    ids=repr,
)
@pytest.mark.parametrize("settings", [{}, {"alpha": 0.1, "fit_intercept": False}], ids=repr)
def test_many_targets_are_as_one_by_one(constraints, settings, rng):
    (X, Y), weights = cube(rng, 200), rng.random(60)
    model = CAVERegressor(constraints, **settings)
    coef, intercept = model.fit(X, Y, weights).coef_, model.intercept_
    for k in range(5):
        model.fit(X, Y[:, k], weights)
        assert_allclose([intercept[k], *coef[k]], [model.intercept_, *model.coef_], atol=1e-8)


def test_many_targets_keep_the_promise_and_survive_twin_columns(rng):
    X, Y = cube(rng, 2000)
    coef = CAVERegressor(Simplex()).fit(X, Y * 10.0 ** rng.integers(-6, 7, 2000)).coef_
    assert coef.min() >= 0
    assert np.abs(coef.sum(axis=1) - 1).max() <= 1e-12
    twins, model = np.column_stack([X, X[:, 0]]), CAVERegressor(Simplex())
    assert_allclose(model.fit(twins, Y[:, :5]).predict(twins), model.fit(X, Y[:, :5]).predict(X))


@pytest.mark.parametrize("other", [Box(ub=0.1), Ball(0.1)], ids=repr)
def test_many_targets_in_an_empty_set(other, rng):
    with pytest.raises(InfeasibleError):
        CAVERegressor([Simplex(), other]).fit(*cube(rng, 5))


@pytest.mark.parametrize("chunks", [(50, 5), (3, 2), ((0, 150, 50), 5)], ids=repr)
@pytest.mark.parametrize("fit_intercept", [True, False])
def test_a_dask_array_against_ridge(chunks, fit_intercept, rng):
    X = rng.standard_normal((200, 5)) + np.linspace(0, 30, 200)[:, None]
    Y, weights = rng.standard_normal((200, 2)), rng.random(200) * (np.arange(200) >= 50)
    lazy = da.from_array(X, chunks)
    for y, given in (Y[:, 0], weights), (da.from_array(Y, 70), da.from_array(weights, 90)):
        model = CAVERegressor(alpha=2.0, fit_intercept=fit_intercept).fit(lazy, y, given)
        peer = Ridge(2.0, fit_intercept=fit_intercept).fit(X, np.asarray(y), weights)
        assert_allclose(model.coef_, peer.coef_, atol=1e-9)
        predicted = model.predict(lazy)
        assert isinstance(predicted, da.Array)
        assert predicted.shape == y.shape
        assert_allclose(predicted.compute(), peer.predict(X), atol=1e-9)


@pytest.mark.parametrize(
    "settings", [{"abs_term": "columns"}, {"loss": "huber"}, {"constraints": Simplex()}], ids=repr
)
def test_a_dask_array_is_as_an_array(settings, rng):
    X, y = rng.standard_normal((90, 4)), rng.standard_normal(90)
    X[:, 3] = np.arange(90) // 30  # Constant within each chunk.
    model = CAVERegressor(**settings)
    expected = model.fit(X, y).predict(X)
    assert_allclose(model.fit(da.from_array(X, (30, 4)), y).predict(X), expected, atol=1e-7)


def test_sparse_chunks_and_a_huge_mean(rng):
    X, y = rng.random((90, 3)).round(1), rng.standard_normal(90)
    coef = CAVERegressor().fit(X, y).coef_
    lazy = da.from_array(X, (30, 3))
    assert_allclose(CAVERegressor().fit(lazy.map_blocks(sp.csr_matrix), y).coef_, coef)
    assert_allclose(CAVERegressor().fit(lazy + 1e9, y).coef_, coef, atol=1e-5)


def test_x_is_read_once_and_never_whole():
    loads = []

    def load(block_id):
        loads.append(block_id)
        return np.random.default_rng(block_id).standard_normal((5000, 20))

    X = da.map_blocks(load, chunks=((5000,) * 40, (20,)), meta=np.empty((0, 0)))
    tracemalloc.start()
    with dask.config.set(scheduler="synchronous"):
        model = CAVERegressor().fit(X, X @ np.arange(20.0))
        model.predict(X)
    most = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert_allclose(model.coef_, np.arange(20), atol=1e-10)
    assert len(loads) == 40
    assert most < X.nbytes / 3


def test_bad_chunks_are_refused(rng):
    X, y = da.from_array(rng.random((20, 2)), 10), np.ones(20)
    with pytest.raises(ValueError, match="NaN"):
        CAVERegressor().fit(X * np.nan, y)
    with pytest.raises(ValueError, match="`y`"):
        CAVERegressor().fit(X, y[1:])
    for weights in da.zeros(20), -da.ones(20):
        with pytest.raises(ValueError, match="`sample_weight`"):
            CAVERegressor().fit(X, y, weights)
    with pytest.raises(ValueError, match="features"):
        CAVERegressor().fit(X, y).predict(X[:, :1])


def test_columns_by_name(rng):
    X = pd.DataFrame(rng.standard_normal((30, 3)), columns=["rain", "sun", "wind"])
    y = X @ [1.0, -2.0, 3.0]
    model = CAVERegressor(Simplex().on(["wind", "sun"]))
    assert_allclose(model.fit(X, y).coef_, CAVERegressor(Simplex().on([2, 1])).fit(X, y).coef_)
    with pytest.raises(ValueError, match="'rain', 'sun', 'wind'"):
        CAVERegressor(Simplex().on(["snow"])).fit(X, y)
    with pytest.raises(ValueError, match="name"):
        model.fit(X.to_numpy(), y)
