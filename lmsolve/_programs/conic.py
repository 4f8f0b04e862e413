"""Steps on any set with a conic form: by Clarabel, or where that falls short by a barrier."""

import math
from collections.abc import Callable
from contextlib import suppress

import numpy as np
import scipy.sparse as sp

from lmsolve._errors import BackendError
from lmsolve._geometry.conic.barrier_path import BarrierPath, is_affordable
from lmsolve._geometry.conic.projection import ConicProjector
from lmsolve._geometry.conic.quadratic import QuadraticMinimiser
from lmsolve._geometry.region import Region
from lmsolve._geometry.whole import whole_block
from lmsolve._linalg.cost import BLOCKED, SCALAR
from lmsolve._linalg.dense import shifted
from lmsolve._programs.budget import Budget
from lmsolve._programs.certificate import Certifier, gain, is_enough, with_gap
from lmsolve._programs.method import Method, Survey
from lmsolve._programs.program import Program, Step, step_to

_PATIENCE = 3  # After so many steps that the barrier method had to finish, it goes first.
_QUICK = 100  # With more variables and auxiliaries, a step needs only the budget's resolution.
_ITERATIONS = 20
_SET_UP = 0.015  # Seconds, the search for an interior point included.
_ROW = 1e-6  # Seconds for each row of the form in an iteration, with our checks.


class ConicInteriorPoint(Method):
    repeats = 3.0

    @staticmethod
    def estimate(survey: Survey) -> float:
        region, costs = survey.region, survey.factoring
        if not region.is_conic or region.is_whole_space:
            return math.inf
        if survey.blocks and not region.is_polyhedral:
            sizes = [block.shape.cone_sizes for block in survey.blocks]
        elif region.is_polyhedral:
            sizes = [(survey.n + len(region.polyhedron.lower), [])]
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
        self._region, self._minimiser = region, QuadraticMinimiser(region)
        self._certifier = Certifier()
        self._length, self._rescues = np.inf, 0
        self._resolution: Callable[[float], float] | None = None
        self._projector: ConicProjector | None = None

    @property
    def route(self) -> str:  # type: ignore[override]
        return "conic program (Clarabel)" + (", or else barrier method" if self._rescues else "")

    def solve(self, program: Program, damping: float, budget: Budget) -> Step:
        if program.is_projection:
            return self._projection(program)
        lifted_set = self._minimiser.lifted_set
        is_large = lifted_set.system.width > _QUICK or lifted_set.system.A.nnz > _QUICK**2
        self._resolution = budget.finest if is_large else None
        if is_large and self._length == np.inf:
            # The last digits cost few iterations, and a linear problem then needs no second run.
            program = program._replace(accuracy=0.0)
        if not is_affordable(lifted_set):
            return self._by_clarabel(program, damping)
        first = None
        if self._rescues < _PATIENCE:
            with suppress(BackendError):
                first = self._by_clarabel(program, damping, attempts=5 if is_large else 2)
            if first is not None and is_enough(first, program):
                return first
        if (barrier := self._by_barrier(program, damping)) is None:
            return self._by_clarabel(program, damping)
        if not is_enough(barrier, program):
            with suppress(BackendError):
                first = self._by_clarabel(program, damping)
        if first is not None:
            # Clarabel's step lies on its face exactly, so prefer it if the barrier's bound allows.
            if (gap := barrier.gap + gain(barrier) - gain(first)) >= 0:
                first = with_gap(first, program, gap)
            if gain(first) >= gain(barrier) or is_enough(first, program):
                return first
        self._rescues += 1
        return barrier

    def _projection(self, program: Program) -> Step:
        self._projector = self._projector or ConicProjector(
            self._minimiser.lifted_set, program.maxiter
        )
        # Without `eps` there is no measure of progress, so go all the way.
        found = self._projector.project(
            program.x, program.negligible if program.negligible < math.inf else 0.0
        )
        step = step_to(self._minimiser.member(found.x), program, 0.0, None, found.nit, found.gap)
        return step._replace(resolution=found.gap if found.certified else 0.0)

    def _by_barrier(self, program: Program, damping: float) -> Step | None:
        lifted_set, scale = self._minimiser.lifted_set, program.system.scale
        left, values, right = self._certifier.svd(program.system)
        matrix, residual = values[:, None] * right, program.residual @ left
        if not residual.any():
            return step_to(program.x, program, damping)
        if damping:
            matrix = np.vstack([matrix, np.sqrt(damping) * np.eye(len(scale))])
            residual = np.append(residual, np.zeros(len(scale)))
        path = BarrierPath(lifted_set, program.x, scale, matrix * scale, residual)
        if (found := path.follow(program.accuracy, program.negligible)) is None:
            return None
        step = step_to(self._minimiser.member(found.x), program, damping, nit=found.nit)
        slope = program.system.gradient(program.residual + step.image) + damping * step.p
        if gain(step) < 0:
            step = step_to(program.x, program, damping, nit=found.nit)
        return with_gap(step._replace(normal=-slope * scale), program, -found.bound - gain(step))

    def _by_clarabel(self, program: Program, damping: float, attempts: int = 5) -> Step:
        system = program.system
        hessian, border = system.parts
        if isinstance(hessian, np.ndarray):
            hessian = shifted(hessian, damping)
        else:
            hessian = hessian + damping * sp.eye_array(len(program.x))
        slope = float(np.linalg.norm(program.gradient)) / (1 + damping)
        size = min(slope, max(self._length, 1e-6 * slope)) or 1.0
        found = self._minimiser.minimise(
            program.x,
            system.scale,
            hessian,
            program.gradient,
            size,
            program.accuracy,
            attempts,
            border,
            self._resolution,
        )
        step = step_to(found.x, program, damping, found.normal, found.nit, found.gap)
        self._length = step.length
        if self._resolution:
            step = step._replace(resolution=self._resolution(gain(step)))
        weights = self._region.metric(system.scale) / system.scale
        return self._certifier.checked(step, program, weights, doubt=found.doubt)
