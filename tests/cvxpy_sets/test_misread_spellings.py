"""A cvxpy constraint means here what it means to cvxpy, however it is spelt."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import lmsolve as lm


def assert_projects_as_cvxpy(point, x, constraints):
    point = np.asarray(point, dtype=float)
    found = lm.project(point.ravel(), constraints)
    cp.Problem(cp.Minimize(cp.sum_squares(x - point)), constraints).solve(cp.CLARABEL)
    assert found == pytest.approx(x.value.ravel(), abs=1e-3)


@pytest.mark.parametrize("corner", [1e-33, 0.0, 1e-32, -1e-33])
def test_a_row_of_rounding_errors_in_a_quadratic_form_counts_as_zero(corner):
    P = np.array([[1.0, 1e-16], [1e-16, corner]])
    nearest = lm.project([3.0, 0.0], lambda x: [cp.quad_form(x, P) <= 1])
    assert nearest == pytest.approx([1, 0], abs=1e-5)


def test_the_pseudoinverse_of_a_covariance_with_a_constant_column_keeps_its_level(rng):
    levels = []
    for _ in range(10):
        data = rng.standard_normal((30, 5)) @ rng.standard_normal((5, 5))
        data[:, 2] = 1.0
        P = np.linalg.pinv(np.cov(data.T))
        nearest = lm.project(np.full(5, 20.0), cp.quad_form(cp.Variable(5), P) <= 1)
        levels.append(nearest @ P @ nearest)
    assert levels == pytest.approx(np.ones(10), abs=1e-5)


@pytest.mark.parametrize(
    "keys",
    [
        np.array([[True, False, True, False], [False, True, False, True]]),
        np.array([[0, 2], [1, 3]]),
    ],
    ids=["mask", "indices"],
)
def test_an_index_array_that_is_refilled_keeps_the_entries_first_chosen(keys):
    x, key, constraints = cp.Variable(4), keys[0].copy(), []
    for group in 0, 1:
        key[:] = keys[group]
        constraints.append(cp.sum(x[key]) <= 1 + group)
    # By hand, since cvxpy 1.9.4 takes two selections by one array to be the same.
    assert lm.project([3, 3, 3, 3], constraints) == pytest.approx([0.5, 1, 0.5, 1])


def test_a_list_of_indices_that_grows_keeps_the_entries_first_chosen():
    x, chosen, constraints = cp.Variable(3), [], []
    for k in range(3):
        chosen.append(k)
        constraints.append(cp.sum(x[chosen]) <= 1 + k)
    assert_projects_as_cvxpy([3, 3, 3], x, constraints)


@pytest.mark.parametrize("pick", [np.asarray, np.flatnonzero], ids=["mask", "indices"])
def test_the_sum_of_an_empty_group_is_zero(pick):
    x, labels = cp.Variable(4), np.array([0, 0, 2, 2])
    assert_projects_as_cvxpy([3, 3, 3, 3], x, [cp.sum(x[pick(labels == k)]) <= 1 for k in range(3)])


# The `.value` of `upper_tri` has another shape than the expression, and broadcasts differently.
LIMITS = {
    "scaled": lambda P: cp.sum(2 * cp.upper_tri(P)),
    "shifted": lambda P: cp.sum(cp.upper_tri(P) + 1),
    "alone": lambda P: cp.sum(cp.upper_tri(P)),
}


@pytest.mark.parametrize("name", LIMITS)
def test_a_limit_from_the_upper_triangle_of_a_parameter(name):
    x, P = cp.Variable(2), cp.Parameter((3, 3), value=np.ones((3, 3)))
    assert_projects_as_cvxpy([20, 20], x, [cp.sum(x) <= LIMITS[name](P)])


@pytest.mark.parametrize("stack", [cp.hstack, cp.vstack])
def test_a_matrix_stacked_from_a_parameter_and_a_sparse_array(stack):
    M = stack([cp.Parameter((2, 2), value=np.ones((2, 2))), sp.eye_array(2).tocsr()])
    x = cp.Variable(M.shape[1])
    assert_projects_as_cvxpy(np.full(x.size, 3), x, [M @ x <= 1])


@pytest.mark.parametrize("form", [sp.csr_array, sp.csc_matrix])
@pytest.mark.parametrize(("divergence", "start"), [(cp.kl_div, 0.0), (cp.rel_entr, 5.0)])
def test_a_divergence_from_a_prior_that_is_stored_as_sparse(divergence, start, form):
    X, prior = cp.Variable((2, 2)), form([[1.0, 2.0], [3.0, 4.0]])
    assert_projects_as_cvxpy(np.full((2, 2), start), X, [cp.sum(divergence(X, prior)) <= 1])


@pytest.mark.parametrize(
    "product",
    [lambda x: cp.multiply(x**0, x), lambda x: cp.multiply(x, x**0)],
    ids=["left", "right"],
)
def test_a_factor_that_holds_a_variable_may_be_a_constant(product):
    x = cp.Variable(2)
    assert_projects_as_cvxpy([3, 0], x, [product(x) <= 1])


@pytest.mark.parametrize(("order", "radius"), [(1, 1.5), ("inf", 0.6)])
def test_two_balls_with_a_fixed_entry(order, radius):
    x = cp.Variable(4)
    constraints = [cp.norm(x) <= 1, cp.norm(x, order) <= radius, x[2] == 0.5]
    assert_projects_as_cvxpy([3, -2, 1, 2], x, constraints)
