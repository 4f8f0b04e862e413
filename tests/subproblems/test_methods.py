"""Each method alone on the programs that it takes, and the hand-over between them."""

import math

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import lsq_linear, nnls
from scipy.sparse.linalg import aslinearoperator

import lmsolve as lm
from lmsolve._errors import BackendError
from lmsolve._subproblems import portfolio
from lmsolve._subproblems.lbfgs_matrix import InverseHessian
from lmsolve._subproblems.subproblem_solver import SubproblemSolver

N = 40
ROWS = sp.random_array((15, N), density=0.2, rng=np.random.default_rng(1), format="csr")
SETS = {
    "free": (None, lambda x: []),
    "box": (lm.Box(0, 0.4), lambda x: [x >= 0, x <= 0.4]),
    "simplex": (lm.Simplex(2), lambda x: [x >= 0, cp.sum(x) == 2]),
    "capped simplices": (
        [lm.Simplex(equality=False).on(slice(k, k + 10)) for k in range(0, N, 10)],
        lambda x: [x >= 0, cp.sum(cp.reshape(x, (4, 10), order="C"), axis=1) <= 1],
    ),
    "rows": ([lm.Linear(ROWS, ub=0.3), lm.Box(-1, 1)], lambda x: [ROWS @ x <= 0.3, cp.abs(x) <= 1]),
    "ball": ([lm.Ball(), lm.NonNegative()], lambda x: [cp.norm(x) <= 1, x >= 0]),
}
APPLIES = {
    "FreeStep": ["free"],
    "DualActiveSet": ["box", "rows"],
    "WorkingSet": ["box", "simplex"],
    "ProjectedLBFGS": ["free", "box", "simplex", "capped simplices"],
    "BlockActiveSet": ["box", "capped simplices", "rows"],
    "PIQPSolver": ["simplex", "rows"],
    "Splitting": ["simplex", "rows", "ball"],
    "ProjectedGradient": ["ball"],
    "ClarabelSolver": ["rows", "ball"],
}


def linear_fit(A, b, constraints, stored=np.asarray):
    jacobian = stored(A)
    return lm.solve_constrained(
        lambda x: A @ x - b, np.zeros(A.shape[1]), lambda x: jacobian, constraints=constraints
    )


@pytest.mark.parametrize(("method", "name"), [(m, n) for m in APPLIES for n in APPLIES[m]])
def test_a_method_alone_reaches_cvxpys_minimum(method, name, rng, monkeypatch):
    kind = next(kind for kind in portfolio.SOLVERS if kind.__name__ == method)
    (declared, stated), x = SETS[name], cp.Variable(N)
    A, b = rng.standard_normal((60, N)), 3 * rng.standard_normal(60)
    monkeypatch.setattr(portfolio, "SOLVERS", (kind,))
    result = linear_fit(A, b, declared)
    least = cp.Problem(cp.Minimize(cp.sum_squares(A @ x - b) / 2), stated(x)).solve(cp.CLARABEL)
    assert result.success
    assert result.maxcv <= 1e-12
    assert result.cost == pytest.approx(least, rel=1e-6)


def test_a_method_that_fails_hands_over(rng, monkeypatch):
    class Broken(SubproblemSolver):
        route = "broken"

        @staticmethod
        def estimate(survey):
            return 0.0

        def solve(self, program, damping, budget):
            raise BackendError("It gave up.")

    monkeypatch.setattr(portfolio, "SOLVERS", (Broken, *portfolio.SOLVERS))
    A, b = rng.standard_normal((60, N)), rng.standard_normal(60)
    assert linear_fit(A, b, lm.NonNegative()).x == pytest.approx(nnls(A, b)[0], abs=1e-9)


@pytest.mark.parametrize(("decades", "is_factored"), [(0.3, False), (5, True)])
def test_products_give_way_to_factors_only_when_they_are_slow(decades, is_factored, rng):
    n = 500
    left, right = (np.linalg.qr(rng.standard_normal((rows, n)))[0] for rows in (600, n))
    A = left * np.logspace(0, -decades, n) @ right
    b = A @ rng.uniform(-0.1, 3, n) + 1e-4 * rng.standard_normal(600)
    result = linear_fit(A, b, lm.NonNegative(), aslinearoperator)
    assert result.success
    assert result.cost == pytest.approx(0.5 * nnls(A, b, maxiter=50 * n)[1] ** 2, rel=1e-6)
    assert result.route.endswith("projected L-BFGS") is not is_factored


@pytest.mark.parametrize("upper", [math.inf, 0.05])
def test_overlapping_decays_are_fitted_without_squaring_them(upper, rng):
    A = np.exp(-np.outer(np.linspace(0, 10, 400), np.logspace(-1, 2, 250)))
    b = A[:, [20, 120]] @ [0.7, 0.5] + 1e-3 * rng.standard_normal(400)
    result = linear_fit(A, b, lm.Box(0, upper))
    assert result.success
    assert result.cost <= lsq_linear(A, b, (0, upper), "bvls", tol=1e-14).cost * (1 + 1e-7)


@given(st.integers(0, 1000), st.integers(1, 25))
def test_the_compact_form_is_the_bfgs_update_of_the_last_ten_pairs(seed, count):
    rng, memory = np.random.default_rng(seed), InverseHessian(30)
    pairs = [(s, s * rng.uniform(1, 3, 30)) for s in rng.standard_normal((count, 30))]
    for pair in pairs:
        memory.learn(*pair)
    s, y = pairs[-1]
    expected, slope = np.eye(30) * (s @ y) / (y @ y), rng.standard_normal(30)
    for s, y in pairs[-10:]:
        turn = np.eye(30) - np.outer(s, y) / (s @ y)
        expected = turn @ expected @ turn.T + np.outer(s, s) / (s @ y)
    assert memory.times(slope) == pytest.approx(expected @ slope)


@pytest.mark.parametrize("seed", range(8))
def test_l_bfgs_does_not_stop_short_on_nearly_equal_columns(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    A = rng.random((100, 150))
    b = A @ rng.normal(0.3, 0.6, 150) + 0.5 * rng.standard_normal(100)
    monkeypatch.setattr(portfolio, "SOLVERS", (portfolio.ProjectedLBFGS,))
    result = linear_fit(A, b, lm.NonNegative())
    assert result.cost == pytest.approx(0.5 * nnls(A, b)[1] ** 2, rel=1e-6)
