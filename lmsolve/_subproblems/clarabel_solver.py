"""Programs on any set with a conic form: by Clarabel, or where that falls short by a barrier."""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cached_property

import numpy as np

from lmsolve._conic.barrier_path import BarrierPath, is_affordable
from lmsolve._conic.conic_projection import ConicProjector
from lmsolve._conic.conic_step import Quadratic, QuadraticMinimiser
from lmsolve._errors import BackendError
from lmsolve._geometry.region import Region
from lmsolve._geometry.whole_region import whole_block
from lmsolve._linalg.dense_system import DenseSystem
from lmsolve._linalg.matrices import as_dense, plus_diagonal
from lmsolve._linalg.timings import BLOCKED, SCALAR
from lmsolve._subproblems.certificate import tolerance
from lmsolve._subproblems.gap_estimates import gain, with_gap
from lmsolve._subproblems.subproblem import Dual, Step, Subproblem, step_to
from lmsolve._subproblems.subproblem_solver import Structure, SubproblemSolver
from lmsolve._subproblems.work_budget import WorkBudget
from lmsolve._types import Array, inner

_QUICK = 100  # With more variables and auxiliaries, a step needs only the budget's resolution.
_PATIENCE = 3  # After so many steps that the barrier method had to finish, it goes first.
_PROGRESS = 0.1  # A step whose gap is at most this share of its decrease is worth going on from.
_POLISHED = 1e-3  # A small step that must be more accurate than this is put on its face exactly.
_ITERATIONS = 20
_SET_UP = 0.015  # Seconds, the search for an interior point included.
_ROW = 1e-6  # Seconds for each row of the form in an iteration, with our checks.


