"""`fit_many(shared=...)`, against one dense joint fit."""

import tracemalloc

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import NonlinearConstraint, OptimizeWarning

from lmsolve import Ball, Convex, InfeasibleError, Linear, Status, fit, fit_many
from tests.batch.joint import NAMES, START, assert_as_joint, decay_means, dense_fit
from tests.fitting.models import T, decay, decay_slopes, line, watched

_RANDOM = np.random.default_rng(5)
MEANS = decay_means(6, _RANDOM)
Y, COUNTS = _RANDOM.normal(MEANS, 0.4), _RANDOM.poisson(MEANS)
SIGMA = _RANDOM.uniform(0.2, 0.6, Y.shape)
FREE = np.nan


@pytest.mark.parametrize("shared", [["rate"], ["floor", "rate"], ["height"], list(NAMES)])
@pytest.mark.parametrize(
    "route", [{}, {"vectorized": False}, {"jac": decay_slopes}], ids=["columns", "numbers", "jac"]
)
def test_the_answer_and_its_errors_are_the_joint_fits(shared, route):
    fits = fit_many(decay, T, Y, START, shared=shared, **route)
    assert_as_joint(fits, dense_fit(Y, shared))
    assert not np.ptp(fits.params[:, np.isin(NAMES, shared)], axis=0).any()


@pytest.mark.parametrize("is_absolute", [False, True])
def test_sigma_weighs_the_series_against_each_other(is_absolute):
    fits = fit_many(decay, T, Y, START, sigma=SIGMA, absolute_sigma=is_absolute, shared=["rate"])
    assert_as_joint(fits, dense_fit(Y, ["rate"], sigma=SIGMA, absolute=is_absolute))


@pytest.mark.parametrize("shared", [["rate"], ["rate", "floor"]])
def test_counts_share_by_their_joint_likelihood(shared):
    fits = fit_many(decay, T, COUNTS, START, noise="poisson", shared=shared)
    assert (COUNTS == 0).any()
    assert_as_joint(fits, dense_fit(COUNTS, shared, is_counts=True))


@settings(max_examples=12)
@given(st.integers(0, 999), st.integers(1, 9), st.integers(3, 12), st.sampled_from([1e-7, 1, 1e7]))
def test_a_common_slope_is_that_of_the_analysis_of_covariance(seed, count, m, unit):
    x, y = np.random.default_rng(seed).standard_normal((2, count, m))
    y = unit * (y + x)
    fits = fit_many(line, x, y, [unit, unit], shared=["slope"], xdata_per_series=True)
    dx, dy = (each - each.mean(axis=1, keepdims=True) for each in (x, y))
    slope, dof = np.sum(dx * dy) / np.sum(dx**2), count * (m - 1) - 1
    error = np.sqrt(np.sum((dy - slope * dx) ** 2) / dof / np.sum(dx**2))
    assert_allclose(fits.params[:, 0], slope, atol=1e-3 * error)
    assert_allclose(fits.stderr[:, 0], error, rtol=1e-4)
    assert (fits.dof == dof).all()


def test_the_shapes_stay_and_nothing_shared_is_the_plain_call():
    plain, empty = (fit_many(decay, T, Y.reshape(2, 3, -1), START, shared=s) for s in (None, []))
    assert_array_equal(empty.params, plain.params)
    fits = fit_many(decay, T, Y.reshape(2, 3, -1), {"rate": [[1], [2]]}, shared=["rate"])
    for field in "params", "stderr", "covariance", "cost", "dof", "status", "success":
        assert getattr(fits, field).shape == getattr(plain, field).shape
    assert_allclose(fits.params.reshape(6, 3), dense_fit(Y, ["rate"]).params, rtol=1e-4)
    assert "6 of 6 succeeded" in repr(fits)
    assert fit_many(decay, T, Y[:0], START, shared=["rate"]).params.shape == (0, 3)
    alone = fit_many(decay, T, Y[0], START, shared=["rate"])
    assert_allclose(alone.covariance, plain.covariance[0, 0], rtol=1e-3)


def test_series_too_short_to_stand_alone_are_fitted_together():
    x = np.array([[0, 0.5], [0, 1], [0.2, 2], [0, 3], [0.4, 4], [0.1, 1.5]])
    y = np.random.default_rng(0).normal(decay_means(6, np.random.default_rng(1), x), 0.1)
    fits = fit_many(decay, x, y, START, shared=["rate", "floor"], xdata_per_series=True)
    assert_as_joint(fits, dense_fit(y, ["rate", "floor"], x))


