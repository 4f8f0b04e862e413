"""`options={"covariance": ...}`, against `fit` and dense algebra."""

import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import null_space
from scipy.optimize import NonlinearConstraint
from scipy.sparse.linalg import aslinearoperator, spsolve

from lmsolve import Ball, Linear, Simplex, fit, solve_constrained
from tests.fitting.models import SETS, TRUTH, T, decay

Y = np.random.default_rng(9).normal(decay(T, *TRUTH), 0.5)
N = 240  # Enough for the sparse route.
BLOCK = [200, 3, 4, 77, 239, 0, 120]


def misfits(params):
    return decay(T, *params) - Y


def smoothing(n, seed=0):
    """Return the matrix and the targets of a noisy signal with a penalty on its steps."""
    steps = sp.diags_array([-2.0, 2.0], offsets=[0, 1], shape=(n - 1, n))
    signal = np.random.default_rng(seed).normal(np.sin(np.linspace(0, 9, n)), 0.3)
    return sp.vstack([sp.eye_array(n), steps], format="csr"), np.r_[signal, np.zeros(n - 1)]


def solved(A, b, wanted=True, **arguments):
    arguments = {"jac": lambda _: A, "options": {"covariance": wanted}} | arguments
    result = solve_constrained(lambda x: A @ x - b, np.zeros(A.shape[1]), **arguments)
    assert result.success
    return result


def on_face(A, result, normals=()):
    face = null_space(normals) if len(normals) else np.eye(A.shape[1])
    slopes = A @ face
    variance = 2 * result.cost / (A.shape[0] - face.shape[1])
    return variance * face @ np.linalg.inv(slopes.T @ slopes) @ face.T


def assert_same_covariance(ours, theirs, share=1e-5):
    is_held = theirs.diagonal() < 1e-14
    assert_array_equal(np.isnan(ours.diagonal()), is_held)
    moving = np.ix_(~is_held, ~is_held)
    assert_allclose(ours[moving], theirs[moving], atol=share * theirs.max(), rtol=0)


@pytest.mark.parametrize(
    "arguments",
    [
        {},
        {"bounds": ([0, 0, 3], np.inf)},
        {"loss": "soft_l1", "f_scale": 0.4},
        {"method": "trf", "jac": "3-point", "x_scale": [10, 1, 1]},
        *({"constraints": constraints} for constraints, _ in SETS.values()),
    ],
    ids=["free", "bound", "robust", "trf", *SETS],
)
def test_it_is_the_covariance_that_fit_gives(arguments):
    result = solve_constrained(misfits, [14, 1, 3], options={"covariance": True}, **arguments)
    theirs = fit(decay, T, Y, [14, 1, 3], **arguments).covariance
    assert_allclose(result.covariance, theirs, rtol=1e-3, atol=1e-9)


@settings(max_examples=12)
@given(st.integers(0, 999), st.lists(st.integers(-5, 4), max_size=6))
def test_indices_pick_their_block_in_their_order(seed, wanted):
    rng = np.random.default_rng(seed)
    A, b = rng.standard_normal((12, 5)), rng.standard_normal(12)
    result = solved(A, b, wanted)
    assert_allclose(result.covariance, on_face(A, result)[wanted][:, wanted], rtol=1e-6)


def test_it_is_there_only_when_asked_for():
    for options in None, {"covariance": False}:
        assert "covariance" not in solve_constrained(misfits, TRUTH, options=options)


def test_a_solve_that_fails_has_no_covariance_to_give():
    result = solve_constrained(misfits, [1, 5, 1], max_nfev=2, options={"covariance": [0, 2]})
    assert not result.success
    assert_array_equal(result.covariance, np.full((2, 2), np.nan))


def test_a_matrix_of_unknowns_is_indexed_flat(rng):
    A, b = rng.standard_normal((12, 4)), rng.standard_normal(12)
    result = solve_constrained(
        lambda x: A @ x.ravel() - b, np.zeros((2, 2)), options={"covariance": [1, 2]}
    )
    assert_allclose(result.covariance, on_face(A, result)[1:3, 1:3], rtol=1e-5)


@pytest.mark.parametrize("wanted", [[3], [-4], [0.5], "all", [[0, 1]], 1, [True, False, True]])
def test_anything_but_a_flag_or_indices_is_refused_before_the_solve(wanted):
    def fun(x):
        calls.append(x)
        return misfits(x)

    calls = []
    with pytest.raises(ValueError, match=r"covariance.*indices below 3"):
        solve_constrained(fun, TRUTH, options={"covariance": wanted})
    assert len(calls) <= 1


