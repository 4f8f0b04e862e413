"""What a user may write in cvxpy, and the errors for what they may not."""

import cvxpy as cp
import numpy as np
import pytest

from lmsolve import PSD, Ball, Convex, InfeasibleError, Projector, Simplex, project

V = np.array([2.0, -1.0, 0.5, 1.5])


def test_a_function_bare_constraints_and_auxiliaries_state_one_set():
    x, t = cp.Variable(4), cp.Variable(4)
    for stated in (
        lambda x: [cp.norm1(x) <= 1],
        cp.norm1(x) <= 1,
        Convex([-t <= x, x <= t, cp.sum(t) <= 1], variable=x),
    ):
        np.testing.assert_allclose(project(V, stated), [0.75, 0, 0, 0.25], atol=1e-12)


def test_auxiliaries_tied_by_equalities_state_a_convex_hull():
    x, weights = cp.Variable(4), cp.Variable(4, nonneg=True)
    hull = Convex([x == 2 * np.eye(4)[::-1] @ weights, cp.sum(weights) == 1], variable=x)
    np.testing.assert_allclose(project(V, hull), project(V, Simplex(2)), atol=1e-12)


def test_a_matrix_variable_is_flattened_by_rows():
    X = cp.Variable((2, 2))
    np.testing.assert_allclose(project(V, cp.norm(X[0]) <= 0.5)[2:], V[2:], atol=1e-12)


def test_attributes_are_part_of_the_set():
    X, x = cp.Variable((2, 2), PSD=True), cp.Variable(4, bounds=[0, 0.6])
    np.testing.assert_allclose(project(V, cp.trace(X) == 1), project(V, PSD(1)), atol=1e-12)
    assert project(V, cp.norm(x) <= 1).tolist() == pytest.approx([0.6, 0, 0.5, 0.6], abs=1e-12)


def test_cvxpy_mixes_with_our_own_sets():
    mixed = project(V, [Simplex(), Ball(0.7), lambda x: [cp.exp(x[0]) <= 1.5]])
    alone = project(V, lambda x: [x >= 0, cp.sum(x) == 1, cp.norm(x) <= 0.7, x[0] <= np.log(1.5)])
    np.testing.assert_allclose(mixed, alone, atol=1e-11)


def test_parameters_are_read_at_each_compile_and_values_are_left_alone():
    x, radius = cp.Variable(4), cp.Parameter(nonneg=True, value=1.0)
    x.value, constraint = np.full(4, 7.0), cp.norm(x) <= radius
    first = Projector(constraint, 4)
    radius.value = 2.0
    assert np.linalg.norm(first(V).x) == pytest.approx(1.0)
    assert np.linalg.norm(project(V, constraint)) == pytest.approx(2.0)
    assert x.value.tolist() == [7.0] * 4
    assert constraint.dual_value is None


@pytest.mark.parametrize(
    ("constraints", "route"),
    [
        (lambda x: [cp.abs(x) <= 1], "exact: box"),
        (
            lambda x: [cp.reshape(x, (2, 2), order="C") >> 0, x[1] == x[2], x[0] + x[3] == 1],
            "exact: semidefinite",
        ),
        (lambda x: [x >= 0, cp.sum(x) == 1], "exact: simplex"),
        (lambda x: [cp.sum(cp.entr(x)) >= 1], "exact: entropy budget"),
        (lambda x: [cp.sum(cp.logistic(x)) <= 1], "conic: cvxpy form with exponential cones"),
    ],
)
def test_the_route_is_the_fastest_that_fits(constraints, route):
    assert Projector(constraints, 4).route.startswith(route)


@pytest.mark.parametrize(
    ("constraints", "error", "words"),
    [
        (lambda: cp.norm(cp.Variable(4)) >= 1, ValueError, "not convex"),
        (lambda: cp.Variable(4, integer=True, name="k") >= 0, ValueError, "`k` is integer"),
        (lambda: cp.Variable(4, boolean=True) >= 0, ValueError, "is boolean"),
        (lambda: cp.FiniteSet(cp.Variable(4), [0, 1]), ValueError, "integer"),
        (lambda: cp.Variable(4) <= cp.Variable(4), ValueError, "ambiguous.*variable="),
        (lambda: cp.Variable(3) >= 0, ValueError, "size 3.*4 variables"),
        (lambda: cp.Variable(4) >= cp.Parameter(name="p"), ValueError, "`p` has no value"),
        (lambda: lambda x: [cp.norm(x)], TypeError, "Expected a cvxpy constraint"),
    ],
)
def test_a_faulty_set_gets_a_clear_error(constraints, error, words):
    with pytest.raises(error, match=words):
        project(V, constraints())


@pytest.mark.parametrize(
    "constraints",
    [
        lambda x: [cp.norm(x) <= 1, x >= 1],
        lambda x: [cp.norm(x) <= -1],
        lambda x: [cp.norm(x) <= 1, x[0] >= 1 + 1e-9],
        lambda x: [cp.norm(x) <= 1e-9, x[0] >= 2e-9],
        lambda x: [cp.norm(x - 1e8) <= 1, cp.norm(x - 1e8 - 2) <= 1],
        lambda x: [cp.sum(x) == 1, cp.sum(x) == 1 + 1e-9, cp.norm(x) <= 5],
        lambda x: [cp.sum(cp.entr(x)) >= 2],
        lambda x: [cp.exp(x[0]) <= 0],
    ],
)
def test_an_empty_set_is_an_error(constraints):
    with pytest.raises(InfeasibleError):
        project(V, constraints)
