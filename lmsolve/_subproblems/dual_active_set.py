"""Steps on a small dense polyhedron, by DAQP, warm-started from the last active set."""

import math
from functools import cached_property

import numpy as np

from lmsolve._errors import BackendError
from lmsolve._geometry.region import Region
from lmsolve._linalg.dense_qp import QPSolution, solve_dense_qp
from lmsolve._linalg.dense_system import LEAST_PIVOT, DenseSystem, safe_cholesky, shifted
from lmsolve._linalg.sparse_system import SparseSystem
from lmsolve._linalg.timings import STREAMED
from lmsolve._memory import fits
from lmsolve._polyhedra.local_programs import balanced_units
from lmsolve._subproblems import primal_active_set
from lmsolve._subproblems.scaled_polyhedron import ScaledLimits, ScaledPolyhedron
from lmsolve._subproblems.subproblem import Step, Subproblem
from lmsolve._subproblems.subproblem_solver import Structure, SubproblemSolver
from lmsolve._subproblems.work_budget import WorkBudget
from lmsolve._tolerances import DENSE_VARIABLES
from lmsolve._types import EPS, Array

_FEW_SIDES = 120  # With more, an interior-point method gets past degeneracy sooner.
_SET_UP = 1e-4  # Seconds.


class DualActiveSet(SubproblemSolver):
    route = "active set (DAQP)"

    @staticmethod
    def estimate(structure: Structure) -> float:
        region, system, n = structure.region, structure.system, structure.n
        if not region.is_polyhedral or region.is_whole_space:
            return math.inf
        m = len(region.polyhedron.lower)
        # About a quarter of the variables meet a side, and each takes a pass over the matrices.
        own = _SET_UP + STREAMED * n * n * (n + 2 * m) / 4
        if isinstance(system, DenseSystem) and n <= DENSE_VARIABLES and own < 30 * _SET_UP:
            return own
        if not isinstance(system, DenseSystem) and (
            isinstance(system, SparseSystem) or not system.factoring.is_dense
        ):
            return math.inf
        return own + system.factoring.form if fits(32 * n * (n + m)) else math.inf

    def __init__(self, region: Region) -> None:
        self._polyhedron, self._scaled = region.polyhedron, ScaledPolyhedron(region, dense=True)
        self._multipliers: Array | None = None
        self._was_sound = False

    def solve(self, subproblem: Subproblem, damping: float, budget: WorkBudget) -> Step:
        if subproblem.is_projection:
            return self._projection(subproblem)
        size = math.sqrt(subproblem.gradient.dot(subproblem.gradient)) or 1.0
        sides = self._scaled.sides(subproblem, size * 1e-3)
        hessian = (
            shifted(subproblem.system.hessian, damping) if damping else subproblem.system.hessian
        )
        # After one sound Hessian, look again only at a step that is flat, or may end the run.
        is_sound = damping > 1e-6 or self._was_sound
        if not (is_sound or self._check_hessian(subproblem, hessian)):
            # Curvature across the equalities changes nothing on them.
            across = sides.rows[self._polyhedron.is_equality]
            hessian = hessian + across.T @ across
            if not len(across) or safe_cholesky(hessian) is None:
                self._require_small(subproblem)
                floor = 0.1 * LEAST_PIVOT * np.maximum(hessian.diagonal(), 1e-4)
                guess = self._by_daqp(shifted(hessian, floor), subproblem.gradient, sides, size)
                return self._with_care(subproblem, damping, guess)
        found = self._by_daqp(hessian, subproblem.gradient, sides, size)
        if found is None:
            if len(sides.lower) > _FEW_SIDES and sides.rows.size:
                raise BackendError("The polyhedron is too degenerate for DAQP.")
            return self._with_care(subproblem, damping, None)
        step = self._scaled.step(subproblem, damping, sides, *found)
        if not _is_plausible(step, subproblem, size):
            return self._with_care(subproblem, damping, None)
        is_odd = (
            step.decrease <= 1e4 * subproblem.negligible or step.curvature < 1e-6 * step.length**2
        )
        if is_sound and is_odd and damping <= 1e-6 and not self._check_hessian(subproblem, hessian):
            return self.solve(subproblem, damping, budget)
        self._multipliers = found.multipliers
        return step

    def _projection(self, subproblem: Subproblem) -> Step:
        sides, n = self._scaled.sides(subproblem, 0.0), len(subproblem.x)
        size, self._multipliers = sides.distance or 1.0, None
        # Sides that meet exactly can miss each other once they are measured from a far point.
        rounding_error = 4 * EPS * np.append(np.zeros(n), np.abs(sides.rows) @ np.abs(subproblem.x))
        for width in (0.0, rounding_error):
            wider = sides._replace(lower=sides.lower - width, upper=sides.upper + width)
            if found := self._by_daqp(subproblem.system.hessian, subproblem.gradient, wider, size):
                return self._scaled.step(subproblem, 0.0, sides, *found)
        raise BackendError("DAQP could not project on the polyhedron.")

    def _check_hessian(self, subproblem: Subproblem, hessian: Array) -> bool:
        system = subproblem.system
        is_plain = hessian is system.hessian and len(subproblem.residual) > len(hessian)
        self._was_sound = system.is_easy(0.0) if is_plain else safe_cholesky(hessian) is not None
        return self._was_sound

    def _by_daqp(
        self, hessian: Array, gradient: Array, sides: ScaledLimits, size: float
    ) -> QPSolution | None:
        problem = hessian, gradient, sides.rows, sides.lower, sides.upper
        return solve_dense_qp(*problem, self._multipliers, size)

    def _with_care(self, subproblem: Subproblem, damping: float, guess: QPSolution | None) -> Step:
        self._require_small(subproblem)
        self.route = "active set (DAQP, then orthogonal factors)"
        self._scaled.give_up_margins()
        sides, units = self._scaled.sides(subproblem, 0.0), self._units * subproblem.system.scale
        size = math.sqrt(subproblem.gradient.dot(subproblem.gradient))
        if guess is not None:  # The primal method must start inside the set.
            guess = guess._replace(x=self._scaled.step(subproblem, damping, sides, *guess).p)
        for start in (None,) if guess is None else (guess, None):
            found = primal_active_set.minimise(subproblem, damping, sides, units, start)
            step = self._scaled.step(subproblem, damping, sides, *found)
            if _is_plausible(step, subproblem, size):
                self._multipliers = found.multipliers
                return step
        raise BackendError("The active-set method could not solve the subproblem.")

    def _require_small(self, subproblem: Subproblem) -> None:
        self._was_sound = False
        if len(subproblem.x) > DENSE_VARIABLES:
            raise BackendError("The subproblem is too ill-conditioned for DAQP.")

    @cached_property
    def _units(self) -> Array:
        p = self._polyhedron
        return balanced_units(p) if p.has_rows else np.ones(len(p.lb))


def _is_plausible(step: Step, subproblem: Subproblem, slope: float) -> bool:
    """Whether the step gains what any true solution does, but for the rounding of x."""
    shortfall = 0.4 * step.curvature + 0.9 * step.damping * step.length**2 - step.decrease
    if shortfall <= subproblem.negligible:
        return True
    rounding = 1e-12 * float(np.linalg.norm(subproblem.x * subproblem.system.scale))
    return shortfall <= rounding * (slope + rounding)
