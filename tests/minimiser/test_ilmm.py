"""The paper's methods, against its formulas, planted roots and sets described without lmsolve."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from numpy.linalg import norm
from numpy.testing import assert_allclose
from scipy.sparse.linalg import aslinearoperator

import lmsolve as lm
from benchmarks.workloads import cave
from lmsolve import Status
from tests.set_cases import CASES, disc_vertex

both_methods = pytest.mark.parametrize("method", ["ilmm-ep", "ilmm-ip"])


def equation(A, root):
    b = A @ root - np.abs(root)
    return lambda x: A @ x - np.abs(x) - b, lambda x: A - np.diag(np.sign(x))


def dominant(n, rng):
    return 10 * np.eye(n) + rng.standard_normal((n, n)) / np.sqrt(n)


def traced(fun, x0, jac, method="ilmm-ip", options=None, **arguments):
    path = [np.array(x0, dtype=float)]
    result = lm.solve_constrained(
        fun, x0, jac, method=method, options=options, callback=path.append, **arguments
    )
    return result, path


def papers_step(V, f, eta=1.0, sigma=0.1):
    mu = eta * norm(V.T @ f) ** sigma
    return np.linalg.solve(V.T @ V + mu * np.eye(V.shape[1]), -V.T @ f), mu


def test_first_iterate_worked_by_hand():
    # f = (-8, 0) and V = 2 I, so mu = 3 * sqrt(16) = 12 and d = (16, 0) / (4 + 12). The point
    # (2, 1) is 0.5 over the cap, and each entry gives up half of that.
    fun, jac = equation(3 * np.eye(2), np.array([5.0, 1.0]))
    options = {"eta": 3, "sigma": 0.5, "maxiter": 1}
    capped = lm.Simplex(2.5, equality=False)
    result, path = traced(fun, [1, 1], jac, "ilmm-ep", options, constraints=capped)
    assert_allclose(path[1], [1.75, 0.75])
    assert result.history[0]["damping"] == pytest.approx(12)
    assert (result.status, result.nit) == (Status.BUDGET, 1)


@given(st.integers(0, 1000), st.floats(1, 5), st.floats(0.05, 0.6))
def test_exact_iterates_follow_the_formulas(seed, eta, sigma):
    rng = np.random.default_rng(seed)
    fun, jac = equation(dominant(5, rng), (2 * rng.standard_normal(5)).clip(-1, 1))
    options = {"eta": eta, "sigma": sigma}
    result, path = traced(fun, rng.uniform(-1, 1, 5), jac, "ilmm-ep", options, bounds=(-1, 1))
    assert result.status == Status.ROOT
    for x, after, record in zip(path, path[1:], result.history, strict=False):
        d, mu = papers_step(jac(x), fun(x), eta, sigma)
        assert_allclose(after, (x + d).clip(-1, 1), atol=1e-13)
        assert record["damping"] == pytest.approx(mu)


def on_a_face(rng, n=12):
    root = rng.uniform(1, 2, n) * (np.arange(n) % 2)
    A = 4 * np.eye(n) + 0.4 * rng.standard_normal((n, n))
    return *equation(A, root), np.full(n, root.mean() / 2), root.sum()


def true_gap(v, x, total):
    """A linear function is greatest at a vertex of the capped simplex."""
    return total * max((v - x).max(), 0.0) - (v - x) @ x


@pytest.mark.parametrize("theta", [0.01, 0.5, lambda k: 0.8 / (k + 1)])
def test_inexact_projections_keep_and_record_their_certificate(theta, rng):
    fun, jac, x0, total = on_a_face(rng)
    capped = lm.Simplex(total, equality=False)
    result, path = traced(fun, x0, jac, options={"theta": theta}, constraints=capped)
    assert result.success
    assert result.route.startswith("conditional gradient")
    for k, record in enumerate(result.history):
        d = papers_step(jac(path[k]), fun(path[k]))[0]
        gap = true_gap(path[k] + d, path[k + 1], total)
        assert record["projection_gap"] == pytest.approx(gap, abs=1e-12)
        assert gap <= (theta(k) if callable(theta) else theta) ** 2 * d @ d + 1e-11


def test_a_larger_theta_takes_fewer_projection_steps(rng):
    A, root = dominant(30, rng), rng.uniform(1, 2, 30)
    fun, jac = equation(A, root)
    capped = lm.Simplex(root.sum() / 2, equality=False)
    first = [
        traced(fun, 0 * root, jac, options={"theta": theta, "maxiter": 1}, constraints=capped)[0]
        for theta in (0.3, 0.001)
    ]
    loose, tight = (result.history[0] for result in first)
    assert loose["inner_iterations"] < tight["inner_iterations"]
    assert loose["projection_gap"] > tight["projection_gap"]


def test_a_capped_projection_is_not_passed_off_as_certified(rng):
    fun, jac = equation(dominant(30, rng), rng.uniform(1, 2, 30))
    options = {"theta": 0.0, "projection_maxiter": 1}
    capped = lm.Simplex(20, equality=False)
    result, path = traced(fun, np.zeros(30), jac, options=options, constraints=capped)
    assert result.status == Status.FAILED
    assert "uncertified" in result.route
    assert "projection_maxiter" in result.message
    v = papers_step(jac(path[0]), fun(path[0]))[0]
    assert result.history[0]["projection_gap"] == pytest.approx(true_gap(v, path[1], 20))


@pytest.mark.parametrize("solver", ["cg", "bicgstab"])
def test_krylov_solves_are_inexact_but_keep_hypothesis_h3(solver, rng):
    root = rng.standard_normal(60)
    fun, jac = equation(4 * np.eye(60) + 0.2 * rng.standard_normal((60, 60)), root)
    result, path = traced(fun, np.ones(60), jac, options={"linear_solver": solver})
    assert result.success
    for x, after, record in zip(path, path[1:], result.history, strict=False):
        V, mu = jac(x), record["damping"]
        residual = V.T @ (V @ (after - x) + fun(x)) + mu * (after - x)
        assert 1e-6 * norm(x - root) < norm(residual) / mu <= 0.1 * norm(x - root)
        assert 0 < record["inner_iterations"] < 60


@both_methods
@pytest.mark.parametrize("solver", ["direct", "bicgstab"])
def test_the_rate_is_superlinear_where_roots_are_not_isolated(method, solver):
    """The roots are the part of the unit circle in the set."""
    options = {"sigma": 0.5, "theta": lambda k: 0.01 / 2**k, "linear_solver": solver}
    result, path = traced(
        lambda x: [x @ x - 1],
        [1.5, 0.3],
        lambda x: [2 * x],
        method,
        options,
        constraints=lm.Simplex(2, equality=False),
        fatol=1e-11,
    )
    distances = np.abs(norm(path, axis=1) - 1)
    logs = np.log(distances[distances > 1e-14])
    assert result.success
    assert np.all(np.diff(logs, 2) < 0)  # Each ratio of distances is below the last.
    assert (logs[-1] - logs[-2]) / (logs[-2] - logs[-3]) >= 1 + 0.5 / 2


@pytest.mark.parametrize(("n", "seeds"), [(100, 10), (500, 3), (1000, 1)])
def test_the_papers_problems_take_a_median_of_at_most_eight_iterations(n, seeds):
    counts = {"ilmm-ep": [], "ilmm-ip": []}
    for seed in range(seeds):
        p = cave(n, seed)
        for method, found in counts.items():
            result, _ = traced(p.fun, p.x0, p.jac, method, constraints=p.declare(lm), fatol=p.fatol)
            assert result.success
            assert_allclose(result.x, p.data["root"], atol=1e-5)
            found.append(result.nit)
    assert all(np.median(found) <= 8 for found in counts.values())


@pytest.mark.parametrize(("method", "differences"), [("ilmm-ep", False), ("ilmm-ip", True)])
@pytest.mark.parametrize("case", CASES, ids=lambda case: case.name)
def test_every_kind_of_set_is_solved_from_inside(case, method, differences, rng):
    root, x0 = (lm.project(2 * rng.standard_normal(case.n), case.constraints) for _ in range(2))
    fun, jac = equation(dominant(case.n, rng), root)

    def guarded(x):
        assert case.holds(x)
        return fun(x)

    jac = "2-point" if differences else jac
    result, _ = traced(guarded, x0, jac, method, constraints=case.constraints)
    assert result.status == Status.ROOT
    assert result.nit <= 10
    assert_allclose(result.x, root, atol=1e-6)


@both_methods
@pytest.mark.parametrize(
    ("backend", "route"), [("auto", "exact"), ("cvxpy", "conic"), ("condg", "conditional")]
)
def test_the_projection_option_chooses_the_backend(method, backend, route, rng):
    fun, jac, x0, total = on_a_face(rng)
    capped = lm.Simplex(total, equality=False)
    result, _ = traced(fun, x0, jac, method, {"projection": backend}, constraints=capped)
    assert result.success
    assert result.route.startswith(route)


@pytest.mark.parametrize("solver", ["auto", "direct", "cg", "bicgstab"])
@pytest.mark.parametrize("storage", [sp.csr_array.toarray, sp.csr_matrix, aslinearoperator])
@pytest.mark.parametrize("shape", [(320, 320), (30, 10), (10, 30)])
def test_every_storage_and_shape_with_every_linear_solver(solver, storage, shape, rng):
    A = sp.csr_array(sp.diags_array([1.0, 8.0, -2.0], offsets=[-1, 0, 1], shape=shape))
    b = A @ rng.uniform(0, 1, shape[1])
    options = {"linear_solver": solver}
    result, _ = traced(
        lambda x: A @ x - b,
        np.zeros(shape[1]),
        lambda x: storage(A),
        options=options,
        bounds=(0, 1),
    )
    assert result.success
    assert norm(A @ result.x - b) <= 1e-6


@both_methods
def test_a_stationary_point_that_is_no_root(method):
    result, _ = traced(lambda x: 3 * (x + 1), [2.0], "2-point", method, bounds=(0, 5))
    assert (result.status, result.x[0], result.optimality) == (Status.NO_ROOT, 0, 0)
    result, _ = traced(lambda x: x**2 + 1, [0.0], lambda x: [2 * x], method)
    assert (result.status, result.nit) == (Status.NO_ROOT, 0)


def test_a_fixed_point_that_is_not_stationary_is_a_stall():
    A = np.array([[10.0, 9], [0, 1]])  # The least cost is 0.5, at (1.1, 0).
    result, _ = traced(lambda x: A @ x - [11, -1], [0, 0], lambda x: A, bounds=(0, np.inf))
    assert result.status == Status.STALLED
    assert result.cost > 0.51


def test_a_cycle_ends_early_with_the_best_point():
    def fun(x):
        return 100 * (x**3 - 2 * x + 2)  # Newton's method goes from 0 to 1 and back.

    result, path = traced(fun, [0.0], lambda x: [100 * (3 * x**2 - 2)])
    assert result.status == Status.STALLED
    assert "cycled" in result.message
    assert result.nit < 50
    assert abs(result.fun[0]) == min(abs(fun(x[0])) for x in path)


def test_a_non_finite_trial_is_rejected():
    def fun(x):
        return 50 * np.log(x) if x[0] > 0 else [np.nan]

    result, path = traced(fun, [8.0], lambda x: [50 / x])
    assert result.success
    assert result.nfev > result.nit + 1
    assert min(x[0] for x in path) > 0
    result, _ = traced(lambda x: x if x[0] == 1 else [np.inf], [1.0], lambda x: [[1.0]])
    assert (result.status, result.x[0]) == (Status.STALLED, 1)
    assert "finite" in result.message


def test_a_tolerance_below_rounding_is_named():
    result, _ = traced(lambda x: 1e6 * (x**2 - 2), [1.0], lambda x: [2e6 * x], fatol=1e-20)
    assert result.status == Status.NO_ROOT
    assert "rounding" in result.message


def test_a_tolerance_below_the_projections_resolution_is_named(rng):
    root = rng.standard_normal(4)
    fun, jac = equation(dominant(4, rng), root / norm(root))
    ball = lm.Oracle(minimize_linear=disc_vertex)
    result, _ = traced(fun, np.zeros(4), jac, constraints=ball, fatol=1e-13)
    assert result.status == Status.STALLED
    assert "resolves" in result.message


@both_methods
@pytest.mark.parametrize(
    ("name", "value"),
    [
        *[("eta", value) for value in (0.5, np.inf, "1", None)],
        *[("sigma", value) for value in (0, 1, np.nan)],
        *[("theta", value) for value in (-1, [0.1], 1j)],
        *[("projection_maxiter", value) for value in (0, 2.5)],
        ("linear_solver", "lu"),
        ("projection", "exact"),
        ("maxiter", -1),
    ],
)
def test_bad_options_are_named(method, name, value):
    with pytest.raises(ValueError, match=name):
        traced(lambda x: x, [1.0], "2-point", method, {name: value})


def test_unknown_options_and_bad_schedules_are_named():
    with pytest.raises(TypeError, match="'mu'"):
        traced(lambda x: x, [1.0], "2-point", options={"mu": 1})
    with pytest.raises(TypeError, match="'eta'"):
        traced(lambda x: x, [1.0], "2-point", "lm", {"eta": 1})
    with pytest.raises(ValueError, match=r'"theta"\]\(2\)'):
        traced(lambda x: x, [1.0], "2-point", options={"theta": lambda k: 1 - k})
