"""CAVERegressor reaches the optimum, whatever the data's shape, type and conditioning."""

import itertools
import tracemalloc

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import lsq_linear, nnls
from sklearn.linear_model import LinearRegression, Ridge

import lmsolve as lm
from lmsolve import CAVERegressor

pytestmark = pytest.mark.filterwarnings("error::sklearn.exceptions.ConvergenceWarning")
seeds = st.integers(0, 2**32 - 1)
storages = pytest.mark.parametrize("stored", [np.asarray, sp.csr_array])


def squares(model, X, y):
    return np.sum((model.predict(X) - y) ** 2)


@given(seeds, st.sampled_from([4, 30]), st.booleans(), st.booleans())
def test_matches_ridge(seed, m, fit_intercept, is_sparse):
    rng = np.random.default_rng(seed)
    X, Y, w = rng.normal(2, size=(m, 6)), rng.normal(size=(m, 9)), rng.integers(0, 4, m)
    w[0] = 1
    settings = {"alpha": 0.3, "fit_intercept": fit_intercept}
    ours = CAVERegressor(**settings).fit(sp.coo_matrix(X) if is_sparse else X, Y, w)
    theirs = Ridge(**settings).fit(X, Y, w)
    assert_allclose(ours.coef_, theirs.coef_, atol=1e-8)
    assert_allclose(ours.intercept_, theirs.intercept_, atol=1e-8)
    assert ours.n_iter_.shape == (9,)


@pytest.mark.parametrize("dtype", [np.float32, np.int8, np.uint8, np.int64, bool])
@storages
def test_narrow_types_are_fitted_in_float64(rng, dtype, stored):
    X, y = (rng.integers(0, 3, (300, 4)) * 60).astype(dtype), rng.integers(0, 9, 300)
    expected = LinearRegression().fit(X.astype(float), y)
    assert_allclose(CAVERegressor().fit(stored(X), y).coef_, expected.coef_, rtol=1e-9)


@given(seeds, st.sampled_from([3, 12, 60]), st.booleans(), st.booleans())
def test_units_means_and_repeated_columns_do_not_matter(seed, m, repeats, is_sparse):
    rng = np.random.default_rng(seed)
    X, y = rng.integers(-9, 9, (m, 6)).astype(float), rng.normal(size=m)
    if repeats:
        X[:, 4], X[:, 5] = X[:, 0] + X[:, 1], 1
    moved = (X + rng.choice([0, 1e7], 6)) * rng.choice([2.0**-23, 1, 1e7], 6)
    moved = sp.csr_array(moved) if is_sparse else moved
    for constraints in None, lm.NonNegative():
        peer = LinearRegression(positive=constraints is not None, tol=1e-10).fit(X, y)
        model = CAVERegressor(constraints).fit(moved, y)
        assert squares(model, moved, y) == pytest.approx(squares(peer, X, y), rel=1e-6, abs=1e-9)


@pytest.mark.parametrize("seed", range(4))
def test_a_constraint_may_tie_columns_of_size_1e7_to_small_ones(seed):
    rng = np.random.default_rng(seed)
    X, sizes = rng.normal(size=(40, 8)), np.tile([1e7, 1], 4)
    y = X @ rng.normal(size=8) + rng.normal(size=40)
    model = CAVERegressor(lm.Monotone(), fit_intercept=False).fit(X * sizes, y)
    # Ordered coefficients are the sums of a free first one and of steps >= 0.
    steps = (X * sizes) @ np.tri(8)
    steps = np.linalg.qr(np.column_stack([steps, y]), mode="r")[1:]
    least = nnls(steps[:, 1:-1] / np.linalg.norm(steps[:, 1:-1], axis=0), steps[:, -1])[1] ** 2
    assert squares(model, X * sizes, y) == pytest.approx(least, rel=1e-6)


def test_conditioning_beyond_a_gram_matrix(rng):
    X = np.vander(rng.uniform(size=30_000), 12)[:, :-1]
    coef = rng.uniform(1, 2, 11)
    assert_allclose(CAVERegressor(lm.NonNegative()).fit(X, X @ coef + 1).coef_, coef, rtol=1e-6)


