"""Each step strategy on a polyhedron, through linear fits that have an independent answer."""

import tracemalloc
from functools import partial
from itertools import pairwise, product

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.fft import dct, idct
from scipy.optimize import lsq_linear, nnls
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import lmsolve as lm
from benchmarks import workloads
from benchmarks.checks import optimality_fault

N = 240


def smoothing(rng):
    second = sp.diags_array([1.0, -2.0, 1.0], offsets=[0, 1, 2], shape=(N - 2, N))
    return sp.csr_array(sp.vstack([sp.eye_array(N), 3 * second]))


MATRICES = {
    "banded": smoothing,
    "banded with a sum": lambda rng: sp.csr_array(sp.vstack([smoothing(rng), np.ones((1, N))])),
    "dense": lambda rng: rng.standard_normal((2 * N, N)),
    "wide": lambda rng: rng.standard_normal((N // 8, N)),
}
GROUPS = sp.kron(sp.eye_array(N // 10), np.ones((1, 10)), format="csr")
SETS = {
    "box": (lm.Box(-0.1, 0.2), lambda x: [x >= -0.1, x <= 0.2]),
    "simplex": (lm.Simplex(9), lambda x: [x >= 0, cp.sum(x) == 9]),
    "monotone": (lm.Monotone(), lambda x: [cp.diff(x) >= 0]),
    "repeated sums": (
        [lm.Linear(sp.vstack([GROUPS, GROUPS[:3]]), 1, 1), lm.NonNegative()],
        lambda x: [GROUPS @ x == 1, x >= 0],
    ),
}


def linear_fit(matrix, target, constraints, stored=lambda matrix: matrix, **arguments):
    start, jacobian = np.zeros(matrix.shape[1]), stored(matrix)
    return lm.solve_constrained(
        lambda x: matrix @ x - target,
        start,
        lambda x: jacobian,
        constraints=constraints,
        **arguments,
    )


@pytest.mark.parametrize("kind", MATRICES)
@pytest.mark.parametrize("name", SETS)
def test_large_fits_agree_with_cvxpy(kind, name, rng):
    matrix, (declared, stated) = MATRICES[kind](rng), SETS[name]
    target = matrix @ np.sin(np.linspace(0, 7, N)) + 0.1 * rng.standard_normal(matrix.shape[0])
    x = cp.Variable(N)
    best = cp.Problem(cp.Minimize(cp.sum_squares(matrix @ x - target) / 2), stated(x))
    result = linear_fit(matrix, target, declared)
    assert result.success
    assert result.cost == pytest.approx(best.solve(cp.CLARABEL), rel=1e-6)
    assert result.maxcv <= 1e-11


@pytest.mark.parametrize("name", ["box", "simplex"])
def test_an_operator_gives_the_answer_of_its_matrix(name, rng):
    n = 3000
    matrix = sp.diags_array([0.2, 1.0, 0.3], offsets=[-1, 0, 1], shape=(n, n), format="csr")
    target, declared = rng.standard_normal(n), SETS[name][0]
    # A rotation of the residuals changes no answer, and hides the sparsity.
    rotation = LinearOperator((n, n), partial(dct, norm="ortho"), partial(idct, norm="ortho"))
    by_products = linear_fit(rotation @ aslinearoperator(matrix), rotation @ target, declared)
    by_factors = linear_fit(matrix, target, declared)
    assert "matrix-free" in by_products.route
    assert "sparse" in by_factors.route
    assert by_products.success
    np.testing.assert_allclose(by_products.x, by_factors.x, atol=1e-5)
    as_read = linear_fit(matrix, target, declared, aslinearoperator)
    assert "sparse" in as_read.route
    assert isinstance(as_read.jac, LinearOperator)
    np.testing.assert_allclose(as_read.x, by_factors.x, atol=1e-5)


@pytest.mark.parametrize("reach", [1, 150], ids=["a neighbour", "all"])
def test_an_operator_whose_pattern_grows_is_read_again(reach, rng):
    n = 150
    coupling = sp.csr_array(np.triu(np.tril(rng.random((n, n)), reach), 1) / (2 * reach))
    truth = rng.uniform(1, 2, n)

    def model(x):
        return np.r_[x + coupling @ np.maximum(x, 0) ** 2, x.sum()]

    def jac(x):
        slopes = sp.eye_array(n) + coupling @ sp.diags_array(2 * np.maximum(x, 0))
        return aslinearoperator(sp.vstack([slopes, np.ones((1, n))]))

    result = lm.solve_constrained(lambda x: model(x) - model(truth), -np.ones(n), jac)
    assert result.success
    np.testing.assert_allclose(result.x, truth, atol=1e-7)


@pytest.mark.parametrize("seed", range(6))
def test_an_order_among_variables_of_very_different_effect(seed):
    rng = np.random.default_rng(seed)
    matrix = rng.standard_normal((60, 12))
    target = matrix @ rng.standard_normal(12) + rng.standard_normal(60)
    matrix[:, ::2] *= 1e7
    # An ordered vector is constant on blocks, so try every way to cut it into them.
    best = np.inf
    for cuts in product([False, True], repeat=11):
        blocks = np.add.reduceat(matrix, np.flatnonzero([True, *cuts]), axis=1)
        norms = np.linalg.norm(blocks, axis=0)
        levels = np.linalg.lstsq(blocks / norms, target)[0] / norms
        if all(low <= high for low, high in pairwise(levels)):
            best = min(best, 0.5 * np.sum((blocks @ levels - target) ** 2))
    result = linear_fit(matrix, target, lm.Monotone())
    assert result.success
    assert result.cost == pytest.approx(best, rel=1e-9)


def test_an_ill_conditioned_fit_on_a_box_reaches_the_optimum(rng):
    matrix = np.vander(np.linspace(0, 1, 50), 13)
    target, limit = np.sin(9 * matrix[:, -2]) + 1e-4 * rng.standard_normal(50), 3e3
    best = lsq_linear(matrix, target, (-limit, limit), "bvls", tol=1e-15, max_iter=1000)
    result = linear_fit(matrix, target, lm.Box(-limit, limit))
    assert best.active_mask.any()
    assert result.success
    assert result.cost <= best.cost * (1 + 1e-6)


def test_a_projected_free_step_is_not_mistaken_for_the_minimum():
    matrix, target = np.array([[10.0, 9], [0, 1]]), np.array([11.0, -1])
    np.testing.assert_allclose(linear_fit(matrix, target, lm.NonNegative()).x, [1.1, 0])
    tiled, repeated = np.kron(np.eye(150), matrix), np.tile(target, 150)
    result = linear_fit(tiled, repeated, lm.NonNegative())
    np.testing.assert_allclose(result.x, nnls(tiled, repeated)[0], atol=1e-10)


def test_a_very_wide_jacobian_forms_no_hessian(rng):
    matrix = rng.standard_normal((3, 30_000))
    target = 10 * np.abs(matrix).sum(axis=1)
    result = linear_fit(matrix, target, lm.Box(-1, 1))
    assert result.success
    assert np.mean(result.x == -np.sign(result.grad)) > 0.999


@pytest.mark.parametrize(
    "build",
    [
        lambda: workloads.membrane(2500),
        lambda: workloads.membrane_with_mass(2500),
        lambda: workloads.matrix_free(10_000),
        lambda: workloads.matrix_free(10_000, simplex=True),
    ],
)
def test_large_nonlinear_problems_stay_inside_and_in_linear_memory(build):
    workload = build()
    n, lb, ub = len(workload.x0), workload.bounds.lb, workload.bounds.ub

    def fun(x):
        assert ((lb <= x) & (x <= ub)).all()
        return workload.fun(x)

    tracemalloc.start()
    result = lm.solve_constrained(fun, workload.x0, workload.jac, constraints=workload.declare(lm))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.success
    assert not optimality_fault(workload, result.x)
    assert peak < 8 * n * 500
