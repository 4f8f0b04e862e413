"""Minimise the damped model of the Lagrangian over the linearised constraints."""

import math
from typing import Self

import numpy as np
import scipy.sparse as sp

from lmsolve._geometry.region import Region
from lmsolve._linalg.dense_qp import QPSolution
from lmsolve._linalg.dense_system import LEAST_PIVOT, DenseSystem, safe_cholesky, shifted
from lmsolve._nonlinear.convexity import convexified
from lmsolve._nonlinear.force_balance import multipliers_of
from lmsolve._nonlinear.linearisation import Linearisation
from lmsolve._subproblems.portfolio import Portfolio
from lmsolve._subproblems.scaled_polyhedron import ScaledLimits
from lmsolve._subproblems.subproblem import Step, Stepper, Subproblem, step_to
from lmsolve._types import Array, inner

_SAFE_DAMPING = 1e-6  # Beside columns of length 1, it makes any Hessian well conditioned.
_MUCH = 0.5  # Of the cost.
_ROUGH_NORMALS = 2  # Multipliers that only weigh the curvature need not be exact.


class TangentSubproblem:
    """`curvature` is the constraints' scaled Hessian, or its diagonal, or None if it is zero.

    Each solve leaves the smooth constraints' multipliers in `multipliers`.
    """

    def __init__(
        self, linear: Linearisation, model: Subproblem, curvature: Array | None, last: Self | None
    ) -> None:
        self.linear, self.model = linear, model
        self.multipliers: Array = last.multipliers if last else np.zeros(len(linear.values))
        self._stepper: tuple[Region, Stepper] | None = last._stepper if last else None
        self._curvature, self._convex = curvature, linear.constraints.convex
        self._curved = model if curvature is None else convexified(model, curvature, linear)

    def solve(self, damping: float) -> Step:
        """Try the way that needs no compiled set, and then the step programs."""
        linear, system, step = self.linear, self.model.system, None
        if linear.suits_dense_qp and isinstance(system, DenseSystem):
            step = self._by_dense_qp(damping)
        return step or self._by_step_programs(damping)

    def normal_after(self, step: Step) -> Array | None:
        """Return the constraints' term in the gradient, as they have turned by the step's end."""
        if step.normal is None or self._curvature is None:
            return step.normal
        curvature = self._curvature
        turn = curvature * step.p if curvature.ndim == 1 else curvature.dot(step.p)
        return step.normal + turn * self.model.system.scale

    def _by_dense_qp(self, damping: float) -> Step | None:
        linear, model, scale = self.linear, self._curved, self.model.system.scale
        hessian, least_decrease = shifted(model.system.hessian, damping), -math.inf
        if damping < _SAFE_DAMPING and safe_cholesky(hessian) is None:
            # Curvature across the equalities changes nothing along them.
            across = linear.unit_normals(scale, linear.lower == linear.upper)
            hessian += across.T @ across
            if safe_cholesky(hessian) is None:
                # A shift cuts flat directions short, which is no loss while there is much to gain.
                hessian = shifted(hessian, LEAST_PIVOT * hessian.diagonal().max(initial=1.0))
                least_decrease = _MUCH * 0.5 * inner(model.residual, model.residual)
        size = math.sqrt(inner(model.gradient, model.gradient)) / (1 + damping) or 1.0
        found = linear.dense_qp(hessian, model.gradient, scale, *linear.room, size)
        step = found and self._step(found, model, damping)
        return step if step and step.decrease > least_decrease else None

    def _step(self, found: QPSolution, model: Subproblem, damping: float) -> Step:
        """Return the step, exactly on those bounds that have a multiplier."""
        linear, n = self.linear, len(model.x)
        x, forces, normal = model.x + found.x, found.multipliers, None
        if np.count_nonzero(forces[:n]):
            np.copyto(x, linear.lower[:n], where=forces[:n] < 0)
            np.copyto(x, linear.upper[:n], where=forces[:n] > 0)
        if np.count_nonzero(forces):
            normal = (forces[:n] + linear.rows.T.dot(forces[n:])) / model.system.scale
        self.multipliers = forces[linear.smooth]
        step = step_to(self._convex.repair(x), model, damping, normal, found.nit)
        scale = model.system.scale
        sides = ScaledLimits(linear.rows, *linear.room)
        dual = sides.dual(found.x * scale, forces[n:])
        return step._replace(dual=dual._replace(normal=dual.normal / scale))

    def _by_step_programs(self, damping: float) -> Step:
        linear, model = self.linear, self._curved
        if self._stepper is None or self._stepper[0] is not linear.tangent_region:
            region = linear.tangent_region
            self._stepper = region, Portfolio(region)
        step = self._stepper[1].solve(model, damping)
        x, scale = self._convex.repair(step.x), model.system.scale
        sides = linear.sides_at(x)
        self.multipliers = np.zeros(len(linear.values))
        if step.normal is not None and (sides[0] | sides[1])[linear.smooth].any():
            if linear.constraints.is_dense_size:
                rows = np.concatenate((np.eye(len(x)), linear.rows))
            else:
                rows = sp.vstack([sp.eye_array(len(x)), sp.csr_array(linear.rows)], format="csr")
            found = multipliers_of(step.normal, rows, sides, scale, self._convex, x, _ROUGH_NORMALS)
            self.multipliers = found[linear.smooth]
        return step._replace(x=x)