class ClarabelSolver(SubproblemSolver):
    repeats = 3.0

    @staticmethod
    def estimate(structure: Structure) -> float:
        region, costs = structure.region, structure.factoring
        if not region.is_conic or region.is_whole_space:
            return math.inf
        if structure.blocks and not region.is_polyhedral:
            sizes = [block.shape.cone_sizes for block in structure.blocks]
        elif region.is_polyhedral:
            sizes = [(structure.n + len(region.polyhedron.lower), [])]
        else:
            sizes = [whole_block(region).shape.cone_sizes]
        rows, triangles = sum(size[0] for size in sizes), [t for size in sizes for t in size[1]]
        # A semidefinite cone is a full block of the factor.
        cones = sum(4 * BLOCKED * size**3 / 3 + 10 * SCALAR * size**2 for size in triangles)
        # Clarabel has dense kernels, but on a polyhedron it stands behind the quicker PIQP.
        own = 3 * costs.scalar_factor
        own = own if region.is_polyhedral else min(costs.scalar_factor, 5 * costs.factor)
        factor = own + cones + _ROW * rows
        return _SET_UP + costs.form + _ITERATIONS * factor

    def __init__(self, region: Region) -> None:
        self._region = region
        self._member: Array | None = None
        self._projector: ConicProjector | None = None
        self._is_first, self._rescues = True, 0

    @cached_property
    def _minimiser(self) -> QuadraticMinimiser:
        return QuadraticMinimiser(self._region, self._member)

    @property
    def route(self) -> str:  # type: ignore[override]
        return "conic program (Clarabel)" + (", or else barrier method" if self._rescues else "")

    def solve(self, subproblem: Subproblem, damping: float, budget: WorkBudget) -> Step:
        if subproblem.is_projection:
            return self._projection(subproblem)
        if not subproblem.gradient.any():
            return step_to(subproblem.x, subproblem, damping)
        self._member = subproblem.x
        conic = self._minimiser.lifted_set.system
        is_large = conic.width > _QUICK or conic.A.nnz > _QUICK**2
        # The last digits cost few iterations, and a linear problem then needs no second run.
        accuracy, self._is_first = (
            0.0 if is_large and self._is_first else subproblem.accuracy,
            False,
        )

        def wanted(decrease: float) -> float:
            least = budget.finest(decrease) if is_large else subproblem.negligible
            return max(accuracy * decrease, least)

        best: Step | None = None
        for step, is_final in self._steps(subproblem, damping, wanted, is_large):
            if is_large:
                step = step._replace(resolution=budget.finest(gain(step)))
            if (is_close := step.gap <= wanted(gain(step))) or (is_final and is_large):
                step, will_do = budget.proved(step)
                is_solved = will_do and (is_close or step.gap <= tolerance(subproblem, step))
                if is_solved or step.gap <= _PROGRESS * gain(step):
                    return step
            best = step if best is None else _better(best, step)
        if best is None:
            raise BackendError("Clarabel failed to find a step within the set.")
        return best._replace(is_stuck=best.gap > gain(best))

    def _steps(
        self,
        subproblem: Subproblem,
        damping: float,
        wanted: Callable[[float], float],
        is_large: bool,
    ) -> Iterator[tuple[Step, bool]]:
        """Yield ever more careful steps, and whether each is the best that its solve can give."""
        may_polish, last = not is_large and subproblem.accuracy < _POLISHED, None
        solutions = self._minimiser.solutions(_quadratic(subproblem, damping), wanted, may_polish)
        has_barrier = is_affordable(self._minimiser.lifted_set)
        if has_barrier and self._rescues >= _PATIENCE:
            has_barrier = False
            if step := self._by_barrier(subproblem, damping):
                yield step, True
        with suppress(BackendError):
            for found in solutions:
                step = step_to(found.x, subproblem, damping, found.normal, found.nit)
                dual = Dual(found.p, found.normal, found.offset)
                step = with_gap(step, subproblem, found.gap)._replace(dual=dual)
                yield step, found.is_final
                last = step if last is None else _better(last, step)
                if has_barrier and found.is_final and not is_large:
                    break
        if has_barrier and (step := self._by_barrier(subproblem, damping)):
            self._rescues += 1
            # Clarabel's step lies on its face exactly, so prefer it if the barrier's bound allows.
            if last and (gap := step.gap + gain(step) - gain(last)) >= 0:
                yield with_gap(last, subproblem, gap)._replace(dual=step.dual), False
            yield step, True

    def _by_barrier(self, subproblem: Subproblem, damping: float) -> Step | None:
        system, scale = subproblem.system, subproblem.system.scale
        if not isinstance(system, DenseSystem):
            system = DenseSystem(as_dense(system.jacobian), scale)
        left, values, right = system.svd
        matrix, residual = values[:, None] * right, subproblem.residual @ left
        if not residual.any():
            return step_to(subproblem.x, subproblem, damping)
        if damping:
            matrix = np.vstack([matrix, np.sqrt(damping) * np.eye(len(scale))])
            residual = np.append(residual, np.zeros(len(scale)))
        path = BarrierPath(
            self._minimiser.lifted_set, subproblem.x, scale, matrix * scale, residual
        )
        if (found := path.follow(subproblem.accuracy, subproblem.negligible)) is None:
            return None
        step = step_to(self._minimiser.member(found.x), subproblem, damping, nit=found.nit)
        slope = subproblem.system.gradient(subproblem.residual + step.jvp) + damping * step.p
        # On the central path, the slope is a normal that the set passes by no more than the gap.
        dual = Dual(step.p, -slope, -float(slope @ step.p) - found.bound - gain(step))
        if gain(step) < 0:
            step = step_to(subproblem.x, subproblem, damping, nit=found.nit)
        step = step._replace(normal=-slope * scale, dual=dual)
        return with_gap(step, subproblem, -found.bound - gain(step))

    def _projection(self, subproblem: Subproblem) -> Step:
        self._projector = self._projector or ConicProjector(
            self._minimiser.lifted_set, subproblem.maxiter
        )
        # Without `eps` there is no measure of progress, so go all the way.
        found = self._projector.project(
            subproblem.x, 0.0 if subproblem.is_uncertified else subproblem.negligible
        )
        step = step_to(self._minimiser.member(found.x), subproblem, 0.0, None, found.nit, found.gap)
        return step._replace(resolution=found.gap if found.certified else 0.0)


def _better(one: Step, other: Step) -> Step:
    """Return the step that gains more, with the lower of the two bounds on the model."""
    tighter = min(one, other, key=lambda step: gain(step) + step.gap)
    better = max(one, other, key=gain)
    gap = max(tighter.gap + gain(tighter) - gain(better), 0.0)
    return better._replace(gap=gap, dual=tighter.dual)


def _quadratic(subproblem: Subproblem, damping: float) -> Quadratic:
    hessian, border = subproblem.system.parts
    hessian = plus_diagonal(hessian, np.full(len(subproblem.x), damping))
    cost = subproblem.cost or 0.5 * inner(subproblem.residual, subproblem.residual)
    if damping:
        cost = min(cost, 0.5 * inner(subproblem.gradient, subproblem.gradient) / damping)
    return Quadratic(
        subproblem.x, subproblem.system.scale, hessian, border, subproblem.gradient, cost
    )
