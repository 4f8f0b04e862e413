"""Many smooth constraints on a polyhedron, which stay inside each subproblem as convex sets do."""

import math
from copy import copy

import numpy as np
import scipy.sparse as sp

from lmsolve._geometry.region import RootSearch
from lmsolve._linalg.matrices import as_dense, scaled
from lmsolve._linalg.sparse import SparseSystem
from lmsolve._linalg.system import System
from lmsolve._nonlinear.barrier_problem import BarrierPoint, BarrierProblem, QuadraticCost
from lmsolve._nonlinear.constraints import Constraints
from lmsolve._nonlinear.primal_dual import FIRST_BARRIER, FilterMethod, Solution
from lmsolve._nonlinear.region import NonlinearRegion
from lmsolve._nonlinear.restoration import Restored
from lmsolve._programs.program import Dual, Program, Step, Stepper, step_to
from lmsolve._types import EPS, Array, inner

_FINEST_GAP = 1e-10  # Of the cost that is left.
_NEAR_BARRIER, _ROUGH = 1e-16, 1e-2  # For a small repair, and the gap of a projection.
_EXPECTED = 1e-2  # Of the last decrease: the barrier's share in a warm start.


class LargeRegion(NonlinearRegion):
    def __init__(self, constraints: Constraints, x: Array) -> None:
        super().__init__(constraints, x)
        self.problem = BarrierProblem(constraints, x, constraints.first_values)
        self._repairs = copy(self.problem)  # It shares the analysis, and has units of its own.
        self.guess: Array | None = None  # The start, if it was outside the set.

    def stepper(self, algebra: type[System]) -> Stepper:
        return InteriorPoint(self)

    def restored(self, x: Array) -> Array | None:
        if self.contains(x):
            self._noted(Restored(x, self._values(x), self._linear))
            return x
        values = self._values(x)
        if not np.isfinite(values).all():
            return None
        is_far = self._last is None or not self._linear.is_near(x)
        barrier = FIRST_BARRIER if is_far else _NEAR_BARRIER
        method = FilterMethod(self._repairs, x, values)
        found: BarrierPoint | Solution | None = method.feasible_point(x, values, barrier)
        if found is None and is_far:  # The nearest point is dearer, but knows the curvature.
            metric = sp.diags_array(
                1 / np.where(self._repairs.units > 0, self._repairs.units, 1) ** 2
            )
            distance = QuadraticCost(
                x, np.zeros(len(x)), sp.csr_array(metric), sp.csr_array((0, len(x)))
            )
            found = method.minimise(
                distance, x, values, math.inf, lambda value: _ROUGH * abs(value)
            )
        return self.member(found.x, found.values) if found else None

    def first_member(self, x: Array, search: RootSearch) -> Array:
        self.guess, self._last = None if self.contains(x) else self._convex.polyhedron.clip(x), None
        return super().first_member(x, search)

    def member(self, x: Array, values: Array) -> Array | None:
        """Return x with the rounding of its linear rows repaired, if it is then in the set."""
        if (settled := self._convex.settle(x)) is not x:
            x, values = settled, self.constraints.values(settled)
        last, self._last = self._last, Restored(x, values, self._linear)
        if self.linearised(x).allows(values):
            return x
        self._last = last
        return None

    def movable(self, x: Array) -> Array:
        """A variable that the constraints tie to others is far from idle, whatever its column."""
        return (self.polyhedron.lb < self.polyhedron.ub) & (self.leverage(x) == 0)

    def may_be_saddle(self, x: Array, has_descended: bool, is_held: bool) -> bool:
        return False  # The inertia of the subproblem's matrix shows that it is none.


class InteriorPoint:
    route = "nonlinear interior point"

    def __init__(self, region: LargeRegion) -> None:
        self._region = region
        self._method: FilterMethod | None = None
        self._expected, self._was_rejected = math.inf, False

    def solve(self, program: Program, damping: float) -> Step:
        region, quadratic = self._region, _quadratic(program, damping)

        def enough(value: float) -> float:
            finest = _FINEST_GAP * max(program.cost + value, 0.0) + EPS**2 * program.first_misfit**2
            return max(finest, program.negligible)

        # The first feasible point knows nothing of the cost, so the user's own start goes first.
        starts = [(program.x, math.inf)]
        if self._expected < math.inf:
            starts.insert(0, (program.x, self._expected))
        if region.guess is not None and not damping:
            starts.insert(0, (region.guess, math.inf))
        region.guess, best = None, step_to(program.x, program, damping)._replace(is_stuck=True)
        for x, expected in starts:
            values = region.constraints.values(x)
            if self._method is None or expected == math.inf:
                self._method = FilterMethod(region.problem, x, values)
            found = self._method.minimise(quadratic, x, values, expected, enough)
            if found and region.constraints.patterns_have_grown():
                found = self._method.minimise(quadratic, found.x, found.values, found.gap, enough)
            if found and (step := self._step(found, program, damping)):
                gain = step.decrease - 0.5 * damping * step.length**2
                if gain >= -2 * (found.gap + enough(0.0)):
                    self._expected = _EXPECTED * abs(gain) + found.gap
                    return step
        return best._replace(gap=program.cost)

    def reject(self) -> bool:
        was_warm, self._expected = self._expected < math.inf and not self._was_rejected, math.inf
        self._was_rejected = True
        return was_warm

    def _step(self, found: Solution, program: Program, damping: float) -> Step | None:
        if (x := self._region.member(found.x, found.values)) is None:
            return None
        scale = program.system.scale
        forces = (found.normal + found.bound_forces) / scale
        step = step_to(x, program, damping, forces, found.nit, found.gap)
        is_fixed = self._region.polyhedron.lb == self._region.polyhedron.ub
        assert step.normal is not None
        step.normal[is_fixed] = -(program.system.gradient(program.residual + step.image) * scale)[
            is_fixed
        ]
        normal = found.normal / scale
        dual = Dual(step.p, normal, inner(normal, step.p) + found.gap)
        return step._replace(dual=dual, resolution=found.gap)


def _quadratic(program: Program, damping: float) -> QuadraticCost:
    system, scale = program.system, program.system.scale
    if not isinstance(system, SparseSystem):
        jacobian = system.jacobian if sp.issparse(system.jacobian) else as_dense(system.jacobian)
        system = SparseSystem(sp.csr_array(jacobian), scale)
    core, border = system.parts
    core = scaled(sp.csr_array(core + damping * sp.eye_array(len(scale))), scale, scale)
    border = (
        sp.csr_array((0, len(scale)))
        if border is None
        else scaled(border, np.ones(border.shape[0]), scale)
    )
    return QuadraticCost(program.x, program.gradient * scale, core, border)
