"""The true fill of a saddle-point matrix, from the symbolic analysis that Clarabel makes."""

import math

import clarabel
import numpy as np
import scipy.sparse as sp

from lmsolve._linalg.cost import SCALAR
from lmsolve._memory import fits
from lmsolve._types import Matrix

_BYTES_PER_ENTRY = 16  # Clarabel allocates the factor, and Rust aborts if that fails.


def saddle_factor_seconds(hessian: Matrix, rows: Matrix) -> float:
    """Return a bound on one factorisation in a minimum-degree order, or inf if none can be had."""
    m, n = rows.shape
    if not fits(_BYTES_PER_ENTRY * (m + n) ** 2 / 2):
        return math.inf
    settings = clarabel.DefaultSettings()
    settings.verbose = settings.presolve_enable = settings.equilibrate_enable = False
    settings.direct_solve_method = "qdldl"
    pattern = sp.triu(hessian, format="csc"), np.zeros(n), sp.csc_array(rows), np.zeros(m)
    solver = clarabel.DefaultSolver(*pattern, [clarabel.ZeroConeT(m)], settings)
    # So many entries take the most work when they make one dense triangle.
    return float(SCALAR * (2 * solver.get_info().linsolver.nnzL) ** 1.5 / 6)
