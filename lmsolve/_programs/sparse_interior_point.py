"""Programs on a polyhedron with many sparse rows, by PIQP."""

import math

import numpy as np
import scipy.sparse as sp

from lmsolve._errors import BackendError
from lmsolve._geometry.region import Region
from lmsolve._linalg.cost import GATHERED
from lmsolve._linalg.dense import shifted
from lmsolve._linalg.sparse import SparseSystem
from lmsolve._linalg.sparse_qp import solve_sparse_qp
from lmsolve._linalg.symbolic import saddle_factor_seconds
from lmsolve._programs.budget import Budget
from lmsolve._programs.method import Method, Survey
from lmsolve._programs.program import Program, Step
from lmsolve._programs.sides import Frame

_ITERATIONS = 15
_FEW_ROWS = 600
_ROUGH = 1e-3
_SET_UP = 1e-3  # Seconds.
_ON_BOUND = 1e-9  # Of the step's size: a variable this near to a bound that bears a force is on it.


class SparseInteriorPoint(Method):
    route = "interior point (PIQP)"
    repeats = 3.0

    def __init__(self, region: Region) -> None:
        super().__init__(region)
        self._frame = Frame(region, dense=False)

    @staticmethod
    def estimate(survey: Survey) -> float:
        if not survey.region.is_polyhedral or survey.region.is_whole_space:
            return math.inf
        p = survey.region.polyhedron
        is_tangled = sp.issparse(p.rows) and not p.has_disjoint_rows
        if is_tangled and len(p.lower) <= _FEW_ROWS and survey.is_diagonal:
            return _SET_UP  # Nothing else comes near, and a closer look would cost a good share.
        return _seconds(survey, survey.factoring.scalar_factor)

    @staticmethod
    def second_estimate(survey: Survey, rival: float) -> float:
        """On irregular rows, the envelope can overstate the fill a hundredfold."""
        system, p = survey.system, survey.region.polyhedron
        if p.has_disjoint_rows or not (isinstance(system, SparseSystem) and sp.issparse(p.rows)):
            return math.inf
        if _seconds(survey, 0.0) > rival:
            return math.inf
        core, border = system.parts
        rows = p.rows if border is None else sp.vstack([p.rows, border])
        return _seconds(survey, saddle_factor_seconds(core, rows))

    def solve(self, program: Program, damping: float, budget: Budget) -> Step:
        n, slope = len(program.x), float(np.abs(program.gradient).max())
        sides = self._frame.sides(program, 1e-3 * slope)
        size = slope or sides.distance or 1.0
        core, border = program.system.parts
        hessian = (
            shifted(core, damping)
            if isinstance(core, np.ndarray)
            else core + damping * sp.eye_array(n)
        )
        gradient, rows, lower, upper = program.gradient, sides.rows, sides.lower, sides.upper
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
        is_rough = program.is_projection and program.negligible == math.inf
        gap = program.accuracy if is_rough and program.accuracy > _ROUGH else None
        found = solve_sparse_qp(hessian, gradient / size, rows, lower / size, upper / size, gap)
        if found is None:
            self._frame.give_up_margins()
            raise BackendError("PIQP could not solve the subproblem.")
        p, forces = size * found.x[:n], size * found.multipliers
        multipliers = np.append(forces[:n], forces[n + count : len(forces) - count])
        near = _ON_BOUND * np.abs(p).max()
        return self._frame.step(program, damping, sides, p, multipliers, found.nit, near=near)


def _seconds(survey: Survey, factor: float) -> float:
    p = survey.region.polyhedron
    # It always starts cold, which counts against it where a warm method applies as well.
    count = 2 * _ITERATIONS if p.has_disjoint_rows else _ITERATIONS
    each = factor + 100 * GATHERED * (survey.n + len(p.lower))
    return _SET_UP + survey.factoring.form + count * each
