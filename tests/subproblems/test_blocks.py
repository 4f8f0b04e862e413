"""Seeded random sets that mix every shape, against cvxpy's own solves."""

import warnings

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

import lmsolve as lm

K = 5
N = K * K


def square(x):
    return cp.reshape(x, (K, K), order="C")


def symmetric(x):
    return (square(x) + square(x).T) / 2


def functions(rng):
    """Convex functions of x, in several spellings, by the shape that they should compile to."""
    A, c, w = rng.standard_normal((8, N)), rng.standard_normal(N), rng.uniform(0.5, 2, N)
    Q = A.T @ A + np.eye(N)
    return {
        "2-norm ball": [
            lambda x: cp.norm(x - c),
            lambda x: 3 * cp.sum_squares(A @ x) + cp.sum(cp.square(x[:4])),
            lambda x: cp.quad_form(x - c, Q),
            lambda x: cp.norm(square(x), "fro") ** 2,
            lambda x: cp.max(cp.norm(square(x), axis=1)),
        ],
        "1-norm ball": [
            lambda x: cp.norm1(x),
            lambda x: w @ cp.abs(x - c),
            lambda x: cp.norm1(cp.diff(x, 2)) / 2,
        ],
        "total-variation ball": [lambda x: cp.tv(x), lambda x: cp.sum(cp.abs(x[1:9] - x[:8]))],
        "sum of norms": [
            lambda x: cp.tv(square(x)),
            lambda x: cp.mixed_norm(square(x), 2, 1),
            lambda x: cp.norm(x[:10]) + 2 * cp.norm(x[7:]) + cp.norm1(x[:3]),
        ],
        "nuclear": [lambda x: cp.normNuc(square(x)), lambda x: cp.norm(square(x)[:, :3], "nuc")],
        "spectral": [lambda x: cp.sigma_max(square(x) - 1), lambda x: cp.norm(square(x)[:2], 2)],
        "semidefinite": [
            lambda x: cp.lambda_max(symmetric(x)),
            lambda x: -cp.lambda_min(symmetric(x)) - x[1],
        ],
        "second-order": [
            lambda x: cp.norm(A @ x) - c @ x,
            lambda x: cp.sum_squares(x) + c @ x,
        ],
        "exponential budget": [lambda x: cp.log_sum_exp(2 * x), lambda x: w @ cp.exp(x) - c @ x],
        "entropy budget": [
            lambda x: -cp.sum(cp.entr(x + 2)),
            lambda x: cp.sum(cp.kl_div(x + 2, w)),
        ],
        "logarithmic budget": [lambda x: -cp.sum(cp.log(2 - x[:9]))],
        "sum of the largest": [
            lambda x: cp.sum_largest(x, 3),
            lambda x: -2 * cp.sum_smallest(x + 5, 2.5),
            lambda x: cp.cvar(A @ x, 0.7),
            lambda x: cp.max(cp.sum_largest(square(x), 2, axis=0)),
        ],
        "exact: box": [lambda x: cp.norm_inf(x - c), lambda x: cp.max(x)],
        "QP": [lambda x: cp.norm_inf(A @ x)],
        "conic": [lambda x: cp.sum(cp.huber(x[:6])), lambda x: cp.pnorm(x[3:8], 3)],
    }


def random_set(seed):
    """Return a few constraints that a random point meets; each fifth set has no interior."""
    rng = np.random.default_rng(seed)
    pool = [function for alike in functions(rng).values() for function in alike]
    chosen = [pool[k] for k in rng.choice(len(pool), rng.integers(1, 4), replace=False)]
    point, rows = rng.standard_normal(N) / 2, rng.standard_normal((rng.integers(4), N))
    levels = [function(cp.Constant(point)).value + 0.1 for function in chosen]

    def constraints(x):
        stated = [f(x) <= level for f, level in zip(chosen, levels, strict=True)]
        stated += [rows @ x == rows @ point] if len(rows) else []
        stated += [x >= point - 1] * (seed % 2)
        return stated + [cp.sum(x) <= point.sum(), cp.sum(x) >= point.sum()] * (seed % 5 == 4)

    return constraints


def worst_violation(constraints, x):
    return max(np.max(each.violation()) for each in constraints(cp.Constant(x)))


def least(objective, constraints):
    x = cp.Variable(N)
    with warnings.catch_warnings(action="ignore"):
        return cp.Problem(cp.Minimize(objective(x)), constraints(x)).solve(cp.CLARABEL)


@pytest.mark.parametrize("shape", functions(np.random.default_rng(0)))
def test_each_spelling_is_recognised_and_projected_on(shape, rng):
    v = 3 * rng.standard_normal(N)
    for function in functions(rng)[shape]:
        level = function(cp.Constant(0.1 * v)).value

        def constraints(x, function=function, level=level):
            return [function(x) <= level]

        projector = lm.Projector(constraints, N)
        found = projector(v, 1e-7)
        assert shape in projector.route
        assert found.certified
        assert worst_violation(constraints, found.x) <= 0
        expected = least(lambda x: cp.sum_squares(x - v), constraints)
        assert np.sum((found.x - v) ** 2) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("seed", range(24))
def test_a_fit_on_a_mixed_set_matches_cvxpy(seed):
    rng, constraints = np.random.default_rng(seed), random_set(seed)
    units = 10.0 ** rng.uniform(-3, 3, N) if seed % 4 == 3 else np.ones(N)
    A = rng.standard_normal((rng.choice([15, 40]), N))
    b = A @ (3 * rng.standard_normal(N)) + rng.standard_normal(len(A))
    jacobian = (np.asarray, sp.csr_array, aslinearoperator)[seed % 3](A / units)

    def fun(z):
        assert worst_violation(constraints, z / units) <= 1e-10
        return A @ (z / units) - b

    result = lm.solve_constrained(
        fun, np.zeros(N), lambda z: jacobian, constraints=lambda z: constraints(z / units)
    )
    expected = least(lambda x: cp.sum_squares(A @ x - b) / 2, constraints)
    assert result.success
    assert result.cost == pytest.approx(expected, rel=1e-6, abs=1e-8)


@pytest.mark.parametrize("seed", range(100, 112))
def test_a_certified_gap_on_a_mixed_set_is_a_true_bound(seed):
    constraints, v = random_set(seed), 2 * np.random.default_rng(seed).standard_normal(N)
    found = lm.Projector(constraints, N)(v, 1e-2)
    worst = -least(
        lambda y: (found.x - v) @ (y - found.x), lambda y: [*constraints(y), cp.abs(y) <= 100]
    )
    assert worst_violation(constraints, found.x) <= 1e-10
    assert found.certified
    assert worst - 1e-5 <= found.gap <= 1e-2
