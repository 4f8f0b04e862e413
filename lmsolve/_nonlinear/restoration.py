"""Bring a point back to the constraints by Newton's method, which calls only their functions."""

import math
from typing import NamedTuple

import numpy as np

from lmsolve._errors import BackendError, InfeasibleError
from lmsolve._geometry.region import Region
from lmsolve._nonlinear.linear_least_squares import least_squares
from lmsolve._nonlinear.linearisation import Linearisation, unit_rows
from lmsolve._types import EPS, Array

ERROR = 4 * EPS  # Of a constraint's terms. Any more would show as noise in the cost.
_MOST_STEPS = 60  # Where a gradient vanishes on the set, each step gains only a constant factor.
_SHORT = 1e-5  # Of x. Newton steps this short converge fast, unless a gradient vanishes.
_FAST, _STEADY, _SLOW = 1e-3, 0.1, 0.8  # Factors by which a step lowers the error.


class Restored(NamedTuple):
    x: Array
    values: Array
    linear: Linearisation  # The last one that was used, which may be at another point.


class Aim(NamedTuple):
    """Where to end: on the lower and upper limits that are `held`, and within the rest.

    An inset makes the inequalities hold exactly, in spite of the error that is allowed.
    """

    held: tuple[Array, Array] | None = None
    inset: float = 1.5 * ERROR

    def limits(self, linear: Linearisation) -> tuple[Array, Array]:
        lower, upper, constraints = linear.lower, linear.upper, linear.constraints
        if constraints.has_inequalities or self.inset < 0:
            inset = np.zeros(len(lower))
            np.minimum(self.inset * linear.terms, constraints.half_widths, out=inset[linear.smooth])
            lower, upper = lower + inset, upper - inset
        if self.held is None:
            return lower, upper
        at_lower, at_upper = self.held
        return np.where(at_upper > at_lower, upper, lower), np.where(at_lower, lower, upper)

    def relaxed(self) -> "Aim | None":
        """Let go of the limits, and then of the inset, since the set may have no inside."""
        if self.held is not None:
            return Aim()
        return Aim(None, -self.inset) if self.inset > 0 else None


def restore(
    linear: Linearisation, x: Array, scale: Array, aim: Aim, halvings: int = 0
) -> Restored | None:
    """Return a point of the whole set near x, which is in the convex one, or None.

    Steps are shortest in the norm of `scale`. So many that fail may be halved.
    """
    constraints, terms, smooth = linear.constraints, linear.terms, linear.smooth
    last, last_error = None, math.inf
    lower, upper = aim.limits(linear)
    for _ in range(_MOST_STEPS):
        values = constraints.values(x)
        errors = np.maximum(lower[smooth] - values, values - upper[smooth])
        is_near = linear.is_near(x)
        if is_near and np.count_nonzero(errors <= ERROR * linear.terms) == len(errors):
            return Restored(x, values, linear)
        error = float((errors / terms).max())
        rate, was_newton = error / last_error, last is not None and last.x is linear.x
        if not rate < _SLOW:
            if last is None or (was_newton and last.linear.allows(last.values)):
                break
            if not was_newton:  # The old Jacobian may be the cause, so go back and take a new one.
                x, values, error, rate = last.x, last.values, last_error, 1.0
            elif (halvings := halvings - 1) < 0:
                break
            elif not rate < 1:
                x = constraints.convex.repair(0.5 * (x + last.x))
                continue
        if x is not linear.x and (rate > _FAST or not is_near):
            if was_newton and rate > _STEADY and _is_short(x - linear.x, x):
                constraints.use_central_differences()
            linear = Linearisation(constraints, x, values)
            lower, upper = aim.limits(linear)
        last, last_error = Restored(x, values, linear), error
        if not linear.is_finite:
            break
        corrected = _corrected(linear, x, values, scale, lower, upper)
        if corrected is None and (relaxed := aim.relaxed()):
            return restore(linear, x, scale, relaxed, halvings)
        if corrected is None:  # Dependent constraints disagree off the set, so compromise.
            move = _least_move_on_face(
                linear, scale, *(side - linear.row_values(x, values) for side in (lower, upper))
            )
            corrected = within(constraints.convex, x + move)
        x = corrected
    return last if last and last.linear.allows(last.values) else None


def within(convex: Region, x: Array) -> Array:
    return x if convex.contains(x) else convex.project(x).x


def _is_short(step: Array, x: Array) -> bool:
    return bool(np.abs(step).max() <= _SHORT * np.abs(x).max())


def _corrected(
    linear: Linearisation, x: Array, values: Array, scale: Array, lower: Array, upper: Array
) -> Array | None:
    """Return the nearest point that the linearisation puts within these limits, or None."""
    convex, row_values = linear.constraints.convex, linear.row_values(x, values)
    lower, upper = lower - row_values, upper - row_values
    try:
        if linear.suits_dense_qp:
            move = _least_move(linear, scale, lower, upper)
            return None if move is None else convex.repair(x + move)
        move = _least_move_on_face(linear, scale, lower, upper)
        # A bound that cuts a little off the move is held in the next step.
        moved = convex.polyhedron.clip(x + move)
        is_mostly_kept = np.linalg.norm(moved - (x + move)) <= 0.5 * np.linalg.norm(move)
        if is_mostly_kept and convex.contains(moved):
            return convex.repair(moved)
        return convex.repair(linear.region(x, values).project(x).x)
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
    scale = np.where(is_active[:n], np.inf, scale)
    rows, weights = unit_rows(linear.rows[active], scale)
    return least_squares(rows, np.clip(0.0, lower, upper)[n + active] * weights) / scale