@storages
def test_dummies_that_sum_to_the_intercept_give_group_means(rng, stored):
    groups, y = rng.integers(0, 7, 20_000), rng.normal(size=20_000)
    model = CAVERegressor().fit(stored(np.eye(7)[groups]), y)
    assert_allclose(model.predict(np.eye(7)), np.bincount(groups, y) / np.bincount(groups))
    assert np.abs(model.coef_).max() < 1


def test_synthetic_california(data_dir):
    table = pd.read_csv(data_dir / "california_prop99.csv", sep=";")
    sales = table.pivot(index="Year", columns="State", values="PacksPerCapita").loc[:1988]
    X, y = sales.drop(columns="California"), sales["California"]
    model = CAVERegressor(lm.Simplex(), fit_intercept=False).fit(X, y)
    w = cp.Variable(X.shape[1], nonneg=True)
    cost = cp.sum_squares(X.to_numpy() @ w - y.to_numpy())
    least = cp.Problem(cp.Minimize(cost), [cp.sum(w) == 1]).solve(solver="CLARABEL")
    assert squares(model, X, y) == pytest.approx(least, rel=1e-7)
    assert_allclose(model.coef_, w.value, atol=1e-5)


def peak_bytes(call):
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("kind", ["plain", "fortran", "float32", "collinear"])
def test_tall_data_is_not_copied(rng, kind):
    X = rng.standard_normal((60_000, 50), dtype=np.float32 if kind == "float32" else float)
    X = np.asfortranarray(X) if kind == "fortran" else X
    if kind == "collinear":
        X[:, 9] = X[:, 8]
    y, model = X[:, :2] @ [0.25, 0.75], CAVERegressor(lm.Simplex())
    assert peak_bytes(lambda: model.fit(X, y, np.ones(len(y)))) < X.nbytes / 2
    assert_allclose(model.coef_[:2], [0.25, 0.75])


@pytest.mark.parametrize("loss", ["linear", "huber"])
def test_large_sparse_data_stays_sparse(rng, loss):
    n = 3000
    band = sp.diags_array([2.0, 1.0], offsets=[0, 1], shape=(n, n))
    X = sp.vstack([band, -sp.eye_array(n)], format="csr")
    y, w = X @ rng.normal(size=n) + 4, rng.uniform(1, 2, 2 * n)
    model = CAVERegressor(lm.NonNegative(), alpha=0.1, loss=loss)
    assert peak_bytes(lambda: model.fit(X, y, w)) < 8 * n * n / 4
    residual = model.predict(X) - y
    pull = w * (residual if loss == "linear" else residual.clip(-1, 1))
    assert_allclose(np.minimum(model.coef_, X.T @ pull + 0.1 * model.coef_), 0, atol=1e-4)
    assert abs(pull.mean()) < 1e-6


@storages
def test_weights_multiply_the_loss_and_the_ridge_bypasses_it(rng, stored):
    X, w = rng.normal(size=(80, 4)), rng.uniform(0, 5, 80) * (np.arange(80) > 5)
    y = X @ [3, -2, 1, 4] + 2 + rng.standard_cauchy(80)
    model = CAVERegressor(lm.NonNegative(), alpha=7, loss="huber", f_scale=0.5)
    model.fit(stored(X + 1e7), y, w)
    coef, intercept = cp.Variable(4, nonneg=True), cp.Variable()
    cost = w @ cp.huber(X @ coef + intercept - y, 0.5) + 7 * cp.sum_squares(coef)
    cp.Problem(cp.Minimize(cost)).solve(solver="CLARABEL")
    assert_allclose(model.coef_, coef.value, atol=1e-4)
    assert_allclose(model.predict(X + 1e7), X @ coef.value + intercept.value, atol=1e-3)


@pytest.mark.parametrize("loss", ["soft_l1", "huber", "cauchy", "arctan"])
def test_robust_losses_ignore_gross_outliers(rng, loss):
    X = rng.normal(size=(100, 3))
    y = X @ [1, -2, 3] + 50 + 1e4 * (np.arange(100) < 15)
    model = CAVERegressor(loss=loss, f_scale=0.01).fit(X, y)
    assert_allclose([*model.coef_, model.intercept_], [1, -2, 3, 50], atol=0.01)


