"""Many smooth constraints on a polyhedron, which stay inside each subproblem as convex sets do."""

import math
from copy import copy

import numpy as np
import scipy.sparse as sp

from lmsolve._errors import InfeasibleError
from lmsolve._geometry.region import RootSearch
from lmsolve._linalg.damped_system import System
from lmsolve._linalg.matrices import as_dense, plus_diagonal, scaled
from lmsolve._linalg.sparse_system import SparseSystem
from lmsolve._nonlinear.barrier_problem import BarrierProblem, QuadraticCost
from lmsolve._nonlinear.feasible_sqp import FeasibleSQP
from lmsolve._nonlinear.filter_method import FIRST_BARRIER, FilterMethod, Solution
from lmsolve._nonlinear.nonlinear_region import NonlinearRegion
from lmsolve._nonlinear.restoration import Restored, within
from lmsolve._nonlinear.smooth_constraints import Constraints
from lmsolve._subproblems.subproblem import Dual, Step, Stepper, Subproblem, step_to
from lmsolve._types import EPS, Array, inner, irregular

_FINEST_GAP = 1e-10  # Of the cost that is left.
_NEAR_BARRIER, _ROUGH = 1e-16, 1e-2  # For a small repair, and the gap of a projection.
_PROGRESS = 0.01  # Of the violation, which a pass toward feasibility must reach to earn another.
_SYMMETRY_BREAK, _OFF_A_SADDLE = 1e-6, 1e-2  # Moves, in the variables' units.
_MOST_FOR_A_SECOND_SEARCH = 300  # Variables. With more, it would keep the user waiting.
_EXPECTED = 1e-2  # Of the last decrease: the barrier's share in a warm start.


class LargeRegion(NonlinearRegion):
    def __init__(self, constraints: Constraints, x: Array) -> None:
        super().__init__(constraints, x)
        self.problem = BarrierProblem(constraints, x, constraints.first_values)
        self._repairs = copy(self.problem)  # It shares the analysis, and has units of its own.
        self.uses_sqp = False  # The method for small problems, once the other has done its part.
        self.guess: Array | None = None  # The start, if it was outside the set.

    def stepper(self, algebra: type[System]) -> Stepper:
        return InteriorPoint(self, FeasibleSQP(self, algebra))

    def restored(self, x: Array) -> Array | None:
        if self.uses_sqp:
            return super().restored(x)
        if self.contains(x):
            self._noted(Restored(x, self._values(x), self._linear))
            return x
        values = self._values(x)
        if not np.isfinite(values).all():
            return None
        is_far = self._last is None or not self._linear.is_near(x)
        barrier = FIRST_BARRIER if is_far else _NEAR_BARRIER
        point, violation = (x, values), math.inf
        # Units that suited a far point do not suit a near one, so each pass takes its own.
        while (left := self.constraints.violation(point[1])) < _PROGRESS * violation:
            found = FilterMethod(self._repairs, *point).toward_feasibility(*point, barrier)
            point, violation = (found.x, found.values), left
            if self._repairs.is_feasible(found) and (member := self.member(*point)) is not None:
                return member
        if not is_far:
            return None
        # The nearest point is dearer, but knows the curvature.
        method, units = FilterMethod(self._repairs, x, values), self._repairs.units
        metric = sp.diags_array(np.where(units > 0, units, 1) ** -2.0, format="csr")
        distance = QuadraticCost(x, np.zeros(len(x)), metric, sp.csr_array((0, len(x))))
        nearest = method.minimise(distance, x, values, math.inf, lambda value: _ROUGH * abs(value))
        return self.member(nearest.x, nearest.values) if nearest else None

    def first_member(self, x: Array, search: RootSearch) -> Array:
        self.uses_sqp = not (self.constraints.are_many or self.constraints.is_cornered)
        if self.uses_sqp and (member := self.restored(within(self._convex, x))) is not None:
            return member
        self.uses_sqp = False
        self.guess, self._last = None if self.contains(x) else self._convex.polyhedron.clip(x), None
        try:
            return super().first_member(x, search)
        except InfeasibleError:
            self.uses_sqp = len(x) <= _MOST_FOR_A_SECOND_SEARCH
            if not self.uses_sqp or (member := self.restored(within(self._convex, x))) is None:
                raise
        return member

    def member(self, x: Array, values: Array) -> Array | None:
        """Return x with the rounding of its linear rows repaired, if it is then in the set."""
        if (repaired := self._convex.repair(x)) is not x:
            x, values = repaired, self.constraints.values(repaired)
        last, self._last = self._last, Restored(x, values, self._linear)
        if self.linearised(x).allows(values):
            return x
        self._last = last
        return None

    def movable(self, x: Array) -> Array:
        """A variable that the constraints tie to others is far from idle, whatever its column."""
        return (self.polyhedron.lb < self.polyhedron.ub) & (self.leverage(x) == 0)

    def may_be_saddle(self, x: Array, has_descended: bool, is_held: bool) -> bool:
        # The interior-point method sees the curvature, and leaves a saddle by itself.
        return self.uses_sqp and super().may_be_saddle(x, has_descended, is_held)


