"""Matrix-free steps: accelerated projected gradients with restarts, in linear memory."""

import math

import numpy as np

from lmsolve._errors import BackendError
from lmsolve._geometry.region import Region
from lmsolve._linalg.timings import pass_seconds
from lmsolve._subproblems.gap_estimates import first_order_gap, with_gap
from lmsolve._subproblems.subproblem import Dual, Step, Subproblem, step_to
from lmsolve._subproblems.subproblem_solver import INEXACT_HANDICAP, Structure, SubproblemSolver
from lmsolve._subproblems.work_budget import WorkBudget
from lmsolve._types import EPS

_MAXITER = 5000
_CHECK_EVERY = 5
_HOPED_ITERATIONS = 100
_MARGIN = 4.0  # It leaves more of its error along the flattest directions than splitting does.
_EASING, _STIFFENING = 0.8, 1.2  # Of the Lipschitz constant: for each solve, and when it fails.
_PASSES = 25  # Over x, in an iteration.


class ProjectedGradient(SubproblemSolver):
    route = "accelerated projected gradient"
    needs_factors = False

    @staticmethod
    def estimate(structure: Structure) -> float:
        region = structure.region
        # L-BFGS does better wherever it applies.
        if structure.subproblem.is_projection or (
            region.is_polyhedral and region.polyhedron.has_disjoint_rows
        ):
            return math.inf
        # Each projection would be a program of its own.
        if not region.has_cheap_projection and (region.is_polyhedral or region.blocks):
            return math.inf
        return INEXACT_HANDICAP + _HOPED_ITERATIONS * _iteration_seconds(
            region, structure.subproblem
        )

    def __init__(self, region: Region) -> None:
        super().__init__(region)
        self._lipschitz = 1.0

    def solve(self, subproblem: Subproblem, damping: float, budget: WorkBudget) -> Step:
        system, gradient = subproblem.system, subproblem.gradient
        metric = (self._region.metric(system.scale) / system.scale) ** 2
        rounding = (
            20 * EPS * (np.linalg.norm(subproblem.x * system.scale) + np.linalg.norm(gradient))
        )
        # Each point carries its product with the Hessian, so an iteration needs only one.
        p = hessp = ahead = curved_ahead = np.zeros(len(gradient))
        momentum = 0
        self._lipschitz *= _EASING
        for nit in range(1, _MAXITER + 1):
            while True:
                stiffness = (self._lipschitz + damping) * metric
                target = ahead - (gradient + curved_ahead) / stiffness
                x = self._region.nearest(subproblem.x + target / system.scale)
                new = (x - subproblem.x) * system.scale
                curved_new = system.hessp(new) + damping * new
                move = new - ahead
                scaled_move = stiffness * move
                met, allowed = move @ (curved_new - curved_ahead), move @ scaled_move
                if not met > allowed + rounding * np.sqrt(allowed):
                    break
                self._lipschitz *= _STIFFENING * met / allowed
            if nit % _CHECK_EVERY == 0:
                error = curved_new - curved_ahead - scaled_move
                gap = _MARGIN * first_order_gap(subproblem, error, new, float(new @ curved_new))
                decrease = -new @ (gradient + 0.5 * curved_new)
                if (gap <= budget.wanted(decrease) and budget.may_try) or nit == _MAXITER:
                    normal = stiffness * (target - new)
                    step = step_to(self._region.projected(x), subproblem, damping, normal, nit)
                    if self._region.has_cheap_projection:  # Then only rounding tilts the normal.
                        tilt = EPS * float(stiffness @ (x * system.scale) ** 2)
                        step = step._replace(dual=Dual(new, normal, float(normal @ new) + tilt))
                    step, will_do = budget.proved(with_gap(step, subproblem, gap))
                    if will_do:
                        break
                budget.spend(
                    _CHECK_EVERY * _iteration_seconds(self._region, subproblem), gap, decrease
                )
            progress = new - p
            momentum = momentum + 1 if scaled_move @ progress > 0 else 0
            weight = momentum / (momentum + 3)
            ahead = new + weight * progress
            curved_ahead = curved_new + weight * (curved_new - hessp)
            p, hessp = new, curved_new
        else:
            if budget.has_rival:
                raise BackendError("Projected gradients did not converge.")
        return step._replace(resolution=budget.resolution(decrease))


def _iteration_seconds(region: Region, subproblem: Subproblem) -> float:
    own = region.projection_seconds + _PASSES * pass_seconds(len(subproblem.x))
    return own + subproblem.system.product_seconds
