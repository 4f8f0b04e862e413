"""Shapes, complex values, masks, names and pairs of bounds give the flat real problem's answer."""

import pickle

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import Bounds, NonlinearConstraint, OptimizeWarning
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import lmsolve as lm
from tests.problems import START, decay

pytestmark = pytest.mark.filterwarnings("error")

TARGET = np.array([[3.0, -1.0, 0.5], [-2.0, 4.0, 1.5]])
FORMS = [np.array, sp.csr_array, aslinearoperator]


def nearest(**arguments):
    return lm.solve_constrained(lambda X: X - TARGET, np.zeros((2, 3)), **arguments)


def test_the_nearest_correlation_matrix_is_highams():
    C = np.array([[1.0, 1, 0], [1, 1, 1], [0, 1, 1]])
    constraints = [lm.PSD(), lm.Box(1, 1).on(np.eye(3, dtype=bool))]
    result = lm.solve_constrained(lambda X: X - C, np.eye(3), constraints=constraints)
    assert_allclose(result.x[0], [1, 0.7607, 0.1573], atol=1e-4)


@pytest.mark.parametrize("jac", [np.eye(6), np.eye(6).reshape(2, 3, 2, 3), sp.eye_array(6)])
def test_every_function_sees_the_shape(jac):
    seen = []
    result = nearest(jac=lambda X: seen.append(X) or jac, callback=seen.append, x_scale=[1, 2, 3])
    assert {X.shape for X in [*seen, result.x]} == {(2, 3)}
    assert_allclose(result.x, TARGET)
    assert result.fun.shape == result.grad.shape == (6,)


@pytest.mark.parametrize("ub", [1.0, [1, 2, 3], [[1], [2]], TARGET / 2 + 1])
def test_bounds_broadcast(ub):
    for arguments in {"bounds": (0, ub)}, {"bounds": Bounds(0, ub)}, {"constraints": Bounds(0, ub)}:
        assert_allclose(nearest(**arguments).x, np.clip(TARGET, 0, ub), atol=1e-9)


@pytest.mark.parametrize("wrap", [lambda stated: stated, lm.Convex])
def test_a_cvxpy_function_sees_the_shape(wrap):
    result = nearest(constraints=wrap(lambda X: [cp.sum(X, axis=0) == 0, X[0, 2] >= 0]))
    assert_allclose(result.x, [[2.5, -2.5, 0], [-2.5, 2.5, 0]], atol=1e-7)


def test_constraint_functions_see_the_shape():
    shaped = [
        NonlinearConstraint(lambda X: X[:, 1:], np.zeros((2, 2)), np.inf),
        {
            "type": "ineq",
            "fun": lambda X, most: most - X[0, 0],
            "jac": lambda X, most: [[-1.0, 0, 0], [0, 0, 0]],
            "args": (1,),
        },
    ]
    assert_allclose(nearest(constraints=shaped).x, [[1, 0, 0.5], [-2, 4, 1.5]], atol=1e-7)


def test_an_oracle_sees_the_shape():
    result = nearest(constraints=lm.Oracle(lambda X: np.maximum(X, [[0], [2]])))
    assert_allclose(result.x, np.maximum(TARGET, [[0], [2]]), atol=1e-7)


def test_a_mask_of_another_shape_is_refused():
    with pytest.raises(ValueError, match=r"mask of shape \(3, 2\)"):
        nearest(constraints=lm.NonNegative().on(TARGET.T > 0))


@given(st.integers(0, 999), st.booleans(), st.booleans(), st.sampled_from([None, *FORMS]))
def test_complex_and_masked_residuals_are_their_packed_rows(seed, is_complex, is_masked, form):
    rng = np.random.default_rng(seed)
    A, b = rng.standard_normal((12, 3)), rng.standard_normal(12)
    if is_complex:
        A, b = A + 1j * rng.standard_normal(A.shape), b + 1j * rng.standard_normal(12)
    kept = rng.permutation(12) >= 3 * is_masked
    y = np.ma.array(np.where(kept, b, np.nan), mask=~kept) if is_masked else b
    jac = (lambda x: form(A)) if form else "2-point"
    result = lm.solve_constrained(lambda x: (A @ x - y).reshape(3, 4), np.zeros(3), jac)
    parts = (np.real, np.imag)[: 1 + is_complex]
    A, b = (np.concatenate([part(each[kept]) for part in parts]) for each in (A, b))
    assert_allclose(result.x, np.linalg.lstsq(A, b)[0], atol=1e-6)
    assert_allclose(result.fun, A @ result.x - b, atol=1e-12)


