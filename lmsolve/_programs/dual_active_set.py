"""Steps on a small dense polyhedron, by DAQP, warm-started from the last active set."""

import math
from functools import cached_property

import numpy as np

from lmsolve._errors import BackendError
from lmsolve._geometry.polyhedral.local import balanced_units
from lmsolve._geometry.region import Region
from lmsolve._linalg.cost import STREAMED
from lmsolve._linalg.dense import LEAST_PIVOT, DenseSystem, safe_cholesky, shifted
from lmsolve._linalg.dense_qp import QPSolution, solve_dense_qp
from lmsolve._linalg.sparse import SparseSystem
from lmsolve._memory import fits
from lmsolve._programs import primal_active_set
from lmsolve._programs.budget import Budget
from lmsolve._programs.method import Method, Survey
from lmsolve._programs.program import Program, Step
from lmsolve._programs.sides import Frame, Sides
from lmsolve._types import EPS, Array

_SMALL = 200  # Variables. With more, the careful method is too slow to stand behind DAQP.
_FEW_SIDES = 120  # With more, an interior-point method gets past degeneracy sooner.
_SET_UP = 1e-4  # Seconds.


class DualActiveSet(Method):
    route = "active set (DAQP)"

    @staticmethod
    def estimate(survey: Survey) -> float:
        region, system, n = survey.region, survey.system, survey.n
        if not region.is_polyhedral or region.is_whole_space:
            return math.inf
        m = len(region.polyhedron.lower)
        # About a quarter of the variables meet a side, and each takes a pass over the matrices.
        own = _SET_UP + STREAMED * n * n * (n + 2 * m) / 4
        if isinstance(system, DenseSystem) and n <= _SMALL and own < 30 * _SET_UP:
            return own
        if not isinstance(system, DenseSystem) and (
            isinstance(system, SparseSystem) or not system.factoring.is_dense
        ):
            return math.inf
        return own + system.factoring.form if fits(32 * n * (n + m)) else math.inf

    def __init__(self, region: Region) -> None:
        self._polyhedron, self._frame = region.polyhedron, Frame(region, dense=True)
        self._multipliers: Array | None = None
        self._was_sound = False

    def solve(self, program: Program, damping: float, budget: Budget) -> Step:
        if program.is_projection:
            return self._projection(program)
        size = math.sqrt(program.gradient.dot(program.gradient)) or 1.0
        sides = self._frame.sides(program, size * 1e-3)
        hessian = shifted(program.system.hessian, damping) if damping else program.system.hessian
        # After one sound Hessian, look again only at a step that is flat, or may end the run.
        is_sound = damping > 1e-6 or self._was_sound
        if not (is_sound or self._is_sound(program, hessian)):
            # Curvature across the equalities changes nothing on them.
            across = sides.rows[self._polyhedron.is_equality]
            hessian = hessian + across.T @ across
            if not len(across) or safe_cholesky(hessian) is None:
                self._require_small(program)
                floor = 0.1 * LEAST_PIVOT * np.maximum(hessian.diagonal(), 1e-4)
                guess = self._by_daqp(shifted(hessian, floor), program.gradient, sides, size)
                return self._with_care(program, damping, guess)
        found = self._by_daqp(hessian, program.gradient, sides, size)
        if found is None:
            if len(sides.lower) > _FEW_SIDES and sides.rows.size:
                raise BackendError("The polyhedron is too degenerate for DAQP.")
            return self._with_care(program, damping, None)
        step = self._frame.step(program, damping, sides, *found)
        if not _is_plausible(step, program, size):
            return self._with_care(program, damping, None)
        is_odd = step.decrease <= 1e4 * program.negligible or step.curvature < 1e-6 * step.length**2
        if is_sound and is_odd and damping <= 1e-6 and not self._is_sound(program, hessian):
            return self.solve(program, damping, budget)
        self._multipliers = found.multipliers
        return step

    def _projection(self, program: Program) -> Step:
        sides, n = self._frame.sides(program, 0.0), len(program.x)
        size, self._multipliers = sides.distance or 1.0, None
        # Sides that meet exactly can miss each other once they are measured from a far point.
        blur = 4 * EPS * np.append(np.zeros(n), np.abs(sides.rows) @ np.abs(program.x))
        for width in (0.0, blur + 1e-13 * size * (sides.lower == sides.upper) * (blur > 0)):
            wider = sides._replace(lower=sides.lower - width, upper=sides.upper + width)
            if found := self._by_daqp(program.system.hessian, program.gradient, wider, size):
                return self._frame.step(program, 0.0, sides, *found)
        raise BackendError("DAQP could not project on the polyhedron.")

    def _is_sound(self, program: Program, hessian: Array) -> bool:
        system = program.system
        is_plain = hessian is system.hessian and len(program.residual) > len(hessian)
        self._was_sound = system.is_easy(0.0) if is_plain else safe_cholesky(hessian) is not None
        return self._was_sound

    def _by_daqp(
        self, hessian: Array, gradient: Array, sides: Sides, size: float
    ) -> QPSolution | None:
        # DAQP's tolerances are absolute, so it sees a gradient of length 1.
        problem = hessian, gradient / size, sides.rows, sides.lower / size, sides.upper / size
        found = solve_dense_qp(*problem, self._multipliers, 1e-13)
        if found is None and self._multipliers is not None:
            found = solve_dense_qp(*problem, None, 1e-13)
        return found and QPSolution(found.x * size, found.multipliers * size, found.nit)

    def _with_care(self, program: Program, damping: float, guess: QPSolution | None) -> Step:
        self._require_small(program)
        self.route = "active set (DAQP, then orthogonal factors)"
        self._frame.give_up_margins()
        sides, units = self._frame.sides(program, 0.0), self._units * program.system.scale
        size = math.sqrt(program.gradient.dot(program.gradient))
        if guess is not None:  # The careful method must start inside the set.
            guess = guess._replace(x=self._frame.step(program, damping, sides, *guess).p)
        for start in (None,) if guess is None else (guess, None):
            found = primal_active_set.minimise(program, damping, sides, units, start)
            step = self._frame.step(program, damping, sides, *found)
            if _is_plausible(step, program, size):
                self._multipliers = found.multipliers
                return step
        raise BackendError("The active-set method could not solve the subproblem.")

    def _require_small(self, program: Program) -> None:
        self._was_sound = False
        if len(program.x) > _SMALL:
            raise BackendError("The subproblem is too ill-conditioned for DAQP.")

    @cached_property
    def _units(self) -> Array:
        p = self._polyhedron
        return balanced_units(p) if p.has_rows else np.ones(len(p.lb))


def _is_plausible(step: Step, program: Program, slope: float) -> bool:
    """Whether the step gains what any true solution does, but for the rounding of x."""
    shortfall = 0.4 * step.curvature + 0.9 * step.damping * step.length**2 - step.decrease
    if shortfall <= program.negligible:
        return True
    rounding = 1e-12 * float(np.linalg.norm(program.x * program.system.scale))
    return shortfall <= rounding * (slope + rounding)
