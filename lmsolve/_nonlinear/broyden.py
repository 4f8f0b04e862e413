"""Restore a small step by Broyden's method, along the normals of the face that it ended on.

This is the usual case, and it needs neither Jacobians nor programs. Newton's method does the rest.
"""

import numpy as np
from scipy.linalg import lapack

from lmsolve._geometry.region import Region
from lmsolve._linalg.dense_system import safe_cholesky
from lmsolve._nonlinear.linearisation import Linearisation
from lmsolve._nonlinear.restoration import ERROR, Aim, Restored, restore, within
from lmsolve._nonlinear.smooth_constraints import Constraints
from lmsolve._types import Array

_MOST_STEPS = 16
_SLOW = 0.9  # A step that lowers the error by no more than this leaves the work to Newton's method.


def restore_on_face(linear: Linearisation, x: Array, scale: Array, aim: Aim) -> Restored | None:
    """Return a point of the whole set near x, on the limits that `aim` holds, or None."""
    assert aim.held is not None
    constraints, smooth = linear.constraints, linear.smooth
    convex, is_held = constraints.convex, aim.held[0] | aim.held[1]
    is_held[smooth] &= ~linear.is_redundant
    if (inverse := _right_inverse(linear, scale, is_held)) is not None:
        lower, upper = aim.limits(linear)
        lower, upper = lower[smooth], upper[smooth]
        held, allowed = is_held[smooth], ERROR * linear.terms
        x, values = _root(constraints, x, held, lower[held], allowed[held], inverse)
        is_met = np.maximum(lower - values, values - upper) <= allowed
        if np.count_nonzero(is_met) == len(is_met) and _needs_no_repair(convex, x):
            if linear.is_near(x):
                return Restored(x, values, linear)
            if (there := Linearisation(constraints, x, values)).allows(values):
                return Restored(x, values, there)
        x = within(convex, x)
    return restore(linear, x, scale, aim)


def _root(
    constraints: Constraints, x: Array, held: Array, targets: Array, allowed: Array, inverse: Array
) -> tuple[Array, Array]:
    """Return the point within the bounds whose held values come nearest to their targets."""
    box, inverse = constraints.convex.polyhedron, inverse * allowed
    values = constraints.values(x)
    errors = (values[held] - targets) / allowed
    for _ in range(_MOST_STEPS):
        if not (squared := errors.dot(errors)) > 1:
            break
        trial = x - inverse.dot(errors)
        if box.has_bounds and np.count_nonzero((trial < box.lb) | (trial > box.ub)):
            break
        new_values = constraints.values(trial)
        new_errors = (new_values[held] - targets) / allowed
        if not new_errors.dot(new_errors) < _SLOW**2 * squared:
            break
        change = new_errors - errors
        inverse -= inverse.dot(new_errors)[:, None] * (change / change.dot(change))
        x, values, errors = trial, new_values, new_errors
    return x, values


def _needs_no_repair(convex: Region, x: Array) -> bool:
    return not convex.polyhedron.has_rows or (convex.contains(x) and convex.repair(x) is x)


def _right_inverse(linear: Linearisation, scale: Array, is_held: Array) -> Array | None:
    """Return the least moves that raise each held smooth constraint by 1, and nothing else."""
    n, count = len(scale), np.count_nonzero(is_held[linear.smooth])
    if not count:
        return np.empty((n, 0))
    rows, weights = linear.unit_rows(scale)
    rows = rows[is_held[n:]] * ~is_held[:n]
    if (factor := safe_cholesky(rows.dot(rows.T))) is None:
        return None
    moves = lapack.dpotrs(factor, rows)[0] * weights[is_held[n:], None]
    return (moves[-count:] / scale).T