@pytest.mark.parametrize("form", ["sparse", "dense", "operator", "pattern", "differences"])
def test_each_form_of_jacobian_gives_the_dense_inverse(form):
    A, b = smoothing(N)
    arguments = {
        "sparse": {},
        "dense": {"jac": lambda _: A.toarray()},
        "operator": {"jac": lambda _: aslinearoperator(A)},
        "pattern": {"jac": "2-point", "jac_sparsity": A},
        "differences": {"jac": "2-point"},
    }[form]
    result = solved(A, b, BLOCK, **arguments)
    assert_same_covariance(result.covariance, on_face(A, result)[np.ix_(BLOCK, BLOCK)])


@pytest.mark.parametrize(
    "name", ["bounds", "equalities", "rows", "simplex", "ball", "ball and bounds", "nonlinear"]
)
def test_a_sparse_covariance_lies_on_the_active_face(name):
    (A, b), eye = smoothing(N), np.eye(N)
    pairs = eye[:20] - eye[100:120]
    rows = np.vstack([pairs, pairs[0] + pairs[1], eye[77], np.ones(N)])  # One is redundant.
    sphere = NonlinearConstraint(lambda x: x @ x, -np.inf, 25, jac=lambda x: sp.csr_array([2 * x]))
    arguments, normals = {
        "bounds": ({"bounds": (0, 0.9)}, lambda x: eye[(x < 1e-9) | (x > 0.9 - 1e-9)]),
        "equalities": ({"constraints": Linear(sp.csr_array(rows), 0, 0)}, lambda _: rows),
        "rows": ({"constraints": Linear(pairs, ub=0.6)}, lambda x: pairs[pairs @ x > 0.6 - 1e-8]),
        "simplex": ({"constraints": Simplex(40)}, lambda x: [np.ones(N), *eye[x < 1e-9]]),
        "ball": ({"constraints": Ball(5)}, lambda x: [x]),
        "ball and bounds": (
            {"constraints": Ball(5), "bounds": (0, np.inf)},
            lambda x: [x, *eye[x < 1e-7]],
        ),
        "nonlinear": ({"constraints": sphere}, lambda x: [x]),
    }[name]
    whole, block = (solved(A, b, wanted, **arguments) for wanted in (True, BLOCK))
    assert len(normals(whole.x))
    assert_same_covariance(whole.covariance, on_face(A, whole, normals(whole.x)), 1e-4)
    assert_allclose(block.covariance, whole.covariance[np.ix_(BLOCK, BLOCK)], atol=1e-8)


def test_a_long_row_and_columns_of_any_scale(rng):
    A, b = smoothing(320)
    A, b = sp.vstack([A, np.ones((1, 320))], format="csr"), np.r_[b, 1.0]
    scales = 10.0 ** rng.uniform(-4, 4, 320)
    result = solved(sp.csr_array(A * scales), b)
    assert_same_covariance(result.covariance * np.outer(scales, scales), on_face(A, result))


def test_a_sparse_sandwich_is_hubers():
    A, b = smoothing(N)
    b[:N:17] += 4
    result = solved(A, b, loss="soft_l1", f_scale=0.5)
    f, A = A @ result.x - b, A.toarray()
    stretch = np.hypot(1, f / 0.5)
    half = np.linalg.solve(A.T / stretch**3 @ A, A.T * f / stretch)
    assert_same_covariance(result.covariance, half @ half.T * len(f) / (len(f) - N), 1e-4)


def test_sparse_variables_that_the_data_cannot_identify_have_infinite_variance():
    A, b = smoothing(N)
    result = solved(sp.hstack([A, A[:, [5]], 0 * A[:, [0]]], format="csr"), b)
    is_unknown = np.isin(np.arange(N + 2), [5, N, N + 1])
    variances = result.covariance.diagonal()
    assert_array_equal(np.isinf(variances), is_unknown)
    assert_allclose(variances[~is_unknown], np.delete(on_face(A, result).diagonal(), 5), rtol=1e-5)


@pytest.mark.parametrize(
    "arguments",
    [{}, {"bounds": (-0.9, 0.9)}, {"constraints": Ball(30)}, {"constraints": Simplex(1000)}],
    ids=["free", "bounds", "ball", "simplex"],
)
def test_a_block_of_a_large_problem_forms_no_square_array(arguments):
    n, wanted = 6000, [500, 501, 4700]
    A, b = smoothing(n)
    tracemalloc.start()
    try:
        result = solved(A, b, wanted, **arguments)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < n * n  # Not even one of bytes.
    assert (np.linalg.eigvalsh(result.covariance) > 0).all()
    if not arguments:
        columns = spsolve(sp.csc_array(A.T @ A), sp.eye_array(n, format="csc")[:, wanted].toarray())
        assert_allclose(result.covariance, 2 * result.cost / (n - 1) * columns[wanted], atol=1e-10)