@pytest.mark.parametrize(
    "limit",
    [
        {"bounds": {"rate": (None, 0.8)}},
        {"bounds": {"rate": (0, np.linspace(0.8, 2, 6))}},
        {"bounds": {"rate": (0.8, 0.8)}},
        {"constraints": Ball(0.3, 0.5).on(["rate"])},
        {"constraints": Convex(lambda p: [cp.square(p[1]) <= 0.64])},
        {"constraints": NonlinearConstraint(lambda p: p[1] ** 3, -np.inf, 0.8**3)},
    ],
    ids=["bound", "tightest bound", "fixed", "ball", "cvxpy", "nonlinear"],
)
def test_a_shared_parameter_is_held_by_its_limit(limit):
    model, calls = watched(decay)
    fits = fit_many(model, T, Y, [15, 0.5, 1], shared=["rate"], **limit)
    assert_as_joint(fits, dense_fit(Y, ["rate"], held=[FREE, 0.8, FREE]))
    assert np.max(calls, axis=0)[1] <= 0.8 + 1e-7


@pytest.mark.parametrize("is_own", [False, True], ids=["one box", "a box each"])
def test_own_parameters_on_their_bounds_leave_the_joint_fit(is_own):
    low, (model, calls) = np.linspace(1.5, 2.5, 6) if is_own else 2.0, watched(decay)
    fits = fit_many(model, T, Y, START, bounds={"floor": (low, None)}, shared=["rate"])
    is_held = fits.params[:, 2] == low
    held = np.where(is_held[:, None] & [False, False, True], fits.params, FREE)
    assert 0 < is_held.sum() < 6
    assert_as_joint(fits, dense_fit(Y, ["rate"], held=held))
    assert ((decay(T, *fits.params.T[..., None]) - Y).sum(axis=1)[is_held] > 0).all()
    assert np.min(calls, axis=0)[2] >= np.min(low)


@pytest.mark.parametrize(
    ("make", "shared"),
    [
        (lambda a, b: Linear([[1, 1]], ub=20).on([a, b]), "rate"),
        (lambda a, b: Linear([[1, 1]], 20, 20).on([a, b]), "rate"),
        (lambda a, b: Ball(18).on([a, b]), "rate"),
        (lambda a, b: Convex(lambda p: [p[0] + cp.square(p[1]) <= 22]).on([a, b]), "rate"),
        (lambda a, b: Ball(15).on([a, b]), "height floor"),
        (lambda a, b: Linear([[1, 1]], 20, 20).on([a, b]), "height floor"),
    ],
    ids=["halfspace", "equality", "ball", "cvxpy", "shared ball", "shared equality"],
)
def test_a_set_on_one_kind_of_parameter_gives_the_constrained_joint_fit(make, shared):
    y, shared = Y[:3], shared.split()
    labels = np.where(np.isin(NAMES, shared), 0, np.arange(3)[:, None]) * 3 + np.arange(3)
    unknowns, where = np.unique(labels, return_inverse=True)
    whole = fit(
        lambda t, *z: decay(t, *np.take(z, where).T[..., None]).ravel(),
        T,
        y.ravel(),
        np.take(START, unknowns % 3),
        constraints=[make(*pair) for pair in np.unique(where[:, [0, 2]], axis=0).tolist()],
    )
    fits = fit_many(decay, T, y, START, constraints=make("height", "floor"), shared=shared)
    assert whole.dof > y.size - len(unknowns)
    assert (fits.dof == whole.dof).all()
    assert_allclose(fits.params, whole.params[where], rtol=1e-3)
    expected = whole.covariance[where[..., None], where[:, None]]
    assert_allclose(fits.covariance, expected, rtol=5e-3, atol=1e-7)


def test_a_robust_loss_gives_the_robust_joint_answer():
    y = Y.copy()
    y[[0, 2, 5], [3, 10, 1]] += 15
    fits = fit_many(decay, T, y, START, loss="soft_l1", f_scale=0.6, shared=["rate"])
    assert_allclose(fits.params, dense_fit(y, ["rate"], loss="soft_l1", f_scale=0.6).params, 1e-3)
    misfits = (decay(T, *fits.params.T[..., None]) - y) / 0.6
    assert_allclose(fits.cost, 0.36 * (np.hypot(1, misfits) - 1).sum(axis=1))
    assert_allclose(fits.stderr, np.sqrt(dense_fit(Y, ["rate"]).covariance.diagonal(0, 1, 2)), 0.4)


@pytest.mark.parametrize("form", ["masked", "omitted"])
def test_missing_points_are_left_out_of_the_joint_fit(form, rng):
    y = np.where(rng.random(Y.shape) < 0.2, np.nan, Y)
    given, policy = (np.ma.masked_invalid(y), None) if form == "masked" else (y, "omit")
    fits = fit_many(decay, T, given, START, nan_policy=policy, shared=["rate"])
    assert_as_joint(fits, dense_fit(y, ["rate"]))


