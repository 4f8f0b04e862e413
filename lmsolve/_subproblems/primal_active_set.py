"""A slow and careful solver for dense polyhedral subproblems that defeat the quick ones.

It never squares the Jacobian, so ill-conditioning does no harm. And it eliminates the lightest
variables, so rows that tie variables of very different scales do not look dependent.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import qr, solve_triangular

from lmsolve._errors import BackendError
from lmsolve._linalg.dense_qp import QPSolution
from lmsolve._linalg.dense_system import DenseSystem
from lmsolve._subproblems.scaled_polyhedron import ScaledLimits
from lmsolve._subproblems.subproblem import Subproblem
from lmsolve._types import EPS, Array


class _Elimination(NamedTuple):
    held: Array  # The rows that are held, less any that the others imply.
    inverse: Array  # Column k moves basic variables so as to raise held row k by 1, and no other.
    basis: Array  # Its columns move along the face.


def minimise(
    subproblem: Subproblem,
    damping: float,
    sides: ScaledLimits,
    units: Array,
    guess: QPSolution | None,
) -> QPSolution:
    """Solve the subproblem. In steps of `units`, the entries of each row are of one size."""
    assert isinstance(subproblem.system, DenseSystem)
    left, values, right = subproblem.system.svd
    n, offset, matrix = len(subproblem.x), subproblem.residual @ left, values[:, None] * right
    if damping:
        offset = np.append(offset, np.zeros(n))
        matrix = np.vstack([matrix, math.sqrt(damping) * np.eye(n)])
    weights = np.append(np.ones(n), 1 / np.abs(sides.rows * units).max(axis=1, initial=0.0))
    normals = np.vstack([np.eye(n), sides.rows]) * weights[:, None]
    lower, upper = sides.lower * weights, sides.upper * weights
    is_equality = lower == upper
    p, active = _start(normals, lower, upper, guess)
    least_slope = 1e-13 * np.linalg.norm(subproblem.residual)
    # Rounding or a degenerate vertex can lead back to a face; no side is left twice from the same.
    spent: dict[bytes, Array] = {}
    for nit in range(1, 100 + 20 * len(lower)):
        face = _face(normals[n:], active, units)
        limits = np.where(active > 0, upper, lower)
        move = np.where(active[:n] != 0, limits[:n] - p, 0.0)
        move += face.inverse @ (limits[face.held] - normals[face.held] @ (p + move))
        along = _least_squares(matrix, face.basis, -(offset + matrix @ (p + move)))
        p = p + move
        rates = normals @ along
        is_moving = np.abs(rates) > 1e-12 * (np.abs(normals) @ np.abs(along))
        room = np.where(rates > 0, upper, lower) - normals @ p
        fractions = np.where(is_moving & (active == 0), np.maximum(room / rates, 0.0), np.inf)
        blocker = fractions.argmin()
        p = p + min(fractions[blocker], 1.0) * along
        if fractions[blocker] < 1:
            active[blocker] = np.sign(rates[blocker])
            continue
        multipliers, gains = _prices(normals, face, active, (offset + matrix @ p) @ matrix)
        is_spent = spent.setdefault(active.astype(np.int8).tobytes(), is_equality.copy())
        gains[is_spent] = 0.0
        if gains.max() <= least_slope:
            return QPSolution(p, sides.signed(multipliers * weights, active), nit)
        active[gains.argmax()], is_spent[gains.argmax()] = 0.0, True
    raise BackendError("The active-set method could not solve the subproblem.")


def _start(
    normals: Array, lower: Array, upper: Array, guess: QPSolution | None
) -> tuple[Array, Array]:
    """Return a feasible step, and +1 or -1 for each side held at its upper or lower limit."""
    is_equality = lower == upper
    if guess is None:
        return np.zeros(normals.shape[1]), 1.0 * is_equality
    active = np.sign(guess.multipliers)
    room = np.abs(np.where(active > 0, upper, lower) - normals @ guess.x)
    is_reached = room <= 1e-6 * (np.abs(normals) @ np.abs(guess.x))
    return guess.x, np.where(is_equality, 1.0, active * is_reached)


def _face(rows: Array, active: Array, units: Array) -> _Elimination:
    n = len(units)
    free, held = np.flatnonzero(active[:n] == 0), np.flatnonzero(active[n:])
    if len(held) and len(free):
        # Dependence is judged in the set's own units, and elimination in the model's.
        triangle, order = qr((rows[held][:, free] * units[free]).T, mode="r", pivoting=True)
        held = held[order[: np.count_nonzero(np.abs(triangle.diagonal()) > 1e-11)]]
    if not (len(held) and len(free)):
        return _Elimination(held[:0], np.zeros((n, 0)), np.eye(n)[:, free])
    k = len(held)
    q, r, order = qr(rows[held][:, free], pivoting=True)
    basic, other = free[order[:k]], free[order[k:]]
    r[np.abs(r) < 1e-14 * np.linalg.norm(r, axis=0)] = 0.0
    if not r.diagonal().all():
        raise BackendError("The constraints tie variables whose scales are too far apart.")
    inverse, basis = np.zeros((n, k)), np.eye(n)[:, other]
    inverse[basic] = solve_triangular(r[:, :k], q.T)
    if len(other):
        basis[basic] = -solve_triangular(r[:, :k], r[:, k:])
    return _Elimination(n + held, inverse, basis)


def _least_squares(matrix: Array, basis: Array, target: Array) -> Array:
    """Return the shortest move along the face that brings ``matrix @ move`` nearest the target."""
    if not (basis.size and matrix.size):
        return np.zeros(len(basis))
    triangle = qr(basis, mode="r")[0][: basis.shape[1]]
    u, s, vt = np.linalg.svd(solve_triangular(triangle, (matrix @ basis).T, trans=1).T, False)
    kept = s > 30 * EPS * np.abs(matrix).max()
    return basis @ solve_triangular(triangle, ((target @ u)[kept] / s[kept]) @ vt[kept])


def _prices(normals: Array, face: _Elimination, active: Array, slope: Array) -> tuple[Array, Array]:
    """Return the multipliers, and how steeply the program falls as each held side is left."""
    n, rows = len(slope), normals[face.held]
    multipliers, lengths = np.zeros(len(active)), np.ones(len(active))
    multipliers[face.held] = -slope @ face.inverse
    multipliers[:n] = -(slope + multipliers[face.held] @ rows) * (active[:n] != 0)
    lengths[face.held] = np.linalg.norm(face.inverse, axis=0)
    lengths[:n] = np.hypot(1.0, np.linalg.norm(face.inverse @ rows, axis=0))
    return multipliers, -active * multipliers / lengths
