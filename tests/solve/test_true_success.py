"""A success is at the least cost, and a solve that reaches the least cost is a success."""

import itertools

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.linalg import norm
from scipy.optimize import Bounds, NonlinearConstraint, minimize
from scipy.sparse.linalg import aslinearoperator

import lmsolve as lm
from lmsolve._minimiser.optimality import OptimalityProver
from lmsolve._subproblems.subproblem import step_to

RELATIVE = 1e-5  # Of the least cost, by which a success may exceed it.
MOST_CALLS = 100  # Of `fun` and `jac` together, for linear residuals.
FORMS = {"dense": lambda J: J.toarray(), "sparse": lambda J: J, "operator": aslinearoperator}


def linear_fit(J, b, constraints, form="sparse"):
    """Solve from zero. Too many calls fail the test at once, so that a crawl cannot hold it up."""
    given, calls = FORMS[form](sp.csr_array(J)), itertools.count(1)

    def counted(value):
        if next(calls) > MOST_CALLS:
            pytest.fail(f"linear residuals took over {MOST_CALLS} calls")
        return value

    return lm.solve_constrained(
        lambda x: counted(J @ x - b),
        np.zeros(J.shape[1]),
        lambda x: counted(given),
        constraints=constraints,
    )


def assert_least(result, least):
    assert result.cost / least - 1 <= RELATIVE, f"{result.message} [{result.route}]"
    assert result.success, result.message


def differences(n):
    return sp.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(n - 1, n), format="csr")


