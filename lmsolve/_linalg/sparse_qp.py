"""Sparse quadratic programs, by PIQP's proximal interior-point method."""

import numpy as np
import scipy.sparse as sp

from lmsolve._linalg.dense_qp import QPSolution
from lmsolve._tolerances import FAR_SIDE
from lmsolve._types import Array, Matrix

_INFINITY = 1e29  # About where PIQP takes a side to be missing.
_MOST_ITERATIONS = 150
_TOLERANCE, _NEARLY_FEASIBLE = 1e-10, 1e-7
_ACCEPTABLE = 1e3  # Times the tolerance, for a run that stalls just short of it.


def solve_sparse_qp(
    hessian: Matrix,
    gradient: Array,
    rows: Matrix,
    lower: Array,
    upper: Array,
    gap: float | None = None,
) -> QPSolution | None:
    """Solve the problem of `solve_dense_qp`. The answer is just inside the inequalities.

    With a relative `gap`, it stops as soon as that is met at a nearly feasible point.
    """
    # It starts in the middle of its sides, so far ones cost it many iterations. Few are ever met.
    near = np.where(lower < -FAR_SIDE, -np.inf, lower), np.where(upper > FAR_SIDE, np.inf, upper)
    if (near[0] != lower).any() or (near[1] != upper).any():
        found = _solved(hessian, gradient, rows, *near, gap)
        if found and np.abs(np.append(found.x, rows @ found.x)).max() < FAR_SIDE:
            return found
    return _solved(hessian, gradient, rows, lower, upper, gap)


def _solved(
    hessian: Matrix, gradient: Array, rows: Matrix, lower: Array, upper: Array, gap: float | None
) -> QPSolution | None:
    import piqp

    n, rows = len(gradient), sp.csr_array(rows)
    equal, solver = lower[n:] == upper[n:], piqp.SparseSolver()
    # PIQP prints advice on a row with no finite side.
    sided = ~equal & ((lower[n:] > -_INFINITY) | (upper[n:] < _INFINITY))
    settings, tolerance = solver.settings, _TOLERANCE if gap is None else _NEARLY_FEASIBLE
    settings.eps_abs = settings.eps_duality_gap_abs = 1e-2 * tolerance
    settings.eps_rel, settings.eps_duality_gap_rel = tolerance, gap or tolerance
    settings.max_iter = _MOST_ITERATIONS
    solver.setup(
        _sorted(hessian),
        gradient,
        _sorted(rows[equal]),
        lower[n:][equal],
        _sorted(rows[sided]),
        lower[n:][sided],
        upper[n:][sided],
        lower[:n],
        upper[:n],
    )
    status, found = solver.solve(), solver.result
    info = found.info
    worst = max(info.primal_res_rel, info.dual_res_rel, info.duality_gap_rel)
    if not (status == piqp.PIQP_SOLVED or worst <= _ACCEPTABLE * tolerance):
        return None
    multipliers = np.append(found.z_bu - found.z_bl, np.zeros(len(equal)))
    multipliers[n:][equal], multipliers[n:][sided] = found.y, found.z_u - found.z_l
    x = np.array(found.x)
    return QPSolution(x, multipliers, info.iter) if np.isfinite(x).all() else None


def _sorted(matrix: Matrix) -> sp.csc_matrix:
    """PIQP assumes sorted indices, and does not check."""
    columns = sp.csc_matrix(matrix)
    columns.sort_indices()
    return columns
