"""Steps that ignore the set: alone, or as a cheap first try."""

import math

import numpy as np

from lmsolve._geometry.region import Region
from lmsolve._linalg.iterative_system import IterativeSystem
from lmsolve._linalg.sparse_system import SparseSystem
from lmsolve._subproblems.gap_estimates import gain
from lmsolve._subproblems.subproblem import LIGHT_DAMPING, Dual, Step, Subproblem, step_to
from lmsolve._subproblems.subproblem_solver import Structure, SubproblemSolver
from lmsolve._subproblems.work_budget import WorkBudget
from lmsolve._tolerances import DENSE_VARIABLES
from lmsolve._types import EPS, Array

_KEPT_SHARE = 0.9  # Of the free step's decrease, which its projection must keep.
_HOPEFUL_SHARE = 0.99  # If it keeps less, the set will hold the next step back.
# A square system is likely to have its root in the set, which iterations reach only slowly.
_EQUATION_SHARE = 0.05
_FLAT = 1e-11  # A curvature that is lost beside columns of length 1.
_ROOT_SHARE = 0.998  # A step that removes this share of the cost is nearing a root.


class FreeStep(SubproblemSolver):
    route = "unconstrained"

    @staticmethod
    def estimate(structure: Structure) -> float:
        if not structure.region.is_whole_space:
            return math.inf
        is_direct = _is_dense_size(structure.subproblem) or is_sparse_and_nonlinear(
            structure.subproblem
        )
        return 0.0 if is_direct else structure.system.factoring.total

    def solve(self, subproblem: Subproblem, damping: float, budget: WorkBudget) -> Step:
        return _free_step(subproblem, damping)


class FreeTry:
    """Take the free step if it is in the set, or if its projection keeps most of its decrease.

    No step within the set gains more than the free one, so such a step is provably good.
    """

    def __init__(self, region: Region) -> None:
        self._region, p = region, region.polyhedron
        if region.is_polyhedral and len(p.lb) <= DENSE_VARIABLES:
            self._may_try, self._may_project = region.is_box and p.has_bounds, False
        else:
            self._may_try = self._may_project = (
                region.has_cheap_projection and not region.is_whole_space
            )
        self._is_hopeful, self._was_tried = True, False
        is_free = p.lb < p.ub
        self._is_free = is_free if is_free.any() and not is_free.all() else None
        self.route = "unconstrained, then projected" if self._may_project else "unconstrained"

    def seconds(self, subproblem: Subproblem) -> float:
        """Return what an attempt would take, or inf if there is no hope in one."""
        if not (self._may_try and self._is_hopeful):
            return math.inf
        # The steps of a sparse nonlinear model are ill-conditioned as a rule, and many.
        if _is_dense_size(subproblem) or (
            self._region.is_box and is_sparse_and_nonlinear(subproblem)
        ):
            return 0.0
        costs, (m, n) = subproblem.system.factoring, subproblem.system.jacobian.shape
        return costs.total * (_EQUATION_SHARE if m == n else 1.0)

    def attempt(self, subproblem: Subproblem, damping: float) -> Step | None:
        subproblem, self._was_tried = subproblem._replace(system=subproblem.system.direct), True
        system = subproblem.system if self._is_free is None else subproblem.system.on(self._is_free)
        if self._may_project and not system.is_easy(damping):
            return None
        free = _free_step(subproblem, damping, self._is_free)
        if self._region.contains(free.x) and self._region.repair(free.x) is free.x:
            return free
        if (
            not damping
            and is_sparse_and_nonlinear(subproblem)
            and free.curvature < _FLAT * free.length**2
        ):
            return self.attempt(subproblem, LIGHT_DAMPING)  # It only followed a gauge freedom.
        if not (self._may_project and np.isfinite(free.length)):
            return None
        step = step_to(self._region.project(free.x).x, subproblem, damping)
        loss = gain(free) - gain(step)
        rounding = 100 * EPS * np.linalg.norm(subproblem.system.scale * step.x)
        if loss <= (1 - _KEPT_SHARE) * gain(free) or np.linalg.norm(step.p - free.p) <= rounding:
            self._is_hopeful = (
                loss <= (1 - _HOPEFUL_SHARE) * gain(free) or loss <= subproblem.negligible
            )
            return step._replace(gap=max(loss, 0.0), dual=free.dual)
        return None

    def give_up(self) -> None:
        self._may_try = False

    def learn(self, subproblem: Subproblem, step: Step) -> None:
        """Try again only after a step that no constraint held back, or that nears a root."""
        m, n = subproblem.system.jacobian.shape
        if self._was_tried or (self._may_try and m != n):
            cost = 0.5 * (subproblem.residual @ subproblem.residual)
            nears_root = self._may_project and step.decrease > _ROOT_SHARE * cost
            is_free = True if self._is_free is None else self._is_free
            self._is_hopeful = (
                step.normal is None or not np.any(step.normal * is_free) or nears_root
            )


def is_sparse_and_nonlinear(subproblem: Subproblem) -> bool:
    return subproblem.is_nonlinear and isinstance(subproblem.system, SparseSystem)


def _is_dense_size(subproblem: Subproblem) -> bool:
    return len(subproblem.x) <= DENSE_VARIABLES and not isinstance(
        subproblem.system, IterativeSystem
    )


def _free_step(subproblem: Subproblem, damping: float, is_free: Array | None = None) -> Step:
    accuracy = subproblem.accuracy if subproblem.is_nonlinear else 0.0
    if is_free is None:
        p = subproblem.system.solve(damping, subproblem.residual, subproblem.gradient, accuracy)
    else:
        p, part = np.zeros(len(is_free)), subproblem.system.on(is_free)
        p[is_free] = part.solve(
            damping, subproblem.residual, subproblem.gradient[is_free], accuracy
        )
    step = step_to(subproblem.x + p / subproblem.system.scale, subproblem, damping)
    return step._replace(dual=Dual(p, np.zeros(len(p)), 0.0))