@pytest.mark.parametrize("arguments", [{"jac": "cs"}, {"workers": map}])
def test_masks_survive_every_kind_of_probe(arguments):
    y = np.ma.array([1.0, 1e9, 3.0], mask=[0, 1, 0])
    assert lm.solve_constrained(lambda x: x - y, 0.5, **arguments).x == pytest.approx(2)


def test_residuals_that_are_masked_later_refuse_the_step():
    assert lm.solve_constrained(lambda x: np.ma.log(x) + 5, [9.0]).x == pytest.approx(np.exp(-5))


@pytest.mark.parametrize(
    ("bounds", "right"),
    [
        ([(0, None), (None, -2), (1, 2)], [3, -2, 1]),
        (np.array([(0, 1), (0, 1), (0, 1)]), [1, 0, 0.5]),
        (zip([0, 0, 0], [1, 1, 1], strict=True), [1, 0, 0.5]),
        ([(0, 1), (0, None)], [1, 0]),
        ([(0, 1), (2, 3)], [2, 1]),
        ([(None, 1)], [1]),
    ],
)
def test_pairs_of_bounds(bounds, right):
    n = len(right)
    result = lm.solve_constrained(lambda x: x - TARGET[0, :n], np.zeros(n), bounds=bounds)
    assert_allclose(result.x, right, atol=1e-9)


def test_two_pairs_that_fix_both_variables_warn_once_at_the_callers_line():
    with pytest.warns(OptimizeWarning, match="Bounds") as caught:
        lm.fit(lambda x, a, b: a * x + b, [1, 2, 3], [1, 2, 4], bounds=[(0, 1), (0, 1)])
    assert [each.filename for each in caught] == [__file__]
    with pytest.raises(lm.InfeasibleError, match="Two pairs"):
        lm.solve_constrained(lambda x: x, [1, 1], bounds=[(0, np.inf)] * 2)


def test_an_operator_may_reuse_its_buffers(rng):
    A, b = rng.standard_normal((8, 3)) * [1, 0.1, 0.01], rng.standard_normal(8)
    image, gradient = np.empty(8), np.empty(3)
    operator = LinearOperator(
        A.shape,
        lambda v: np.matmul(A, v.ravel(), out=image),
        lambda r: np.matmul(A.T, r.ravel(), out=gradient),
    )
    result = lm.solve_constrained(lambda x: A @ x - b, np.zeros(3), lambda x: operator)
    assert_allclose(result.x, np.linalg.lstsq(A, b)[0], atol=1e-5)
    assert result.jac is operator


def test_the_sparsity_pattern_is_left_alone():
    pattern = sp.csr_array((np.ones(5), np.array([1, 0, 2, 1, 2]), [0, 2, 4, 5]), shape=(3, 3))
    A = pattern.toarray()
    lm.solve_constrained(lambda x: A @ (x - 1), np.zeros(3), jac_sparsity=pattern)
    assert pattern.indices.tolist() == [1, 0, 2, 1, 2]


@pytest.mark.parametrize("step", [0.0, -1e-7, [1e-7], [0, 1e-7, -1e-7]])
def test_any_step_that_scipy_takes_is_taken(step):
    result = lm.solve_constrained(decay, START, diff_step=step)
    assert_allclose(result.x, scipy.optimize.least_squares(decay, START, diff_step=step).x, 1e-5)
    assert type(result.cost) is type(result.optimality) is np.float64


def test_sets_with_names_and_masks_compare_and_pickle():
    for indices in ["a", "b"], pd.Index(["a", "b"]), "a", TARGET > 0:
        declared = lm.Simplex().on(indices)
        assert pickle.loads(pickle.dumps(declared)) == declared != lm.Simplex().on(["b", "a"])


def test_names_need_named_variables():
    with pytest.raises(ValueError, match="selects by name"):
        lm.project([1.0, 2.0], lm.NonNegative().on("a"))
