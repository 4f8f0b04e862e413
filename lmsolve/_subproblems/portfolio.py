"""The one place that chooses among the solvers: the cheapest by its estimate goes first."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from lmsolve._errors import BackendError, InfeasibleError, TooLargeError
from lmsolve._geometry.region import Region
from lmsolve._subproblems.block_active_set import BlockActiveSet
from lmsolve._subproblems.certificate import Certifier
from lmsolve._subproblems.clarabel_solver import ClarabelSolver
from lmsolve._subproblems.dual_active_set import DualActiveSet
from lmsolve._subproblems.free_step import FreeStep, FreeTry, is_sparse_and_nonlinear
from lmsolve._subproblems.piqp_solver import PIQPSolver
from lmsolve._subproblems.projected_gradient import ProjectedGradient
from lmsolve._subproblems.projected_lbfgs import ProjectedLBFGS
from lmsolve._subproblems.splitting import MatrixFreeSplitting, Splitting
from lmsolve._subproblems.subproblem import Step, Subproblem, step_to
from lmsolve._subproblems.subproblem_solver import Structure, SubproblemSolver
from lmsolve._subproblems.work_budget import Overrun, WorkBudget
from lmsolve._subproblems.working_set import WorkingSet

SOLVERS: tuple[type[SubproblemSolver], ...] = (
    FreeStep,
    DualActiveSet,
    WorkingSet,
    ProjectedLBFGS,
    BlockActiveSet,
    PIQPSolver,
    Splitting,
    MatrixFreeSplitting,
    ProjectedGradient,
    ClarabelSolver,
)
_QUICK = 4e-3  # Seconds. A solver that is so quick is taken without asking the later ones.
_LAST_STEP = 1e-6  # A program that asks for less accuracy than this has others to follow it.
_MOST_FAILURES = 5  # In a row, after which a solver goes to the back.
_DEMOTION, _HOPELESS = 2.0, 30.0  # After an overrun, limits on an estimate beside the rival's.


@dataclass(eq=False)
class _Contender:
    kind: type[SubproblemSolver]
    seconds: float
    solver: SubproblemSolver | None = None
    spent: float = 0.0
    failures: int = 0
    is_rejected: bool = False


class Portfolio:
    """Solves the programs on one set, be they steps or projections."""

    def __init__(
        self, region: Region, solvers: Sequence[type[SubproblemSolver]] | None = None
    ) -> None:
        self._region, self._free = region, FreeTry(region)
        self._unasked = list(solvers or SOLVERS)
        self._ranking: list[_Contender] = []
        self._used: list[SubproblemSolver] = []
        self._certifier = Certifier(region)
        self._last: tuple[Subproblem, _Contender | None] | None = None  # None for the free try.

    @property
    def route(self) -> str:
        return ", or else ".join(solver.route for solver in self._used) or self._free.route

    def solve(self, subproblem: Subproblem, damping: float) -> Step:
        if (free := self._free.seconds(subproblem)) == 0:  # No estimate could beat it.
            if (step := self._free.attempt(subproblem, damping)) is not None:
                self._last = subproblem, None
                return step
            if subproblem.is_correction and is_sparse_and_nonlinear(subproblem):
                return step_to(subproblem.x, subproblem, damping)
            free = math.inf
        if not self._ranking and len(self._unasked) == 1:  # There is nothing to choose.
            self._ranking = [_Contender(self._unasked.pop(), 0.0)]
        elif not self._ranking:
            self._rank(subproblem, _QUICK)
        return self._by_ranking(subproblem, damping, free)

    def _by_ranking(self, subproblem: Subproblem, damping: float, free: float) -> Step:
        """Run the first that has not failed. One that overruns is ranked again, and may return.

        `free` is the estimate of a step that ignores the set, which is tried when its turn comes.
        """
        failed: list[_Contender] = []
        best: Step | None = None  # A projection that could not be certified.
        error: Exception | None = None
        while left := [c for c in self._ranking if c not in failed] if failed else self._ranking:
            first, has_rival = left[0], len(left) > 1 and not left[1].is_rejected
            rival = left[1].seconds if has_rival else math.inf
            if first.spent and has_rival and _LAST_STEP < subproblem.accuracy < math.inf:
                rival *= left[1].kind.repeats
            if free < first.seconds:
                if (step := self._free.attempt(subproblem, damping)) is not None:
                    self._last = subproblem, None
                    return step
                free = math.inf
            try:
                step = self._run(first, subproblem, damping, rival := min(rival, free))
            except Overrun as overrun:
                foreseen = min(overrun.seconds / first.kind.patience, _HOPELESS * rival)
                first.seconds = max(foreseen, _DEMOTION * rival)
                self._rank(subproblem)
                continue
            except (BackendError, TooLargeError) as failure:
                error = failure
            except InfeasibleError as verdict:
                if subproblem.is_projection:
                    raise
                error = BackendError(f"A method lost the set, which has points. {verdict}")
            else:
                if (
                    not subproblem.is_projection
                    or subproblem.maxiter
                    or is_certified(step, subproblem)
                ):
                    first.failures, self._last = 0, (subproblem, first)
                    self._free.learn(subproblem, step)
                    return step
                best = step if best is None or step.gap < best.gap else best
            failed.append(first)
            first.failures += 1
            self._rank(subproblem)
        if best is None:
            raise error or BackendError("No method could solve the subproblem.")
        return best

    def reject(self) -> bool:
        assert self._last is not None
        subproblem, contender = self._last
        if contender is None:
            self._free.give_up()
            return True
        if contender.is_rejected:  # It had a second turn because all the others failed.
            return False
        contender.is_rejected = True
        self._rank(subproblem)
        return not self._ranking[0].is_rejected

    def _run(
        self, candidate: _Contender, subproblem: Subproblem, damping: float, rival: float
    ) -> Step:
        solver = candidate.solver = candidate.solver or candidate.kind(self._region)
        trial = max(candidate.seconds, solver.trial_share * rival)
        budget = WorkBudget(
            subproblem, self._certifier, trial, solver.patience * rival, candidate.spent
        )
        if solver.needs_factors and subproblem.system.direct is not subproblem.system:
            subproblem = subproblem._replace(system=subproblem.system.direct)
        try:
            step = solver.solve(subproblem, damping, budget)
        finally:
            candidate.spent += budget.spent
        if solver not in self._used:
            self._used.append(solver)
        return step

    def _rank(self, subproblem: Subproblem, enough: float = 0.0) -> None:
        """Ask the solvers for their estimates, until one is within `enough` seconds."""
        structure, known = Structure(self._region, subproblem), len(self._ranking)
        while self._unasked:
            kind = self._unasked.pop(0)
            if (seconds := kind.estimate(structure)) < math.inf:
                self._ranking.append(_Contender(kind, seconds))
            if seconds <= enough:
                break
        if not self._ranking:
            raise TooLargeError(
                "No method for this Jacobian and set fits in memory. Give a sparse Jacobian or a "
                "LinearOperator, or state the set with norms, cones and linear rows."
            )
        least = min(each.seconds for each in self._ranking)
        for each in self._ranking[known:]:
            if _QUICK < least < each.seconds:
                each.seconds = min(each.seconds, each.kind.second_estimate(structure, least))
        self._ranking.sort(key=lambda c: (c.is_rejected, c.failures >= _MOST_FAILURES, c.seconds))


def is_certified(step: Step, subproblem: Subproblem) -> bool:
    """Whether a projection's gap is as small as was asked, or as its solver can make it."""
    return bool(step.gap <= max(subproblem.negligible, step.resolution))
