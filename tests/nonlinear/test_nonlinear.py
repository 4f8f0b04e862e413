"""Smooth constraints, against closed forms, SLSQP and the same sets stated another way."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import NonlinearConstraint, minimize
from scipy.sparse.linalg import aslinearoperator

import lmsolve as lm
from benchmarks.classics.smooth import PROBLEMS
from benchmarks.suites import nonlinear as suite

TARGET = np.array([1.0, 2.0, 2.0])
NEAREST = TARGET / 3
with_and_without_derivatives = pytest.mark.parametrize("exact", [True, False])


def equal(fun, jac=None):
    return {"type": "eq", "fun": fun, "jac": jac}


def at_least_zero(fun, jac=None):
    return {"type": "ineq", "fun": fun, "jac": jac}


def sphere(exact=True):
    return equal(lambda x: x @ x - 1, (lambda x: 2 * x) if exact else None)


def nearest(constraints, x0=(1, 0, 0), exact=True, target=TARGET, check=None, **arguments):
    def fun(x):
        assert check is None or check(x)
        return x - target

    jac = (lambda x: np.eye(len(x))) if exact else "2-point"
    return lm.solve_constrained(fun, x0, jac, constraints=constraints, **arguments)


def on_sphere(x):
    return abs(x @ x - 1) <= 2e-9


@with_and_without_derivatives
@pytest.mark.parametrize("problem", PROBLEMS, ids=lambda problem: problem.name)
def test_hock_and_schittkowski(problem, exact):
    x0 = np.clip(np.array(problem.x0, float), *problem.bounds)
    found = suite.outcome(suite.ours, suite.Case(problem, x0, exact))
    assert found["right"] or found["other local minima"]
    assert found["calls outside"] == 0


@settings(max_examples=12)
@given(st.integers(0, 1000), st.integers(-2, 3), st.booleans())
def test_the_nearest_unit_vector_from_inside_and_from_far_outside(seed, decade, exact):
    x0, direction = np.random.default_rng(seed).standard_normal((2, 4))
    direction /= np.linalg.norm(direction)
    result = nearest(sphere(exact), x0, exact, 10.0**decade * direction, on_sphere)
    assert result.success
    np.testing.assert_allclose(result.x, direction, atol=1e-4)


@with_and_without_derivatives
@pytest.mark.parametrize("x0", [[0, 0, 0], -NEAREST, [1e8, 3, -1e7], [1e-12, 1e-13, 1]])
def test_awkward_starts(x0, exact):
    result = nearest(sphere(exact), x0, exact, check=on_sphere)
    np.testing.assert_allclose(result.x, NEAREST, atol=1e-5)


def test_the_constraints_curvature_keeps_convergence_fast():
    assert nearest(sphere(), target=1e3 * TARGET).nfev <= 12
    assert nearest(sphere(), target=1e-3 * TARGET).nfev <= 12


def test_a_variable_that_matters_to_the_constraints_alone():
    parabola = equal(lambda x: x[0] + x[1] + x[1] ** 4, lambda x: [1, 1 + 4 * x[1] ** 3])
    A = np.diag([1, 1e-16])
    result = lm.solve_constrained(
        lambda x: A @ x - [5, 0], [-2, 1], lambda x: A, constraints=parabola
    )
    assert result.success
    assert result.nfev <= 60
    assert result.x[1] == pytest.approx(-(0.25 ** (1 / 3)), abs=1e-4)


def test_differences_pass_the_origin_along_a_parabola():
    parabola = equal(lambda x: x[1] - x[0] ** 2)
    result = lm.solve_constrained(lambda x: 1 - x[0], [-1.2, 1], constraints=parabola)
    assert result.nfev <= 20
    np.testing.assert_allclose(result.x, 1)


def test_an_inequality_holds_exactly_where_the_set_has_room():
    ball = at_least_zero(lambda x: 1 - x @ x)
    result = nearest(ball, [3, 0, 0], exact=False, check=lambda x: x @ x <= 1)
    np.testing.assert_allclose(result.x, NEAREST, atol=1e-6)


@with_and_without_derivatives
def test_units_do_not_matter(exact):
    units = np.array([1e-8, 1, 1e8])
    jac = (lambda x: 2e-9 * x / units**2) if exact else None
    constraint = equal(lambda x: 1e-9 * (np.sum((x / units) ** 2) - 1), jac)
    result = lm.solve_constrained(lambda x: x / units - TARGET, units, constraints=constraint)
    np.testing.assert_allclose(result.x / units, NEAREST, atol=1e-5)


@with_and_without_derivatives
@pytest.mark.parametrize(
    "constraints",
    [
        [sphere(False), equal(lambda x: np.linalg.norm(x) - 1)],
        [sphere(False), at_least_zero(lambda x: 1 - np.linalg.norm(x))],
        [at_least_zero(lambda x: x @ x - 1), at_least_zero(lambda x: 1 - x @ x)],
        [equal(lambda x: (x @ x - 1) ** 2, lambda x: 4 * (x @ x - 1) * x)],
    ],
    ids=["twice", "implied inequality", "two inequalities", "no gradient"],
)
def test_dependent_and_vanishing_gradients(constraints, exact):
    result = nearest(
        constraints, [0.6, 0.8, 0], exact, check=lambda x: abs(constraints[0]["fun"](x)) <= 1e-9
    )
    assert result.success
    np.testing.assert_allclose(result.x, NEAREST, atol=1e-4)


@with_and_without_derivatives
def test_the_crossing_of_two_branches_is_not_taken_for_a_minimum(exact):
    result = nearest(equal(lambda x: x[0] * x[1]), [1, 1, 1], exact)
    assert min(np.abs(result.x - best).max() for best in ([0, 2, 2], [1, 0, 2])) < 1e-5


@pytest.mark.parametrize(
    "ball",
    [lm.Ball(), lambda x: [cp.norm(x) <= 1], lm.Oracle(lambda v: v / max(1, np.linalg.norm(v)))],
    ids=["Ball", "cvxpy", "Oracle"],
)
def test_mixed_with_a_curved_set(ball):
    product = at_least_zero(lambda x: x[0] * x[1] - 0.4)
    reference = nearest([at_least_zero(lambda x: 1 - x @ x), product])
    result = nearest([ball, product], check=lambda x: x @ x <= 1 + 1e-15)
    assert result.success
    np.testing.assert_allclose(result.x, reference.x, atol=1e-5)


def test_constraint_functions_are_called_within_the_bounds_with_their_args():
    def room(x, level):
        assert (x >= 0).all()
        return level - np.sqrt(x).sum()

    constraint = {"type": "ineq", "fun": room, "args": (2.0,)}
    result = nearest(constraint, [-1, 4, 0.5], False, bounds=(0, np.inf))
    assert result.success
    assert np.sqrt(result.x).sum() == pytest.approx(2)


@pytest.mark.parametrize("seed", range(10))
def test_a_portfolio_as_written_for_slsqp(seed):
    rng = np.random.default_rng(seed)
    volatility = np.array([0.05, 0.07, 0.12, 0.15, 0.2, 0.25]) * rng.uniform(0.9, 1.1, 6)
    covariance = np.outer(volatility, volatility) * (0.3 + 0.7 * np.eye(6))

    def imbalance(w):
        return w * (covariance @ w) / (w @ covariance @ w) - 1 / 6

    dicts = [equal(lambda w: w.sum() - 1), at_least_zero(lambda w: 0.5 - w[0] - w[1])]
    x0, limits = np.full(6, 1 / 6), {"bounds": [(0, None)] * 6, "constraints": dicts}
    best = minimize(lambda w: np.sum(imbalance(w) ** 2), x0, method="SLSQP", tol=1e-15, **limits)
    np.testing.assert_allclose(lm.solve_constrained(imbalance, x0, **limits).x, best.x, atol=1e-5)


def test_a_linear_dict_is_differenced_at_the_start_alone(rng):
    n, calls = 60, []
    A, b = rng.standard_normal((100, n)), rng.standard_normal(100)
    problem = lambda x: A @ x - b, np.full(n, 1 / n), lambda x: A, (0, np.inf)
    total = equal(lambda x: calls.append(1) or x.sum() - 1)
    result = lm.solve_constrained(*problem, constraints=total)
    linear = lm.solve_constrained(*problem, constraints=lm.Linear(np.ones(n), 1, 1))
    np.testing.assert_allclose(result.x, linear.x, atol=1e-10)
    assert result.nfev <= linear.nfev + 1
    assert len(calls) <= 2 * n + 20


@pytest.mark.parametrize(
    ("k", "size", "storage", "has_jac"),
    [
        (1000, 3.0, sp.csr_array, False),
        (400, 0.3, sp.csr_array, True),
        (80, 0.3, sp.dia_array.toarray, True),
        (80, 30.0, aslinearoperator, True),
    ],
)
def test_many_unit_vectors(k, size, storage, has_jac, rng):
    targets, n = size * rng.standard_normal((k, 3)), 3 * k
    best = (targets / np.linalg.norm(targets, axis=1, keepdims=True)).ravel()

    def jac(x):
        return sp.csr_array((2 * x, np.arange(n), np.arange(0, n + 1, 3)))

    derivative = {"jac": jac} if has_jac else {"finite_diff_jac_sparsity": jac(best)}
    units = NonlinearConstraint(lambda x: np.sum(x.reshape(k, 3) ** 2, axis=1), 1, 1, **derivative)
    x0, eye = best + 0.3 * rng.standard_normal(n), storage(sp.eye_array(n))
    result = lm.solve_constrained(
        lambda x: x - targets.ravel(), x0, lambda x: eye, constraints=units
    )
    assert result.success
    assert result.nfev <= 25
    np.testing.assert_allclose(result.x, best, atol=1e-3)


def test_an_empty_set_is_reported_as_a_local_finding_without_a_call_of_fun():
    with pytest.raises(lm.InfeasibleError, match=r"local.*violation was 1, .*constraints\[1\]"):
        nearest([lm.Box(-5, 5), at_least_zero(lambda x: -1 - x @ x)], check=lambda x: False)


@pytest.mark.parametrize(
    ("constraint", "error", "words"),
    [
        ({"fun": sum}, ValueError, "`type` must be"),
        ({"type": "less", "fun": sum}, ValueError, "`type` must be"),
        ({"type": "eq"}, TypeError, "`fun` must be a function"),
        ({"type": "eq", "fun": sum, "jacobian": sum}, TypeError, "'jacobian' is unknown"),
        ({"type": "eq", "fun": sum, "args": 2}, TypeError, "`args` must be a tuple"),
        (equal(sum, "exact"), TypeError, "`jac` must be"),
        (equal(lambda x: None), ValueError, "returned None"),
        (equal(lambda x: np.nan), ValueError, "NaN or infinity at the start"),
        (equal(lambda x: 1j * x), ValueError, "must be real"),
        (equal(lambda x: x[x > 0]), ValueError, "must not change"),
        (equal(sum, lambda x: np.ones(2)), ValueError, r"must have \(1, 3\)"),
        (equal(sum, lambda x: np.full(3, np.nan)), ValueError, "Jacobian has NaN"),
        (NonlinearConstraint(lambda x: x, [0, 0], 1), ValueError, "3 values but the limits have 2"),
        (NonlinearConstraint(sum, 1, 0), lm.InfeasibleError, "empty"),
    ],
)
def test_a_bad_constraint_is_named_before_fun_is_called(constraint, error, words):
    with pytest.raises(error, match=rf"constraints\[1\].*{words}"):
        nearest([lm.Box(-5, 5), constraint], check=lambda x: False)


@pytest.mark.parametrize(
    "call",
    [
        lambda: lm.project(TARGET, sphere()),
        lambda: lm.Projector([lm.Ball(), NonlinearConstraint(sum, 0, 1)], 3),
        lambda: nearest(sphere(), method="ilmm-ip"),
        lambda: nearest(sphere(), method="ilmm-ep"),
    ],
)
def test_what_needs_a_convex_set_refuses_and_says_why(call):
    with pytest.raises(TypeError, match="need a convex set"):
        call()


@with_and_without_derivatives
def test_a_fit_on_a_circle_has_the_covariance_of_its_angle(exact, rng):
    t = np.linspace(0, 2, 30)
    y = 0.6 * np.cos(t) + 0.8 * np.sin(t) + 0.05 * rng.standard_normal(30)

    def wave(t, a, b):
        assert on_sphere(np.array([a, b]))
        return a * np.cos(t) + b * np.sin(t)

    jac = (lambda t, a, b: np.column_stack([np.cos(t), np.sin(t)])) if exact else None
    found = lm.fit(wave, t, y, [1, 1], constraints=sphere(exact), jac=jac)
    angle = lm.fit(lambda t, phase: np.cos(t - phase), t, y, [1])
    tangent = np.array([-np.sin(angle.params[0]), np.cos(angle.params[0])])
    assert found.dof == 29
    np.testing.assert_allclose(
        found.covariance, angle.covariance * np.outer(tangent, tangent), 1e-4
    )


def test_an_inactive_constraint_leaves_the_covariance_alone(rng):
    t = np.linspace(0, 2, 30)
    problem = lambda t, a, k: a * np.exp(-k * t), t, np.exp(-t) + 0.01 * rng.standard_normal(30)
    held = lm.curve_fit(*problem, constraints=at_least_zero(lambda p: 9 - p @ p))
    np.testing.assert_allclose(held[1], lm.curve_fit(*problem)[1], rtol=1e-4)


@pytest.mark.parametrize("abs_term", [None, "columns"])
def test_the_estimator_constrains_its_coefficients_and_not_its_intercept(abs_term, rng):
    X, coef = rng.standard_normal((40, 6 if abs_term else 3)), NEAREST * [1, -1, 1]
    y = 5 + X @ (np.r_[coef, -np.abs(coef)] if abs_term else coef)
    model = lm.CAVERegressor(sphere(), abs_term=abs_term).fit(X, y + 1e-3 * rng.standard_normal(40))
    assert on_sphere(model.coef_)
    np.testing.assert_allclose([*model.coef_, model.intercept_], [*coef, 5], atol=1e-2)
