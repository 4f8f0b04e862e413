"""Steps on a small dense polyhedron, by DAQP, warm-started from the last active set."""

import math

import numpy as np
from scipy.linalg import null_space

from lmsolve._errors import BackendError
from lmsolve._linalg.dense import LEAST_PIVOT, DenseSystem, safe_cholesky, shifted
from lmsolve._linalg.dense_qp import QPSolution, solve_dense_qp
from lmsolve._projection.region import Region
from lmsolve._step.model import Model, Step
from lmsolve._step.sides import Frame, Sides
from lmsolve._types import EPS, Array


class DualActiveSet:
    route = "active set (DAQP)"

    def __init__(self, region: Region) -> None:
        self._frame = Frame(region, dense=True)
        self._multipliers: Array | None = None

    def solve(self, model: Model, damping: float) -> Step:
        size = math.sqrt(model.gradient.dot(model.gradient)) or 1.0
        sides = self._frame.sides(model, size * 1e-3)
        hessian = model.system.hessian
        if damping:
            hessian = shifted(hessian, damping)
        if damping > 1e-6 or safe_cholesky(hessian) is not None:
            found = self._by_daqp(hessian, model.gradient, sides, size)
        else:
            found = None
        if found is None:
            found = self._with_care(hessian, model, damping, sides, size)
        if found is None:
            if self._frame.give_up_margins():
                return self.solve(model, damping)
            raise BackendError("DAQP could not solve the subproblem.")
        self._multipliers = found.multipliers
        return self._frame.step(model, damping, sides, *found)

    def _by_daqp(
        self, hessian: Array, gradient: Array, sides: Sides, size: float
    ) -> QPSolution | None:
        # DAQP's tolerances are absolute, so it sees a gradient of length 1.
        problem = hessian, gradient / size, sides.rows, sides.lower / size, sides.upper / size
        found = solve_dense_qp(*problem, self._multipliers, 1e-13)
        if found is None and self._multipliers is not None:
            found = solve_dense_qp(*problem, None, 1e-13)
        return found and QPSolution(found.x * size, found.multipliers * size, found.nit)

    def _with_care(
        self, hessian: Array, model: Model, damping: float, sides: Sides, size: float
    ) -> QPSolution | None:
        """Find the face with a firmer Hessian and looser sides, then solve on it accurately."""
        n, diagonal = len(hessian), hessian.diagonal()
        # Curvature across the equalities changes nothing on them.
        across = sides.rows[self._frame.is_equality[n:]]
        firm = hessian + across.T @ across
        rounding = 8 * EPS * np.linalg.norm(model.x * model.system.scale)
        for floor, slack in (0.1 * LEAST_PIVOT, 0.0), (LEAST_PIVOT, 1e-12), (1e-6, 1e-10):
            width = slack and slack * size + rounding
            loose = Sides(sides.rows, sides.lower - width, sides.upper + width)
            lifted = shifted(firm, floor * np.maximum(diagonal, 1e-4))
            if (found := self._by_daqp(lifted, model.gradient, loose, size)) is not None:
                face = (found.multipliers != 0) | self._frame.is_equality
                return _polished(model, damping, sides, found, face)
        return None


def _polished(
    model: Model, damping: float, sides: Sides, found: QPSolution, face: Array
) -> QPSolution:
    """Go to the least-squares minimum on the face, adding the sides that block the way."""
    assert isinstance(model.system, DenseSystem)
    left, values, right = model.system.svd
    n, multipliers = len(found.x), found.multipliers.copy()
    matrix = np.vstack([values[:, None] * right, math.sqrt(damping) * np.eye(n)])
    offset = np.append(model.residual @ left, np.zeros(n))
    normals = np.vstack([np.eye(n), sides.rows])
    p = found.x
    if face.any():
        limits = np.where(multipliers > 0, sides.upper, sides.lower)
        p = p + np.linalg.lstsq(normals[face], (limits - normals @ p)[face], rcond=1e-10)[0]
    for _ in range(n):
        basis = null_space(normals[face], rcond=1e-10) if face.any() else np.eye(n)
        if not basis.size:
            break
        u, s, vt = np.linalg.svd(matrix @ basis, full_matrices=False)
        kept = s > 1e-14 * values.max(initial=1e-100)
        direction = basis @ (((-(offset + matrix @ p) @ u)[kept] / s[kept]) @ vt[kept])
        rates = normals @ direction
        room = np.where(rates > 0, sides.upper, sides.lower) - normals @ p
        moving = ~face & (np.abs(rates) > 1e-12 * np.linalg.norm(direction))
        fractions = np.where(moving, np.maximum(room / rates, 0.0), np.inf)
        blocker = fractions.argmin()
        p = p + min(fractions[blocker], 1.0) * direction
        if fractions[blocker] >= 1:
            break
        face[blocker], multipliers[blocker] = True, math.copysign(1e-300, rates[blocker])
    return QPSolution(p, multipliers, found.nit)
