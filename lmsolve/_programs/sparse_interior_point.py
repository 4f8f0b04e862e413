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
_WORTH_ANALYSIS = 1e-3  # Seconds for one factorisation.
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
        sides = survey.n + len(survey.region.polyhedron.lower)
        costs = survey.factoring
        is_tangled = not survey.region.polyhedron.has_disjoint_rows
        factor, system, rows = costs.scalar_factor, survey.system, survey.region.polyhedron.rows
        if (
            factor > _WORTH_ANALYSIS
            and is_tangled
            and isinstance(system, SparseSystem)
            and sp.issparse(rows)
        ):
            # On irregular rows, the envelope can overstate the fill a hundredfold.
            core, border = system.parts
            rows = rows if border is None else sp.vstack([rows, border])
            factor = min(factor, saddle_factor_seconds(core, rows))
        # It always starts cold, which counts against it where a warm method applies as well.
        count = _ITERATIONS if is_tangled else 2 * _ITERATIONS
        return _SET_UP + costs.form + count * (factor + 100 * GATHERED * sides)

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
        found = solve_sparse_qp(hessian, gradient / size, rows, lower / size, upper / size)
        if found is None:
            self._frame.give_up_margins()
            raise BackendError("PIQP could not solve the subproblem.")
        p, forces = size * found.x[:n], size * found.multipliers
        multipliers = np.append(forces[:n], forces[n + count : len(forces) - count])
        near = _ON_BOUND * np.abs(p).max()
        return self._frame.step(program, damping, sides, p, multipliers, found.nit, near=near)
