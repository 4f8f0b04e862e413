"""Steps of a feasible SQP method: along the linearised constraints, and then back onto them.

Every trial is feasible, so the cost is its own merit function and the outer loop needs no other.
Whether the constraints bend too much for a step is settled here, without a call of `fun`.
"""

import math

import numpy as np

from lmsolve._linalg.damped_system import System
from lmsolve._linalg.dense_system import DenseSystem
from lmsolve._nonlinear.nonlinear_region import NonlinearRegion
from lmsolve._nonlinear.secant_hessian import SecantHessian
from lmsolve._nonlinear.tangent_subproblem import TangentSubproblem
from lmsolve._subproblems.subproblem import Step, Stepper, Subproblem, step_to
from lmsolve._types import inner

# Shares of its planned decrease that a step keeps through the restoration.
_ACCEPTABLE, _GOOD = 0.1, 0.5
_RESIZE = 3.0  # The factor by which the radius changes.
_MOST_ATTEMPTS = 40
_RESTORATION_NOISE = (
    1e-13  # A restoration moves x by up to this share of its size, whatever the step.
)
_AIM = 0.8  # Of the radius, so that a step which is a little longer than planned still fits.


class FeasibleSQP:
    route = "feasible SQP"

    def __init__(self, region: NonlinearRegion, algebra: type[System]) -> None:
        self._region = region
        self._curvature = SecantHessian(region.constraints, algebra is DenseSystem)
        self._tangent: TangentSubproblem | None = None
        self._radius = math.inf  # The length of step over which the linearisation is trusted.

    def solve(self, model: Subproblem, damping: float) -> Step:
        """Return a step whose `gap` is what it lost beside the linearised program's answer."""
        tangent = self._tangent_program(model)
        best = tangent.solve(damping)
        step = self._feasible(tangent, best)
        if step is None:
            step = step_to(model.x, model, damping)._replace(normal=best.normal)
            self._radius = math.inf
        gap = best.gap + max(best.decrease - step.decrease, 0.0)
        step = step._replace(is_along_tangent=True)
        return step._replace(damping=damping, gap=gap, resolution=best.resolution, dual=best.dual)

    def reject(self) -> bool:
        """A curvature that was learnt far away may have frozen the step."""
        self._tangent = None
        return self._curvature.forget()

    def _tangent_program(self, model: Subproblem) -> TangentSubproblem:
        linear, last = self._region.linearised(model.x), self._tangent
        if last is not None and last.model is model:
            return last
        self._curvature.learn(linear)
        curvature = self._curvature.weighted(last.multipliers, model.system.scale) if last else None
        self._tangent = TangentSubproblem(linear, model, curvature, last)
        return self._tangent

    def _feasible(self, tangent: TangentSubproblem, plan: Step) -> Step | None:
        """Damp the plan further until its decrease survives the restoration."""
        model = tangent.model
        terms = inner(np.abs(model.gradient), np.abs(model.x * model.system.scale))
        for _ in range(_MOST_ATTEMPTS):
            if not (plan.length > 0 and plan.decrease > 0):
                break
            if (
                plan.decrease <= model.negligible + _RESTORATION_NOISE * terms
            ):  # Too little to measure.
                step = self._restored(tangent, plan)
                return step and step._replace(decrease=plan.decrease)
            if plan.length <= self._radius:
                step = self._restored(tangent, plan)
                if step is not None and step.decrease >= _ACCEPTABLE * plan.decrease:
                    if step.decrease >= _GOOD * plan.decrease:
                        self._radius = max(self._radius, _RESIZE * plan.length)
                    return step
                self._radius = plan.length / _RESIZE
            # A damping of the slope over a length keeps the step within that length.
            length = min(_AIM * self._radius, 0.5 * plan.length)
            plan = tangent.solve(plan.damping + plan.decrease / plan.length / length)
        return None

    def _restored(self, tangent: TangentSubproblem, plan: Step) -> Step | None:
        model = tangent.model
        x = self._region.restored_step(plan.x, model.system.scale)
        if x is None:
            return None
        step = step_to(x, model, plan.damping, nit=plan.nit)
        return step._replace(normal=tangent.normal_after(plan))


class SmallRegion(NonlinearRegion):
    """A region of few smooth constraints, whose steps are those of feasible SQP."""

    def stepper(self, algebra: type[System]) -> Stepper:
        return FeasibleSQP(self, algebra)
