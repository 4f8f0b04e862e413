"""Steps on a large polyhedron: change many active sides at once, from a good guess.

The guess is the last step's active set, or failing that an interior-point method's. From a poor
guess the exchange of sides takes dozens of factorisations, or cycles.
"""

import math

import numpy as np

from lmsolve._errors import BackendError
from lmsolve._geometry.region import Region
from lmsolve._linalg.saddle_point import SaddleSolve, SaddleSolver
from lmsolve._linalg.timings import pass_seconds
from lmsolve._subproblems.face_exchange import EFFORT, Exchange, FaceSolution
from lmsolve._subproblems.free_step import is_sparse_and_nonlinear
from lmsolve._subproblems.predictor_corrector import Interior, PredictorCorrector
from lmsolve._subproblems.scaled_polyhedron import ScaledLimits, ScaledPolyhedron
from lmsolve._subproblems.subproblem import Step, Subproblem
from lmsolve._subproblems.subproblem_solver import Structure, SubproblemSolver
from lmsolve._subproblems.work_budget import WorkBudget
from lmsolve._tolerances import TOUCHING
from lmsolve._types import Array

_FACTORS, _FACTORS_WITH_ROWS = 12, 30  # In a solve from cold.
_GUESS_EFFORT = 4.0  # Factorisations, for a face that no earlier step has shown.
_SOLVES, _PASSES = 5, 250  # For each factor.
_TINY_STEPS = 1e-3  # An accuracy that is asked for only near the answer.
# Gaps beside the decrease: to first guess the face, to stop, and to be of use at all.
_GUESSING_GAP, _FINAL_GAP, _USEFUL_GAP = 1e-5, 1e-10, 0.1
_TIGHTENING = 1e-2  # Of the gap, after a wrong guess.
_UNSETTLED = 0.15  # The share of the active sides that may still change in a steady guess.
_EARLY, _TOLERABLE = 1e8, 1e3  # A decrease and a gap, in negligible ones.


class BlockActiveSet(SubproblemSolver):
    route = "interior point, then active set"

    @staticmethod
    def estimate(structure: Structure) -> float:
        region = structure.region
        if structure.subproblem.is_projection or not region.is_polyhedral or region.is_whole_space:
            return math.inf
        if region.is_box and is_sparse_and_nonlinear(structure.subproblem):
            return 0.0  # Its steps are many, and each starts from the face of the last.
        p = region.polyhedron
        if p.has_overlapping_sparse_rows and (
            structure.is_diagonal or not structure.system.factoring.is_dense
        ):
            return math.inf  # PIQP does the same in less time.
        costs, sides = structure.factoring, structure.n + len(p.lower)
        each = costs.factor + _SOLVES * costs.solve + _PASSES * pass_seconds(sides / 2)
        return (
            costs.form
            + (_FACTORS if region.polyhedron.has_disjoint_rows else _FACTORS_WITH_ROWS) * each
        )

    def __init__(self, region: Region) -> None:
        self._scaled = ScaledPolyhedron(region, dense=False)
        self._saddle = SaddleSolver()
        self._active: Array | None = None
        self._undamped_solve: SaddleSolve | None = None

    def solve(self, subproblem: Subproblem, damping: float, budget: WorkBudget) -> Step:
        sides = self._scaled.sides(subproblem, 1e-3 * np.abs(subproblem.gradient).max())
        self._saddle.load(*subproblem.system.parts, sides.rows)
        exchange, nit, gap = Exchange(subproblem, damping, sides, self._saddle), 0, 0.0
        effort = _GUESS_EFFORT if self._active is None else EFFORT
        if self._active is None and not _has_inequalities(sides):
            self._active = np.zeros(len(sides.lower))
        elif self._active is None and subproblem.is_nonlinear and not sides.rows.shape[0]:
            is_held = np.where(subproblem.gradient > 0, sides.lower, sides.upper) == 0
            self._active = -np.sign(subproblem.gradient) * is_held
        # Once the steps are tiny the Jacobian hardly changes, and the last factors still serve.
        may_reuse = damping == 0 and subproblem.accuracy < _TINY_STEPS and not sides.rows.shape[0]
        stale, self._undamped_solve = self._undamped_solve if may_reuse else None, None
        found = (
            None
            if self._active is None
            else exchange.find_face(self._active, 0 * subproblem.x, stale, effort)
        )
        if found is None:
            found, nit, gap = self._from_interior(subproblem, damping, sides, exchange)
        decrease = -float(subproblem.gradient @ found.p)
        if gap > max(budget.wanted(decrease), budget.finest(0.5 * decrease)) and budget.has_rival:
            raise BackendError("The interior-point method stalled.")
        self._undamped_solve = None if damping else found.solve
        self._active, nit = found.active, nit + exchange.nit
        return self._scaled.step(subproblem, damping, sides, found.p, found.multipliers, nit, gap)

    def _from_interior(
        self, subproblem: Subproblem, damping: float, sides: ScaledLimits, exchange: Exchange
    ) -> tuple[FaceSolution, int, float]:
        wanted, guess, nit = _GUESSING_GAP, np.zeros(len(sides.lower)), 0
        best: Interior | None = None
        for nit, point in enumerate(
            PredictorCorrector(subproblem, damping, sides, self._saddle), 1
        ):
            best = point if best is None or point.gap < best.gap else best
            is_done = point.gap <= max(_FINAL_GAP * point.decrease, 0.1 * subproblem.negligible)
            # On a mesh an exchange moves the edge of the contact by a cell, so wait for about that.
            few = min(_UNSETTLED * np.count_nonzero(guess), 2 * np.sqrt(len(guess)))
            is_steady = np.count_nonzero(point.active != guess) <= few
            guess, is_near = point.active, is_steady and point.gap <= wanted * point.decrease
            is_early = self._active is None and point.decrease > _EARLY * subproblem.negligible
            if is_near and is_early and wanted <= subproblem.accuracy:
                break  # The next model will differ, so settle the face there.
            if is_done or is_near:
                if (found := exchange.find_face(guess, point.p)) is not None:
                    return found, nit, 0.0
                wanted = _TIGHTENING * point.gap / max(point.decrease, point.gap)
            if is_done:
                break
        if best is None or best.gap > max(
            _USEFUL_GAP * best.decrease, _TOLERABLE * subproblem.negligible
        ):
            self._scaled.give_up_margins()
            raise BackendError("The interior-point method could not solve the subproblem.")
        return _as_it_stands(best, sides), nit, best.gap


def _as_it_stands(point: Interior, sides: ScaledLimits) -> FaceSolution:
    """A multiplier puts its variable on the bound, so keep only those that are all but there."""
    n, multipliers = len(point.p), point.multipliers.copy()
    room = np.where(point.active > 0, sides.upper, sides.lower)[:n] - point.p
    multipliers[:n] *= (point.active[:n] != 0) & (np.abs(room) <= TOUCHING * np.abs(point.p).max())
    return FaceSolution(point.p, multipliers, point.active)


def _has_inequalities(sides: ScaledLimits) -> bool:
    is_finite = (sides.lower > -np.inf) | (sides.upper < np.inf)
    return bool((is_finite & (sides.lower != sides.upper)).any())
