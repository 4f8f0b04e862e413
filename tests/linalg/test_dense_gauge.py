"""A large sparse Jacobian with a gauge freedom is solved without being written out."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import lsqr

from lmsolve._linalg.dense_system import DenseSystem


def test_differences_on_a_network_need_no_svd(rng):
    m, n = 5000, 500
    ends = rng.integers(n, size=(m, 2))
    J = sp.csr_array((np.tile([1.0, -1.0], m), (np.arange(m).repeat(2), ends.ravel())), (m, n))
    residual, system = rng.standard_normal(m), DenseSystem(J, np.ones(n))
    p = system.solve(0.0, residual, J.T @ residual, 0.0)
    assert "svd" not in vars(system)
    assert J @ p == pytest.approx(J @ lsqr(J, -residual, atol=1e-14, btol=1e-14)[0], abs=1e-8)
