"""Projected L-BFGS, for boxes and simplices: no factor, one product an iteration, linear memory.

With exact searches on a fixed face it is the method of conjugate gradients. Unlike that, it keeps
its memory when the face changes, and so may project at every iteration.
"""

import math
from collections.abc import Callable

import numpy as np

from lmsolve._geometry.polyhedron import Polyhedron
from lmsolve._geometry.region import Region
from lmsolve._linalg.sparse_system import SparseSystem
from lmsolve._linalg.timings import pass_seconds
from lmsolve._polyhedra.cut_box import CutBoxes
from lmsolve._subproblems.gap_estimates import with_gap
from lmsolve._subproblems.lbfgs_matrix import InverseHessian
from lmsolve._subproblems.subproblem import Dual, Step, Subproblem, step_to
from lmsolve._subproblems.subproblem_solver import INEXACT_HANDICAP, Structure, SubproblemSolver
from lmsolve._subproblems.work_budget import WorkBudget
from lmsolve._types import EPS, TINY, Array, inner

_HOPED_ITERATIONS = 20  # Enough for a well-conditioned problem; `WorkBudget` sees to the others.
_SLOW_ITERATIONS = 100
_MOST_ITERATIONS = 10_000
_PASSES = 45  # Over x, in an iteration.
_RECOVERY = 3  # Iterations, at the least, from one move that loses to the next.
_FLATTEST_SHARE = 0.05  # Of the squared slope, taken to lie along the least curvature met so far.
_WINDOW = 0.15  # What is left to gain is about what this last share of the iterations gained,
_LEAST_WINDOW = 3  # or at least so many.


class ProjectedLBFGS(SubproblemSolver):
    route = "projected L-BFGS"
    needs_factors = False
    patience = 0.6  # It slows as it goes, so its early rate flatters it.

    @staticmethod
    def estimate(structure: Structure) -> float:
        region = structure.region
        if structure.subproblem.is_projection or not region.is_polyhedral:
            return math.inf
        if not region.polyhedron.has_disjoint_rows:
            return math.inf
        # A band or a mesh is ill-conditioned as a rule, as collinear columns are.
        is_slow = structure.has_collinear_columns or isinstance(structure.system, SparseSystem)
        count = _SLOW_ITERATIONS if is_slow and not structure.is_diagonal else _HOPED_ITERATIONS
        return INEXACT_HANDICAP + count * _iteration_seconds(structure.subproblem)

    def __init__(self, region: Region) -> None:
        super().__init__(region)
        self._memory = InverseHessian(len(region.polyhedron.lb))
        self._iterations = 0  # In all solves, which shows how slowly this problem converges.

    def solve(self, subproblem: Subproblem, damping: float, budget: WorkBudget) -> Step:
        system, seconds = subproblem.system, _iteration_seconds(subproblem)
        box = _ScaledBox(self._region.polyhedron, subproblem)
        p, slope, decreases = np.zeros(len(subproblem.x)), subproblem.gradient, [0.0]
        rounding, gap, least_curvature = (4 * EPS) ** 2 * inner(slope, slope), math.inf, 1.0
        decrease, last_leap = 0.0, -_RECOVERY
        smoothed: tuple[Array, Array] | None = None

        def finished(p: Array, normal: Array, nit: int, gap: float) -> Step:
            x = self._region.repair(box.point(p))
            step = step_to(x, subproblem, damping, normal if normal.any() else None, nit)
            resolution = budget.resolution(decreases[-1])
            dual = Dual(p if smoothed is None else smoothed[0], normal, math.inf)
            return with_gap(step, subproblem, gap)._replace(resolution=resolution, dual=dual)

        for nit in range(_MOST_ITERATIONS):
            along = box.face(p, slope)
            reduced = along(slope)
            error, is_best = inner(reduced, reduced), decrease >= decreases[-1]
            if nit:
                recent = self._recent_gain(decreases)
                gap = max(recent, _FLATTEST_SHARE * 0.5 * error / least_curvature)
                if smoothed or gap <= budget.wanted(decrease):
                    smoothed = _least_slope(smoothed or (p, slope), p, slope, along)
                if gap <= budget.wanted(decrease) and is_best and budget.may_try:
                    step, will_do = budget.proved(finished(p, reduced - slope, nit, gap))
                    if will_do:
                        return step
                budget.spend(seconds, recent if is_best else gap, decreases[-1])
            end = box.cut(whole := p - along(self._memory.times(reduced)))
            if not _descends(slope, move := end - p, rounding):
                # Only the projected gradient can show that there is no way down.
                self._memory.forget()
                move = (end := box.project(p - slope)) - p
            if not (error > rounding and _descends(slope, move, rounding)):
                gap = 0.0
                break
            fall, size = -inner(slope, move), inner(move, move)
            hessp = system.hessp(move) + damping * move if damping else system.hessp(move)
            curvature = inner(move, hessp)
            length = fall / (curvature + TINY)
            # Only a whole move puts its variables on their bounds. If it loses, that is mostly
            # along a few stiff directions, which the next ones mend; until then no other may lose.
            if end is not whole and length <= 0.5 and is_best and nit >= last_leap + _RECOVERY:
                length, last_leap = 1.0, nit
            elif (end is not whole and length > 0.5) or (
                length > 1 and not box.holds(p + length * move)
            ):
                length = 1.0
            p = end if length == 1 else box.clip(p + length * move)
            slope = slope + length * hessp
            decrease += length * (fall - 0.5 * length * curvature)
            decreases.append(max(decrease, decreases[-1]))
            least_curvature = min(least_curvature, max(curvature / size, EPS))
            self._memory.learn(move, along(hessp))
            self._iterations += 1
        return budget.proved(finished(p, reduced - slope, nit, gap))[0]

    def _recent_gain(self, decreases: list[float]) -> float:
        window = max(int(_WINDOW * self._iterations), _LEAST_WINDOW)
        seen = min(window, len(decreases) - 1)
        return (decreases[-1] - decreases[-1 - seen]) * window / seen


