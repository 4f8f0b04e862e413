"""A large sparse step on the face that the point is on, by one solve of its KKT system.

Unlike the step programs, this takes a Hessian that is positive only along the face, so that
constraints which bend toward the descent do not slow the convergence.
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from lmsolve._linalg.dense_qp import QPSolution
from lmsolve._nonlinear.linearisation import Linearisation, unit_rows
from lmsolve._programs.program import Program
from lmsolve._types import Array

_SHIFT = 1e-9  # It makes the matrix quasi-definite, so that its factors need no pivoting.
_REFINEMENTS = 3  # They take the shift's error out again.
_SOLVED = 1e-8  # The residual of the system, beside the gradient.


def on_same_face(
    linear: Linearisation, model: Program, diagonal: Array, is_held: Array
) -> QPSolution | None:
    """Return the minimum if just the limits that are held bind there, or else None.

    `diagonal` is added to the scaled Hessian. The answer is as from `Linearisation.dense_qp`.
    """
    scale, n = model.system.scale, len(model.x)
    free, active = (~is_held[:n]).nonzero()[0], is_held[n:].nonzero()[0]
    rows, weights = unit_rows(sp.csr_array(linear.rows[active]), scale)
    jacobian = model.system.jacobian @ sp.diags_array(1 / scale)
    # The residuals are unknowns too, since a long row of the Jacobian would fill its square in.
    m, below = jacobian.shape[0], sp.vstack([jacobian, rows], format="csr")
    block, corner = below[:, free], np.repeat([-1.0, 0.0], [m, len(active)])
    system = sp.block_array(
        [[sp.diags_array(diagonal[free]), block.T], [block, sp.diags_array(corner)]], format="csc"
    )
    shift = np.repeat([_SHIFT, -_SHIFT], [len(free), len(corner)])
    try:
        factors = splu(system + sp.diags_array(shift), "MMD_AT_PLUS_A", diag_pivot_thresh=0.0)
    except RuntimeError:
        return None
    if np.count_nonzero(factors.U.diagonal() > 0) != len(free):  # The face curves downward.
        return None
    wanted = np.append(-model.gradient[free], np.zeros(len(corner)))
    solution = factors.solve(wanted)
    for _ in range(_REFINEMENTS):
        solution += factors.solve(wanted - system @ solution)
    if not np.abs(wanted - system @ solution).max() <= _SOLVED * np.abs(model.gradient).max():
        return None
    move, forces = np.zeros(n), np.zeros(len(is_held))
    move[free], duals = solution[: len(free)] / scale[free], solution[len(free) :]
    forces[:n] = -(model.gradient + duals @ below) * scale * is_held[:n]
    forces[n + active] = duals[m:] * weights
    return QPSolution(move, forces, 1) if _is_optimal(linear, move, forces, is_held) else None


def _is_optimal(linear: Linearisation, move: Array, forces: Array, is_held: Array) -> bool:
    at_lower, at_upper = linear.sides
    lower, upper = linear.room
    changes = np.append(move, linear.rows @ move)
    is_outside = ~is_held & ((changes < lower) | (changes > upper))
    is_outside[linear.smooth] &= ~linear.is_redundant
    return not (is_outside | ((forces < 0) & ~at_lower) | ((forces > 0) & ~at_upper)).any()
