"""`solve_cave`, against planted roots."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from numpy.linalg import norm
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import lapack

import lmsolve as lm
from benchmarks.workloads import cave
from lmsolve import Status, solve_cave
from lmsolve._linalg import sparse_system
from tests.set_cases import CASES


def with_singular_values(least, greatest, n, rng):
    left, right = (np.linalg.qr(rng.standard_normal((n, n)))[0] for _ in range(2))
    return left * np.geomspace(least, greatest, n) @ right


def planted(A, root, B=None):
    return A @ root - (np.abs(root) if B is None else B @ np.abs(root))


@given(st.integers(0, 1000), st.integers(1, 12), st.integers(-12, 12), st.integers(-9, 9))
def test_a_unique_root_of_mixed_sign_is_found_from_the_kinks_in_any_units(seed, n, rows, size):
    rng = np.random.default_rng(seed)
    A, B = 10.0**rows * with_singular_values(1.05, 5, n, rng), 10.0**rows * np.eye(n)
    root = 10.0**size * rng.standard_normal(n) * (rng.random(n) < 0.8)
    result = solve_cave(A, planted(A, root, B), B=B)
    assert result.status == Status.ROOT
    assert_allclose(result.x, root, atol=1e-10 * 10.0**size)


@pytest.mark.parametrize("store_A", [np.array, sp.csr_array, sp.coo_matrix])
@pytest.mark.parametrize("store_B", [np.ndarray.tolist, sp.csc_array, sp.csr_matrix])
@pytest.mark.parametrize("shape", [(8, 8), (20, 8), (4, 8)])
def test_every_storage_and_shape(store_A, store_B, shape, rng):
    A, B = rng.standard_normal(shape), 0.3 * rng.standard_normal(shape)
    b = planted(A, rng.standard_normal(8), B)
    result = solve_cave(store_A(A), b, B=store_B(B))
    assert result.success
    assert_allclose(planted(A, result.x, B), b, atol=1e-12)


@pytest.mark.parametrize("method", ["lm", "ilmm-ep", "ilmm-ip"])
@pytest.mark.parametrize("signed", [False, True])
@pytest.mark.parametrize("density", [None, 0.02])
def test_the_papers_family(method, signed, density):
    problem = cave(250, 0, density, signed)
    A, b, root = (problem.data[name] for name in ("A", "b", "root"))
    result = solve_cave(A, b, problem.declare(lm), method=method)
    assert result.success
    assert_allclose(result.x, root, atol=1e-6)


@pytest.mark.parametrize("case", CASES, ids=lambda case: case.name)
def test_every_kind_of_set(case, rng):
    root = lm.project(2 * rng.standard_normal(case.n), case.constraints)
    A = with_singular_values(3, 10, case.n, rng)
    result = solve_cave(A, planted(A, root), case.constraints)
    assert result.success
    assert case.holds(result.x)
    assert_allclose(result.x, root, atol=1e-9)


@pytest.mark.parametrize(("bounds", "root"), [((0, 9), 4.0), ((-9, 0), -4 / 3)])
def test_the_set_chooses_between_roots(bounds, root):
    assert solve_cave([[0.5]], [-2], bounds=bounds).x == pytest.approx([root])


def test_most_roots_are_found_where_descent_ends_on_a_kink():
    """The search has no guarantee, so it is judged on a sample."""
    found = []
    for seed in range(5):
        rng = np.random.default_rng(seed)
        A = with_singular_values(0.1, 0.9, 12, rng)
        b = planted(A, rng.uniform(-1, 1, 12))
        result = solve_cave(A, b)
        assert result.success == (norm(planted(A, result.x) - b) < 1e-11)
        assert result.nit == len(result.history)
        found.append(result.success and "reflections" in result.route)
    assert sum(found) >= 3


def test_no_root_in_the_set_is_a_failure_at_the_best_point():
    result = solve_cave(3 * np.eye(2), [4, -4], lm.Box(-5, 1))  # The only root is (2, -1).
    assert result.status == Status.NO_ROOT
    assert_allclose(result.x, [1, -1])


@pytest.mark.parametrize("slope", [0.5, 1.0])
@pytest.mark.parametrize("size", [1e-12, 1.0])
def test_no_root_at_all_is_a_failure(slope, size):
    """With a slope of 1 the residual is constant for x > 0, and far out it is lost in rounding."""
    assert not solve_cave([[slope]], [size]).success
    assert not solve_cave([[slope]], [size], x0=[1e15 * size]).success


@pytest.fixture
def factorisations(monkeypatch):
    shapes = []

    def counted(routine):
        return lambda matrix, *args, **kwargs: (
            shapes.append(matrix.shape) or routine(matrix, *args, **kwargs)
        )

    for name in "dgetrf", "dpotrf", "dgesdd":
        monkeypatch.setattr(lapack, name, counted(getattr(lapack, name)))
    monkeypatch.setattr(sparse_system, "splu", counted(sparse_system.splu))
    return shapes


@pytest.mark.parametrize("storage", [sp.csr_array, sp.dia_array.toarray])
def test_nothing_is_factorised_again_while_the_signs_stand(storage, factorisations, rng):
    A = storage(sp.diags_array([1.0, 9.0, -2.0], offsets=[-1, 0, 1], shape=(300, 300)))
    root = rng.uniform(1, 2, 300) * rng.choice([-1, 1], 300)
    # From so far away, the first step ends at its own rounding, and a second is needed.
    result = solve_cave(A, planted(A, root), x0=1e9 * root)
    assert result.success
    assert result.nfev >= 3
    assert factorisations == [(300, 300)]


def test_the_papers_equation_takes_one_factorisation_from_the_kinks(factorisations):
    problem = cave(100)
    assert solve_cave(problem.data["A"], problem.data["b"], lm.NonNegative()).success
    assert factorisations.count((100, 100)) == 1


def test_the_default_tolerance_allows_for_rounding(rng):
    A, root = with_singular_values(2, 1e6, 10, rng), rng.standard_normal(10)
    assert solve_cave(A, planted(A, 1e9 * root)).success
    weakest = np.linalg.svd(A)[2][-1]  # The terms cancel, so b is far smaller than they are.
    assert_allclose(solve_cave(A, planted(A, weakest)).x, weakest, atol=1e-8)
    assert not solve_cave(A, planted(A, weakest), fatol=1e-30).success
    assert norm(solve_cave(A, np.zeros(10), x0=root).x) < 1e-12


def test_rounding_in_a_single_precision_b_is_allowed_for(rng):
    A, B, root = rng.standard_normal((12, 3)), 0.1 * rng.standard_normal((12, 3)), [1, -2, 3]
    b = planted(A, root, B).astype(np.float32)
    assert solve_cave(A, b, B=B).success
    assert not solve_cave(A, b.astype(float), B=B).success


def test_solver_arguments_are_passed_on_and_the_data_is_left_alone():
    A, b, x0, seen = np.array([[4.0, 1], [1, 5]]), np.array([1.0, -11]), np.ones(2), []
    for array in A, b, x0:
        array.flags.writeable = False
    result = solve_cave(A, b, x0=x0, method="ilmm-ep", options={"maxiter": 2}, callback=seen.append)
    assert (result.status, len(seen)) == (Status.BUDGET, 2)
    assert_array_equal(solve_cave(A, b, x0=x0, fatol=100).x, x0)
    assert solve_cave(A, b, max_nfev=1).nfev == 1


@pytest.mark.parametrize(
    ("changes", "error", "words"),
    [
        ({"A": [1, 2]}, ValueError, "`A` must be a non-empty matrix"),
        ({"A": np.ones((2, 3))}, ValueError, "pass `B`"),
        ({"A": sp.csr_array([[1, np.nan], [0, 1]])}, ValueError, "`A` contains NaN"),
        ({"B": sp.csr_array(1j * np.eye(2))}, ValueError, "`B` must be real"),
        ({"B": np.eye(3)}, ValueError, "`B` has shape"),
        ({"b": [1, 2, 3]}, ValueError, "`b` has 3 entries"),
        ({"b": [1, np.inf]}, ValueError, "`b` contains NaN or infinity"),
        ({"x0": [1]}, ValueError, "`x0` has 1 entries"),
        ({"jac": "2-point"}, TypeError, "leave out `jac`"),
        ({"constraints": [lm.Simplex(), lm.Box(ub=0.1)]}, lm.InfeasibleError, "empty"),
    ],
)
def test_bad_input_is_named(changes, error, words):
    with pytest.raises(error, match=words):
        solve_cave(**({"A": 3 * np.eye(2), "b": [1, 2]} | changes))
