"""Steps on a small dense polyhedron, by DAQP, warm-started from the last active set."""

import math
from functools import cached_property

import numpy as np

from lmsolve._errors import BackendError
from lmsolve._geometry.polyhedral.local import balanced_units
from lmsolve._geometry.region import Region
from lmsolve._linalg.dense import LEAST_PIVOT, safe_cholesky, shifted
from lmsolve._linalg.dense_qp import QPSolution, solve_dense_qp, solve_on_same_face
from lmsolve._programs import primal_active_set
from lmsolve._programs.program import Program, Step
from lmsolve._programs.sides import Frame, Sides
from lmsolve._types import Array

SMALL = 200  # Up to so many variables, active sets are quicker than anything tried before them.


class DualActiveSet:
    def __init__(self, region: Region) -> None:
        self._polyhedron, self._frame = region.polyhedron, Frame(region, dense=True)
        self._multipliers: Array | None = None
        self._was_sound = self._is_settling = False
        self.route = "active set (DAQP)"

    def solve(self, model: Program, damping: float) -> Step:
        size = math.sqrt(model.gradient.dot(model.gradient)) or 1.0
        sides = self._frame.sides(model, size * 1e-3)
        hessian = shifted(model.system.hessian, damping) if damping else model.system.hessian
        # After one sound Hessian, look again only at a step that is flat, or may end the run.
        is_sound = damping > 1e-6 or self._was_sound
        if not (is_sound or self._is_sound(model, hessian)):
            # Curvature across the equalities changes nothing on them.
            across = sides.rows[self._polyhedron.is_equality]
            hessian = hessian + across.T @ across
            if not len(across) or safe_cholesky(hessian) is None:
                self._require_small(model)
                floor = 0.1 * LEAST_PIVOT * np.maximum(hessian.diagonal(), 1e-4)
                guess = self._by_daqp(shifted(hessian, floor), model.gradient, sides, size)
                return self._with_care(model, damping, guess)
        found = self._by_daqp(hessian, model.gradient, sides, size)
        if found is None:
            return self._with_care(model, damping, None)
        step = self._frame.step(model, damping, sides, *found)
        if not _is_plausible(step, model, size):
            return self._with_care(model, damping, None)
        is_odd = step.decrease <= 1e4 * model.negligible or step.curvature < 1e-6 * step.length**2
        if is_sound and is_odd and damping <= 1e-6 and not self._is_sound(model, hessian):
            return self.solve(model, damping)
        self._multipliers = found.multipliers
        return step

    def _is_sound(self, model: Program, hessian: Array) -> bool:
        system = model.system
        is_plain = hessian is system.hessian and len(model.residual) > len(hessian)
        self._was_sound = system.is_easy(0.0) if is_plain else safe_cholesky(hessian) is not None
        return self._was_sound

    def _by_daqp(
        self, hessian: Array, gradient: Array, sides: Sides, size: float
    ) -> QPSolution | None:
        # DAQP's tolerances are absolute, so it sees a gradient of length 1.
        problem = hessian, gradient / size, sides.rows, sides.lower / size, sides.upper / size
        found = None
        if self._multipliers is not None and self._is_settling and len(gradient) > 50:
            found = solve_on_same_face(*problem, self._multipliers, 1e-13)
        found = found or solve_dense_qp(*problem, self._multipliers, 1e-13)
        if found is None and self._multipliers is not None:
            found = solve_dense_qp(*problem, None, 1e-13)
        self._is_settling = found is not None and found.nit <= len(gradient) / 3
        return found and QPSolution(found.x * size, found.multipliers * size, found.nit)

    def _with_care(self, model: Program, damping: float, guess: QPSolution | None) -> Step:
        self._require_small(model)
        self.route = "active set (DAQP, then orthogonal factors)"
        self._frame.give_up_margins()
        sides, units = self._frame.sides(model, 0.0), self._units * model.system.scale
        size = math.sqrt(model.gradient.dot(model.gradient))
        if guess is not None:  # The careful method must start inside the set.
            guess = guess._replace(x=self._frame.step(model, damping, sides, *guess).p)
        for start in (None,) if guess is None else (guess, None):
            found = primal_active_set.minimise(model, damping, sides, units, start)
            step = self._frame.step(model, damping, sides, *found)
            if _is_plausible(step, model, size):
                self._multipliers = found.multipliers
                return step
        raise BackendError("The active-set method could not solve the subproblem.")

    def _require_small(self, model: Program) -> None:
        self._was_sound = False
        if len(model.x) > SMALL:
            raise BackendError("The subproblem is too ill-conditioned for DAQP.")

    @cached_property
    def _units(self) -> Array:
        p = self._polyhedron
        return balanced_units(p) if p.has_rows else np.ones(len(p.lb))


def _is_plausible(step: Step, model: Program, slope: float) -> bool:
    """Whether the step gains what any true solution does, but for the rounding of x."""
    shortfall = 0.4 * step.curvature + 0.9 * step.damping * step.length**2 - step.decrease
    if shortfall <= model.negligible:
        return True
    rounding = 1e-12 * float(np.linalg.norm(model.x * model.system.scale))
    return shortfall <= rounding * (slope + rounding)