def _least_slope(
    known: tuple[Array, Array], p: Array, slope: Array, along: Callable[[Array], Array]
) -> tuple[Array, Array]:
    """Return the point between a known one and p whose slope along the face is least, and that.

    A proof needs a small slope, and that of the iterates swings widely (Zhou and Walker).
    """
    change = slope - known[1]
    reduced = along(change)
    share = min(max(-inner(reduced, known[1]) / (inner(reduced, reduced) + TINY), 0.0), 1.0)
    return known[0] + share * (p - known[0]), known[1] + share * change


def _descends(slope: Array, move: Array, rounding: float) -> bool:
    return -inner(slope, move) > math.sqrt(rounding * inner(move, move))


def _iteration_seconds(subproblem: Subproblem) -> float:
    return subproblem.system.product_seconds + _PASSES * pass_seconds(len(subproblem.x) / 2)


class _ScaledBox:
    """The set as limits on the step p."""

    def __init__(self, polyhedron: Polyhedron, subproblem: Subproblem) -> None:
        self._polyhedron, self._x, self._scale = polyhedron, subproblem.x, subproblem.system.scale
        self._lower = (polyhedron.lb - self._x) * self._scale
        self._upper = (polyhedron.ub - self._x) * self._scale
        self._cuts = None
        if polyhedron.has_rows:
            (row, column, a), products = polyhedron.entries, polyhedron.products(self._x)
            # An equality that holds to rounding is left as it is.
            below = np.minimum(polyhedron.lower - products, 0) * ~polyhedron.is_equality
            above = np.maximum(polyhedron.upper - products, 0) * ~polyhedron.is_equality
            a = a / self._scale[column]
            self._cuts = CutBoxes(row, column, a, below, above, self._lower, self._upper)

    def clip(self, p: Array) -> Array:
        return np.minimum(np.maximum(p, self._lower), self._upper)

    def project(self, p: Array) -> Array:
        return self.clip(p) if self._cuts is None else self._cuts.project(p)[0]

    def holds(self, p: Array) -> bool:
        is_beyond = ((p < self._lower) | (p > self._upper)).any()
        return not (is_beyond or (self._cuts and self._cuts.is_cut(p)))

    def cut(self, p: Array) -> Array:
        """Return p itself if it holds, and else its projection; it is near the set."""
        if self.holds(p):
            return p
        return self.clip(p) if self._cuts is None else self._cuts.project_near(p)

    def face(self, p: Array, slope: Array) -> Callable[[Array], Array]:
        """Return the projection on the moves that keep the sides that the slope presses on."""
        is_low, is_high = p <= self._lower, p >= self._upper
        if self._cuts is None:
            is_free = ~((is_low & (slope >= 0)) | (is_high & (slope <= 0)))
            return lambda v: v * is_free
        return self._cuts.face(p, slope, is_low, is_high)

    def point(self, p: Array) -> Array:
        x = np.where(p <= self._lower, self._polyhedron.lb, self._x + p / self._scale)
        return np.where(p >= self._upper, self._polyhedron.ub, x)