def two_scales(n, weight):
    """Return J, b, the free minimum, which is in (0, 1), and its cost.

    Pairs of unknowns have a precise reading of their difference. Each unknown also has two rough
    readings, of this weight, whose errors cancel. The condition number is about 1 / weight.
    """
    rng = np.random.default_rng(0)
    best, rough = rng.random(n), weight * sp.eye_array(n)
    precise = sp.diags_array(rng.uniform(0.5, 1, n // 2)) @ differences(n)[::2]
    J, errors = sp.vstack([precise, rough, rough], "csr"), 0.1 * weight * rng.standard_normal(n)
    return J, J @ best + np.r_[np.zeros(n // 2), errors, -errors], best, errors @ errors


AROUND = {
    "free": lambda best: None,
    "orthant": lambda best: lm.NonNegative(),
    "ball": lambda best: lm.Ball(1.01 * norm(best)),
    "simplex": lambda best: lm.Simplex(best.sum()),
    "smooth": lambda best: lambda x: [cp.norm(cp.diff(x)) <= 1.01 * norm(np.diff(best)), x >= 0],
}


@pytest.mark.parametrize("name", AROUND)
@pytest.mark.parametrize(
    ("form", "n", "weight"),
    [
        ("dense", 200, 1e-6),
        ("sparse", 200, 1e-6),
        ("sparse", 1000, 1e-5),
        ("sparse", 1000, 1e-6),
        ("operator", 200, 1e-5),
        ("operator", 1000, 1e-5),
    ],
)
def test_the_weaker_of_two_scales_is_fitted_too(form, n, weight, name):
    J, b, best, least = two_scales(n, weight)
    assert_least(linear_fit(J, b, AROUND[name](best), form), least)


@pytest.mark.parametrize("form", ["sparse", "dense"])
@pytest.mark.parametrize("share", [1e-3, 1e-4, 1e-5])
def test_a_small_residual_under_sparse_rows_is_resolved(share, form, rng):
    n = 300
    best, D = rng.random(n) * (rng.random(n) < 0.5), differences(n)
    best /= best.sum()
    J = sp.vstack([D[::2], 0.01 * sp.eye_array(n), sp.csr_array((1, n))], "csr")
    b = J @ best
    b[-1] = share * norm(b)
    assert_least(linear_fit(J, b, lm.Linear(D, ub=np.maximum(D @ best, 0)), form), b[-1] ** 2 / 2)


@pytest.mark.parametrize("seed", range(1, 5))
def test_an_ill_conditioned_fit_under_dense_rows_is_resolved(seed):
    rng, n = np.random.default_rng(seed), 60
    U, V = (np.linalg.qr(rng.standard_normal((k, k)))[0] for k in (n + 1, n))
    J = U[:, :n] * np.repeat([1, 1e-6], n // 2) @ V
    best, rows = rng.standard_normal(n), rng.standard_normal((n // 2, n))
    limits = lm.Linear(rows, ub=np.maximum(rows @ best, 0))
    assert_least(linear_fit(J, J @ best + 1e-5 * U[:, n], limits, "dense"), 0.5e-10)


@pytest.mark.parametrize("jac", ["2-point", "3-point"])
@pytest.mark.parametrize("total", [0.0, 0.1 + 0.2 - 0.3, -1e-30, 1e-12])
def test_differences_leave_zero_where_a_sum_must_be_nearly_zero(total, jac):
    best, balance = np.array([1.0, 2.0, -3.0]), lm.Linear(np.ones(3), total, total)
    result = lm.solve_constrained(lambda x: x - best, np.zeros(3), jac, constraints=balance)
    assert result.x == pytest.approx(best, abs=1e-6)
    assert result.success


def polished(A, b, result, constraint, box=None):
    """Return the cost that SLSQP reaches from the result, at a point of the set."""
    peer = minimize(
        lambda x: 0.5 * norm(A @ x - b) ** 2 / result.cost,
        result.x,
        jac=lambda x: A.T @ (A @ x - b) / result.cost,
        method="SLSQP",
        bounds=box,
        constraints=constraint,
        options={"ftol": 1e-13, "maxiter": 500},
    )
    values = constraint.fun(peer.x)
    is_inside = np.maximum(constraint.lb - values, values - constraint.ub).max() < 1e-9
    return result.cost * (peer.fun if is_inside else 1.0)


@pytest.mark.parametrize("seed", [9, 10, 11])
def test_slsqp_cannot_improve_a_fit_under_limits_on_products(seed):
    rng, n, k = np.random.default_rng(seed), 50, 25
    A, b = rng.standard_normal((n, n)), 3 * n**0.5 * rng.standard_normal(n)
    start = rng.standard_normal(n)
    box = Bounds(start - 1, start + 1)
    limits = NonlinearConstraint(
        lambda x: x[:k] * x[k:],
        -np.inf,
        start[:k] * start[k:] + 0.05,
        lambda x: np.hstack([np.diag(x[k:]), np.diag(x[:k])]),
    )
    result = lm.solve_constrained(lambda x: A @ x - b, start, lambda x: A, box, constraints=limits)
    assert_least(result, polished(A, b, result, limits, box))


@pytest.mark.parametrize("form", ["2-point", "3-point", "given"])
def test_the_minimum_on_an_ellipsoids_surface_is_a_success(form):
    rng, n = np.random.default_rng(7), 4
    A, b = rng.standard_normal((n, n)) * np.geomspace(1, 1e-3, n), rng.standard_normal(n)
    M, start = rng.standard_normal((n, n)), rng.standard_normal(n)
    level, jac = norm(M @ start) ** 2, (lambda x: A) if form == "given" else form
    shell = NonlinearConstraint(lambda x: norm(M @ x) ** 2, level, level, lambda x: 2 * (M @ x) @ M)
    result = lm.solve_constrained(lambda x: A @ x - b, start, jac, constraints=shell)
    assert_least(result, polished(A, b, result, shell))


@pytest.mark.parametrize(
    ("n", "seed", "order", "form"),
    [
        (1000, 1, 1, "sparse"),
        (1000, 2, 1, "sparse"),
        (1000, 2, 1, "operator"),
        (1000, 2, 2, "sparse"),
        (300, 0, 1, "sparse"),  # Few enough unknowns for a search for kinks, of which it has none.
        (300, 0, 1, "dense"),
        (300, 0, 2, "sparse"),
    ],
)
def test_an_exact_fit_on_the_edge_of_a_ball_is_a_success(n, seed, order, form):
    rng = np.random.default_rng(seed)
    best = rng.random(n) * (rng.random(n) < 0.5)
    bands = [rng.uniform(1, 2, n), rng.uniform(-0.5, 0.5, n - 1)]
    J = sp.diags_array(bands, offsets=[0, 1], format="csr")
    result = linear_fit(J, J @ best, lm.Ball(norm(best, order), ord=order), form)
    assert result.x == pytest.approx(best, abs=1e-9)
    assert "`jac` is wrong" not in result.message
    assert result.success, result.message


def test_a_wild_step_cannot_vouch_for_its_point(monkeypatch, rng):
    proofs, prove = [], OptimalityProver.proof

    def proof(self, model, step):
        if not proofs:  # Ask about the start, which is far from the minimum.
            start = model._replace(x=np.ones(120), residual=first, cost=0.5 * first @ first)
            start = start._replace(gradient=model.system.gradient(first))
            proofs.append(prove(self, start, step_to(start.x + 1e30, start, 0.0)))
        return prove(self, model, step)

    monkeypatch.setattr(OptimalityProver, "proof", proof)
    A, b = rng.standard_normal((150, 120)), rng.standard_normal(150)
    first = A.sum(axis=1) - b
    assert lm.solve_constrained(lambda x: A @ x - b, np.ones(120), lambda x: A).success
    assert not any([proofs[0].is_solved, proofs[0].is_minimum, proofs[0].is_at_rounding])
