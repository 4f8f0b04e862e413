"""Restore a small step by Broyden's method, along the normals of the face that it ended on.

This is the usual case, and it needs neither Jacobians nor programs.
"""

import math

import numpy as np
from scipy.linalg import lapack

from lmsolve._linalg.dense import safe_cholesky
from lmsolve._nonlinear.linearisation import Linearisation
from lmsolve._nonlinear.restoration import ERROR, Aim, Restored
from lmsolve._types import Array

_MOST_STEPS = 12
_SLOW = 0.5  # A step that lowers the error by no more than this leaves the work to Newton's method.


def restore_on_face(linear: Linearisation, x: Array, scale: Array, aim: Aim) -> Restored | None:
    """Return a point of the whole set near x that is on the limits which `aim` holds, or None."""
    assert aim.held is not None
    constraints, box = linear.constraints, linear.constraints.convex.polyhedron
    is_held = aim.held[0] | aim.held[1]
    is_held[linear.smooth] &= ~linear.is_redundant
    if (inverse := _right_inverse(linear, scale, is_held)) is None:
        return None
    lower, upper = (side[linear.smooth] for side in aim.limits(linear))
    held = is_held[linear.smooth].nonzero()[0]
    targets, units = lower[held], ERROR * linear.terms[held]
    inverse, last = inverse * units, None
    for _ in range(_MOST_STEPS):
        values = constraints.values(x)
        errors = (values[held] - targets) / units
        if (error := math.sqrt(errors.dot(errors))) <= 1:
            break
        if not error < _SLOW * (last[0] if last else math.inf):
            return None
        if last:
            change = errors - last[1]
            inverse -= inverse.dot(errors)[:, None] * (change / change.dot(change))
        x, last = x - inverse.dot(errors), (error, errors)
        if box.has_bounds and np.count_nonzero((x < box.lb) | (x > box.ub)):
            return None
    else:
        return None
    if np.count_nonzero(np.maximum(lower - values, values - upper) <= ERROR * linear.terms) < len(
        values
    ):
        return None
    if box.has_rows and not (constraints.convex.contains(x) and constraints.convex.settle(x) is x):
        return None
    linear = linear if linear.is_near(x) else Linearisation(constraints, x, values)
    return Restored(x, values, linear) if linear.allows(values) else None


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
