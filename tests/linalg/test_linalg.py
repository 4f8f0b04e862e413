"""Damped systems and factorisations, against dense least squares."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.linalg import aslinearoperator

from lmsolve._errors import BackendError
from lmsolve._linalg.algebra import choose_algebra
from lmsolve._linalg.dense_system import DenseSystem
from lmsolve._linalg.factorisers import SparseLDL
from lmsolve._linalg.iterative_system import IterativeSystem
from lmsolve._linalg.multifrontal import Multifrontal
from lmsolve._linalg.nested_dissection import dissect
from lmsolve._linalg.saddle_point import SaddleSolver
from lmsolve._linalg.sparse_system import SparseSystem

SYSTEMS = [
    (DenseSystem, np.asarray),
    (DenseSystem, sp.csr_array),
    (SparseSystem, sp.csr_array),
    (IterativeSystem, aslinearoperator),
]


def laplacian(*sides):
    total = None
    for side in sides:
        second = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(side, side))
        total = second if total is None else sp.kronsum(total, second)
    return sp.csr_array(total)


@pytest.mark.parametrize(("kind", "stored"), SYSTEMS)
@given(
    shape=st.sampled_from([(60, 45), (45, 45), (20, 45), (7, 3), (120, 60)]),
    damping=st.sampled_from([0.0, 1e-6, 1.0]),
    seed=st.integers(0, 1000),
)
def test_a_system_gives_the_least_norm_minimiser(kind, stored, shape, damping, seed):
    rng = np.random.default_rng(seed)
    scale = 10.0 ** rng.uniform(-6, 6, shape[1])
    scaled, residual = rng.standard_normal(shape) / 10, rng.standard_normal(shape[0])
    stacked = np.vstack([scaled, np.sqrt(damping) * np.eye(shape[1])])
    expected = np.linalg.lstsq(stacked, -np.append(residual, np.zeros(shape[1])))[0]
    system = kind(stored(scaled * scale), scale)
    p = system.solve(damping, residual, system.gradient(residual), 1e-8)
    np.testing.assert_allclose(scaled @ p, scaled @ expected, atol=1e-7)
    assert np.linalg.norm(p) <= np.linalg.norm(expected) * (1 + 1e-5)


@pytest.mark.parametrize(("kind", "stored", "digits"), [(*SYSTEMS[0], 11), (*SYSTEMS[2], 7)])
def test_conditioning_that_normal_equations_cannot_bear(kind, stored, digits, rng):
    left, right = (np.linalg.qr(rng.standard_normal((rows, 8)))[0] for rows in (30, 8))
    matrix = (left * np.logspace(0, -digits, 8)) @ right
    residual = left @ np.ones(8)
    system = kind(stored(matrix), np.ones(8))
    p = system.solve(0.0, residual, matrix.T @ residual, 0.0)
    assert np.linalg.norm(residual + matrix @ p) < 1e-3


@pytest.mark.parametrize("factoriser", [SparseLDL, Multifrontal])
@pytest.mark.parametrize("share_free", [1.0, 0.9, 0.3, 0.0])
@pytest.mark.parametrize("sides", [(700,), (30, 25), (9, 9, 9)])
def test_sparse_factors_solve_on_the_free_variables(factoriser, share_free, sides, rng):
    # The second block is apart from the first, and its diagonal is not stored.
    matrix = sp.block_diag([laplacian(*sides), sp.csr_array((150, 150))], format="csr")
    n = matrix.shape[0]
    planned, free = factoriser(matrix), rng.random(n) < share_free
    for _ in range(2):
        diagonal, rhs, expected = rng.uniform(0.1, 1, n), rng.standard_normal(n), np.zeros(n)
        dense = matrix.toarray() + np.diag(diagonal)
        expected[free] = np.linalg.solve(dense[free][:, free], rhs[free])
        np.testing.assert_allclose(
            planned.factor(matrix, diagonal, free)(rhs), expected, atol=1e-10
        )


def test_dissection_joins_nodes_only_to_their_ancestors():
    graph = laplacian(60, 50)
    node, edges = dissect(graph), graph.tocoo()
    for upper, lower in set(map(tuple, np.sort(node[np.array(edges.coords)], axis=0).T.tolist())):
        assert lower >> (lower.bit_length() - upper.bit_length()) == upper
    assert np.count_nonzero(node == 1) <= 60


@pytest.mark.parametrize("stored", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("count", [2, 60])
def test_saddle_systems_with_few_rows_and_many(stored, count, rng):
    n = 100
    hessian, rows = laplacian(n).toarray() + np.eye(n), rng.standard_normal((count, n)) / 10
    theta, free = rng.random(n), rng.random(n) < 0.9
    delta = np.resize([0.0, 0.5, 1e-8, np.inf], count)
    top, bottom = rng.standard_normal(n), rng.standard_normal(count) * (delta < np.inf)
    saddle = SaddleSolver()
    saddle.load(stored(hessian), None, stored(rows))
    found = np.concatenate(saddle.factor(theta, delta, free)(top, bottom))
    kept, expected = np.append(free, delta < np.inf), np.zeros(n + count)
    whole = np.block([[hessian + np.diag(theta), rows.T], [rows, -np.diag(delta)]])
    expected[kept] = np.linalg.solve(whole[kept][:, kept], np.append(top, bottom)[kept])
    np.testing.assert_allclose(found, expected, atol=1e-7)


def test_the_algebra_follows_the_fill(rng):
    n = 1500
    scattered = sp.random_array((n, n), density=8 / n, rng=rng, format="csr")
    mesh, with_sum = laplacian(40, 40), sp.vstack([laplacian(40, 40), np.ones((1, 1600))])
    cases = [
        (laplacian(5, 5), DenseSystem),
        (mesh, SparseSystem),
        (with_sum, SparseSystem),
        (scattered, IterativeSystem),
        (aslinearoperator(mesh), IterativeSystem),
    ]
    for jacobian, kind in cases:
        stored = sp.csr_array(jacobian) if sp.issparse(jacobian) else jacobian
        assert choose_algebra(stored).system is kind
    assert SparseSystem(sp.csr_array(with_sum), np.ones(1600)).hessian.nnz < 15 * 1600


@pytest.mark.parametrize(("shift", "is_factored"), [(10.0, False), (0.0, True)])
def test_factors_follow_only_when_products_are_slow(shift, is_factored, rng):
    matrix = laplacian(30, 30) + shift * sp.eye_array(900)
    system, residual = IterativeSystem(aslinearoperator(matrix), np.ones(900)), rng.random(900)
    p = system.solve(0.0, residual, system.gradient(residual), 1e-6)
    assert np.linalg.norm(residual + matrix @ p) < 1e-6
    assert ("direct" in vars(system)) is is_factored


def test_a_zero_pivot_in_a_second_factorisation_is_noticed():
    matrix, free = sp.csr_array(np.ones((2, 2))), np.ones(2, dtype=bool)
    planned = SparseLDL(matrix)
    planned.factor(matrix, np.ones(2), free)
    with pytest.raises(BackendError):
        planned.factor(matrix, np.zeros(2), free)