@pytest.mark.parametrize("shared", [["rate"], list(NAMES)], ids=["one", "all"])
@pytest.mark.parametrize("fault", ["NaN", "infinity", "all masked", "NaN in x", "no error"])
def test_a_series_that_cannot_be_fitted_fails_alone(fault, shared):
    x, y, sigma = np.tile(T, (6, 1)), np.ma.array(Y.copy()), np.ones(Y.shape)
    spoilt, where, value = {
        "NaN": (y, 4, np.nan),
        "infinity": (y, 4, np.inf),
        "all masked": (y, slice(None), np.ma.masked),
        "NaN in x": (x, 4, np.nan),
        "no error": (sigma, 4, 0.0),
    }[fault]
    spoilt[0, where] = value
    with pytest.warns(OptimizeWarning, match="1 of 6") as caught:
        fits = fit_many(decay, x, y, START, sigma=sigma, shared=shared, xdata_per_series=True)
    assert len(caught) == 1
    assert fits.status[0] == Status.FAILED
    assert np.isnan([*fits.params[0], *fits.stderr[0], fits.cost[0]]).all()
    assert_as_joint(fits, dense_fit(Y[1:], shared), slice(1, None))


def test_nothing_to_fit_fails_every_series():
    with pytest.warns(OptimizeWarning, match="6 of 6"):
        fits = fit_many(decay, T, Y * np.nan, START, shared=["rate"])
    assert np.isnan(fits.params).all()
    with pytest.raises(ValueError, match=r"(?i)nan"):
        fit_many(decay, T, Y * np.nan, START, shared=["rate"], nan_policy="raise")


def test_a_shared_parameter_that_the_own_ones_can_mimic_is_unidentified():
    fits = fit_many(lambda t, slope, own, common: slope * t + own + common, T, Y, shared=["common"])
    assert_array_equal(np.isinf(fits.stderr), [[False, True, True]] * 6)
    assert_allclose(fits.params[:, 0], np.polyfit(T, Y.T, 1)[0], rtol=1e-5)
    assert (fits.dof == Y.size - 12).all()


def test_complex_series_share_a_frequency(rng):
    def tone(t, height, frequency):
        return height * np.exp(1j * frequency * t)

    y = tone(T, np.array([[1], [2], [3]]), 2.0) + rng.normal(0, 0.1, (3, len(T), 2)) @ [1, 1j]
    fits = fit_many(tone, T, y, [1, 1.9], shared=["frequency"])
    whole = fit(lambda t, w, *h: tone(t, np.c_[list(h)], w).ravel(), T, y.ravel(), [2, 1, 2, 3])
    assert_allclose(fits.stderr[:, 1], whole.stderr[0], rtol=1e-4)
    assert_allclose(fits.params[:, 0], whole.params[1:], rtol=1e-5)


@pytest.mark.parametrize(
    "constraints",
    [
        Linear([[1, 1, 0]], ub=100),
        Ball(100),
        Convex(lambda p: [cp.square(p[1]) <= p[0]]),
        NonlinearConstraint(lambda p: p[0] * p[1], 0, 100),
    ],
    ids=["row", "ball", "cvxpy", "nonlinear"],
)
def test_a_set_that_mixes_shared_and_own_parameters_is_refused(constraints):
    with pytest.raises(ValueError, match="tie the shared parameter 'rate' to 'height'"):
        fit_many(decay, T, Y, START, constraints=constraints, shared=["rate"])


@pytest.mark.parametrize(
    ("arguments", "error", "reason"),
    [
        ({"shared": ["tau"]}, ValueError, "tau.*height.*rate.*floor"),
        ({"shared": True}, TypeError, "`shared`.*names"),
        ({"sigma_x": 0.1}, TypeError, "`sigma_x`"),
        ({"bounds": {"rate": (np.arange(6), np.arange(6) + 1)}}, InfeasibleError, "rate"),
    ],
)
def test_refusals_give_their_reason(arguments, error, reason):
    with pytest.raises(error, match=reason):
        fit_many(decay, T, Y, START, **{"shared": ["rate"]} | arguments)


def test_work_and_memory_are_linear_in_the_series(rng):
    def model(t, height, rate, floor):
        work[-1] += np.size(height)
        return decay(t, height, rate, floor)

    work, peaks = [], []
    for count in 600, 6000:
        y = rng.normal(decay_means(count, rng), 0.4)
        work.append(0)
        tracemalloc.start()
        try:
            fits = fit_many(model, T, y, START, shared=["rate"])
            peaks.append(tracemalloc.get_traced_memory()[1])
        finally:
            tracemalloc.stop()
        assert fits.success.all()
        assert abs(fits.params[0, 1] - 1) < 4 * fits.stderr[0, 1]
    assert work[1] < 15 * work[0]
    assert peaks[1] < 15 * peaks[0]
