"""Programs on a polyhedron with many sparse rows, by PIQP."""

import math

import numpy as np
import scipy.sparse as sp

from lmsolve._errors import BackendError
from lmsolve._geometry.region import Region
from lmsolve._linalg.matrices import plus_diagonal
from lmsolve._linalg.sparse_qp import solve_sparse_qp
from lmsolve._linalg.sparse_system import SparseSystem
from lmsolve._linalg.symbolic_analysis import saddle_factor_seconds
from lmsolve._linalg.timings import GATHERED
from lmsolve._subproblems.scaled_polyhedron import ScaledPolyhedron
from lmsolve._subproblems.subproblem import Step, Subproblem
from lmsolve._subproblems.subproblem_solver import Structure, SubproblemSolver
from lmsolve._subproblems.work_budget import WorkBudget

_ITERATIONS = 15
_FEW_ROWS = 600
_ROUGH = 1e-3
_SET_UP = 1e-3  # Seconds.
_ON_BOUND = 1e-9  # Of the step's size: a variable this near to a bound that bears a force is on it.


class PIQPSolver(SubproblemSolver):
    route = "interior point (PIQP)"
    repeats = 3.0

    def __init__(self, region: Region) -> None:
        super().__init__(region)
        self._scaled = ScaledPolyhedron(region, dense=False)

    @staticmethod
    def estimate(structure: Structure) -> float:
        if not structure.region.is_polyhedral or structure.region.is_whole_space:
            return math.inf
        p = structure.region.polyhedron
        if p.has_overlapping_sparse_rows and len(p.lower) <= _FEW_ROWS and structure.is_diagonal:
            return _SET_UP  # Nothing else comes near, and a closer look would cost a good share.
        return _seconds(structure, structure.factoring.scalar_factor)

    @staticmethod
    def second_estimate(structure: Structure, rival: float) -> float:
        """On irregular rows, the envelope can overstate the fill a hundredfold."""
        system, p = structure.system, structure.region.polyhedron
        if p.has_disjoint_rows or not (isinstance(system, SparseSystem) and sp.issparse(p.rows)):
            return math.inf
        if _seconds(structure, 0.0) > rival:
            return math.inf
        core, border = system.parts
        rows = p.rows if border is None else sp.vstack([p.rows, border])
        return _seconds(structure, saddle_factor_seconds(core, rows))

    def solve(self, subproblem: Subproblem, damping: float, budget: WorkBudget) -> Step:
        n, slope = len(subproblem.x), float(np.abs(subproblem.gradient).max())
        sides = self._scaled.sides(subproblem, 1e-3 * slope)
        size = slope or sides.distance or 1.0
        core, border = subproblem.system.parts
        hessian = plus_diagonal(core, np.full(n, damping))
        gradient, rows, lower, upper = subproblem.gradient, sides.rows, sides.lower, sides.upper
        # The long rows' products are variables of their own, so that they fill nothing in.
        count = 0 if border is None else border.shape[0]
        if count:
            hessian = sp.block_diag([hessian, sp.eye_array(count)])
            rows = sp.block_array(
                [[sp.csr_array(rows), None], [sp.csr_array(border), -sp.eye_array(count)]]
            )
            zeros, free = np.zeros(count), np.full(count, np.inf)
            gradient = np.append(gradient, zeros)
            lower = np.concatenate([lower[:n], -free, lower[n:], zeros])
            upper = np.concatenate([upper[:n], free, upper[n:], zeros])
        is_rough = subproblem.is_projection and subproblem.is_uncertified
        gap = subproblem.accuracy if is_rough and subproblem.accuracy > _ROUGH else None
        found = solve_sparse_qp(hessian, gradient / size, rows, lower / size, upper / size, gap)
        if found is None:
            self._scaled.give_up_margins()
            raise BackendError("PIQP could not solve the subproblem.")
        p, forces = size * found.x[:n], size * found.multipliers
        multipliers = np.append(forces[:n], forces[n + count : len(forces) - count])
        near = _ON_BOUND * np.abs(p).max()
        return self._scaled.step(subproblem, damping, sides, p, multipliers, found.nit, near=near)


def _seconds(structure: Structure, factor: float) -> float:
    p = structure.region.polyhedron
    # It always starts cold, which counts against it where a warm solver applies as well.
    count = 2 * _ITERATIONS if p.has_disjoint_rows else _ITERATIONS
    each = factor + 100 * GATHERED * (structure.n + len(p.lower))
    return _SET_UP + structure.factoring.form + count * each
