"""What is sparse or matrix-free is not written out, and what cannot fit is refused."""

import subprocess
import sys
import tracemalloc

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

import lmsolve as lm


def with_peak_bytes(call):
    tracemalloc.start()
    try:
        return call(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("form", [sp.csc_array, sp.csr_matrix])
def test_a_sparse_quadratic_form_is_not_made_dense(form):
    n = 5_000
    ball = cp.quad_form(cp.Variable(n), form(sp.eye_array(n)), assume_PSD=True) <= 1
    lm.project([1.0], lambda x: [x <= 0])  # So that every import is done.
    nearest, peak = with_peak_bytes(lambda: lm.project(np.ones(n), ball))
    assert nearest == pytest.approx(np.full(n, n**-0.5), abs=1e-5)
    assert peak < 8 * n**2 / 4


@pytest.mark.parametrize("n", [200, 201])
def test_a_tall_operator_takes_a_few_vectors_however_narrow(n):
    k = 1000
    A = LinearOperator(
        (k * n, n), lambda x: np.tile(x, k), lambda r: r.reshape(k, n).sum(axis=0), dtype=float
    )
    result, peak = with_peak_bytes(
        lambda: lm.solve_constrained(lambda x: A @ x - 1, np.zeros(n), lambda x: A)
    )
    assert result.success
    assert peak / (8 * k * n) < 50


# The Jacobian is full, and takes 1.2 GB.
CAPPED = """
import resource, numpy as np, lmsolve as lm
resource.setrlimit(resource.RLIMIT_DATA, (2**30, 2**30))
try:
    lm.solve_constrained(lambda x: x + x.mean() - 1, np.zeros(12_000))
except MemoryError as error:
    print(error if isinstance(error, ValueError) else "An allocation failed.")
"""


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the limit")
def test_what_passes_a_limit_on_data_is_refused():
    output = subprocess.check_output([sys.executable, "-c", CAPPED], text=True, timeout=120)
    assert "GB of memory" in output
