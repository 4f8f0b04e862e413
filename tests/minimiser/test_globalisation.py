"""The default method where Gauss-Newton alone fails: kinks, saddles, plateaus, large residuals."""

import math

import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import least_squares, minimize

import lmsolve as lm
from lmsolve._minimiser.trial_steps import gain_ratio

TIMES = np.linspace(0, 5, 40)
SETS = {
    "free": (None, lambda x: []),
    "simplex": (lm.Simplex(), lambda x: [x >= 0, cp.sum(x) == 1]),
    "ball": (lm.Ball(0.5), lambda x: [cp.norm(x) <= 0.5]),
}


@pytest.mark.parametrize(
    ("trial_cost", "predicted", "ratio"),
    [(1.0, 4.0, 0.5), (math.inf, 1.0, -math.inf), (4.0, -1.0, -math.inf), (1.0, 0.0, -math.inf)],
)
def test_gain_ratio_refuses_unusable_trials(trial_cost, predicted, ratio):
    assert gain_ratio(3.0, trial_cost, predicted) == ratio


@pytest.mark.parametrize("name", SETS)
@pytest.mark.parametrize("has_jac", [True, False])
@pytest.mark.parametrize("seed", range(3))
def test_minima_on_several_kinks(name, has_jac, seed):
    rng = np.random.default_rng(seed)
    A, b, centre = rng.standard_normal((5, 4)), rng.standard_normal(5) / 5, rng.standard_normal(4)
    b += A @ np.full(4, 0.25)  # So that the kinks cross each set.
    (declared, stated), x = SETS[name], cp.Variable(4)
    cost = cp.sum(cp.square(cp.abs(A @ x - b) + 1)) + cp.sum_squares(0.3 * (x - centre))
    best = cp.Problem(cp.Minimize(cost / 2), stated(x)).solve(cp.CLARABEL)
    assert np.abs(A @ x.value - b).min() < 1e-6

    def jac(x):
        return np.vstack([np.sign(A @ x - b)[:, None] * A, 0.3 * np.eye(4)])

    result = lm.solve_constrained(
        lambda x: np.append(np.abs(A @ x - b) + 1, 0.3 * (x - centre)),
        np.ones(4),
        jac if has_jac else "2-point",
        constraints=declared,
    )
    assert result.success
    assert result.cost == pytest.approx(best, rel=1e-6)


@pytest.mark.parametrize("jac", ["2-point", lambda x: np.sign(x)[None]])
def test_a_start_on_a_kink_that_is_a_maximum(jac):
    assert abs(lm.solve_constrained(lambda x: abs(x) - 1, 0.0, jac).x[0]) == pytest.approx(1)


@pytest.mark.parametrize("seed", range(3))
def test_a_root_beyond_many_kinks_takes_few_evaluations(seed):
    rng, n = np.random.default_rng(seed), 150
    left, right = (np.linalg.qr(rng.standard_normal((n, n)))[0] for _ in range(2))
    A, root = (left * np.linspace(1.001, 1.1, n)) @ right, rng.standard_normal(n)
    result = lm.solve_constrained(
        lambda x: A @ (x - root) - np.abs(x) + np.abs(root),
        np.zeros(n),
        lambda x: A - np.diag(np.sign(x)),
        fatol=1e-11,
    )
    np.testing.assert_allclose(result.x, root, atol=1e-7)
    assert result.nfev < n / 2


def test_a_saddle_where_the_jacobian_vanishes():
    result = lm.solve_constrained(lambda p: (p[0] * p[1] + 2) * TIMES, [0.0, 0.0])
    assert result.x.prod() == pytest.approx(-2)


def test_a_saddle_between_two_terms_that_start_alike():
    def model(p):
        return p[0] * np.exp(-p[1] * TIMES) + p[2] * np.exp(-p[3] * TIMES)

    result = lm.solve_constrained(lambda p: model(p) - model([1, 0.3, 2, 3]), np.ones(4), "cs")
    np.testing.assert_allclose(np.sort(result.x[1::2]), [0.3, 3], rtol=1e-6)


@pytest.mark.filterwarnings("ignore:overflow")
def test_a_start_on_a_plateau():
    readings = 2 * np.exp(-0.7 * TIMES)
    result = lm.solve_constrained(lambda p: p[0] * np.exp(-p[1] * TIMES) - readings, [1.0, 1e5])
    np.testing.assert_allclose(result.x, [2, 0.7])


@pytest.mark.parametrize("jac", ["2-point", "cs"])
def test_a_tiny_amplitude_does_not_fling_the_other_parameters_away(jac):
    def model(p):
        return p[0] * np.exp(-(((TIMES - p[1]) / p[2]) ** 2))

    result = lm.solve_constrained(lambda p: model(p) - model([2, 2.5, 1]), [1e-13, 2, 1.3], jac)
    np.testing.assert_allclose(np.abs(result.x), [2, 2.5, 1])


def test_large_residuals_take_far_fewer_steps_than_gauss_newton():
    t = np.arange(1, 21) / 5

    def brown_dennis(x):
        return (x[0] + t * x[1] - np.exp(t)) ** 2 + (x[2] + x[3] * np.sin(t) - np.cos(t)) ** 2

    start = [25.0, 5, -5, -1]
    result = lm.solve_constrained(brown_dennis, start, "cs")
    assert result.success
    assert 2 * result.cost == pytest.approx(85822.2, rel=1e-6)  # Moré, Garbow and Hillstrom.
    assert result.njev < least_squares(brown_dennis, start, method="lm").nfev / 4


def test_a_singular_root_at_zero_ends_promptly():
    def powell(x):
        return [x[0] + 10 * x[1], x[2] - x[3], (x[1] - 2 * x[2]) ** 2, (x[0] - x[3]) ** 2]

    result = lm.solve_constrained(powell, [3.0, -1, 0, 1])
    assert result.success
    assert result.nfev < 100
    np.testing.assert_allclose(result.x, 0, atol=1e-7)


def test_a_loss_that_is_nearly_the_one_norm(rng):
    A = rng.standard_normal((60, 6))
    b, x = A @ rng.standard_normal(6) + rng.standard_t(2, 60), cp.Variable(6)
    cp.Problem(cp.Minimize(cp.norm1(A @ x - b))).solve(cp.CLARABEL)
    result = lm.solve_constrained(
        lambda x: A @ x - b, np.ones(6), lambda x: A, loss="soft_l1", f_scale=1e-6
    )
    assert result.success
    assert result.nfev < 150
    np.testing.assert_allclose(result.x, x.value, atol=1e-4)


def test_a_bounded_loss_whose_weights_span_twenty_orders():
    rng = np.random.default_rng(2)
    A = rng.standard_normal((9, 9))
    b = A @ rng.standard_normal(9) + rng.standard_t(2, 9)
    result = lm.solve_constrained(
        lambda x: A @ x - b, np.ones(9), lambda x: A, (-0.5, 1), loss="arctan", f_scale=1e-5
    )
    polished = minimize(
        lambda x: np.arctan((1e5 * (A @ x - b)) ** 2).sum(), result.x, bounds=[(-0.5, 1)] * 9
    )
    assert result.success
    assert 2e10 * result.cost <= polished.fun * (1 + 1e-6)


def test_a_jacobian_whose_squares_overflow_ends_the_run():
    result = lm.solve_constrained(lambda x: x - 1, [3.0, 2], lambda x: np.diag([1e281, 1]))
    assert result.status == lm.Status.FAILED