class InteriorPoint:
    """Where it fails, the method for small problems takes over, which is slower but surer."""

    def __init__(self, region: LargeRegion, fallback: Stepper) -> None:
        self._region, self._fallback = region, fallback
        self._method: FilterMethod | None = None
        self._expected, self._was_rejected = math.inf, False

    @property
    def route(self) -> str:
        if self._method is None and self._region.uses_sqp:
            return self._fallback.route
        return "nonlinear interior point" + f", then {self._fallback.route}" * self._region.uses_sqp

    def solve(self, subproblem: Subproblem, damping: float) -> Step:
        step = None if self._region.uses_sqp else self._solved(subproblem, damping)
        self._region.uses_sqp = step is None or not self._region.constraints.are_many
        return step or self._fallback.solve(subproblem, damping)

    def reject(self) -> bool:
        if self._region.uses_sqp:
            return self._fallback.reject()
        self._region.uses_sqp = self._was_rejected
        self._expected, self._was_rejected = math.inf, True
        return True

    def _solved(self, subproblem: Subproblem, damping: float) -> Step | None:
        region, quadratic = self._region, _quadratic(subproblem, damping)

        def enough(value: float) -> float:
            finest = (
                _FINEST_GAP * max(subproblem.cost + value, 0.0)
                + EPS**2 * subproblem.first_misfit**2
            )
            return max(finest, subproblem.negligible)

        # The first feasible point knows nothing of the cost, so the user's own start goes first.
        starts = [(subproblem.x, math.inf)]
        if self._expected < math.inf:
            starts.insert(0, (subproblem.x, self._expected))
        if region.guess is not None and not damping:
            starts.insert(0, (region.guess, math.inf))
        region.guess = None
        for x, expected in starts:
            values = region.constraints.values(x)
            if self._method is None or expected == math.inf:
                self._method = FilterMethod(region.problem, x, values)
                values = region.constraints.values(x := self._jittered(x, _SYMMETRY_BREAK))
            found = self._method.minimise(quadratic, x, values, expected, enough)
            if found and region.constraints.extend_patterns():
                found = self._method.minimise(quadratic, found.x, found.values, found.gap, enough)
            if found and found.may_be_saddle:
                x = self._jittered(found.x, _OFF_A_SADDLE)
                values, size = region.constraints.values(x), found.gap + enough(0.0)
                other = self._method.minimise(quadratic, x, values, size, enough)
                found = (
                    other
                    if other and quadratic.value(other.x) < quadratic.value(found.x)
                    else found
                )
            if found and (step := self._step(found, subproblem, damping)):
                gain = step.decrease - 0.5 * damping * step.length**2
                if gain >= -2 * (found.gap + enough(0.0)):
                    self._expected = _EXPECTED * abs(gain) + found.gap
                    return step
        return None

    def _jittered(self, x: Array, share: float) -> Array:
        """Iterates never leave a line of symmetry, though the minimum may lie off it."""
        return self._region.polyhedron.clip(
            x + share * self._region.problem.units * irregular(len(x))
        )

    def _step(self, found: Solution, subproblem: Subproblem, damping: float) -> Step | None:
        if (x := self._region.member(found.x, found.values)) is None:
            return None
        scale = subproblem.system.scale
        forces = (found.normal + found.bound_forces) / scale
        step = step_to(x, subproblem, damping, forces, found.nit, found.gap)
        is_fixed = self._region.polyhedron.lb == self._region.polyhedron.ub
        assert step.normal is not None
        step.normal[is_fixed] = -(
            subproblem.system.gradient(subproblem.residual + step.jvp) * scale
        )[is_fixed]
        normal = found.normal / scale
        dual = Dual(step.p, normal, inner(normal, step.p) + found.gap)
        return step._replace(dual=dual, resolution=found.gap)


def _quadratic(subproblem: Subproblem, damping: float) -> QuadraticCost:
    system, scale = subproblem.system, subproblem.system.scale
    if not isinstance(system, SparseSystem):
        jacobian = system.jacobian if sp.issparse(system.jacobian) else as_dense(system.jacobian)
        system = SparseSystem(sp.csr_array(jacobian), scale)
    core, border = system.parts
    core = scaled(plus_diagonal(core, np.full(len(scale), damping)), scale, scale)
    border = (
        sp.csr_array((0, len(scale)))
        if border is None
        else scaled(border, np.ones(border.shape[0]), scale)
    )
    return QuadraticCost(subproblem.x, subproblem.gradient * scale, core, border, subproblem.cost)
