"""Sets that are empty are reported, and those that only nearly are, are not."""

import cvxpy as cp
import numpy as np
import pytest

import lmsolve as lm
from lmsolve._geometry.polyhedron import Polyhedron
from lmsolve._polyhedra.farkas import least_violating

APART = {
    "balls": lambda x: [cp.norm(x) <= 1, cp.norm(x - 3) <= 1],
    "1-norm and row": lambda x: [cp.norm1(x) <= 1, cp.sum(x) == 2],
    "variation and bounds": lambda x: [cp.tv(x) <= 1, x[0] >= 2, x[-1] <= 0],
    "entropy and row": lambda x: [cp.sum(cp.entr(x)) >= 2, cp.sum(x) == 1],
    "largest and row": lambda x: [cp.sum_largest(x, 2) <= 0.2, cp.sum(x) == 1],
}


@pytest.mark.parametrize("name", APART)
def test_blocks_that_do_not_meet_are_reported(name, rng):
    with pytest.raises(lm.InfeasibleError):
        lm.project(rng.standard_normal(6), APART[name])


@pytest.mark.parametrize("spread", [0, 4])
def test_a_polyhedron_with_a_farkas_certificate_is_empty(spread, rng):
    A, b, y = rng.standard_normal((12, 20)), rng.standard_normal(12), rng.uniform(0.5, 2, 12)
    # The last row is minus a positive combination of the others, and asks for 0.01 too much.
    units = 10.0 ** rng.uniform(-spread, spread, 20)
    A, b, free = np.vstack([A, -y @ A]) / units, np.append(b, -y @ b - 0.01), np.full(20, np.inf)
    with pytest.raises(lm.InfeasibleError):
        least_violating(Polyhedron(-free, free, A, np.full(13, -np.inf), b), np.zeros(20), units)
    with pytest.raises(lm.InfeasibleError):
        lm.project(units * rng.standard_normal(20), lm.Linear(A, ub=b))


@pytest.mark.parametrize("seed", range(4))
def test_rows_that_force_variables_to_zero_leave_a_set(seed):
    rng = np.random.default_rng(seed)
    # No row alone forces the first six to zero, but the sum of the first two does.
    mixed, A = rng.standard_normal(12), np.zeros((3, 12))
    A[0], A[1], A[2] = mixed, np.append(rng.uniform(0.5, 2, 6), np.zeros(6)) - mixed, 1.0
    A[:2, 6:] = [[1, -1, 0, 0, 0, 0], [-1, 1, 0, 0, 0, 0]]
    b, v = np.array([0.0, 0.0, 1.0]), rng.standard_normal(12)
    x = lm.project(v, [lm.NonNegative(), lm.Linear(A, b, b)])
    y = cp.Variable(6, nonneg=True)
    cp.Problem(cp.Minimize(cp.sum_squares(y - v[6:])), [y[0] == y[1], cp.sum(y) == 1]).solve()
    assert x.min() >= 0
    np.testing.assert_allclose(A @ x, b, atol=1e-12)
    np.testing.assert_allclose(x, np.append(np.zeros(6), y.value), atol=1e-6)
