"""The true fill of a saddle-point matrix, from the symbolic analysis that Clarabel makes."""

import math

import numpy as np
import scipy.sparse as sp

from lmsolve._linalg.timings import SCALAR
from lmsolve._memory import fits
from lmsolve._types import Matrix

_BYTES_PER_ENTRY = 16  # Clarabel allocates the factor, and Rust aborts if that fails.


def factor_entries(hessian: Matrix, rows: Matrix, most_entries: float) -> float:
    """Return the entries of a factor in a minimum-degree order, or inf if they may not fit."""
    import clarabel

    m, n = rows.shape
    if not fits(_BYTES_PER_ENTRY * most_entries):
        return math.inf
    settings = clarabel.DefaultSettings()
    settings.verbose = settings.presolve_enable = settings.equilibrate_enable = False
    settings.direct_solve_method = "qdldl"
    pattern = sp.triu(hessian, format="csc"), np.zeros(n), sp.csc_array(rows), np.zeros(m)
    solver = clarabel.DefaultSolver(*pattern, [clarabel.ZeroConeT(m)], settings)
    return float(solver.get_info().linsolver.nnzL)


def saddle_factor_seconds(hessian: Matrix, rows: Matrix) -> float:
    """Return a bound on one factorisation in a minimum-degree order, or inf if none can be had."""
    # So many entries take the most work when they make one dense triangle.
    return SCALAR * (2 * factor_entries(hessian, rows, sum(rows.shape) ** 2 / 2)) ** 1.5 / 6