def least_over_signs(A, B, y, limit):
    """Return the least sum of squares over ``abs(coef) <= limit``, by trying every orthant."""
    return min(
        2 * lsq_linear(A * signs - B, y, (0, limit), method="bvls", tol=1e-14).cost
        for signs in itertools.product([-1, 1], repeat=A.shape[1])
    )


@given(seeds, st.sampled_from([3, 6, 30]), st.sampled_from([0.5, np.inf]), st.booleans())
def test_columns_finds_the_global_minimum(seed, m, limit, is_sparse):
    rng = np.random.default_rng(seed)
    (A, B), y = rng.normal(size=(2, m, 4)), rng.normal(size=m)
    X = sp.csr_array(np.hstack([A, 2 * B])) if is_sparse else np.hstack([A, 2 * B])
    model = CAVERegressor(lm.Box(-limit, limit), abs_term="columns").fit(X, y)
    least = least_over_signs(A - A.mean(axis=0), 2 * (B - B.mean(axis=0)), y - y.mean(), limit)
    assert squares(model, X, y) == pytest.approx(least, rel=1e-7, abs=1e-14)


def test_many_signs_end_at_a_local_minimum_on_kinks(rng):
    A, B = rng.normal(size=(2, 200, 25))
    y = B @ np.full(25, 0.3) + rng.normal(size=200)
    model = CAVERegressor(abs_term="columns").fit(X := np.hstack([A, B]), y)
    residual, coef = model.predict(X) - y, model.coef_
    assert 0 < np.count_nonzero(coef) < 25
    for side in -1, 1:
        slopes = side * (A - B * np.where(coef == 0, side, np.sign(coef))).T @ residual
        assert slopes.min() > -1e-7


@pytest.mark.parametrize("loss", ["linear", "cauchy"])
@pytest.mark.parametrize("kind", ["free", "ball", "oracle", "signs"])
def test_columns_recovers_exact_data(rng, kind, loss):
    (A, B), coef = rng.normal(size=(2, 80, 14)), rng.normal(size=14)
    constraints = {
        "free": None,
        "ball": lm.Ball(9),
        "oracle": lm.Oracle(lambda v: v.clip(-9, 9)),
        "signs": [lm.NonNegative().on(coef > 0), lm.Box(ub=0).on(coef < 0)],
    }[kind]
    model = CAVERegressor(constraints, abs_term="columns", loss=loss)
    model.fit(np.hstack([A, 5 * B]), A @ coef - 5 * B @ abs(coef) + 7)
    assert_allclose([*model.coef_, model.intercept_], [*coef, 7], atol=1e-7)


@pytest.mark.parametrize("method", ["lm", "ilmm-ip", "ilmm-ep"])
@storages
def test_identity_solves_the_equation(rng, method, stored):
    X, coef = rng.normal(size=(30, 30)) + 15 * np.eye(30), rng.normal(size=(2, 30))
    Y = X @ coef.T - abs(coef.T)
    with pytest.warns(UserWarning, match='abs_term="identity".*abs_term=None'):
        model = CAVERegressor(lm.Box(-9, 9), method=method).fit(stored(X), Y)
    assert model.abs_term_ == "identity"
    assert not model.intercept_.any()
    assert_allclose(model.coef_, coef, atol=1e-9)
    assert_allclose(model.predict(stored(X)), Y, atol=1e-8)
    with pytest.raises(ValueError, match="must have 30 rows"):
        model.predict(X[:1])


def test_identity_with_a_robust_loss_weights_and_constraints(rng):
    X, y, w = rng.normal(size=(3, 3)), 3 * rng.normal(size=3), np.array([0.5, 4, 2])
    model = CAVERegressor(lm.Ball(), abs_term="identity", loss="huber", alpha=0.2).fit(X, y, w)
    coef, signs = cp.Variable(3), cp.Parameter(3)
    sizes = cp.multiply(signs, coef)
    cost = w @ cp.huber(X @ coef - sizes - y) + 0.2 * cp.sum_squares(coef)
    orthant, answers = cp.Problem(cp.Minimize(cost), [sizes >= 0, cp.norm(coef) <= 1]), {}
    for signs.value in map(np.array, itertools.product([-1, 1], repeat=3)):
        least = orthant.solve(solver="CLARABEL")
        answers[least] = coef.value
    assert_allclose(model.coef_, answers[min(answers)], atol=1e-4)
