"""Steps of a feasible SQP method: along the linearised constraints, and then back onto them.

Every trial is feasible, so the cost is its own merit function and the outer loop needs no other.
Whether the constraints bend too much for a step is settled here, without a call of `fun`.
"""

import math

import numpy as np
import scipy.sparse as sp

from lmsolve._linalg.dense import DenseSystem, safe_cholesky, shifted
from lmsolve._linalg.system import System
from lmsolve._nonlinear.curvature import Curvature
from lmsolve._nonlinear.forces import multipliers_of
from lmsolve._nonlinear.linearisation import Linearisation
from lmsolve._nonlinear.region import NonlinearRegion
from lmsolve._programs.choice import choose_stepper
from lmsolve._programs.program import Program, Step, step_to
from lmsolve._types import Array, inner

_KEPT_SHARE = 0.1  # Of the planned decrease, that a step must keep through its restoration.
_SHRINK, _GROWTH = 3.0, 3.0  # Of the length over which the linearisation is trusted.
_MOST_ATTEMPTS = 40
_ROUNDING = 1e-13  # A restoration moves x by about this share of its size, whatever the step.


class FeasibleSQP:
    route = "feasible SQP"

    def __init__(self, region: NonlinearRegion, algebra: type[System]) -> None:
        self._region, self._is_dense = region, algebra is DenseSystem
        self._curvature = Curvature(region.constraints, self._is_dense)
        self._multipliers = np.zeros(len(region.constraints.lower))
        self._radius = math.inf
        self._models: tuple[Program, Program] | None = (
            None  # The last one given, and its curved form.
        )

    def solve(self, model: Program, damping: float) -> Step:
        """Return a step whose `gap` is what it lost beside the linearised program's answer."""
        linear, scale = self._region.linearised(model.x), model.system.scale
        if self._models is None or self._models[0] is not model:
            self._curvature.learn(linear)
            self._models = model, self._curvature.added_to(model, self._multipliers)
        curved = self._models[1]
        best = plan = self._tangent_step(linear, curved, damping)
        noise = model.negligible + _ROUNDING * float(
            np.abs(model.gradient) @ np.abs(model.x * scale)
        )
        for _ in range(_MOST_ATTEMPTS):
            if not (plan.length > 0 and plan.decrease > 0):
                break
            is_faint = plan.decrease <= noise
            if plan.length <= self._radius or is_faint:
                step = self._restored(linear, model, plan)
                if step is not None and (is_faint or step.decrease >= _KEPT_SHARE * plan.decrease):
                    if step.decrease >= 0.5 * plan.decrease:
                        self._radius = max(self._radius, _GROWTH * plan.length)
                    decrease = plan.decrease if is_faint else step.decrease
                    gap = best.gap + max(best.decrease - decrease, 0.0)
                    return step._replace(
                        decrease=decrease, damping=damping, gap=gap, resolution=best.resolution
                    )
                if is_faint:
                    break
                self._radius = plan.length / _SHRINK
            firmer = 1.2 * plan.decrease / plan.length / min(self._radius, 0.5 * plan.length)
            plan = self._tangent_step(linear, curved, plan.damping + firmer)
        self._radius = math.inf
        gap = best.gap + max(best.decrease, 0.0)
        return step_to(model.x, model, damping, gap=gap)._replace(
            normal=best.normal, resolution=best.resolution
        )

    def _restored(self, linear: Linearisation, model: Program, plan: Step) -> Step | None:
        held = linear.active_sides(plan.x, linear.predicted(plan.x))
        x = self._region.restored(plan.x, model.system.scale, held)
        if x is None:
            return None
        return step_to(x, model, plan.damping, nit=plan.nit)._replace(normal=plan.normal)

    def _tangent_step(self, linear: Linearisation, model: Program, damping: float) -> Step:
        """Solve the program on the linearised set, and keep its multipliers."""
        if (
            self._is_dense
            and linear.suits_dense_qp
            and (step := self._small(linear, model, damping))
        ):
            return step
        convex, n = self._region.constraints.convex, len(model.x)
        step = choose_stepper(linear.tangent_region, type(model.system)).solve(model, damping)
        step = step._replace(x=convex.settle(step.x))
        self._multipliers = np.zeros(len(linear.values))
        sides = linear.active_sides(step.x, linear.predicted(step.x))
        if step.normal is not None and (sides[0] | sides[1])[linear.smooth].any():
            rows = sp.vstack([sp.eye_array(n), sp.csr_array(linear.rows)], format="csr")
            found = multipliers_of(step.normal, rows, sides, model.system.scale, convex, step.x, 2)
            self._multipliers = found[linear.smooth]
        return step

    def _small(self, linear: Linearisation, model: Program, damping: float) -> Step | None:
        """Solve a small, well-conditioned program directly: compiling its set would cost more."""
        constraints, scale, n = linear.constraints, model.system.scale, len(model.x)
        hessian = shifted(model.system.hessian, damping)
        if safe_cholesky(hessian) is None:
            across = np.concatenate((np.eye(n), linear.unit_rows(scale)[0]))
            across = across[linear.lower == linear.upper]
            hessian += across.T @ across
            if safe_cholesky(hessian) is None:
                return None
        levels = linear.levels(model.x, constraints.clipped(linear.values))
        size = math.sqrt(inner(model.gradient, model.gradient)) / (1 + damping) or 1.0
        limits = linear.lower - levels, linear.upper - levels
        found = linear.dense_qp(hessian, model.gradient, scale, *limits, size)
        if found is None:
            return None
        x, forces = model.x + found.x, found.multipliers
        np.copyto(x, linear.lower[:n], where=forces[:n] < 0)
        np.copyto(x, linear.upper[:n], where=forces[:n] > 0)
        self._multipliers = forces[linear.smooth]
        normal: Array | None = None
        if np.count_nonzero(forces):
            normal = (forces[:n] + forces[n:] @ linear.rows) / scale
        return step_to(constraints.convex.settle(x), model, damping, normal, found.nit)
