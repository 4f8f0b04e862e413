"""Bounds such as 1e20, which stand for none, cost no more work than none."""

import numpy as np
import pytest
import scipy.sparse as sp

import lmsolve as lm


@pytest.mark.parametrize("bounds", [(-1e20, 1e20), (-1e30, 1e30), (-np.inf, 1e20)], ids=str)
def test_far_bounds_beside_sparse_rows_add_few_inner_iterations(bounds, rng):
    n = 1000
    J = sp.diags_array([1.0, 0.3], offsets=[0, 1], shape=(n, n), format="csr")
    rows = sp.diags_array([1.0, -2.0, 1.0], offsets=[0, 1, 2], shape=(n - 2, n), format="csr")
    b, bends = (
        np.sin(np.linspace(0, 6, n)) + 0.1 * rng.standard_normal(n),
        lm.Linear(rows, -0.01, 0.01),
    )
    free, far = (
        lm.solve_constrained(lambda x: J @ x - b, np.zeros(n), lambda x: J, each, constraints=bends)
        for each in ((-np.inf, np.inf), bounds)
    )
    assert far.success
    assert far.x == pytest.approx(free.x, abs=1e-3)
    assert inner_iterations(far) <= 2 * inner_iterations(free)


def inner_iterations(result):
    return sum(record["inner_iterations"] for record in result.history)
