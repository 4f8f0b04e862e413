"""Bring a point back to the constraints by Newton's method, which calls only their functions."""

import math
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from lmsolve._errors import BackendError, InfeasibleError
from lmsolve._nonlinear.least_squares import least_squares
from lmsolve._nonlinear.linearisation import Linearisation
from lmsolve._types import EPS, Array

PROMISE = 5e-10  # Of a constraint's terms: half of what users are told, for their own rounding.
_AIM = 4 * EPS  # Any more would show as noise in the cost.
_MOST_STEPS = 60  # Where a gradient vanishes on the set, each step gains only a constant factor.
_FAST, _SLOW = 1e-3, 0.8  # Factors by which a step lowers the error.


class Restored(NamedTuple):
    x: Array
    values: Array
    linear: Linearisation  # The last one that was used, which may be at another point.


def restore(
    linear: Linearisation,
    x: Array,
    scale: Array,
    held: tuple[Array, Array] | None = None,
    halvings: int = 0,
) -> Restored | None:
    """Return a point of the whole set near x, which is in the convex one, or None.

    Steps are shortest in the norm of `scale`, and end on the lower and upper limits that are `held`
    if they can. So many steps that fail may be halved.
    """
    constraints, terms = linear.constraints, linear.terms
    last, last_error, is_newton = Restored(x, linear.values, linear), math.inf, False
    lower, upper = _targets(linear, held)
    for _ in range(_MOST_STEPS):
        values = constraints.values(x)
        errors = np.maximum(lower[linear.smooth] - values, values - upper[linear.smooth])
        if (errors <= _AIM * linear.terms).all() and linear.is_near(x):
            return Restored(x, values, linear)
        error = float((errors / terms).max())
        if not error < _SLOW * last_error:
            if not is_newton and last_error < math.inf:  # An old Jacobian may be to blame.
                x, values, error = last.x, last.values, last_error
            elif last_error == math.inf or _keeps_promise(last):
                return last if last_error < math.inf else None
            elif (halvings := halvings - 1) < 0:
                return None
            elif not error < last_error:
                x = constraints.convex.settle(0.5 * (x + last.x))
                continue
        if error > _FAST * last_error or not linear.is_near(x):
            linear = linear if x is linear.x else Linearisation(constraints, x, values)
            if not linear.is_finite:
                return None
            lower, upper = _targets(linear, held)
        last, last_error, is_newton = Restored(x, values, linear), error, x is linear.x
        corrected = _corrected(linear, x, values, scale, lower, upper)
        if corrected is None and held is not None:
            return restore(linear, x, scale, None, halvings)
        if corrected is None:
            break
        x = corrected
    return last if _keeps_promise(last) else None


def _keeps_promise(point: Restored) -> bool:
    excess = np.abs(point.values - point.linear.constraints.clipped(point.values))
    return bool((excess <= PROMISE * point.linear.terms).all())


def _targets(linear: Linearisation, held: tuple[Array, Array] | None) -> tuple[Array, Array]:
    """Aim just inside the inequalities, so that they hold exactly in spite of the error allowed."""
    lower, upper, constraints = linear.lower.copy(), linear.upper.copy(), linear.constraints
    inset = np.minimum(1.5 * _AIM * linear.terms, 0.5 * (constraints.upper - constraints.lower))
    lower[linear.smooth] += inset
    upper[linear.smooth] -= inset
    if held is None:
        return lower, upper
    return np.where(held[1] & ~held[0], upper, lower), np.where(held[0], lower, upper)


def _corrected(
    linear: Linearisation, x: Array, values: Array, scale: Array, lower: Array, upper: Array
) -> Array | None:
    """Return the nearest point that the linearisation puts within these limits, or None."""
    convex, levels = linear.constraints.convex, linear.levels(x, values)
    lower, upper = lower - levels, upper - levels
    try:
        if linear.suits_dense_qp:
            move = _least_move(linear, scale, lower, upper)
            return None if move is None else convex.settle(x + move)
        moved = x + _least_move_on_face(linear, scale, lower, upper)
        if convex.contains(moved):
            return convex.settle(moved)
        return convex.settle(linear.region(x, values).project(x).x)
    except (InfeasibleError, BackendError):
        return None


def _least_move(linear: Linearisation, scale: Array, lower: Array, upper: Array) -> Array | None:
    n = len(scale)
    size = (np.maximum(lower, -upper)[n:] * linear.unit_rows(scale)[1]).max()
    if not 0 < size < math.inf:
        return None
    found = linear.dense_qp(np.eye(n), np.zeros(n), scale, lower, upper, size)
    return None if found is None else found.x


def _least_move_on_face(linear: Linearisation, scale: Array, lower: Array, upper: Array) -> Array:
    """Meet the limits that are reached or passed, by linear algebra alone."""
    n, is_active = len(scale), (lower >= 0) | (upper <= 0)
    is_active[linear.smooth] &= ~linear.is_redundant
    active = is_active[n:].nonzero()[0]
    units = ~is_active[:n] / scale
    rows = sp.csr_array(linear.rows[active]) @ sp.diags_array(units)
    lengths = np.sqrt((rows * rows).sum(axis=1))
    weights = 1 / (lengths + (lengths == 0))
    wanted = np.clip(0.0, lower, upper)[n + active] * weights
    return least_squares(sp.diags_array(weights) @ rows, wanted) * units
